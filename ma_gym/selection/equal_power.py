"""A fast path for `priority.admit_next` with equal power, on a `gram_table`; and the true SINRs.

The base station may know only estimates ĥ. Its beams are then the columns of Ĥ G, so user j's
response to beam i is Σ_m (h_jᴴ ĥ_m) G_mi, and no channel vector is needed for that either.
"""

import math

import numpy as np

from ma_gym.common.arrays import Complexes, Floats
from ma_gym.compiled.elementary import log
from ma_gym.compiled.jit import kernel, vector_kernel
from ma_gym.radio.estimation import expected_sinr
from ma_gym.selection import planning
from ma_gym.selection.gram_table import (
    ACTIVE,
    C_IMAG,
    C_REAL,
    CAP,
    DECLINED,
    GAIN,
    LEVEL,
    OWN,
    RESIDUAL,
    SCALE,
    SPENT,
    TRIAL,
    VALUE,
    WEIGHT,
    Z_IMAG,
    Z_REAL,
    Workspace,
    admit,
    is_near_span,
    list_candidates,
    padded,
)
from ma_gym.selection.priority import MIN_IMPROVEMENT


@kernel
def select(w: Workspace, gram: Complexes, weights: Floats, power: float) -> int:
    """Fill one subband. Return the number of users admitted, or `DECLINED`.

    Args:
        w: Its `plan` must be filled. It ends with the admitted users and their inverse gains.
        gram: (K, K) from `gram_matrices`.
        weights: (K,) the priorities, as `priority.set_weights` gives them. 0 keeps a user out.
        power: The budget, in units of the noise power.
    """
    rows, terms, plan = w.rows, w.terms, w.plan
    n, count = 0, list_candidates(w, gram, weights, plan[planning.CAP])
    for k in range(count):
        rows[SCALE, k] = plan[planning.SCALE, w.candidates[k]]
    while count and n < len(w.users):
        _try_all(w, n, count, plan, power)
        best = _best_candidate(w, count)
        if best < 0:
            break
        if is_near_span(w, best):
            return DECLINED
        terms[n, n] = scale = 1 / math.sqrt(rows[RESIDUAL, best])
        for i in range(n):
            terms[n, i] = -scale * complex(w.table[C_REAL, i, best], w.table[C_IMAG, i, best])
        n, count = n + 1, admit(w, gram, n, count, best)
    return n


@vector_kernel
def _try_all(w: Workspace, n: int, count: int, plan: Floats, power: float) -> None:
    """For each candidate: the change in Σ w_i ln(1 + x_i) that admitting it would make."""
    width, rows, table = padded(count), w.rows, w.table
    values, newest, share = rows[VALUE], rows[OWN], power / (n + 1)
    first = w.candidates[0]  # All users have the same trust, and a leak in proportion to the gain.
    trust, leakage = plan[planning.TRUST, first], plan[planning.LEAK, first] / rows[GAIN, 0]
    for k in range(width):
        newest[k], leak = 1 / rows[RESIDUAL, k], leakage * rows[GAIN, k]
        sinr = share * (trust * rows[RESIDUAL, k] + leak) / (1 + leak * (power - share))
        sinr *= rows[SCALE, k]
        values[k] = rows[WEIGHT, k] * log(1 + (sinr if sinr < rows[CAP, k] else rows[CAP, k]))
    for i in range(n):
        user, before, weight = w.users[i], w.inverse_gains[i], w.weights[i]
        present = 1 + planning.planned_sinr(plan, user, power / n, before, power)
        leak = plan[planning.LEAK, user]
        factor = plan[planning.SCALE, user] * share / (1 + leak * (power - share))
        a, b = factor * trust / present, (1 + factor * leak) / present  # 1 + x = present (a/f + b)
        real, imag = table[C_REAL, i], table[C_IMAG, i]
        for k in range(width):
            inverse_gain = before + (real[k] * real[k] + imag[k] * imag[k]) * newest[k]
            fall = inverse_gain / (a + b * inverse_gain)
            values[k] -= weight * log(fall if fall > 1 else 1.0)  # A user at its cap loses nothing.


@kernel
def _best_candidate(w: Workspace, count: int) -> int:
    """The place of the highest value above 0, or −1. A tie goes to the user of the lowest index."""
    values, best, highest = w.rows[VALUE], -1, 0.0
    for k in range(count):
        highest = max(highest, values[k])
    for k in range(count if highest > 0 else 0):
        if values[k] * MIN_IMPROVEMENT >= highest and (
            best < 0 or w.candidates[k] < w.candidates[best]
        ):
            best = k
    return best


@kernel
def fill_expected_sinr(w: Workspace, n: int, power: float) -> None:
    """Set `w.expected` for the `n` admitted users."""
    for i in range(n):
        user = w.users[i]
        trust, leak = w.plan[planning.TRUST, user], w.plan[planning.LEAK, user]
        w.expected[i] = expected_sinr(power / n, w.inverse_gains[i], power, trust, leak)


@vector_kernel
def fill_true_sinr(w: Workspace, n: int, cross: Complexes, power: float) -> None:
    """Set `w.sinr` for those users. `cross` is (K, K) h_jᴴ ĥ_k. It overwrites the table."""
    width, table, terms = padded(n), w.table, w.terms
    for m in range(n):
        for j in range(width):
            product = cross[w.users[j if np.int64(j) < n else np.uint64(0)], w.users[m]]
            table[Z_REAL, m, j], table[Z_IMAG, m, j] = product.real, product.imag
    for t in range(n):  # With G = Σ_t u_t u_tᴴ, first the products with each u_t,
        x, y = table[C_REAL, t], table[C_IMAG, t]
        _clear(x, y, width)
        for m in range(t + 1):
            _add_product(terms[t, m], table[Z_REAL, m], table[Z_IMAG, m], x, y, width)
    x, y, signal, noise = w.rows[LEVEL], w.rows[SPENT], w.rows[ACTIVE], table[TRIAL, 0]
    _clear(signal, noise, width)
    for i in range(n):  # and then everyone's response to beam i.
        _clear(x, y, width)
        for t in range(i, n):
            _add_product(terms[t, i].conjugate(), table[C_REAL, t], table[C_IMAG, t], x, y, width)
        scale = power / n / w.inverse_gains[i]
        signal[i], x[i], y[i] = scale * (x[i] * x[i] + y[i] * y[i]), 0, 0
        for j in range(width):
            noise[j] += scale * (x[j] * x[j] + y[j] * y[j])
    for j in range(n):
        w.sinr[j] = signal[j] / (1 + noise[j])


@kernel
def _clear(x: Floats, y: Floats, width: np.uint64) -> None:
    for j in range(width):
        x[j], y[j] = 0, 0


@vector_kernel
def _add_product(
    factor: complex, real: Floats, imag: Floats, x: Floats, y: Floats, width: np.uint64
) -> None:
    """x + jy += factor (real + j imag)."""
    a, b = factor.real, factor.imag
    for j in range(width):
        x[j], y[j] = x[j] + a * real[j] - b * imag[j], y[j] + a * imag[j] + b * real[j]
