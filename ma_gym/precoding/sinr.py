"""The signal-to-interference-plus-noise ratio (SINR) that each scheduled user receives.

`compute_sinr` is the general formula. Under zero-forcing on exact channels it reduces to
p_i / G_ii. `receive` is its incremental form, for zero-forcing on an estimate.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ma_gym.common.arrays import Complexes, Floats
from ma_gym.compiled.jit import vector_kernel, writable_when_unpickled
from ma_gym.compiled.products import inner_products
from ma_gym.link.rates import link_rates
from ma_gym.precoding.schur import Factors


def compute_sinr(channels: ArrayLike, precoders: ArrayLike, powers: ArrayLike) -> Floats:
    """SINR_k = p_k |h_kᴴ w_k|² / (Σ_{i≠k} p_i |h_kᴴ w_i|² + 1).

    Args:
        channels: (n, antennas) the true channels h_k of the scheduled users.
        precoders: (antennas, n) their beams w_k.
        powers: (n,) their powers p_k, in units of the noise power.

    Returns:
        (n,) linear ratios, not dB.
    """
    h, w, p = np.asarray(channels), np.asarray(precoders), np.asarray(powers)
    if h.ndim != 2 or w.shape != h.shape[::-1] or p.shape != h.shape[:1]:
        raise ValueError(
            "channels, precoders and powers must have shapes (n, antennas), (antennas, n) and "
            f"(n,); got {h.shape}, {w.shape} and {p.shape}"
        )
    received = np.abs(h.conj() @ w) ** 2 * p
    signal = received.diagonal().copy()
    np.fill_diagonal(received, 0)
    return signal / (received.sum(axis=1) + 1)


def sinr_rates(channels: ArrayLike, precoders: ArrayLike, powers: ArrayLike) -> Floats:
    """Shannon's rates, log₂(1 + SINR), under any linear precoder.

    Args:
        channels: (n, antennas). User k receives h_kᴴ x.
        precoders: (antennas, n) one beam for each user.
        powers: (n,) in units of the noise power.

    Returns:
        (n,) rates in bit/s/Hz.
    """
    return link_rates(compute_sinr(channels, precoders, powers))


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
def receive(f: Factors, r: Reception, start: int, sinr: Floats) -> None:
    """Account for the admissions from number `start` on, and fill the first n entries of `sinr`.

    Before they are normalised, the beams are w_i = Σ_t q_t conj(u_t[i]) (see `schur`). So an
    admission changes the matrix of h_jᴴ w_i by one outer product and one new row.
    """
    for n in range(start, f.size[0]):
        inner_products(r.admitted[:n], f.basis[n], f.scratch, r.overlaps, math.inf)
        for j in range(n):
            r.responses[j, n] = 0
            _add_conjugate(r.overlaps[j], f.terms[n, : n + 1], r.responses[j])

        for a in range(r.admitted.shape[1]):
            r.admitted[n, a] = r.channels[f.users[n], a]
        inner_products(f.basis[: n + 1], r.admitted[n], f.scratch, r.overlaps, math.inf)
        for t in range(n + 1):
            r.responses[n, t] = 0
            _add_conjugate(r.overlaps[t].conjugate(), f.terms[t, : t + 1], r.responses[n])

    n = f.size[0]
    inverse_gains = f.inverse_gains[n]
    for j in range(n):
        row, interference = r.responses[j], 0.0
        for i in range(n):
            received = (row[i].real ** 2 + row[i].imag ** 2) * f.powers[i] / inverse_gains[i]
            interference += received * (i != j)
        signal = (row[j].real ** 2 + row[j].imag ** 2) * f.powers[j] / inverse_gains[j]
        sinr[j] = signal / (1 + interference)


@vector_kernel
def _add_conjugate(factor: complex, term: Complexes, row: Complexes) -> None:
    for i in range(len(term)):
        row[i] += factor * term[i].conjugate()
