"""A fast path for `priority.admit_users` with equal power, on a `gram_table`; and the true SINRs.

More generally, admitted user k gets the power P q_k / Σ q, and its weight q_k is usually 1.

The base station may know only estimates ĥ. Its beams are then the columns of Ĥ G, so user j's
response to beam i is Σ_m (h_jᴴ ĥ_m) G_mi, and no channel vector is needed for that either.
"""

import math

from ma_gym.common.arrays import Complexes, Floats
from ma_gym.compiled.elementary import log
from ma_gym.compiled.jit import kernel, vector_kernel
from ma_gym.compiled.products import subtract_combination
from ma_gym.precoding.waterfilling import share_by_weights
from ma_gym.radio.estimation import expected_sinr
from ma_gym.selection import planning
from ma_gym.selection.gram_table import (
    C_IMAG,
    C_REAL,
    CAP,
    DECLINED,
    LEAK,
    LEVEL,
    NOISE,
    OWN,
    POWER_WEIGHT,
    RESIDUAL,
    SCALE,
    TRUST,
    VALUE,
    WEIGHT,
    Workspace,
    admit,
    is_near_span,
    list_candidates,
    padded,
)
from ma_gym.selection.priority import MIN_IMPROVEMENT


@kernel
def select(
    w: Workspace, gram: Complexes, weights: Floats, power_weights: Floats, power: float
) -> int:
    """Fill one subband. Return the number of users admitted, or `DECLINED`.

    Args:
        w: Its `plan` must be filled. It ends with the users, their powers and expected SINRs.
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
        rows[TRUST, k], rows[LEAK, k] = plan[planning.TRUST, user], plan[planning.LEAK, user]
    while count and n < len(w.users):
        _try_all(w, n, padded(count), power_weights, power)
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
    for i in range(n):
        trust, leak = plan[planning.TRUST, w.users[i]], plan[planning.LEAK, w.users[i]]
        w.expected[i] = expected_sinr(w.powers[i], w.inverse_gains[i], power, trust, leak)
    return n


@vector_kernel
def _try_all(w: Workspace, n: int, count: int, power_weights: Floats, power: float) -> None:
    """For each candidate: the change in Σ w_i ln(1 + x_i) that admitting it would make."""
    rows, table, plan = w.rows, w.table, w.plan
    values, newest, units, total = rows[VALUE], rows[OWN], rows[LEVEL], 0.0
    for i in range(n):
        total += power_weights[w.users[i]]
    for k in range(count):
        residual, leak = rows[RESIDUAL, k], rows[LEAK, k]
        unit = power / (total + rows[POWER_WEIGHT, k])  # The power at a weight of 1.
        own = unit * rows[POWER_WEIGHT, k]
        sinr = own * (rows[TRUST, k] * residual + leak) / (1 + leak * (unit * total))
        sinr = min(sinr * rows[SCALE, k], rows[CAP, k])
        newest[k], units[k], values[k] = 1 / residual, unit, rows[WEIGHT, k] * log(1 + sinr)
    for i in range(n):
        user, before, weight = w.users[i], w.inverse_gains[i], w.weights[i]
        present = 1 + planning.planned_sinr(plan, user, w.powers[i], before, power)
        trust, leak = plan[planning.TRUST, user], plan[planning.LEAK, user]
        scale, power_weight = plan[planning.SCALE, user], power_weights[user]
        real, imag = table[C_REAL, i], table[C_IMAG, i]
        for k in range(count):
            own = power_weight * units[k]
            inverse_gain = before + (real[k] * real[k] + imag[k] * imag[k]) * newest[k]
            noise = inverse_gain * (1 + leak * (power - own))  # x is signal / noise.
            signal = own * (scale * trust + scale * leak * inverse_gain)
            fall = max(present * noise / (noise + signal), 1.0)  # At its cap it loses nothing.
            values[k] -= weight * log(fall)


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


@vector_kernel
def fill_true_sinr(w: Workspace, n: int, cross: Complexes) -> None:
    """Set `w.sinr` for the `n` admitted users. `cross` is (K, K) h_jᴴ ĥ_k."""
    width, signal, noise = padded(n), w.sinr, w.rows[NOISE]
    # In each row, the users j who listen lie along the fast axis.
    rows = w.products[: (2 * n + 4) * width].reshape(2 * n + 4, width)
    to_estimates, to_terms, scratch = rows[:n], rows[n : 2 * n], rows[2 * n + 2 :]
    to_beam, factors = rows[2 * n], rows[2 * n + 1]
    for m in range(n):
        for j in range(width):
            to_estimates[m, j] = cross[w.users[j], w.users[m]] if j < n else 0
            to_terms[m, j] = noise[j] = 0
    for t in range(n):  # With G = Σ_t u_t u_tᴴ, first the products with each u_t,
        subtract_combination(to_estimates[: t + 1], w.terms[t], scratch, to_terms[t])
    for i in range(n):  # and then what each receives from beam i.
        for t in range(i, n):
            factors[t - i] = w.terms[t, i].conjugate()
        for j in range(width):
            to_beam[j] = 0
        subtract_combination(to_terms[i:], factors, scratch, to_beam)
        scale = w.powers[i] / w.inverse_gains[i]
        signal[i], to_beam[i] = scale * (to_beam[i].real ** 2 + to_beam[i].imag ** 2), 0
        for j in range(width):
            noise[j] += scale * (to_beam[j].real ** 2 + to_beam[j].imag ** 2)
    for j in range(n):
        signal[j] /= 1 + noise[j]
