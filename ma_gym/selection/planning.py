"""The rate that selection by priorities counts on, under the NR link or with equal power.

It is log₂(1 + x), with x = min(expected SINR / (backoff · gap), cap). The backoff is OLLA's offset
or the margin. The gap and the cap are the link's, and a queue lowers the cap to what empties it.
"""

import math

import numpy as np

from ma_gym.common.arrays import Floats
from ma_gym.compiled.jit import kernel
from ma_gym.link.rates import NR, SHANNON, rate_table
from ma_gym.precoding.drop import EQUAL, Drop
from ma_gym.radio.estimation import expected_sinr

TRUST, LEAK, SCALE, CAP = range(4)  # The rows of a plan.

_NO_PLAN = np.empty((4, 0))


def plan_of(drop: Drop) -> Floats:
    """(4, K), or (4, 0) where selection counts on Shannon's rate at the zero-forcing SINR."""
    if drop.link != NR and drop.power_allocation != EQUAL:
        return _NO_PLAN
    curve, plan = rate_table(NR if drop.link == NR else SHANNON), np.empty((4, drop.num_users))
    plan[TRUST], plan[LEAK] = drop.error_model.trust, drop.error_model.leakage / drop.num_antennas
    plan[LEAK] *= drop.gains
    plan[SCALE], plan[CAP] = 1 / curve.gap, math.expm1(curve.top * math.log(2))
    if drop.queues is not None:
        plan[SCALE] /= drop.queues.backoffs
        plan[CAP] = drop.queues.needed_sinr / curve.gap
    elif drop.margin_db:
        plan[SCALE] /= 10 ** (drop.margin_db / 10)
    return plan


@kernel
def planned_sinr(plan: Floats, user: int, power: float, inverse_gain: float, total: float) -> float:
    """x, for a user with `power` out of the `total` that is sent."""
    sinr = expected_sinr(power, inverse_gain, total, plan[TRUST, user], plan[LEAK, user])
    return min(plan[SCALE, user] * sinr, plan[CAP, user])
