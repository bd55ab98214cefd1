"""A fast path for `priority.admit_next` under waterfilling with caps, on a `gram_table`."""

from ma_gym.common.arrays import Complexes, Floats
from ma_gym.compiled.elementary import log
from ma_gym.compiled.jit import inlined_kernel, kernel
from ma_gym.compiled.lanes import LANES, Lanes, is_below, load, maximum, minimum, store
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
)
from ma_gym.selection.priority import MIN_IMPROVEMENT, TINY_WEIGHT, total_of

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


@inlined_kernel
def _try_all(w: Workspace, n: int, count: int, power: float, level: float) -> None:
    """For each candidate: the water level, its own power, and Σ w_i ln(1 + SINR_i) with it."""
    rows, table = w.rows, w.table
    for k in range(0, count, LANES):
        newest = 1 / load(rows[RESIDUAL], k)
        store(table[TRIAL, n], k, newest)
        store(rows[LEVEL], k, level + 0 * newest if level < _UNBOUNDED else power + newest)
        for i in range(n):
            x, y = load(table[C_REAL, i], k), load(table[C_IMAG, i], k)
            store(table[TRIAL, i], k, w.inverse_gains[i] + (x * x + y * y) * newest)
    _find_levels(w, n, count, power)
    for k in range(0, count, LANES):
        levels, newest = load(rows[LEVEL], k), load(table[TRIAL, n], k)
        own = minimum(levels - newest, newest * load(rows[CAP], k))
        values = load(rows[WEIGHT], k) * log(1 + maximum(own, 0) / newest)
        for i in range(n):
            ratios = maximum(minimum(levels / load(table[TRIAL, i], k), 1 + w.caps[i]), 1)
            values = values + w.weights[i] * log(ratios)
        store(rows[OWN], k, own)
        store(rows[VALUE], k, values)


@inlined_kernel
def _find_levels(w: Workspace, n: int, count: int, power: float) -> None:
    """Solve Σ clip(ν − f_i, 0, f_i cap_i) = P for each candidate's ν, by Newton's method."""
    rows, table, tolerance = w.rows, w.table, 1e-12 * power
    for _ in range(_NEWTON_STEPS + 1):
        for k in range(0, count, LANES):
            level = load(rows[LEVEL], k)
            spent, active = _power_at(level, load(table[TRIAL, n], k), load(rows[CAP], k))
            for i in range(n):
                own, is_active = _power_at(level, load(table[TRIAL, i], k), w.caps[i])
                spent, active = spent + own, active + is_active
            is_short = is_below(tolerance, power - spent) * is_below(level, _UNBOUNDED)
            is_over, is_flat = is_below(tolerance, spent - power), is_below(active, 1)
            level = level + (is_short + is_over) * (power - spent) / maximum(active, 1)
            store(rows[LEVEL], k, maximum(level, _UNBOUNDED * is_short * is_flat))
            store(rows[UNSOLVED], k, is_short + is_over)
            store(rows[VALUE], k, is_short + is_over * (1 - is_flat))  # Another step can help.
        if not total_of(rows[VALUE, :count]):
            break
    for k in range(count):
        if rows[UNSOLVED, k]:
            for i in range(n + 1):
                w.trial[i] = table[TRIAL, i, k]
            w.caps[n] = rows[CAP, k]
            found = capped_waterfill(w.trial[: n + 1], w.caps, power, w.powers)
            rows[LEVEL, k] = min(found, _UNBOUNDED)


@kernel
def _power_at(level: Lanes, inverse_gain: Lanes, cap: Lanes) -> tuple[Lanes, Lanes]:
    """A user's power at this water level, and 1 where that is neither 0 nor at its cap."""
    wanted, most = level - inverse_gain, inverse_gain * cap
    return maximum(minimum(wanted, most), 0), is_below(0, wanted) * is_below(wanted, most)
