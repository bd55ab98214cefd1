"""The candidates' overlaps from a quarter of the bytes, as accurately as an observation needs.

Within a module, a line-of-sight channel is a phasor times the powers of a ratio. So four antennas
need two numbers, in single precision, and the drops of a vector environment then fit in the cache.
An overlap is off by about 10⁻⁷ ‖h_k‖. A user for whom that could show, in the mask or in a feature,
is worked out anew in double precision, and stays there. So are all, if the channels have another
form. Rewards and schedules never read a rough value.
"""

import math
from typing import NamedTuple

import numpy as np

from ma_gym.common.arrays import Bools, Bytes, Complexes, Singles, whole_lines
from ma_gym.compiled.jit import kernel, vector_kernel, writable_when_unpickled
from ma_gym.compiled.products import inner_product, inner_products
from ma_gym.precoding.candidates import Candidates, absorb_overlaps, deflate, empty_candidates
from ma_gym.precoding.schur import Factors

_LEAST_SHARE = 1e-2  # A smaller residual share would lose too much to cancellation.
_MOST_SPREAD = 1e5  # Of a floor times a gain. A coefficient's error grows with its square root.
_MISFIT = 1e-16  # Squared, between an entry and what the ratio makes of the one before it.

_Complex = complex | np.complex64


@writable_when_unpickled
class Rough(NamedTuple):
    """It is filled at the first admission. Users lie along the fast axis, padded to cache lines."""

    runs: Singles  # (antennas / 4, 4, K) the parts of each conjugate phasor, then of its ratio
    sums: Singles  # (4, K) scratch
    exact: Bools  # (K,) the users who have gone over to double precision
    needed: Bools  # (K,) scratch


def memory_needed(count: int, antennas: int) -> int:
    """The bytes that `empty_states` lays out, for `count` users."""
    singles = (antennas // 4 + 1) * 4 * whole_lines(4 * count)
    return singles + whole_lines(16 * min(count, antennas) * count)


def empty_states(f: Factors, memory: Bytes) -> tuple[Candidates, Rough]:
    """With nobody admitted. The two arrays that every step runs through lie in `memory`."""
    count, antennas = f.channels.shape
    singles = np.ndarray((antennas // 4 + 1, 4, whole_lines(4 * count) // 4), np.float32, memory)
    coefficients = np.ndarray((2, len(f.users), count), np.float64, memory, singles.nbytes)
    rough = Rough(singles[:-1], singles[-1], np.zeros(count, bool), np.empty(count, bool))
    return empty_candidates(f, coefficients=coefficients), rough


@kernel
def deflate_roughly(f: Factors, c: Candidates, r: Rough) -> None:
    """`deflate` for the latest admission."""
    n, count, left = f.size[0], len(r.exact), 0
    for k in range(count):
        left += c.allowed[k] > r.exact[k]
    if not left or (n == 1 and not _compress(f.channels, c.allowed, r.runs)):
        r.exact[:] = True
        deflate(f, c, n - 1)
        return
    _multiply(r.runs, f.basis[n - 1], r.sums)
    c.allowed[f.users[n - 1]] = False
    largest = 0.0
    for i in range(n):
        largest = max(largest, f.floors[n, i])
    for k in range(count):
        c.overlaps[k] = complex(r.sums[0, k], r.sums[1, k])
    for k in range(count):
        residual = c.residuals[k] - np.float64(r.sums[0, k]) ** 2 - np.float64(r.sums[1, k]) ** 2
        is_delicate = (residual < _LEAST_SHARE * f.gains[k]) | (largest * f.gains[k] > _MOST_SPREAD)
        r.needed[k] = (is_delicate | r.exact[k]) & c.allowed[k]
    for k in range(count):
        if r.needed[k]:
            _make_exact(f, c, r, k, n - 1)
            c.overlaps[k] = inner_product(f.channels[k], f.basis[n - 1])
    absorb_overlaps(f, c, n - 1)


@kernel
def make_all_exact(f: Factors, c: Candidates, r: Rough) -> None:
    """Before the candidates are used to choose users."""
    for k in range(len(r.exact)):
        if c.allowed[k]:
            _make_exact(f, c, r, k, f.size[0])


@kernel
def _make_exact(f: Factors, c: Candidates, r: Rough, user: int, n: int) -> None:
    """Set the user's residual gain and coefficients to those against the first `n` admitted."""
    if n and not r.exact[user]:
        z = f.overlaps[0]
        taken = inner_products(f.basis[:n], f.channels[user], f.scratch, z, math.inf)
        c.residuals[user] = f.gains[user] - taken
        for i in range(n):
            total = 0j
            for j in range(i, n):
                total += f.terms[j, i] * z[j]
            c.coefficients[0, i, user], c.coefficients[1, i, user] = total.real, total.imag
    r.exact[user] = True


@vector_kernel
def _compress(channels: Complexes, allowed: Bools, runs: Singles) -> bool:
    """Fill `runs`, or return False if the channel of an allowed user does not have that form."""
    if channels.shape[1] != 4 * len(runs):
        return False
    for k in range(runs.shape[2]):
        if k >= len(allowed) or not allowed[k]:
            runs[:, :, k] = 0
            continue
        h, fits = channels[k], True
        for n in range(len(runs)):
            a, b, c, d = h[4 * n], h[4 * n + 1], h[4 * n + 2], h[4 * n + 3]
            size, product = max(_square(a), 1e-200), b * a.conjugate()
            ratio = complex(product.real * (1 / size), product.imag * (1 / size))
            misfit = _square(c - b * ratio) + _square(d - c * ratio)
            fits &= (misfit < _MISFIT * size) & (_square(b) < 2 * size) & (size > 1e-70)
            runs[n, 0, k], runs[n, 1, k] = a.real, -a.imag
            runs[n, 2, k], runs[n, 3, k] = ratio.real, -ratio.imag
        if not fits:
            return False
    return True


@vector_kernel
def _square(value: complex) -> float:
    return value.real**2 + value.imag**2


@vector_kernel
def _multiply(runs: Singles, q: Complexes, sums: Singles) -> None:
    """The parts of h_kᴴ q, by Horner's rule. The limits on gains keep it within range."""
    sums[:2] = 0
    for n in range(len(runs)):
        q0, q1 = np.complex64(q[4 * n]), np.complex64(q[4 * n + 1])
        q2, q3 = np.complex64(q[4 * n + 2]), np.complex64(q[4 * n + 3])
        for k in range(sums.shape[1]):
            ratio = complex(runs[n, 2, k], runs[n, 3, k])
            total = _multiply_add(ratio, _multiply_add(ratio, _multiply_add(ratio, q3, q2), q1), q0)
            phasor, before = complex(runs[n, 0, k], runs[n, 1, k]), complex(sums[0, k], sums[1, k])
            total = _multiply_add(phasor, total, before)
            sums[0, k], sums[1, k] = total.real, total.imag


@vector_kernel
def _multiply_add(x: complex, y: _Complex, z: _Complex) -> complex:
    """x y + z, in four fused operations where the plain form takes six."""
    return complex(
        z.real + x.real * y.real - x.imag * y.imag, z.imag + x.real * y.imag + x.imag * y.real
    )
