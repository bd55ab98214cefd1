"""Regularised zero-forcing: the beams are the normalised columns of H (HᴴH + D)⁻¹.

For n admitted users D is diagonal, with n / P + n ℓ_i, where ℓ_i is the gain of user i's unknown
part toward any beam; it is 0 with exact channels. Powers stay those of zero-forcing. D changes
with n, so each admission inverts anew, in O(n³).

With G = HᴴH and A = (G + D)⁻¹, user j's response to column i is B_ji, where B = G A = I − D A.
That column's squared norm is (Aᴴ B)_ii. So with exact channels no beam has to be formed.
"""

import math

import numpy as np

from ma_gym.common.arrays import Complexes, Floats
from ma_gym.compiled.jit import kernel, vector_kernel
from ma_gym.compiled.products import inner_product
from ma_gym.precoding.schur import Factors

GRAM, CROSS, FACTOR, INVERSE = range(4)  # The (C, C) layers of a workspace. CROSS is H_trueᴴ H.

_NO_WORKSPACE = np.empty((0, 0, 0), np.complex128)


def workspace(f: Factors, needed: bool = True) -> Complexes:
    """(4, C, C), or with nothing in it."""
    return np.empty((4, *f.terms.shape), np.complex128) if needed else _NO_WORKSPACE


def beams(channels: Complexes, power: float, leaks: Floats) -> Complexes:
    """(antennas, n) for (n, antennas) `channels` and (n,) ℓ. QR does not square the condition."""
    count, antennas = channels.shape
    loads = count * (1 / power + leaks)
    q, r = np.linalg.qr(np.vstack([channels.T, np.diag(np.sqrt(loads))]))
    columns = np.linalg.solve(r, q[:antennas].conj().T).conj().T
    return np.asarray(columns / np.linalg.norm(columns, axis=0), np.complex128)


@kernel
def load(f: Factors, user: int, count: int, leaks: Floats) -> float:
    """The user's entry of D, among `count` users. `leaks` is ℓ for all K users."""
    return count * (1 / f.power + leaks[user])


@kernel
def extend_products(f: Factors, truth: Complexes, work: Complexes, start: int) -> None:
    """Fill in GRAM, and with `truth` CROSS too, for the admissions from number `start` on."""
    for i in range(start, f.size[0]):
        own = f.users[i]
        for j in range(i + 1):
            other = f.users[j]
            product = inner_product(f.channels[other], f.channels[own])
            work[GRAM, j, i], work[GRAM, i, j] = product, product.conjugate()
            if len(truth):
                work[CROSS, j, i] = inner_product(truth[other], f.channels[own])
                work[CROSS, i, j] = inner_product(truth[own], f.channels[other])


@vector_kernel
def invert(f: Factors, work: Complexes, count: int, leaks: Floats) -> None:
    """Set INVERSE to A for the admitted users, with the D of `count` users.

    Row j of FACTOR is the vector u of `schur` for G + D, so A = Σ u uᴴ.
    """
    n, terms, inverse = f.size[0], work[FACTOR], work[INVERSE]
    for j in range(n):
        u, column = terms[j], work[GRAM, j]
        pivot = column[j].real + load(f, f.users[j], count, leaks)
        for i in range(j + 1):
            u[i], inverse[j, i] = 0, 0
        for t in range(j):
            z, earlier = 0j, terms[t]
            for i in range(t + 1):
                z += earlier[i] * column[i]
            pivot, z = pivot - (z.real**2 + z.imag**2), z.conjugate()
            for i in range(t + 1):
                u[i] -= z * earlier[i]
        u[j] = 1
        least = 1 / f.inverse_gains[j + 1, j]  # The pivot without D, which can only add to it.
        scale = 1 / math.sqrt(max(pivot, least))
        for i in range(j + 1):
            u[i] *= scale
        for i in range(j + 1):
            row, factor = inverse[i], u[i]
            for k in range(i + 1):
                row[k] += factor * u[k].conjugate()
    for i in range(n):
        for k in range(i):
            inverse[k, i] = inverse[i, k].conjugate()


@vector_kernel
def measure_beams(
    gram: Complexes, inverse: Complexes, loads: Floats, powers: Floats, own: Floats, scales: Floats
) -> None:
    """Set `own` to B_ii, and `scales` to each beam's power over its column's squared norm."""
    for i in range(len(loads)):
        row, cross, direct = inverse[i], 0.0, 0.0
        for j in range(len(loads)):
            cross += loads[j] * (row[j].real ** 2 + row[j].imag ** 2) * (j != i)
        own[i] = 1 - loads[i] * row[i].real
        if own[i] < 1e-3:  # At low SNR that difference would be all rounding.
            for j in range(len(loads)):
                direct += gram[i, j].real * row[j].real + gram[i, j].imag * row[j].imag
            own[i] = direct
        scales[i] = powers[i] / max(row[i].real * own[i] - cross, 1e-300) if powers[i] else 0.0


@vector_kernel
def interference(row: Complexes, scales: Floats, user: int) -> float:
    """Σ scales_i |row_i|² over the beams of the others."""
    total = 0.0
    for i in range(len(scales)):
        total += scales[i] * (row[i].real ** 2 + row[i].imag ** 2) * (i != user)
    return total


@vector_kernel
def receive_regularised(
    f: Factors, work: Complexes, leaks: Floats, estimated: bool, scratch: Floats, sinr: Floats
) -> None:
    """Fill `sinr` by the general formula. `f.powers` and the products must be current."""
    n, inverse = f.size[0], work[INVERSE]
    loads, own, scales = scratch[0, :n], scratch[1, :n], scratch[2, :n]
    for i in range(n):
        loads[i] = load(f, f.users[i], n, leaks)
    invert(f, work, n, leaks)
    measure_beams(work[GRAM], inverse, loads, f.powers, own, scales)
    for j in range(n):
        if estimated:
            responses = f.overlaps[0]
            for i in range(n):
                total = 0j
                for k in range(n):
                    total += work[CROSS, j, k] * inverse[i, k].conjugate()
                responses[i] = total
            signal, noise = abs(responses[j]) ** 2, interference(responses, scales, j)
        else:
            signal, noise = own[j] ** 2, loads[j] ** 2 * interference(inverse[j], scales, j)
        sinr[j] = scales[j] * signal / (1 + noise)
