"""The rate that selection by priorities counts on, under the NR link or with equal power.

It is log₂(1 + x), with x = min(expected SINR / (backoff · gap), cap). The backoff is OLLA's offset
or the margin. The gap and the cap are the link's, and a queue lowers the cap to what empties it.
"""

import numpy as np

from ma_gym.common.arrays import Floats
from ma_gym.compiled.jit import kernel
from ma_gym.link.rates import NR, SHANNON, rate_table, sinr_for
from ma_gym.precoding.drop import Drop
from ma_gym.precoding.own_stages import EQUAL
from ma_gym.radio.estimation import UserErrors, expected_sinr

TRUST, LEAK, SCALE, CAP = range(4)  # The rows of a plan.

_NO_PLAN = np.empty((4, 0))


def plan_of(drop: Drop) -> Floats:
    """(4, K), or (4, 0) where selection counts on Shannon's rate at the zero-forcing SINR."""
    if drop.link != NR and drop.power_allocation != EQUAL:
        return _NO_PLAN
    curve, count = rate_table(NR if drop.link == NR else SHANNON), drop.num_users
    if drop.queues is not None:
        backoffs, needed_sinr = drop.queues.backoffs, drop.queues.needed_sinr
    else:
        backoffs = np.full(count, 10 ** ((drop.margin_db or 0) / 10))
        needed_sinr = np.full(count, sinr_for(curve, curve.top))
    fill_plan(plan := np.empty((4, count)), drop.errors, curve.gap, backoffs, needed_sinr)
    return plan


@kernel
def fill_plan(
    plan: Floats, errors: UserErrors, gap: float, backoffs: Floats, needed_sinr: Floats
) -> None:
    """Fill the (4, K) `plan`. The other arrays are (K,)."""
    for k in range(len(backoffs)):
        plan[TRUST, k], plan[LEAK, k] = errors.trusts[k], errors.leaks[k]
        plan[SCALE, k], plan[CAP, k] = 1 / gap / backoffs[k], needed_sinr[k] / gap


@kernel
def planned_sinr(plan: Floats, user: int, power: float, inverse_gain: float, total: float) -> float:
    """x, for a user with `power` out of the `total` that is sent."""
    sinr = expected_sinr(power, inverse_gain, total, plan[TRUST, user], plan[LEAK, user])
    return min(plan[SCALE, user] * sinr, plan[CAP, user])
