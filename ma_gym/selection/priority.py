"""Greedy selection by priority: admit whoever most raises Σ w_i R_i, while anyone raises it.

The priorities w only choose the users. Powers stay those of the drop's own allocation. R_i is
Shannon's rate, or that of `planning` where the drop has a plan.
"""

import math
import warnings

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ma_gym.common.arrays import Floats
from ma_gym.compiled.elementary import log
from ma_gym.compiled.jit import kernel, vector_kernel
from ma_gym.precoding.candidates import Candidates, deflate, inverse_gains_with
from ma_gym.precoding.schur import (
    SPAN_TOLERANCE,
    Factors,
    allocate,
    commit,
    propose,
    set_trial_user,
)
from ma_gym.selection.planning import planned_sinr

MAX_LOG_WEIGHT = 5.0  # The bound of an action space. Larger values work too.
LOWEST_PRIORITY = -0.999  # As a control. At −1 a user would be kept out.

MIN_IMPROVEMENT = 1 + 1e-10  # Above the error of `log`.
TINY_WEIGHT = 0.9 * math.exp(-2 * MAX_LOG_WEIGHT)  # None within the bounds is so small.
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


@kernel
def admit_next(f: Factors, c: Candidates, plan: Floats, scratch: Floats) -> bool:
    """Make the next admission, if one helps. `scratch` is (4, K), with the weights in row 0."""
    n = f.size[0]
    if n == len(f.users):
        return False
    best = _best_by_plan(f, c, plan, scratch) if plan.size else _best_by_shannon(f, c, scratch)
    if best < 0 or propose(f, best, SPAN_TOLERANCE) == 0:
        return False
    commit(f)
    deflate(f, c, n)
    return True


@kernel
def _best_by_plan(f: Factors, c: Candidates, plan: Floats, scratch: Floats) -> int:
    """The user who most raises the weighted sum of planned rates, or −1. A tie goes to the first.

    It adds up each admitted user's change of rate, which is 0 for one that stays at its cap.
    """
    n, best, highest = f.size[0], -1, 0.0
    weights, present, powers, inverse_gains = (
        scratch[0],
        scratch[1],
        scratch[2],
        scratch[3, : n + 1],
    )
    allocate(f, f.inverse_gains[n, :n], powers)
    total = total_of(powers[:n])
    for i in range(n):
        present[i] = 1 + planned_sinr(plan, f.users[i], powers[i], f.inverse_gains[n, i], total)
    for k in range(len(c.allowed)):
        if c.allowed[k] and weights[k] > 0:
            set_trial_user(f, k)
            inverse_gains_with(f, c, k, inverse_gains)
            allocate(f, inverse_gains, powers)
            total = total_of(powers[: n + 1])
            gain = weights[k] * log(1 + planned_sinr(plan, k, powers[n], inverse_gains[n], total))
            for i in range(n):
                sinr = planned_sinr(plan, f.users[i], powers[i], inverse_gains[i], total)
                gain += weights[f.users[i]] * log((1 + sinr) / present[i])
            if powers[n] > 0 and gain > MIN_IMPROVEMENT * highest:
                best, highest = k, gain
    return best


@kernel
def _best_by_shannon(f: Factors, c: Candidates, scratch: Floats) -> int:
    """The user who most raises the weighted sum of Shannon's rates, or −1 for none."""
    n = f.size[0]
    user_weights, weights, powers, inverse_gains = (
        scratch[0],
        scratch[1],
        scratch[2],
        scratch[3, : n + 1],
    )
    for i in range(n):
        weights[i] = user_weights[f.users[i]]
    allocate(f, f.inverse_gains[n, :n], powers)
    best, highest = -1, MIN_IMPROVEMENT * _weighted_sum(f.inverse_gains[n, :n], weights, powers)
    for k in range(len(c.allowed)):
        if c.allowed[k] and user_weights[k] > 0:
            set_trial_user(f, k)
            inverse_gains_with(f, c, k, inverse_gains)
            allocate(f, inverse_gains, powers)
            weights[n] = user_weights[k]
            value = _weighted_sum(inverse_gains, weights, powers) if powers[n] > 0 else 0.0
            if value > highest:
                best, highest = k, value
    return best if best >= 0 else _best_of_tiny_weight(f, c, scratch)


@kernel
def _best_of_tiny_weight(f: Factors, c: Candidates, scratch: Floats) -> int:
    """The best of the users whose gain would be lost in the rounding of the sum, or −1 for none.

    It adds up each admitted user's change of rate instead, which is 0 for one at its power cap.
    """
    n, best, highest = f.size[0], -1, 0.0
    user_weights, weights, powers, inverse_gains = (
        scratch[0],
        scratch[1],
        scratch[2],
        scratch[3, : n + 1],
    )
    for k in range(len(c.allowed)):
        if c.allowed[k] and 0 < user_weights[k] < TINY_WEIGHT:
            allocate(f, f.inverse_gains[n, :n], f.powers)
            set_trial_user(f, k)
            inverse_gains_with(f, c, k, inverse_gains)
            allocate(f, inverse_gains, powers)
            gain = user_weights[k] * math.log1p(powers[n] / inverse_gains[n])
            for i in range(n):
                before, after = f.powers[i] / f.inverse_gains[n, i], powers[i] / inverse_gains[i]
                if abs(after - before) > 1e-12 * before:
                    gain += weights[i] * math.log1p((after - before) / (1 + before))
            if powers[n] > 0 and gain > highest:
                best, highest = k, gain
    return best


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


@vector_kernel
def _weighted_sum(inverse_gains: Floats, weights: Floats, powers: Floats) -> float:
    total = 0.0
    for i in range(len(inverse_gains)):
        total += weights[i] * log(1 + powers[i] / inverse_gains[i])
    return total
