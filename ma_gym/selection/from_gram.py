"""A fast path for `priority.admit_next` under waterfilling with caps, on a `gram_table`."""

import numpy as np

from ma_gym.common.arrays import Complexes, Floats
from ma_gym.compiled.elementary import log
from ma_gym.compiled.jit import kernel, vector_kernel
from ma_gym.precoding.waterfilling import capped_waterfill
from ma_gym.selection.gram_table import (
    ACTIVE,
    C_IMAG,
    C_REAL,
    CAP,
    DECLINED,
    LEVEL,
    OWN,
    RESIDUAL,
    SPENT,
    TRIAL,
    VALUE,
    WEIGHT,
    Workspace,
    admit,
    is_near_span,
    list_candidates,
    padded,
)
from ma_gym.selection.priority import MIN_IMPROVEMENT, TINY_WEIGHT

_NEWTON_STEPS = 4  # A candidate whose water level needs more is waterfilled by itself.
_UNBOUNDED = 1e300  # The water level when every user reaches its cap.


@kernel
def select(w: Workspace, gram: Complexes, weights: Floats, caps: Floats, power: float) -> int:
    """Fill a slot. Return the number of users admitted, or `DECLINED`.

    Args:
        w: It ends with the admitted users, their inverse gains and their powers.
        gram: (K, K) from `gram_matrices`.
        weights: (K,) the priorities, as `priority.set_weights` gives them. 0 keeps a user out.
        caps: (K,) the cap on each user's SINR.
        power: The budget, in units of the noise power.
    """
    rows, count = w.rows, list_candidates(w, gram, weights, caps)
    n, value, level = 0, 0.0, _UNBOUNDED
    while count and n < len(w.users):
        _try_all(w, n, count, power, level)
        best, highest, has_tiny_weight = -1, MIN_IMPROVEMENT * value, False
        for k in range(count):
            has_tiny_weight |= rows[WEIGHT, k] < TINY_WEIGHT
            if rows[OWN, k] > 0 and rows[VALUE, k] > highest:
                best, highest = k, rows[VALUE, k]
        if best < 0:
            if has_tiny_weight:  # Such a user's gain may have been lost in rounding.
                return DECLINED
            break
        if is_near_span(w, best):
            return DECLINED
        value, level = highest, rows[LEVEL, best]
        n, count = n + 1, admit(w, gram, n, count, best)
    capped_waterfill(w.inverse_gains[:n], w.caps, power, w.powers)
    return n


@vector_kernel
def _try_all(w: Workspace, n: int, count: int, power: float, level: float) -> None:
    """For each candidate: the water level, its own power, and Σ w_i ln(1 + SINR_i) with it."""
    width, rows, table = padded(count), w.rows, w.table
    levels, values, own, newest = rows[LEVEL], rows[VALUE], rows[OWN], table[TRIAL, n]
    for k in range(width):
        newest[k] = 1 / rows[RESIDUAL, k]
        levels[k] = power + newest[k]
    for i in range(n):
        real, imag, trial = table[C_REAL, i], table[C_IMAG, i], table[TRIAL, i]
        before = w.inverse_gains[i]
        for k in range(width):
            trial[k] = before + (real[k] * real[k] + imag[k] * imag[k]) * newest[k]
    if level < _UNBOUNDED:
        for k in range(width):
            levels[k] = level
    _find_levels(w, n, count, width, power)
    for k in range(width):
        own[k] = min(levels[k] - newest[k], newest[k] * rows[CAP, k])
        values[k] = rows[WEIGHT, k] * log(1 + _positive(own[k]) / newest[k])
    for i in range(n):
        trial, weight, top = table[TRIAL, i], w.weights[i], 1 + w.caps[i]
        for k in range(width):
            values[k] += weight * log(_clip(levels[k] / trial[k], 1.0, top))


@vector_kernel
def _find_levels(w: Workspace, n: int, count: int, width: np.uint64, power: float) -> None:
    """Solve Σ clip(ν − f_i, 0, f_i cap_i) = P for each candidate's ν, by Newton's method."""
    rows, table, tolerance = w.rows, w.table, 1e-12 * power
    levels, spent, active, newest = rows[LEVEL], rows[SPENT], rows[ACTIVE], table[TRIAL, n]
    for steps_left in range(_NEWTON_STEPS, -1, -1):
        for k in range(width):
            wanted, most = levels[k] - newest[k], newest[k] * rows[CAP, k]
            spent[k], active[k] = _clip(wanted, 0.0, most), (wanted > 0) & (wanted < most)
        for i in range(n):
            trial, cap = table[TRIAL, i], w.caps[i]
            for k in range(width):
                wanted, most = levels[k] - trial[k], trial[k] * cap
                spent[k] += _clip(wanted, 0.0, most)
                active[k] += (wanted > 0) & (wanted < most)
        unsolved = 0
        for k in range(count):
            spare = power - spent[k]
            if abs(spare) <= tolerance or (spare > 0 and levels[k] == _UNBOUNDED):
                continue
            if steps_left and (active[k] or spare > 0):
                levels[k] = levels[k] + spare / active[k] if active[k] else _UNBOUNDED
                unsolved += 1
            else:
                for i in range(n + 1):
                    w.trial[i] = table[TRIAL, i, k]
                w.caps[n] = rows[CAP, k]
                found = capped_waterfill(w.trial[: n + 1], w.caps, power, w.powers)
                levels[k] = min(found, _UNBOUNDED)
        if not unsolved:
            return


@kernel
def _positive(value: float) -> float:
    return value if value > 0 else 0.0


@kernel
def _clip(value: float, low: float, high: float) -> float:
    value = value if value < high else high
    return value if value > low else low
