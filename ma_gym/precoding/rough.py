"""The candidates from a third of the bytes, as accurately as an observation needs.

Within a module, a line-of-sight channel is a phasor times the powers of a ratio. So four antennas
need two numbers. With those and the coefficients in single precision, the drops of a vector
environment fit in the cache. An overlap is then off by about 10⁻⁷ ‖h_k‖.

A user near the span gets its residual gain in double precision, so masks are exact. The whole slot
goes back to `deflate` if the channels have another form, if the admitted users are badly
conditioned, or before the candidates choose users. Rewards never read a rough value.
"""

import math
from typing import NamedTuple

import numpy as np

from ma_gym.common.arrays import Bools, Bytes, Complexes, Singles, whole_lines
from ma_gym.compiled.jit import kernel, vector_kernel, writable_when_unpickled
from ma_gym.compiled.products import inner_product, inner_products
from ma_gym.precoding.candidates import (
    Candidates,
    add_outer_product,
    deflate,
    empty_candidates,
    update_mask,
)
from ma_gym.precoding.drop import MIN_GAIN
from ma_gym.precoding.schur import Factors

_LEAST_SHARE = 1e-2  # A smaller residual share would lose too much to cancellation.
_MOST_SPREAD = 1e5  # Of a floor times a gain. A coefficient's error grows with its square root.
_MISFIT = 1e-16  # Squared, between an entry and what the ratio makes of the one before it.

_Complex = complex | np.complex64


@writable_when_unpickled
class Rough(NamedTuple):
    """It is filled at the first admission. Users lie along the fast axis, padded to cache lines."""

    is_on: Bools  # (1,) If so, these coefficients stand in for those of the candidates.
    coefficients: Singles  # (2, C, K)
    runs: Singles  # (antennas / 4, 4, K) the parts of each phasor, then of its ratio
    overlaps: Singles  # (2, K) qᴴ h_k
    near: Bools  # (K,) the users whose residual gains are kept in double precision


def memory_needed(count: int, antennas: int) -> int:
    """The bytes that `empty_states` lays out, for `count` users."""
    room = min(count, antennas)
    rows = 2 * room + antennas + 2
    return max(rows * whole_lines(4 * count), whole_lines(16 * room * count))


def empty_states(f: Factors, memory: Bytes) -> tuple[Candidates, Rough]:
    """With nobody admitted. Only one is in use at a time, so their large arrays share `memory`."""
    (count, antennas), room = f.channels.shape, len(f.users)
    width, runs = whole_lines(4 * count) // 4, antennas // 4
    rows = np.ndarray((2 + 4 * runs + 2 * room, width), np.float32, memory)
    rough = Rough(
        is_on=np.array([antennas == 4 * runs]),
        coefficients=rows[2 + 4 * runs :].reshape(2, room, width),
        runs=rows[2 : 2 + 4 * runs].reshape(runs, 4, width),
        overlaps=rows[:2],
        near=np.zeros(count, bool),
    )
    return empty_candidates(f, coefficients=np.ndarray((2, room, count), np.float64, memory)), rough


@kernel
def deflate_roughly(f: Factors, c: Candidates, r: Rough) -> None:
    """`deflate` for the latest admission."""
    index, real, imag = f.size[0] - 1, r.overlaps[0], r.overlaps[1]
    if not r.is_on[0]:
        deflate(f, c, index)
        return
    if not _is_well_conditioned(f) or (index == 0 and not _compress(f.channels, c.allowed, r.runs)):
        make_exact(f, c, r)
        return
    _multiply(r.runs, f.basis[index], r.overlaps)
    c.allowed[f.users[index]] = False
    for k in range(len(c.allowed)):
        c.residuals[k] -= (np.float64(real[k]) ** 2 + np.float64(imag[k]) ** 2) * (not r.near[k])
    for k in range(len(c.allowed)):
        if c.allowed[k] & (r.near[k] | (c.residuals[k] < _LEAST_SHARE * f.gains[k])):
            _recheck(f, c, r, k)
    update_mask(f, c, index)
    add_outer_product(f.terms[index, : index + 1], real, imag, r.coefficients)


@kernel
def make_exact(f: Factors, c: Candidates, r: Rough) -> None:
    """Work the candidates out anew in double precision, for the rest of the slot."""
    if r.is_on[0]:
        r.is_on[0] = False
        for k in range(len(c.allowed)):
            c.allowed[k], c.residuals[k] = f.gains[k] >= MIN_GAIN, f.gains[k]
        for index in range(f.size[0]):
            deflate(f, c, index)


@kernel
def _is_well_conditioned(f: Factors) -> bool:
    n, largest, strong = f.size[0], 0.0, 0
    for i in range(n):
        largest = max(largest, f.floors[n, i])
    for k in range(len(f.gains)):
        strong += largest * f.gains[k] > _MOST_SPREAD
    return strong == 0


@kernel
def _recheck(f: Factors, c: Candidates, r: Rough, user: int) -> None:
    n, h = f.size[0], f.channels[user]
    if r.near[user]:
        c.residuals[user] -= _square(inner_product(f.basis[n - 1], h))
    else:
        taken = inner_products(f.basis[:n], h, f.scratch, f.overlaps[0], math.inf)
        c.residuals[user], r.near[user] = f.gains[user] - taken, True


@vector_kernel
def _compress(channels: Complexes, allowed: Bools, runs: Singles) -> bool:
    """Fill `runs`, or return False if the channel of an allowed user does not have that form."""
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
            runs[n, 0, k], runs[n, 1, k] = a.real, a.imag
            runs[n, 2, k], runs[n, 3, k] = ratio.real, ratio.imag
        if not fits:
            return False
    return True


@vector_kernel
def _square(value: complex) -> float:
    return value.real**2 + value.imag**2


@vector_kernel
def _multiply(runs: Singles, q: Complexes, sums: Singles) -> None:
    """The parts of qᴴ h_k, by Horner's rule. The limits on gains keep it within range."""
    sums[:] = 0
    for n in range(len(runs)):
        q0, q1 = np.complex64(q[4 * n].conjugate()), np.complex64(q[4 * n + 1].conjugate())
        q2, q3 = np.complex64(q[4 * n + 2].conjugate()), np.complex64(q[4 * n + 3].conjugate())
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
