"""A finished schedule, and an independent check of it."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np

from ma_gym.common.arrays import Complexes, Floats, Ints
from ma_gym.link.rates import link_rates
from ma_gym.precoding.drop import Drop
from ma_gym.precoding.sinr import compute_sinr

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
    sinr: Floats = field(default_factory=lambda: np.empty(0))
    """(n,) linear, and not in dB. If it is left out, it follows from `rates` by Shannon's law."""

    def __post_init__(self) -> None:
        if not len(self.sinr):
            object.__setattr__(self, "sinr", np.expm1(np.multiply(self.rates, np.log(2))))

    @classmethod
    def received(
        cls, channels: Complexes, users: Ints, precoders: Complexes, powers: Floats, link: str
    ) -> Self:
        """The schedule with the SINRs and rates that it gets on all (K, antennas) `channels`."""
        sinr = compute_sinr(channels[users], precoders, powers)
        return cls(users, precoders, powers, link_rates(sinr, link), sinr)

    @property
    def sum_se(self) -> float:
        """The sum spectral efficiency in bit/s/Hz."""
        return float(self.rates.sum())

    @property
    def num_served(self) -> int:
        """The number of users with power above zero."""
        return int(np.count_nonzero(self.powers))


def check_solution(drop: Drop, solution: Solution) -> Floats:
    """Return the rates that `solution` really gets on `drop`; raise if it is not feasible."""
    users, powers = np.asarray(solution.users, np.int64), np.asarray(solution.powers)
    if len(set(users.tolist())) != len(users) or np.any((users < 0) | (users >= drop.num_users)):
        raise ValueError(f"users must be distinct indices from 0 to {drop.num_users - 1}")
    if drop.max_layers is not None and len(users) > drop.max_layers:
        raise ValueError(f"max_layers is {drop.max_layers}, and there are {len(users)} users")
    sinr = compute_sinr(drop.channels[users], solution.precoders, powers)
    if not np.all(np.abs(np.linalg.norm(solution.precoders, axis=0) - 1) <= _TOLERANCE):
        raise ValueError("precoders must have unit-norm columns")
    if not (np.all(powers >= 0) and powers.sum() <= drop.power * (1 + _TOLERANCE)):
        raise ValueError(
            f"powers must be non-negative and add up to at most {drop.power:g}; "
            f"they add up to {powers.sum():g}"
        )
    return link_rates(sinr, drop.link)
