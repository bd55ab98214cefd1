"""A fast path for `priority.admit_next` under power caps, which fills a whole slot at once.

It needs only the Gram matrix h_jᴴ h_k, and no channel vector, so its cost does not depend on the
antennas. With z_jk = q_jᴴ h_k, admitting user b gives one more row of a Cholesky factor,

    z_nk = (h_bᴴ h_k − Σ_j conj(z_jb) z_jk) / √s_b,

and then s_k and c_ik follow as in `precoding.candidates`. Only users who have data take part, and
they lie along the fast axis, so that all of them are tried at once.

The Gram matrix squares the condition number. So this path declines a slot in which a user near
the span of the others might be admitted, and the plain path then fills that slot.
"""

import math
from typing import NamedTuple

import numpy as np

from ma_gym.common.arrays import Complexes, Floats, Ints
from ma_gym.compiled.elementary import log
from ma_gym.compiled.jit import allocating_kernel, kernel, vector_kernel
from ma_gym.compiled.products import inner_products
from ma_gym.precoding.schur import SPAN_TOLERANCE
from ma_gym.precoding.waterfilling import capped_waterfill
from ma_gym.selection.priority import MIN_IMPROVEMENT, TINY_WEIGHT

DECLINED = -1

_LEAST_SHARE = 1e-5  # At this residual share, an inverse gain is still accurate to about 1e-10.
_NEWTON_STEPS = 4  # A candidate whose water level needs more is waterfilled by itself.
_UNBOUNDED = 1e300  # The water level when every user reaches its cap.
_LANES = 4  # Loops over the candidates run to a multiple of this, to need no scalar remainder.

# The layers of `Workspace.table`.
_Z_REAL, _Z_IMAG, _C_REAL, _C_IMAG, _TRIAL = range(5)
# The rows of `Workspace.rows`: what is known of each candidate,
_WEIGHT, _CAP, _GAIN, _RESIDUAL = range(4)
# and the results of trying it.
_LEVEL, _SPENT, _ACTIVE, _VALUE, _OWN = range(4, 9)


class Workspace(NamedTuple):
    """The state of one selection, with room for C admitted users and W ≥ K candidates."""

    users: Ints  # (C,) in order of admission
    inverse_gains: Floats  # (C,) of those users, as are the next three
    weights: Floats
    caps: Floats
    powers: Floats
    trial: Floats  # (C,) the inverse gains with one candidate
    candidates: Ints  # (W,) the users who may still be admitted
    rows: Floats  # (9, W)
    table: Floats  # (5, C, W) z_ik, c_ik, and i's inverse gain if k were admitted


@allocating_kernel
def new_workspace(num_users: int, room: int) -> Workspace:
    """For `num_users` users, of whom `room` can be admitted."""
    width, lists = num_users + _LANES, np.empty((5, room + 1))
    return Workspace(
        np.empty(room, np.int64),
        lists[0],
        lists[1],
        lists[2],
        lists[3],
        lists[4],
        np.empty(width, np.int64),
        np.ones((9, width)),
        np.empty((5, room + 1, width)),
    )


@allocating_kernel
def gram_matrix(channels: Complexes) -> Complexes:
    """(K, K) h_jᴴ h_k."""
    gram = np.empty((len(channels), len(channels)), np.complex128)
    scratch = np.empty((2, channels.shape[1]), np.complex128)
    for k in range(len(channels)):
        inner_products(channels[: k + 1], channels[k], scratch, gram[k], math.inf)
        for j in range(k + 1):
            gram[j, k] = gram[k, j]
            gram[k, j] = gram[j, k].conjugate()
    return gram


@kernel
def select(w: Workspace, gram: Complexes, weights: Floats, caps: Floats, power: float) -> int:
    """Fill a slot. Return the number of users admitted, or `DECLINED`.

    Args:
        w: It ends with the admitted users, their inverse gains and their powers.
        gram: (K, K) from `gram_matrix`.
        weights: (K,) the priorities, as `priority.set_weights` gives them. 0 keeps a user out.
        caps: (K,) the cap on each user's SINR.
        power: The budget, in units of the noise power.
    """
    rows, count = w.rows, 0
    for k in range(len(weights)):
        if weights[k] > 0:
            w.candidates[count], rows[_WEIGHT, count], rows[_CAP, count] = k, weights[k], caps[k]
            rows[_GAIN, count] = rows[_RESIDUAL, count] = gram[k, k].real
            count += 1
    for place in range(count, count + _LANES if count else 0):  # Harmless values for the padding.
        _move(w, 0, place, 0)
    n, value, level = 0, 0.0, _UNBOUNDED
    while count and n < len(w.users):
        _try_all(w, n, count, power, level)
        best, highest, has_tiny_weight = -1, MIN_IMPROVEMENT * value, False
        for k in range(count):
            has_tiny_weight |= rows[_WEIGHT, k] < TINY_WEIGHT
            if rows[_OWN, k] > 0 and rows[_VALUE, k] > highest:
                best, highest = k, rows[_VALUE, k]
        if best < 0:
            if has_tiny_weight:  # Such a user's gain may have been lost in rounding.
                return DECLINED
            break
        if rows[_RESIDUAL, best] < _LEAST_SHARE * rows[_GAIN, best]:
            return DECLINED
        value, level = highest, rows[_LEVEL, best]
        n, count = n + 1, _admit(w, gram, n, count, best)
    capped_waterfill(w.inverse_gains[:n], w.caps, power, w.powers)
    return n


