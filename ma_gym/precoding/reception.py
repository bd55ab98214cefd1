"""What users really receive when the precoders come from an estimate, one admission at a time.

Zero-forcing's precoders are w_i = Σ_t q_t conj(u_t[i]), before they are normalised (see `schur`).
So an admission changes the matrix of h_jᴴ w_i by one outer product and one new row.
"""

import math
from typing import NamedTuple

import numpy as np

from ma_gym.common.arrays import Complexes, Floats
from ma_gym.compiled.jit import vector_kernel, writable_when_unpickled
from ma_gym.compiled.products import inner_products
from ma_gym.precoding.schur import Factors


@writable_when_unpickled
class Reception(NamedTuple):
    """The true channels, kept apart from all that observations and schedulers read."""

    channels: Complexes  # (K, antennas), or no rows if the estimate is exact
    admitted: Complexes  # (C, antennas) the rows of the admitted users
    responses: Complexes  # (C, C) h_jᴴ w_i
    overlaps: Complexes  # (C,) scratch


_NOTHING = np.empty((0, 0), np.complex128)
_EXACT = Reception(_NOTHING, _NOTHING, _NOTHING, np.empty(0, np.complex128))


def empty_reception(f: Factors, true_channels: Complexes | None) -> Reception:
    """The state with nobody admitted."""
    if true_channels is None:
        return _EXACT
    if np.shape(true_channels) != f.channels.shape:
        raise ValueError(f"The true channels must have the estimates' shape, {f.channels.shape}")
    truth = np.require(true_channels, np.complex128, ["C", "W", "A"])
    return Reception(
        truth, np.empty_like(f.basis), np.empty_like(f.terms), np.empty_like(f.terms[0])
    )


@vector_kernel
def receive(f: Factors, r: Reception, rates: Floats) -> None:
    """Account for the latest admission, and fill `rates` by the general SINR formula."""
    n = f.size[0] - 1
    inner_products(r.admitted[:n], f.basis[n], f.scratch, r.overlaps, math.inf)
    for j in range(n):
        r.responses[j, n] = 0
        _add_conjugate(r.overlaps[j], f.terms[n, : n + 1], r.responses[j])

    for a in range(r.admitted.shape[1]):
        r.admitted[n, a] = r.channels[f.users[n], a]
    inner_products(f.basis[: n + 1], r.admitted[n], f.scratch, r.overlaps, math.inf)
    r.responses[n, : n + 1] = 0
    for t in range(n + 1):
        _add_conjugate(r.overlaps[t].conjugate(), f.terms[t, : t + 1], r.responses[n])

    floors = f.floors[n + 1]
    for j in range(n + 1):
        row, interference = r.responses[j], 0.0
        for i in range(n + 1):
            received = (row[i].real ** 2 + row[i].imag ** 2) * f.powers[i] / floors[i]
            interference += received * (i != j)
        signal = (row[j].real ** 2 + row[j].imag ** 2) * f.powers[j] / floors[j]
        rates[j] = math.log1p(signal / (1 + interference)) / math.log(2)


@vector_kernel
def _add_conjugate(factor: complex, term: Complexes, row: Complexes) -> None:
    for i in range(len(term)):
        row[i] += factor * term[i].conjugate()
