"""A fast path for `priority.admit_next` with equal power, on a `gram_table`; and the true SINRs.

More generally, admitted user k gets the power P q_k / Σ q, and its weight q_k is usually 1.

The base station may know only estimates ĥ. Its beams are then the columns of Ĥ G, so user j's
response to beam i is Σ_m (h_jᴴ ĥ_m) G_mi, and no channel vector is needed for that either.
"""

import math

from ma_gym.common.arrays import Complexes, Floats
from ma_gym.compiled.elementary import log
from ma_gym.compiled.jit import inlined_kernel, kernel
from ma_gym.compiled.lanes import LANES, Lanes, load, maximum, minimum, padded, store
from ma_gym.precoding.waterfilling import share_by_weights
from ma_gym.radio.estimation import expected_sinr
from ma_gym.selection import planning
from ma_gym.selection.gram_table import (
    C_IMAG,
    C_REAL,
    CAP,
    DECLINED,
    GAIN,
    LEVEL,
    NOISE,
    OWN,
    POWER_WEIGHT,
    RESIDUAL,
    SCALE,
    TRIAL,
    VALUE,
    WEIGHT,
    Z_IMAG,
    Z_REAL,
    Workspace,
    admit,
    is_near_span,
    list_candidates,
)
from ma_gym.selection.priority import MIN_IMPROVEMENT


@kernel
def select(
    w: Workspace, gram: Complexes, weights: Floats, power_weights: Floats, power: float
) -> int:
    """Fill one subband. Return the number of users admitted, or `DECLINED`.

    Args:
        w: Its `plan` must be filled. It ends with the users, their inverse gains and their powers.
        gram: (K, K) from `gram_matrices`.
        weights: (K,) the priorities, as `priority.set_weights` gives them. 0 keeps a user out.
        power_weights: (K,) q.
        power: The budget, in units of the noise power.
    """
    rows, terms, plan = w.rows, w.terms, w.plan
    n, count = 0, list_candidates(w, gram, weights, plan[planning.CAP])
    for k in range(padded(count)):
        user = w.candidates[k]
        rows[SCALE, k], rows[POWER_WEIGHT, k] = plan[planning.SCALE, user], power_weights[user]
    while count and n < len(w.users):
        _try_all(w, n, count, power_weights, power)
        best = _best_candidate(w, count)
        if best < 0:
            break
        if is_near_span(w, best):
            return DECLINED
        terms[n, n] = scale = 1 / math.sqrt(rows[RESIDUAL, best])
        for i in range(n):
            terms[n, i] = -scale * complex(w.table[C_REAL, i, best], w.table[C_IMAG, i, best])
        n, count = n + 1, admit(w, gram, n, count, best)
        share_by_weights(power_weights, w.users[:n], power, w.powers)
    return n


@inlined_kernel
def _try_all(w: Workspace, n: int, count: int, power_weights: Floats, power: float) -> None:
    """For each candidate: the change in Σ w_i ln(1 + x_i) that admitting it would make."""
    blocks, rows, table, plan = range(0, count, LANES), w.rows, w.table, w.plan
    values, newest, units, total = rows[VALUE], rows[OWN], rows[LEVEL], 0.0
    for i in range(n):
        total += power_weights[w.users[i]]
    first = w.candidates[0]  # All users have the same trust, and a leak in proportion to the gain.
    trust, leakage = plan[planning.TRUST, first], plan[planning.LEAK, first] / rows[GAIN, 0]
    for k in blocks:
        residual, leaks = load(rows[RESIDUAL], k), leakage * load(rows[GAIN], k)
        unit = power / (total + load(rows[POWER_WEIGHT], k))  # The power at a weight of 1.
        own = unit * load(rows[POWER_WEIGHT], k)
        sinr = own * (trust * residual + leaks) / (1 + leaks * (unit * total))
        sinr = minimum(sinr * load(rows[SCALE], k), load(rows[CAP], k))
        store(newest, k, 1 / residual)
        store(units, k, unit)
        store(values, k, load(rows[WEIGHT], k) * log(1 + sinr))
    for i in range(n):
        user, before, weight = w.users[i], w.inverse_gains[i], w.weights[i]
        present = 1 + planning.planned_sinr(plan, user, w.powers[i], before, power)
        leak, scale = plan[planning.LEAK, user], plan[planning.SCALE, user]
        real, imag, power_weight = table[C_REAL, i], table[C_IMAG, i], power_weights[user]
        for k in blocks:
            x, y, own = load(real, k), load(imag, k), power_weight * load(units, k)
            inverse_gain = before + (x * x + y * y) * load(newest, k)
            noise = inverse_gain * (1 + leak * (power - own))  # x is signal / noise.
            signal = own * (scale * trust + scale * leak * inverse_gain)
            fall = maximum(present * noise / (noise + signal), 1)  # At its cap it loses nothing.
            store(values, k, load(values, k) - weight * log(fall))


@inlined_kernel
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
        w.expected[i] = expected_sinr(w.powers[i], w.inverse_gains[i], power, trust, leak)


@kernel
def fill_true_sinr(w: Workspace, n: int, cross: Complexes) -> None:
    """Set `w.sinr` for those users. `cross` is (K, K) h_jᴴ ĥ_k. It overwrites the table."""
    table, terms, signal, noise = w.table, w.terms, w.sinr, w.rows[NOISE]
    for m in range(n):
        for j in range(padded(n)):
            product = cross[w.users[j if j < n else 0], w.users[m]]
            table[Z_REAL, m, j], table[Z_IMAG, m, j] = product.real, product.imag
    noise[: padded(n)] = 0
    for first in range(0, n, LANES):  # The users j who listen lie along the lanes.
        zero = load(noise, first)
        for t in range(n):  # With G = Σ_t u_t u_tᴴ, first the products with each u_t,
            x, y = zero, zero
            for m in range(t + 1):
                x, y = _add_product(terms[t, m], table[Z_REAL, m], table[Z_IMAG, m], first, x, y)
            store(table[C_REAL, t], first, x)
            store(table[C_IMAG, t], first, y)
        for i in range(n):  # and then what each receives from beam i.
            x, y = zero, zero
            for t in range(i, n):
                factor = terms[t, i].conjugate()
                x, y = _add_product(factor, table[C_REAL, t], table[C_IMAG, t], first, x, y)
            store(table[TRIAL, i], first, w.powers[i] / w.inverse_gains[i] * (x * x + y * y))
    for i in range(n):
        signal[i], table[TRIAL, i, i] = table[TRIAL, i, i], 0
        for first in range(0, n, LANES):
            store(noise, first, load(noise, first) + load(table[TRIAL, i], first))
    for j in range(n):
        signal[j] /= 1 + noise[j]


@kernel
def _add_product(
    factor: complex, real: Floats, imag: Floats, start: int, x: Lanes, y: Lanes
) -> tuple[Lanes, Lanes]:
    """x + jy + factor (real + j imag), for the lanes from `start` on."""
    a, b, p, q = factor.real, factor.imag, load(real, start), load(imag, start)
    return x + (a * p - b * q), y + (a * q + b * p)
