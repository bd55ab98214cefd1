"""Distance-Based Scheduling, as the paper describes it."""

import numpy as np

from baselines.paper.scan import scan
from baselines.scheduler import Scheduler
from ma_gym import ZeroForcing


class DBS(Scheduler):
    """Admit the nearest user first, with no threshold, while that raises the sum-SE."""

    needs_positions = is_greedy = True

    def extend(self, zf: ZeroForcing) -> None:
        x, y = self.positions_of(zf.drop).T
        scan(zf, np.argsort(x * x + y * y, kind="stable"))