@vector_kernel
def _try_all(w: Workspace, n: int, count: int, power: float, level: float) -> None:
    """For each candidate: the water level, its own power, and Σ w_i ln(1 + SINR_i) with it."""
    width, rows, table = np.uint64(count + -count % _LANES), w.rows, w.table
    levels, values, own, newest = rows[_LEVEL], rows[_VALUE], rows[_OWN], table[_TRIAL, n]
    for k in range(width):
        newest[k] = 1 / rows[_RESIDUAL, k]
        levels[k] = power + newest[k]
    for i in range(n):
        real, imag, trial = table[_C_REAL, i], table[_C_IMAG, i], table[_TRIAL, i]
        before = w.inverse_gains[i]
        for k in range(width):
            trial[k] = before + (real[k] * real[k] + imag[k] * imag[k]) * newest[k]
    if level < _UNBOUNDED:
        for k in range(width):
            levels[k] = level
    _find_levels(w, n, count, width, power)
    for k in range(width):
        own[k] = min(levels[k] - newest[k], newest[k] * rows[_CAP, k])
        values[k] = rows[_WEIGHT, k] * log(1 + _positive(own[k]) / newest[k])
    for i in range(n):
        trial, weight, top = table[_TRIAL, i], w.weights[i], 1 + w.caps[i]
        for k in range(width):
            values[k] += weight * log(_clip(levels[k] / trial[k], 1.0, top))


@vector_kernel
def _find_levels(w: Workspace, n: int, count: int, width: np.uint64, power: float) -> None:
    """Solve Σ clip(ν − f_i, 0, f_i cap_i) = P for each candidate's ν, by Newton's method."""
    rows, table, tolerance = w.rows, w.table, 1e-12 * power
    levels, spent, active, newest = rows[_LEVEL], rows[_SPENT], rows[_ACTIVE], table[_TRIAL, n]
    for steps_left in range(_NEWTON_STEPS, -1, -1):
        for k in range(width):
            wanted, most = levels[k] - newest[k], newest[k] * rows[_CAP, k]
            spent[k], active[k] = _clip(wanted, 0.0, most), (wanted > 0) & (wanted < most)
        for i in range(n):
            trial, cap = table[_TRIAL, i], w.caps[i]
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
                    w.trial[i] = table[_TRIAL, i, k]
                w.caps[n] = rows[_CAP, k]
                found = capped_waterfill(w.trial[: n + 1], w.caps, power, w.powers)
                levels[k] = min(found, _UNBOUNDED)
        if not unsolved:
            return


@vector_kernel
def _admit(w: Workspace, gram: Complexes, n: int, count: int, best: int) -> int:
    """Admit the candidate in the place `best`, and return how many candidates are left."""
    width, rows, table = np.uint64(count + -count % _LANES), w.rows, w.table
    user, scale = w.candidates[best], 1 / math.sqrt(rows[_RESIDUAL, best])
    w.users[n], w.weights[n], w.caps[n] = user, rows[_WEIGHT, best], rows[_CAP, best]
    for i in range(n + 1):
        w.inverse_gains[i] = table[_TRIAL, i, best]
    x, y = table[_Z_REAL, n], table[_Z_IMAG, n]
    for k in range(width):
        product = gram[user, np.uint64(w.candidates[k])]
        x[k], y[k] = product.real * scale, product.imag * scale
    for j in range(n):
        real, imag = table[_Z_REAL, j], table[_Z_IMAG, j]
        a, b = real[best] * scale, imag[best] * scale
        for k in range(width):
            x[k], y[k] = x[k] - a * real[k] - b * imag[k], y[k] - a * imag[k] + b * real[k]
    for i in range(n):
        real, imag = table[_C_REAL, i], table[_C_IMAG, i]
        a, b = real[best] * scale, imag[best] * scale
        for k in range(width):
            real[k], imag[k] = real[k] - a * x[k] + b * y[k], imag[k] - a * y[k] - b * x[k]
    for k in range(width):
        table[_C_REAL, n, k], table[_C_IMAG, n, k] = x[k] * scale, y[k] * scale
        rows[_RESIDUAL, k] -= x[k] * x[k] + y[k] * y[k]
    rows[_RESIDUAL, best] = 0
    for k in range(count - 1, -1, -1):  # Take out the users who now lie in the span.
        if rows[_RESIDUAL, k] <= 2 * SPAN_TOLERANCE * rows[_GAIN, k]:
            count -= 1
            _move(w, count, k, n + 1)
    for k in range(count, count + _LANES):
        rows[_RESIDUAL, k] = 1
    return count


@kernel
def _move(w: Workspace, source: int, target: int, n: int) -> None:
    """Copy one candidate's entries to another place, with `n` users admitted."""
    w.candidates[target] = w.candidates[source]
    for row in range(_RESIDUAL + 1):
        w.rows[row, target] = w.rows[row, source]
    for layer in range(_TRIAL):
        for i in range(n):
            w.table[layer, i, target] = w.table[layer, i, source]


@kernel
def _positive(value: float) -> float:
    return value if value > 0 else 0.0


@kernel
def _clip(value: float, low: float, high: float) -> float:
    value = value if value < high else high
    return value if value > low else low
