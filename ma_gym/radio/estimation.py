"""Imperfect channel knowledge: the estimate, and the rates to expect from precoding on it."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ma_gym.common.arrays import Complexes, Floats, Ints
from ma_gym.compiled.jit import allocating_kernel, kernel, writable_when_unpickled
from ma_gym.compiled.products import squared_norms


@writable_when_unpickled
class UserErrors(NamedTuple):
    """What the base station expects of each user's estimate ĥ, from `Drop.errors`.

    The true channel is written h = a ĥ + z, with z orthogonal to ĥ. Every expected SINR, in the
    selection, the observation and the rules, takes a and z from here.
    """

    trusts: Floats  # (K,) |a|², which is 1 for an exact estimate
    leaks: Floats  # (K,) ‖z‖² / antennas: the gain of z toward any beam of unit norm

    def expected_sinr(self, users: Ints, responses: Floats, powers: Floats) -> Floats:
        """(n,) the SINRs to expect from any beams. `expected_sinr` is the case of zero-forcing.

        Args:
            users: (n,) those who are served.
            responses: (n, n) |ĥ_jᴴ w_i|², of user j's estimate to the unit-norm beam i.
            powers: (n,) those of the beams, in units of the noise power.
        """
        received = (self.trusts[users, None] * responses + self.leaks[users, None]) * powers
        signal = received.diagonal().copy()
        np.fill_diagonal(received, 0)
        return signal / (1 + received.sum(axis=1))


@dataclass(frozen=True)
class ErrorModel:
    """The estimate is ĥ = D h + e.

    D turns each module by a normal phase error with standard deviation `phase_rad`, the same for
    all users. The entries of e are complex normal, with `ratio` times the power of those of h.
    """

    ratio: float = 0
    phase_rad: float = 0

    def estimate(
        self, channels: Complexes, module_size: int, rng: np.random.Generator
    ) -> Complexes:
        """A random estimate of (K, antennas) or (subbands, K, antennas) `channels`.

        The subbands share D, and each has its own e.
        """
        shape, channels = channels.shape, channels.reshape(-1, channels.shape[-1])
        count, antennas = channels.shape
        phases = self.phase_rad * rng.standard_normal(-(-antennas // module_size))
        turned = channels
        if self.phase_rad or not self.ratio:
            turned = channels * np.exp(1j * phases).repeat(module_size)[:antennas]
        if not self.ratio:
            return turned.reshape(shape)
        deviations = np.sqrt(self.ratio * squared_norms(channels) / (2 * antennas))
        estimate = np.empty((count, antennas), np.complex128)
        _add_errors(turned, deviations, rng, estimate)
        return estimate.reshape(shape)

    def by_user(self, gains: Floats, num_antennas: int) -> UserErrors:
        """What to expect of estimates that have these (K,) gains ‖ĥ_k‖²."""
        return UserErrors(np.full(len(gains), self.trust), self.leakage / num_antennas * gains)

    @property
    def trust(self) -> float:
        """|a|², when the true channel is written h = a ĥ + z with z orthogonal to ĥ."""
        return math.exp(-(self.phase_rad**2)) / (1 + self.ratio) ** 2

    @property
    def leakage(self) -> float:
        """‖z‖² / ‖ĥ‖²."""
        return 1 / (1 + self.ratio) - self.trust


@allocating_kernel
def _add_errors(
    channels: Complexes, deviations: Floats, rng: np.random.Generator, estimate: Complexes
) -> None:
    """It draws the numbers that NumPy's `standard_normal` would, three times as fast."""
    for k in range(len(channels)):
        for a in range(channels.shape[1]):
            real = deviations[k] * rng.standard_normal()
            imag = deviations[k] * rng.standard_normal()
            estimate[k, a] = channels[k, a] + complex(real, imag)


@kernel
def expected_sinr(power: float, floor: float, total: float, trust: float, leak: float) -> float:
    """The SINR to expect with `power` out of `total`, after zero-forcing on the estimate.

    `floor` is the user's inverse gain, G_ii. `trust` and `leak` are its `UserErrors`.
    """
    return power * (trust / floor + leak) / (1 + leak * max(total - power, 0.0))
