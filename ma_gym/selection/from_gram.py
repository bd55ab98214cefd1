"""A fast path for `priority.admit_users` under waterfilling with caps, on a `gram_table`."""

import math

from ma_gym.common.arrays import Complexes, Floats
from ma_gym.compiled.elementary import log
from ma_gym.compiled.jit import kernel, vector_kernel
from ma_gym.precoding.waterfilling import capped_waterfill
from ma_gym.selection.gram_table import (
    C_IMAG,
    C_REAL,
    CAP,
    DECLINED,
    LEVEL,
    OWN,
    RESIDUAL,
    TRIAL,
    UNSOLVED,
    VALUE,
    WEIGHT,
    Workspace,
    admit,
    is_near_span,
    list_candidates,
    padded,
)
from ma_gym.selection.priority import MAX_LOG_WEIGHT, MIN_IMPROVEMENT

_TINY_WEIGHT = 0.9 * math.exp(-2 * MAX_LOG_WEIGHT)  # None within the bounds is so small.
_NEWTON_STEPS = 4  # A candidate whose water level needs more is waterfilled by itself.
_UNBOUNDED = 1e300  # The water level when every user reaches its cap.


@kernel
def select(w: Workspace, gram: Complexes, weights: Floats, caps: Floats, power: float) -> int:
    """Fill a slot. Return the number of users admitted, or `DECLINED`.

    Args:
        w: It ends with the admitted users, their powers and their expected SINRs.
        gram: (K, K) from `gram_matrices`.
        weights: (K,) the priorities, as `priority.set_weights` gives them. 0 keeps a user out.
        caps: (K,) the cap on each user's SINR.
        power: The budget, in units of the noise power.
    """
    rows, count = w.rows, list_candidates(w, gram, weights, caps)
    n, value, level = 0, 0.0, _UNBOUNDED
    while count and n < len(w.users):
        _try_all(w, n, padded(count), power, level)
        best, highest, has_tiny_weight = -1, MIN_IMPROVEMENT * value, False
        for k in range(count):
            has_tiny_weight |= rows[WEIGHT, k] < _TINY_WEIGHT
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
    for i in range(n):
        w.expected[i] = w.powers[i] / w.inverse_gains[i]
    return n


@vector_kernel
def _try_all(w: Workspace, n: int, count: int, power: float, level: float) -> None:
    """For each candidate: the water level, its own power, and Σ w_i ln(1 + SINR_i) with it."""
    rows, table = w.rows, w.table
    newest, levels, values = table[TRIAL, n], rows[LEVEL], rows[VALUE]
    for k in range(count):
        newest[k] = 1 / rows[RESIDUAL, k]
        levels[k] = level if level < _UNBOUNDED else power + newest[k]
    for i in range(n):
        real, imag, before = table[C_REAL, i], table[C_IMAG, i], w.inverse_gains[i]
        for k in range(count):
            table[TRIAL, i, k] = before + (real[k] * real[k] + imag[k] * imag[k]) * newest[k]
    _find_levels(w, n, count, power)
    for k in range(count):
        rows[OWN, k] = own = min(levels[k] - newest[k], newest[k] * rows[CAP, k])
        values[k] = rows[WEIGHT, k] * log(1 + max(own, 0.0) / newest[k])
    for i in range(n):
        inverse_gains, weight, most = table[TRIAL, i], w.weights[i], 1 + w.caps[i]
        for k in range(count):
            values[k] += weight * log(max(min(levels[k] / inverse_gains[k], most), 1.0))


@vector_kernel
def _find_levels(w: Workspace, n: int, count: int, power: float) -> None:
    """Solve Σ clip(ν − f_i, 0, f_i cap_i) = P for each candidate's ν, by Newton's method."""
    rows, table, tolerance = w.rows, w.table, 1e-12 * power
    levels, spent, active = rows[LEVEL], rows[VALUE], rows[OWN]
    for _ in range(_NEWTON_STEPS + 1):
        for k in range(count):
            spent[k], active[k] = _power_at(levels[k], table[TRIAL, n, k], rows[CAP, k])
        for i in range(n):
            inverse_gains, cap = table[TRIAL, i], w.caps[i]
            for k in range(count):
                own, is_active = _power_at(levels[k], inverse_gains[k], cap)
                spent[k], active[k] = spent[k] + own, active[k] + is_active
        improvable = 0
        for k in range(count):
            is_short = (power - spent[k] > tolerance) & (levels[k] < _UNBOUNDED)
            is_over, is_flat = spent[k] - power > tolerance, active[k] < 1
            level = levels[k] + (is_short | is_over) * (power - spent[k]) / max(active[k], 1.0)
            levels[k] = _UNBOUNDED if is_short & is_flat else max(level, 0.0)
            rows[UNSOLVED, k] = is_short | is_over
            improvable += is_short | (is_over & (not is_flat))
        if not improvable:
            break
    for k in range(count):
        if rows[UNSOLVED, k]:
            for i in range(n + 1):
                w.trial[i] = table[TRIAL, i, k]
            w.caps[n] = rows[CAP, k]
            found = capped_waterfill(w.trial[: n + 1], w.caps, power, w.powers)
            rows[LEVEL, k] = min(found, _UNBOUNDED)


@kernel
def _power_at(level: float, inverse_gain: float, cap: float) -> tuple[float, float]:
    """A user's power at this water level, and 1 if that is neither 0 nor at its cap."""
    wanted, most = level - inverse_gain, inverse_gain * cap
    return max(min(wanted, most), 0.0), 1.0 * ((wanted > 0) & (wanted < most))
