"""The yardsticks: the default task as a researcher would write it in vectorised NumPy.

They give the same rewards and observations as the environment, which the tests check.
"""

from typing import Any

import numpy as np

from ma_gym import Settings
from ma_gym.common.arrays import Complexes, Floats, Observation


class DirectNumPy:
    """At each step: invert the Gram matrix, waterfill, and project all K users."""

    def __init__(self, settings: Settings) -> None:
        self.settings, self.power = settings, 10 ** (settings.snr_db / 10)

    def reset(self, seed: int) -> Observation:
        """Draw users and build their channels."""
        array, count = self.settings.array, self.settings.drop_size
        x, y = self.settings.region.sample(np.random.default_rng(seed), count).T
        r, beside = np.hypot(x, y), y[:, None] - array.module_y_m
        r_n = np.sqrt(x[:, None] ** 2 + beside**2)
        m = np.arange(array.module_size) - (array.module_size - 1) / 2
        path = r_n[..., None] / array.wavelength_m - (beside / r_n)[..., None] * m / 2
        self.channels = np.exp(-2j * np.pi * path).reshape(count, -1) / r[:, None]
        self.gains = array.num_antennas / r**2
        self.place = np.array([r / (r + 50), y / r])
        self.users: list[int] = []
        self.sum_se = 0.0
        nobody, level = np.empty(0), self.power + 1 / self.gains.max()
        return self._observe(nobody, nobody, level, self.gains, np.empty((0, count), complex))

    def step(self, user: int) -> tuple[Observation, float]:
        """Admit `user`; return the observation and the reward."""
        self.users.append(user)
        inverse_gains, residuals, coefficients = self._zero_force()
        ordered = np.sort(inverse_gains)
        levels = (self.power + np.cumsum(ordered)) / np.arange(1, len(inverse_gains) + 1)
        level = levels[np.count_nonzero(levels > ordered) - 1]
        powers = np.maximum(level - inverse_gains, 0)
        before, self.sum_se = self.sum_se, np.log2(1 + powers / inverse_gains).sum()
        return self._observe(
            inverse_gains, powers, level, residuals, coefficients
        ), self.sum_se - before

    def _zero_force(self) -> tuple[Floats, Floats, Complexes]:
        overlaps = self.channels[self.users].conj() @ self.channels.T
        inverse = np.linalg.inv(overlaps[:, self.users])
        coefficients = inverse @ overlaps
        residuals = self.gains - np.einsum("ik,ik->k", overlaps.conj(), coefficients).real
        return inverse.diagonal().real, residuals, coefficients

    def _observe(
        self, inverse_gains: Floats, powers: Floats, level: float, residuals: Floats, c: Complexes
    ) -> Observation:
        on, columns = powers > 0, np.zeros((13, len(residuals)), np.float32)
        allowed = residuals > 2e-11 * self.gains
        rise, loss = np.array([on, powers / (inverse_gains * level)]) @ (c.real**2 + c.imag**2)
        ratio = np.where(allowed, level * residuals, 1e-200)
        headroom, taken = np.log(ratio), rise + loss * level
        surplus = np.where(ratio > 1, headroom - 1 + 1 / ratio, 0)
        columns[0], columns[1, self.users] = allowed, 1
        columns[2:8] = allowed * np.array(
            [
                headroom / (np.abs(headroom) + 2),
                residuals / self.gains,
                (1 + rise) / (1 + rise + ratio),
                taken / (taken + ratio),
                surplus / max(surplus.max(), 1e-200),
                (loss + 1e-200) / (loss + 1e-200 + surplus * residuals),
            ]
        )
        columns[8], columns[9] = len(inverse_gains) / self.channels.shape[1], 1 / (1 + on.sum())
        columns[10] = self.power / (level * on.sum()) if on.any() else 1
        columns[11:] = self.place
        return columns.T


class BareNumPy(DirectNumPy):
    """The same, but it builds no observation."""

    def _observe(
        self, inverse_gains: Floats, powers: Floats, level: float, residuals: Floats, c: Complexes
    ) -> Any:
        return None


class IncrementalNumPy(DirectNumPy):
    """The environment's own algorithm, in NumPy: one row of the Gram matrix a step."""

    def reset(self, seed: int) -> Observation:
        observation = super().reset(seed)
        count, antennas = self.channels.shape
        self.basis = np.empty((antennas, antennas), complex)
        self.coefficients = np.zeros((antennas, count), complex)
        self.inverse_gains, self.residuals = np.zeros(antennas), self.gains.copy()
        return observation

    def _zero_force(self) -> tuple[Floats, Floats, Complexes]:
        n, user = len(self.users), self.users[-1]
        basis, q = self.basis[: n - 1], self.channels[user]
        q = q - (basis @ q.conj()).conj() @ basis
        if self.residuals[user] < self.gains[user] / 2:
            q -= (basis @ q.conj()).conj() @ basis
        norm = np.sqrt(np.vdot(q, q).real)
        self.basis[n - 1] = q = q / norm
        term = np.append(-self.coefficients[: n - 1, user], 1) / norm
        overlaps = self.channels @ q.conj()
        self.inverse_gains[:n] += term.real**2 + term.imag**2
        self.residuals -= overlaps.real**2 + overlaps.imag**2
        self.coefficients[:n] += np.outer(term, overlaps)
        return self.inverse_gains[:n], self.residuals, self.coefficients[:n]
