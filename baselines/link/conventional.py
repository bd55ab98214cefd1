"""The conventional scheduler: the best index, one margin for all users, and equal power."""

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike

from baselines.link.feedback_index import FeedbackIndex
from baselines.queue_rules import Tuned
from ma_gym.common import checks
from ma_gym.link.blocks import MARGIN_RANGE_DB


@dataclass(eq=False)
class Conventional(FeedbackIndex):
    """`FeedbackIndex`, which under `actions="controls"` adds `extra_margin_db` to every margin."""

    extra_margin_db: float = Tuned(0, search=(-MARGIN_RANGE_DB, MARGIN_RANGE_DB))
    name: ClassVar = "conventional"

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.number("extra_margin_db", self.extra_margin_db, *self.tunable["extra_margin_db"])

    def controls(self, observation: Any, env: Any) -> ArrayLike:
        controls = np.asarray(super().controls(observation, env))
        controls[:, 1] = self.parameters_in(env)["extra_margin_db"] / MARGIN_RANGE_DB
        return controls

    def sets_controls(self, env: Any) -> bool:
        return super().sets_controls(env) or self.parameters_in(env)["extra_margin_db"] != 0
