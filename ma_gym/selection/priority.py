"""Greedy selection by priority: admit whoever most raises Σ w_i R_i, while anyone raises it.

The priorities w only choose the users. Powers stay those of the drop's own allocation. R_i is
Shannon's rate, or that of `planning` where the drop has a plan.

`_best_candidate` is the plain form of that rule. `equal_power` and `from_gram` are fast paths, and
property tests hold them to it.
"""

import math
import warnings

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ma_gym.common.arrays import Floats
from ma_gym.compiled.elementary import log
from ma_gym.compiled.jit import kernel, vector_kernel, with_fixed_types
from ma_gym.precoding.candidates import Candidates, current_candidates, deflate, inverse_gains_with
from ma_gym.precoding.schur import (
    SPAN_TOLERANCE,
    Factors,
    allocate,
    commit,
    propose,
    set_trial_user,
)
from ma_gym.precoding.zero_forcing import ZeroForcing
from ma_gym.selection.planning import plan_of, planned_sinr

MAX_LOG_WEIGHT = 5.0  # The bound of an action space. Larger values work too.
LOWEST_PRIORITY = -0.999  # As a control. At −1 a user would be kept out.

MIN_IMPROVEMENT = 1 + 1e-10  # Above the error of `log`.
_WIDEST_GAP = 700  # Between log-weights. The exponential of minus much more is zero.


def as_log_weights(given: ArrayLike, shape: tuple[int, ...]) -> Floats:
    """A checked copy. −inf stands for a user who is not to be admitted."""
    try:
        values = np.array(given, np.float64, order="C")
    except (TypeError, ValueError):
        raise ValueError(
            f"priorities must be log-weights of shape {shape}; got {given!r}"
        ) from None
    if values.shape != shape:
        hint = " To admit one user a step, leave out PriorityActions or actions." * (
            values.ndim == 0
        )
        raise ValueError(
            f"priorities must be log-weights of shape {shape}; got {values.shape}.{hint}"
        )
    if not (top := values.max()) < math.inf:
        raise ValueError("priorities must not be NaN or +inf")
    if top > _WIDEST_GAP / 2:
        warnings.warn(
            f"Priorities are logarithms, and these are very large. A user more than {_WIDEST_GAP} "
            "below the highest is never admitted. Scale them to lie from -5 to 5.",
            stacklevel=1,
        )
    return values


def within_bounds(log_weights: Floats) -> NDArray[np.float32]:
    """(K,) an action for these (K,) log-weights: the highest becomes 5, and none is below −5."""
    top = np.max(log_weights, initial=-1e300)
    return np.maximum(log_weights - top + MAX_LOG_WEIGHT, -MAX_LOG_WEIGHT).astype(np.float32)


def admit_by_priority(zf: ZeroForcing, log_weights: ArrayLike) -> None:
    """Admit users by these (K,) priorities, fitting any phase shifters again after each."""
    count, f, plan = zf.drop.num_users, zf.factors, plan_of(zf.drop)
    log_weights, scratch = as_log_weights(log_weights, (count,)), np.empty((5, count))
    if zf.phase_shifters is None:
        _admit_users(f, current_candidates(f), log_weights, plan, scratch, count)
        return
    while _admit_users(f, current_candidates(f), log_weights, plan, scratch, 1):
        zf.refit()


@kernel
def admit_users(
    f: Factors, c: Candidates, log_weights: Floats, plan: Floats, scratch: Floats, most: int
) -> int:
    """Make up to `most` admissions, while one helps, and return how many. `scratch` is (5, K)."""
    before = f.size[0]
    set_weights(f.gains, log_weights, scratch[0])
    for n in range(before, min(before + most, len(f.users))):
        best = _best_candidate(f, c, plan, scratch[0], scratch[1:])
        if best < 0 or propose(f, best, SPAN_TOLERANCE) == 0:
            break
        commit(f)
        deflate(f, c, n)
    return f.size[0] - before


_admit_users = with_fixed_types(admit_users)


@kernel
def _best_candidate(
    f: Factors, c: Candidates, plan: Floats, weights: Floats, scratch: Floats
) -> int:
    """The user who most raises the weighted sum of rates, or −1. A tie goes to the first."""
    n, best, highest = f.size[0], -1, 0.0
    admitted_weights, present, sinr = scratch[0, :n], scratch[1], scratch[2]
    inverse_gains = scratch[3, : n + 1]
    _fill_sinr(f, plan, f.inverse_gains[n, :n], present)
    for i in range(n):
        admitted_weights[i] = weights[f.users[i]]
    for k in range(len(c.allowed)):
        if c.allowed[k] and weights[k] > 0:
            set_trial_user(f, k)
            inverse_gains_with(f, c, k, inverse_gains)
            _fill_sinr(f, plan, inverse_gains, sinr)
            gain = weights[k] * math.log1p(sinr[n]) + _change(admitted_weights, present, sinr)
            if sinr[n] > 0 and gain > MIN_IMPROVEMENT * highest:
                best, highest = k, gain
    return best


@kernel
def _fill_sinr(f: Factors, plan: Floats, inverse_gains: Floats, sinr: Floats) -> None:
    """The SINRs to count on, for the first `len(inverse_gains)` users of `f`."""
    powers = sinr[: len(inverse_gains)]  # Each is replaced by its SINR.
    allocate(f, inverse_gains, powers)
    if not plan.size:
        for i in range(len(powers)):
            sinr[i] = powers[i] / inverse_gains[i]
        return
    total = total_of(powers)
    for i in range(len(powers)):
        sinr[i] = planned_sinr(plan, f.users[i], powers[i], inverse_gains[i], total)


@vector_kernel
def _change(weights: Floats, before: Floats, after: Floats) -> float:
    """The change in Σ w_i ln(1 + SINR_i).

    A user who stays at its cap adds exactly 0, so that rounding cannot hide the gain of a candidate
    whose weight is tiny.
    """
    total = 0.0
    for i in range(len(weights)):
        has_changed = abs(after[i] - before[i]) > 1e-12 * before[i]
        total += has_changed * weights[i] * log((1 + after[i]) / (1 + before[i]))
    return total


@kernel
def set_weights(gains: Floats, log_weights: Floats, weights: Floats) -> None:
    """Fill (K,) `weights`, which may be `gains`. Of the users with a gain, the highest gets 1."""
    top = -1e308
    for k in range(len(log_weights)):
        if gains[k] > 0:
            top = max(top, log_weights[k])
    for k in range(len(log_weights)):
        gap = top - log_weights[k]
        weights[k] = math.exp(-gap) if gains[k] > 0 and gap <= _WIDEST_GAP else 0.0


@vector_kernel
def total_of(values: Floats) -> float:
    """Their sum."""
    total = 0.0
    for i in range(len(values)):
        total += values[i]
    return total
