"""A fast path for `candidates.deflate`, in single precision. Only observations use it.

Within a module, a line-of-sight channel turns by one angle φ from each antenna to the next. With
t = tan(φ / 2), a run of four antennas is then p (1 + jt)^m (1 − jt)^(3 − m) for m = 0 to 3, and its
overlap with any vector is the phasor p times a cubic in t. With p, t and the coefficients in single
precision, a vector environment's drops fit in the cache. An overlap is off by about 10⁻⁷ ‖h_k‖.

A user near the span gets its residual gain in double precision, so masks are exact. The whole slot
goes back to `deflate` if the channels have another form, if the admitted users are badly
conditioned, or before the candidates choose users. Rewards are always in double precision.
The observation calls `exact_coefficients` for the few users whose features would magnify the error.
"""

import math
from typing import NamedTuple

import numpy as np

from ma_gym.common.arrays import Bools, Bytes, Complexes, Floats, Singles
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

OVERLAP_ERROR = 1e-7  # As a share of ‖h_k‖.
RESIDUAL_ERROR = 5e-7  # As a share of ‖h_k‖², after many admissions.
LEAST_SHARE = 1e-2  # A smaller residual share would lose too much to cancellation.
_MOST_SPREAD = 1e5  # Of G_ii ‖h_k‖². A coefficient's error grows with its square root.
_MISFIT = 1e-16  # Squared, between an entry and the one before it, turned by φ.
_STEEPEST = 1e10  # Of t, whose cube must stay within single precision,
_FAINTEST = 1e-35  # as must p.


@writable_when_unpickled
class SingleCandidates(NamedTuple):
    """Filled at the first admission. Users lie along the fast axis, padded to whole vectors."""

    is_on: Bools  # (1,) If so, these coefficients stand in for those of the candidates.
    coefficients: Singles  # (2, C, K)
    runs: Singles  # (3, antennas / 4, K) the parts of p, then t. Each is one stream from memory.
    overlaps: Singles  # (2, K) qᴴ h_k, and between admissions scratch
    near: Bools  # (K,) the users whose residual gains are kept in double precision


