"""Zero-Forcing with Selection (Dimić and Sidiropoulos)."""

import math

from baselines.scheduler import Scheduler
from ma_gym import ZeroForcing
from ma_gym.compiled.jit import kernel
from ma_gym.precoding.candidates import Candidates, current_candidates, deflate, inverse_gains_with
from ma_gym.precoding.schur import (
    SPAN_TOLERANCE,
    Factors,
    allocate,
    commit,
    improves,
    proposal_helps,
    propose,
    set_trial_user,
)
from ma_gym.precoding.waterfilling import gain_bound, weighted_rate


class ZFS(Scheduler):
    """Admit the user who raises the sum-SE most, while anyone raises it."""

    is_greedy = True

    def extend(self, zf: ZeroForcing) -> None:
        admit_best(zf.factors, current_candidates(zf.factors))


class WeightedZFS(ZFS):
    """ZFS for the weighted sum-SE."""

    weighted = True


@kernel
def admit_best(f: Factors, c: Candidates) -> None:
    """Run ZFS from the present state, keeping `c` current."""
    while True:
        best = _best_user(f, c)
        if best < 0 or propose(f, best, SPAN_TOLERANCE) == 0 or not proposal_helps(f):
            return
        commit(f)
        deflate(f, c, f.size[0] - 1)


@kernel
def _best_user(f: Factors, c: Candidates) -> int:
    """The user whose admission gives the highest sum-SE, or −1 if none raises it."""
    n = f.size[0]
    level = f.levels[n] if n else math.inf
    if n == len(f.users):
        return -1
    inverse_gains = f.inverse_gains[n + 1, : n + 1]  # The row for trial admissions.
    best, highest = -1, f.values[n]
    for k in range(len(c.allowed)):
        if not c.allowed[k]:
            continue
        if f.values[n] + gain_bound(c.residuals[k], f.user_weights[k], level) <= highest:
            continue
        inverse_gains_with(f, c, k, inverse_gains)
        set_trial_user(f, k)
        allocate(f, inverse_gains, f.powers)
        value = weighted_rate(inverse_gains, f.weights, f.powers)
        if improves(value, highest):  # A tie goes to the first, on any processor.
            best, highest = k, value
    return best
