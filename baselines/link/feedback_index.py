"""`deadline-index` for a link whose blocks can fail."""

import math
from dataclasses import dataclass
from typing import ClassVar

from baselines.queue_rules import DeadlineIndex, Tuned
from ma_gym.common.arrays import Floats
from ma_gym.common.released_parameters import takes_released_names
from ma_gym.compiled.jit import kernel
from ma_gym.precoding.drop import Queues


@takes_released_names
@dataclass(eq=False)
class FeedbackIndex(DeadlineIndex):
    """`DeadlineIndex`, with a term for each thing that an agent is told of the feedback.

    With L the slots left and D the slots that feedback takes, these are added to its logarithm:

    - `backoff` · ln(the offset of outer-loop link adaptation, as a ratio);
    - `pending` · a / (a + 5), with a the size of what awaits feedback;
    - `risk` · m / (m + 1), with m the blocks among those that could not be sent again in time;
    - `retry`, while a block of this slot could still be sent again in time, as L > D;
    - `closing` / (L − D) in those same slots;
    - `retry_need` · the need if the frame is to be sent within those slots.

    On a link without block errors it is `DeadlineIndex`.
    """

    backoff: float = Tuned(0)
    pending: float = Tuned(0)
    risk: float = Tuned(0)
    retry: float = Tuned(0)
    closing: float = Tuned(0)
    retry_need: float = Tuned(0)
    name: ClassVar = "feedback-index"
    tunable: ClassVar = DeadlineIndex.tunable | {
        "backoff": (-1.5, 1.5),
        "pending": (-1.5, 1.5),
        "risk": (-1.5, 1.5),
        "retry": (-1.5, 1.5),
        "closing": (-2, 2),
        "retry_need": (-1, 2),
    }

    @staticmethod
    def rank(q: Queues, out: Floats, *parameters: float) -> None:
        count = len(DeadlineIndex.tunable)
        DeadlineIndex.rank(q, out, *parameters[:count])
        if q.feedback_slots:
            _add_feedback(q, out, *parameters[count:])


@kernel
def _add_feedback(
    q: Queues,
    out: Floats,
    backoff: float,
    pending: float,
    risk: float,
    retry: float,
    closing: float,
    retry_need: float,
) -> None:
    for k in q.users:
        spare = q.slots_left[k] - q.feedback_slots
        out[k] += backoff * math.log(q.backoffs[k]) + pending * q.awaiting[k] / (q.awaiting[k] + 5)
        out[k] += risk * q.late_blocks[k] / (q.late_blocks[k] + 1)
        out[k] += retry + closing / spare if spare > 0 else 0.0
        out[k] += retry_need * min(q.oldest[k] / (max(spare, 1) * q.typical_rates[k]), 3.0)
