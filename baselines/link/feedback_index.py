"""`deadline-index` for a link whose blocks can fail."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from baselines.queue_rules import DeadlineIndex, IndexWeights, Tuned, index_weights, rank_by_index
from ma_gym.common.arrays import Floats
from ma_gym.common.released_parameters import takes_released_names
from ma_gym.compiled.jit import kernel
from ma_gym.precoding.drop import Queues


class FeedbackWeights(NamedTuple):
    """The weights of the terms that `FeedbackIndex` adds."""

    backoff: float
    pending: float
    risk: float
    retry: float
    closing: float
    retry_need: float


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

    backoff: float = Tuned(0, search=(-1.5, 1.5))
    pending: float = Tuned(0, search=(-1.5, 1.5))
    risk: float = Tuned(0, search=(-1.5, 1.5))
    retry: float = Tuned(0, search=(-1.5, 1.5))
    closing: float = Tuned(0, search=(-2, 2))
    retry_need: float = Tuned(0, search=(-1, 2))
    name: ClassVar = "feedback-index"

    def arguments(self, parameters: Mapping[str, float]) -> Iterable[Any]:
        feedback = FeedbackWeights(*[parameters[name] for name in FeedbackWeights._fields])
        return index_weights(parameters), feedback

    @staticmethod
    @kernel
    def rank(q: Queues, out: Floats, index: IndexWeights, w: FeedbackWeights) -> None:
        rank_by_index(q, out, index)
        if not q.feedback_slots:
            return
        for k in q.users:
            spare, awaiting = q.slots_left[k] - q.feedback_slots, q.awaiting[k]
            out[k] += w.backoff * math.log(q.backoffs[k]) + w.pending * awaiting / (awaiting + 5)
            out[k] += w.risk * q.late_blocks[k] / (q.late_blocks[k] + 1)
            out[k] += w.retry + w.closing / spare if spare > 0 else 0.0
            out[k] += w.retry_need * min(q.oldest[k] / (max(spare, 1) * q.typical_rates[k]), 3.0)
