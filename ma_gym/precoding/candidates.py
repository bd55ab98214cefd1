"""What admitting each of the other users would do, kept current one admission at a time.

Admitting user k would give it the inverse gain 1 / s_k, and raise that of admitted user i by
|c_ik|² / s_k (see `schur`). Tracking s costs O(K · antennas) an admission, and c O(K · admitted).
"""

import math
from typing import NamedTuple

import numpy as np

from ma_gym.common.arrays import Bools, Complexes, Floats, Reals
from ma_gym.compiled.jit import kernel, vector_kernel, writable_when_unpickled
from ma_gym.compiled.products import inner_products
from ma_gym.precoding.drop import MIN_GAIN
from ma_gym.precoding.schur import SPAN_TOLERANCE, Factors


@writable_when_unpickled
class Candidates(NamedTuple):
    """Users lie along the fast axis, with real and imaginary parts apart, so loops vectorise."""

    allowed: Bools  # (K,) neither admitted nor in the span of those admitted
    residuals: Floats  # (K,) s_k
    coefficients: Floats  # (2, C, K) c_ik
    overlaps: Complexes  # (K,) h_kᴴ q for the latest basis vector q
    split_overlaps: Floats  # (2, K) qᴴ h_k


def empty_candidates(
    f: Factors, with_coefficients: bool = True, coefficients: Floats | None = None
) -> Candidates:
    """The state with nobody admitted. Follow it with `deflate` for each user that is."""
    count = len(f.gains)
    if coefficients is None:
        coefficients = np.empty((2, len(f.users) if with_coefficients else 0, count))
    scratch = np.empty(count, np.complex128), np.empty((2, count))
    return Candidates(f.gains >= MIN_GAIN, f.gains.copy(), coefficients, *scratch)


def current_candidates(f: Factors, with_coefficients: bool = True) -> Candidates:
    """The state for the users admitted in `f`."""
    c = empty_candidates(f, with_coefficients)
    for index in range(f.size[0]):
        deflate(f, c, index)
    return c


@kernel
def deflate(f: Factors, c: Candidates, index: int) -> None:
    """Account for admission number `index`."""
    inner_products(f.channels, f.basis[index], f.scratch, c.overlaps, math.inf)
    real, imag = c.split_overlaps[0], c.split_overlaps[1]
    for k in range(len(real)):
        real[k], imag[k] = c.overlaps[k].real, -c.overlaps[k].imag
    for k in range(len(real)):
        c.residuals[k] -= real[k] * real[k] + imag[k] * imag[k]
    update_mask(f, c, index)
    if c.coefficients.size:
        add_outer_product(f.terms[index, : index + 1], real, imag, c.coefficients)


@kernel
def update_mask(f: Factors, c: Candidates, index: int) -> None:
    """Once the residual gains are those after admission number `index`."""
    # Twice the tolerance, so that `propose` accepts all who are allowed, whatever the rounding.
    for k in range(len(c.allowed)):
        c.allowed[k] &= c.residuals[k] > 2 * SPAN_TOLERANCE * f.gains[k]
    if index + 1 == len(f.users):
        c.allowed[:] = False


@kernel
def withdraw(f: Factors, c: Candidates, inverse: Complexes, place: int) -> None:
    """Undo admission number `place`, in O(K · admitted), just before it leaves `f`.

    `inverse` is G. With i that user, c_jk falls by c_ik G_ji / G_ii, and s_k rises by
    |c_ik|² / G_ii. Later users move up a row.
    """
    n, real, imag = f.size[0], c.split_overlaps[0], c.split_overlaps[1]
    own, rows = f.inverse_gains[n, place], c.coefficients
    for k in range(len(real)):
        real[k], imag[k] = rows[0, place, k], rows[1, place, k]
        c.residuals[k] += (real[k] ** 2 + imag[k] ** 2) / own
        c.allowed[k] = f.gains[k] >= MIN_GAIN and c.residuals[k] > 2 * SPAN_TOLERANCE * f.gains[k]
    for row in range(n - 1):
        j = row + (row >= place)
        a, b = inverse[j, place].real / own, inverse[j, place].imag / own
        for k in range(len(real)):
            x, y = real[k], imag[k]
            rows[0, row, k] = rows[0, j, k] - a * x + b * y
            rows[1, row, k] = rows[1, j, k] - a * y - b * x
        c.allowed[f.users[j]] = False


@kernel
def inverse_gains_with(f: Factors, c: Candidates, user: int, inverse_gains: Floats) -> None:
    """Fill (n + 1,) `inverse_gains` with those that admitting `user` would give, in O(n)."""
    n = f.size[0]
    inverse_gains[n] = 1 / c.residuals[user]
    for i in range(n):
        square = c.coefficients[0, i, user] ** 2 + c.coefficients[1, i, user] ** 2
        inverse_gains[i] = f.inverse_gains[n, i] + square * inverse_gains[n]


@vector_kernel
def add_outer_product(term: Complexes, real: Reals, imag: Reals, coefficients: Reals) -> None:
    """c_ik += u_i qᴴh_k, in either precision, starting the newest row from zero."""
    newest = np.uint64(len(term) - 1)
    for k in range(len(real)):
        coefficients[0, newest, k], coefficients[1, newest, k] = 0, 0
    for i in range(len(term)):
        a, b = real.dtype.type(term[i].real), real.dtype.type(term[i].imag)
        for k in range(len(real)):
            x, y = real[k], imag[k]
            p, q = coefficients[0, i, k], coefficients[1, i, k]
            coefficients[0, i, k], coefficients[1, i, k] = p + a * x - b * y, q + a * y + b * x
