"""The true optimum under zero-forcing, for a few users."""

import numpy as np

from baselines.scheduler import Scheduler
from ma_gym import ZeroForcing
from ma_gym.common.arrays import Ints
from ma_gym.compiled.jit import kernel
from ma_gym.precoding.schur import SAFE_SHARE, Factors, commit, improves, propose, retract

MAX_USERS = 20


class Exhaustive(Scheduler):
    """Try every subset of the users not yet admitted. There can be at most 20 of them."""

    any_order = True

    def extend(self, zf: ZeroForcing) -> None:
        free = zf.drop.num_users - len(zf)
        if free > MAX_USERS:
            raise ValueError(
                f"exhaustive tries every subset, so it takes at most {MAX_USERS} users; "
                f"got {free}. Lower num_users, or use swap."
            )
        best = np.empty(free, np.int64)
        for user in best[: _search(zf.factors, best)].tolist():
            zf.admit(user)


@kernel
def _search(f: Factors, best: Ints) -> int:
    """Walk the subsets depth first, one update each. Put the best in `best`; return its size."""
    start = f.size[0]
    size, highest, user = 0, f.values[start], 0
    while user < len(f.gains) or f.size[0] > start:
        if user == len(f.gains):
            retract(f)
            user = f.users[f.size[0]]
        elif propose(f, user, SAFE_SHARE) > 0:
            commit(f)
            if improves(f.values[f.size[0]], highest):
                size, highest = f.size[0] - start, f.values[f.size[0]]
                for i in range(size):
                    best[i] = f.users[start + i]
        user += 1
    return size
