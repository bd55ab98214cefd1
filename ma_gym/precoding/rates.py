"""Rates by the general SINR formula, for any precoders and powers."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ma_gym.common.arrays import Complexes, Floats, Ints
from ma_gym.precoding.drop import Drop

_TOLERANCE = 1e-6


@dataclass(frozen=True, eq=False)
class Solution:
    """A schedule of n users, in order of admission."""

    users: Ints
    """(n,) indices into the drop."""
    precoders: Complexes
    """(antennas, n), with unit-norm columns."""
    powers: Floats
    """(n,) in units of the noise power. They add up to 10^(snr_db / 10)."""
    rates: Floats
    """(n,) in bit/s/Hz."""

    @property
    def sum_se(self) -> float:
        """The sum spectral efficiency in bit/s/Hz."""
        return float(self.rates.sum())

    @property
    def num_served(self) -> int:
        """The number of users with power above zero."""
        return int(np.count_nonzero(self.powers))


def sinr_rates(channels: ArrayLike, precoders: ArrayLike, powers: ArrayLike) -> Floats:
    """R_k = log₂(1 + p_k |h_kᴴ w_k|² / (Σ_{i≠k} p_i |h_kᴴ w_i|² + 1)), in bit/s/Hz.

    `channels` (n, antennas) are those of the scheduled users, `precoders` is (antennas, n), and
    `powers` (n,) are in units of the noise power.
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
    return np.log1p(signal / (received.sum(axis=1) + 1)) / np.log(2)


def check_solution(drop: Drop, solution: Solution) -> Floats:
    """Return the rates that `solution` really gets on `drop`; raise if it is not feasible."""
    users, powers = np.asarray(solution.users, np.int64), np.asarray(solution.powers)
    if len(set(users.tolist())) != len(users) or np.any((users < 0) | (users >= drop.num_users)):
        raise ValueError(f"users must be distinct indices from 0 to {drop.num_users - 1}")
    rates = sinr_rates(drop.channels[users], solution.precoders, powers)
    if not np.all(np.abs(np.linalg.norm(solution.precoders, axis=0) - 1) <= _TOLERANCE):
        raise ValueError("precoders must have unit-norm columns")
    if not (np.all(powers >= 0) and powers.sum() <= drop.power * (1 + _TOLERANCE)):
        raise ValueError(
            f"powers must be non-negative and add up to at most {drop.power:g}; "
            f"they add up to {powers.sum():g}"
        )
    return rates
