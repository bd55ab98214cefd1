"""Users take turns, whatever their channels."""

import zlib

import numpy as np

from baselines.scheduler import Scheduler
from ma_gym import ZeroForcing
from ma_gym.common import checks
from ma_gym.common.arrays import Floats, Ints
from ma_gym.precoding.schur import SAFE_SHARE


class RoundRobin(Scheduler):
    """Admit the `group_size` users who have waited longest."""

    def __init__(self, group_size: int = 30) -> None:
        self.group_size = checks.integer("group_size", group_size, 1, checks.MAX_USERS)

    def extend(self, zf: ZeroForcing) -> None:
        for user in _queue(zf.drop.waiting).tolist():
            if len(zf) >= self.group_size:
                return
            if zf.residual_gain(user) > SAFE_SHARE * zf.drop.gains[user]:
                zf.admit(user)


def _queue(waiting: Floats) -> Ints:
    """(K,) the users in order. Ties are shuffled, or low numbers would win them in every round."""
    ties = np.arange(len(waiting))
    if waiting.any():
        np.random.default_rng(zlib.crc32(waiting.tobytes())).shuffle(ties)
    return np.lexsort((ties, -waiting))
