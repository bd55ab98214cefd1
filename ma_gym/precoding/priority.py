"""Greedy selection by priority: admit whoever most raises Σ w_i R_i, while anyone raises it.

The priorities w only choose the users. Powers stay those of the drop's own waterfilling.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from ma_gym.common.arrays import Floats
from ma_gym.compiled.elementary import log
from ma_gym.compiled.jit import kernel, vector_kernel
from ma_gym.precoding.candidates import Candidates, deflate, floors_with
from ma_gym.precoding.schur import SPAN_TOLERANCE, Factors, allocate, commit, propose, seat

MAX_LOG_WEIGHT = 5.0  # The bound of an action space. Larger values work too.

_CLEARLY = 1 + 1e-10  # Above the error of `log`.


def as_log_weights(given: ArrayLike, shape: tuple[int, ...]) -> Floats:
    """A checked copy. −inf stands for a user who is not to be admitted."""
    try:
        values = np.array(given, np.float64, order="C")
    except (TypeError, ValueError):
        raise ValueError(
            f"priorities must be log-weights of shape {shape}; got {given!r}"
        ) from None
    if values.shape != shape:
        raise ValueError(f"priorities must be log-weights of shape {shape}; got {values.shape}")
    if not values.max() < math.inf:
        raise ValueError("priorities must not be NaN or +inf")
    return values


@kernel
def admit_next(f: Factors, c: Candidates, scratch: Floats) -> bool:
    """Make the next admission, if one helps. `scratch` is (4, K), and set up by `weigh`."""
    n = f.size[0]
    if n == len(f.users):
        return False
    user_weights, weights, powers, floors = scratch[0], scratch[1], scratch[2], scratch[3, : n + 1]
    for i in range(n):
        weights[i] = user_weights[f.users[i]]
    allocate(f, f.floors[n, :n], powers)
    best, highest = -1, _CLEARLY * _worth(f.floors[n, :n], weights, powers)
    for k in range(len(c.allowed)):
        if c.allowed[k] and user_weights[k] > 0:
            seat(f, k)
            floors_with(f, c, k, floors)
            allocate(f, floors, powers)
            weights[n] = user_weights[k]
            value = _worth(floors, weights, powers) if powers[n] > 0 else 0.0
            if value > highest:
                best, highest = k, value
    if best < 0 or propose(f, best, SPAN_TOLERANCE) == 0:
        return False
    commit(f)
    deflate(f, c, n)
    return True


@kernel
def weigh(f: Factors, log_weights: Floats, scratch: Floats) -> None:
    """Set up `scratch` with the weights, scaled so that the largest that can matter is 1."""
    top = -1e308
    for k in range(len(log_weights)):
        if f.gains[k] > 0:
            top = max(top, log_weights[k])
    for k in range(len(log_weights)):
        scratch[0, k] = math.exp(log_weights[k] - top) if f.gains[k] > 0 else 0.0


@vector_kernel
def _worth(floors: Floats, weights: Floats, powers: Floats) -> float:
    total = 0.0
    for i in range(len(floors)):
        total += weights[i] * log(1 + powers[i] / floors[i])
    return total