def memory_needed(count: int, antennas: int) -> int:
    """The bytes that `empty_states` lays out, for `count` users."""
    room = min(count, antennas)
    rows = 2 + 3 * (antennas // 4) + 2 * room
    return max(rows * 4 * _padded(count), 16 * room * _padded(count))  # A multiple of 64.


def _padded(count: int) -> int:
    """The compiler's loops take up to 64 users a round, and any that are left four at a time."""
    return count + -count % (64 if count % 64 > 16 else 16)


def empty_states(f: Factors, memory: Bytes) -> tuple[Candidates, SingleCandidates]:
    """With nobody admitted. Only one is in use at a time, so their large arrays share `memory`."""
    (count, antennas), room = f.channels.shape, len(f.users)
    width, runs = _padded(count), antennas // 4
    rows = np.ndarray((2 + 3 * runs + 2 * room, width), np.float32, memory)
    single = SingleCandidates(
        is_on=np.array([antennas == 4 * runs]),
        coefficients=rows[2 + 3 * runs :].reshape(2, room, width),
        runs=rows[2 : 2 + 3 * runs].reshape(3, runs, width),
        overlaps=rows[:2],
        near=np.zeros(count, bool),
    )
    return empty_candidates(
        f, coefficients=np.ndarray((2, room, count), np.float64, memory)
    ), single


@kernel
def deflate_in_single(f: Factors, c: Candidates, r: SingleCandidates) -> None:
    """`deflate` for the latest admission."""
    index, real, imag = f.size[0] - 1, r.overlaps[0], r.overlaps[1]
    if not r.is_on[0]:
        deflate(f, c, index)
        return
    if not _is_well_conditioned(f) or (index == 0 and not _compress(f, c.allowed, r.runs)):
        switch_to_double(f, c, r)
        return
    _multiply(r.runs, f.basis[index], r.overlaps)
    c.allowed[f.users[index]] = False
    for k in range(len(c.allowed)):
        c.residuals[k] -= (np.float64(real[k]) ** 2 + np.float64(imag[k]) ** 2) * (not r.near[k])
    for k in range(len(c.allowed)):
        if c.allowed[k] & (r.near[k] | (c.residuals[k] < LEAST_SHARE * f.gains[k])):
            _recheck(f, c, r, k)
    update_mask(f, c, index)
    add_outer_product(f.terms[index, : index + 1], real, imag, r.coefficients)


@kernel
def switch_to_double(f: Factors, c: Candidates, r: SingleCandidates) -> None:
    """Work the candidates out anew in double precision, for the rest of the slot."""
    if r.is_on[0]:
        r.is_on[0] = False
        for k in range(len(c.allowed)):
            c.allowed[k], c.residuals[k] = f.gains[k] >= MIN_GAIN, f.gains[k]
        for index in range(f.size[0]):
            deflate(f, c, index)


@kernel
def exact_coefficients(f: Factors, c: Candidates, user: int, coefficients: Complexes) -> None:
    """Fill (n,) `coefficients` with one user's c_ik, and renew its s_k, in double precision."""
    n = f.size[0]
    taken = inner_products(f.basis[:n], f.channels[user], f.scratch, coefficients, math.inf)
    if c.residuals[user] >= LEAST_SHARE * f.gains[user]:  # A smaller one is exact already.
        c.residuals[user] = f.gains[user] - taken
    for j in range(n):  # c = Σ_j z_j u_j. As u_j ends at entry j, c can take the place of z.
        z, coefficients[j] = coefficients[j], 0
        for i in range(j + 1):
            coefficients[i] += z * f.terms[j, i]


@kernel
def _is_well_conditioned(f: Factors) -> bool:
    n, largest, strong = f.size[0], 0.0, 0
    for i in range(n):
        largest = max(largest, f.inverse_gains[n, i])
    for k in range(len(f.gains)):
        strong += largest * f.gains[k] > _MOST_SPREAD
    return strong == 0


@kernel
def _recheck(f: Factors, c: Candidates, r: SingleCandidates, user: int) -> None:
    n, h = f.size[0], f.channels[user]
    if r.near[user]:
        c.residuals[user] -= _square(inner_product(f.basis[n - 1], h))
    else:
        taken = inner_products(f.basis[:n], h, f.scratch, f.overlaps[0], math.inf)
        c.residuals[user], r.near[user] = f.gains[user] - taken, True


@kernel
def _compress(f: Factors, allowed: Bools, runs: Singles) -> bool:
    """Fill `runs`, or return False if the channel of an allowed user does not have that form."""
    count = runs.shape[1]
    work = f.scratch.view(np.float64).reshape(16, count)  # Runs lie along its fast axis.
    for k in range(runs.shape[2]):
        if k >= len(allowed) or not allowed[k]:
            runs[:, :, k] = 0
            continue
        parts = f.channels[k].view(np.float64)
        for n in range(count):
            for j in range(8):
                work[j, n] = parts[np.uint64(8 * n + j)]
        if not _fit(work):
            return False
        for n in range(count):
            for j in range(3):
                runs[j, n, k] = work[j, n]
    return True


@vector_kernel
def _fit(work: Floats) -> bool:
    """Put p and t in place of the eight parts of each run, and return whether they describe it."""
    fitting = 0
    for n in range(work.shape[1]):
        a, b = complex(work[0, n], work[1, n]), complex(work[2, n], work[3, n])
        c, d = complex(work[4, n], work[5, n]), complex(work[6, n], work[7, n])
        t = 2 * (b * a.conjugate()).imag / _square(a + b)
        shrink = 1 / (1 + t * t)
        inverse = complex(shrink, t * shrink)  # Of 1 − jt.
        p = a * inverse * inverse * inverse
        misfit = shrink * (_gap(a, b, t) + _gap(b, c, t) + _gap(c, d, t))
        in_range = (abs(t) < _STEEPEST) & (_square(p) > _FAINTEST**2)
        fitting += (misfit < _MISFIT * _square(a)) & in_range
        work[0, n], work[1, n], work[2, n] = p.real, p.imag, t
    return fitting == work.shape[1]


@vector_kernel
def _gap(a: complex, b: complex, t: float) -> float:
    """|b (1 − jt) − a (1 + jt)|²."""
    return _square(b - a + complex(t * (a + b).imag, -t * (a + b).real))


@vector_kernel
def _square(value: complex) -> float:
    return value.real**2 + value.imag**2


@vector_kernel
def _multiply(runs: Singles, q: Complexes, sums: Singles) -> None:
    """The parts of qᴴ h_k."""
    sums[:] = 0
    for n in range(runs.shape[1]):
        a, b, c, d = _cubic(q[4 * n : 4 * n + 4])
        for k in range(sums.shape[1]):
            real, imag, t = runs[0, n, k], runs[1, n, k], runs[2, n, k]
            x = a.real + t * (b.real + t * (c.real + t * d.real))
            y = a.imag + t * (b.imag + t * (c.imag + t * d.imag))
            sums[0, k], sums[1, k] = (
                sums[0, k] + real * x - imag * y,
                sums[1, k] + real * y + imag * x,
            )


@vector_kernel
def _cubic(q: Complexes) -> tuple[np.complex64, ...]:
    """The coefficients of Σ_m conj(q_m) (1 + jt)^m (1 − jt)^(3 − m), from the constant up."""
    outer, inner = (q[3] + q[0]).conjugate(), (q[2] + q[1]).conjugate()
    wide, narrow = 1j * (q[3] - q[0]).conjugate(), 1j * (q[2] - q[1]).conjugate()
    return (
        np.complex64(inner + outer),
        np.complex64(narrow + 3 * wide),
        np.complex64(inner - 3 * outer),
        np.complex64(narrow - wide),
    )
