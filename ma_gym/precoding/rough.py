"""The candidates' overlaps in single precision, which is all that an observation needs.

That halves the memory and the arithmetic of the largest part of a step. An overlap is then off by
about 10⁻⁷ ‖h_k‖. A user for whom that could show, in the mask or in a feature, is worked out anew
in double precision, and stays there. Rewards and schedules never read a rough value.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ma_gym.common.arrays import Bools, Complexes, Floats, aligned_empty
from ma_gym.compiled.jit import kernel, writable_when_unpickled
from ma_gym.compiled.products import four_products, inner_product, inner_products
from ma_gym.precoding.candidates import Candidates, absorb_overlaps, deflate
from ma_gym.precoding.schur import Factors

_LEAST_SHARE = 1e-2  # A smaller residual share would lose too much to cancellation.
_MOST_SPREAD = 1e5  # Of a floor times a gain. A coefficient's error grows with its square root.


@writable_when_unpickled
class Rough(NamedTuple):
    """It is filled by the first admission that needs it."""

    rows: NDArray[np.float32]  # (K + 2, 2 antennas) each h_k, then q and −j q
    exact: Bools  # (K,) the users who have gone over to double precision
    needed: Bools  # (K,) scratch


def empty_rough(f: Factors) -> Rough:
    """The state with nobody admitted."""
    count, antennas = f.channels.shape
    rows = aligned_empty((count + 2, 2 * antennas), np.float32)
    return Rough(rows, exact=np.zeros(count, bool), needed=np.empty(count, bool))


@kernel
def deflate_roughly(f: Factors, c: Candidates, r: Rough) -> None:
    """`deflate` for the latest admission."""
    n, count, left = f.size[0], len(r.exact), 0
    for k in range(count):
        left += c.allowed[k] > r.exact[k]
    if not left:
        deflate(f, c, n - 1)
        return
    if n == 1:
        _copy_channels(f.channels.view(np.float64), r.rows)
    _multiply(r.rows, f.basis[n - 1], c.overlaps)
    c.allowed[f.users[n - 1]] = False
    largest = 0.0
    for i in range(n):
        largest = max(largest, f.floors[n, i])
    for k in range(count):
        residual = c.residuals[k] - c.overlaps[k].real ** 2 - c.overlaps[k].imag ** 2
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


@kernel
def _copy_channels(parts: Floats, rows: NDArray[np.float32]) -> None:
    """The limits on gains keep every entry that matters within single precision's range."""
    for k in range(len(parts)):
        for i in range(parts.shape[1]):
            rows[k, i] = parts[k, i]


@kernel
def _multiply(rows: NDArray[np.float32], q: Complexes, out: Complexes) -> None:
    h, v, w = rows[:-2], rows[-2], rows[-1]
    for a in range(len(q)):
        v[2 * a], v[2 * a + 1] = q[a].real, q[a].imag
        w[2 * a], w[2 * a + 1] = q[a].imag, -q[a].real
    for first in range((len(h) + 3) // 4):
        four_products(h, v, w, out, first)
