"""Users take turns, whatever their channels."""

import numpy as np

from baselines.scheduler import Scheduler
from ma_gym import ZeroForcing
from ma_gym.common import checks
from ma_gym.precoding.schur import SAFE_SHARE


class RoundRobin(Scheduler):
    """Admit the `group_size` users who have waited longest."""

    def __init__(self, group_size: int = 30) -> None:
        self.group_size = checks.integer("group_size", group_size, 1, checks.MAX_USERS)

    def extend(self, zf: ZeroForcing) -> None:
        for user in np.argsort(-zf.drop.waiting, kind="stable").tolist():
            if len(zf) >= self.group_size:
                return
            if zf.residual_gain(user) > SAFE_SHARE * zf.drop.gains[user]:
                zf.admit(user)
