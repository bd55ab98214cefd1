"""The dirty-paper-coding sum capacity: what no scheduler and no precoder can exceed."""

from dataclasses import dataclass

import numpy as np

from ma_gym.common import checks
from ma_gym.common.arrays import Complexes, Floats, Ints
from ma_gym.compiled.products import squared_norms
from ma_gym.precoding.drop import Drop
from ma_gym.precoding.waterfilling import waterfill

_MAX_ITERATIONS = 2000
_FEW_USERS = 1024


@dataclass(frozen=True, eq=False)
class Capacity:
    """Bounds on the sum capacity of a drop, which dirty-paper coding would reach.

    Attributes:
        achievable: A sum rate that can be reached, in bit/s/Hz.
        upper_bound: One that cannot be passed, in bit/s/Hz.
        powers: (K,) the powers of the dual uplink that reach `achievable`, over the noise power.
    """

    achievable: float
    upper_bound: float
    powers: Floats

    @property
    def gap(self) -> float:
        """The duality gap."""
        return self.upper_bound - self.achievable


def sum_capacity(drop: Drop, tolerance: float = 1e-4) -> Capacity:
    """Maximise log₂ det(I + Σ p_k h_k h_kᴴ) subject to Σ p_k = P, by iterative waterfilling.

    The objective is concave, so with its gradient g no powers can add more than P max g − p · g.
    It raises an error if that gap never comes within `tolerance`.

    Args:
        drop: The channels h_k and the power P.
        tolerance: The largest gap between the two bounds, as a share of the capacity.

    Returns:
        A lower and an upper bound, in bit/s/Hz.
    """
    checks.number("tolerance", tolerance, 1e-7, 1)
    # With more antennas than users, the same inner products fit in K dimensions.
    h, power = drop.channels, drop.power
    if drop.num_antennas > drop.num_users:
        h = _triangle(h.T)
    if len(h) <= _FEW_USERS:
        return _climb(h, np.full(len(h), power / len(h)), power, tolerance)[0]

    # Few users get any power. Solve among some, and bring in those whose slope is then steepest.
    powers, room = np.zeros(len(h)), 2 * h.shape[1] + 32
    chosen = np.argsort(-drop.gains)[:room]
    powers[chosen] = power / len(chosen)
    for _ in range(_MAX_ITERATIONS):
        found, factor = _climb(h[chosen], powers[chosen], power, tolerance / 2)
        powers[chosen] = found.powers
        mean = float(found.powers @ _slopes(h[chosen], factor)) / power
        rivals = np.flatnonzero(drop.gains >= mean)  # No slope is above the user's gain.
        slopes = _slopes(h, factor, rivals)
        gap = power * (slopes.max(initial=mean) - mean) / np.log(2)
        if gap <= tolerance * found.achievable:
            return Capacity(found.achievable, found.achievable + gap, powers)
        chosen = np.union1d(np.flatnonzero(powers), rivals[np.argsort(-slopes)[:room]])
    raise _unconverged(gap / found.achievable)


def _climb(
    h: Complexes, powers: Floats, power: float, tolerance: float
) -> tuple[Capacity, Complexes]:
    """The capacity of these users, from these `powers` on, and the factor of `_log_det` there."""
    value, factor = _log_det(h, powers)
    for _ in range(_MAX_ITERATIONS):
        slopes = _slopes(h, factor)
        gap = max(power * slopes.max() - powers @ slopes, 0)
        if gap <= tolerance * value:
            return Capacity(value / np.log(2), (value + gap) / np.log(2), powers), factor
        # Each user waterfills against the others as noise. Move that way as far as it pays.
        alone = slopes / np.maximum(1 - powers * slopes, 1e-15)
        direction, step = waterfill(alone, power) - powers, 1.0
        while True:
            trial, trial_factor = _log_det(h, powers + step * direction)
            if trial - value >= 0.3 * step * (slopes @ direction):
                break
            if (step := step / 2) < 1e-9:
                raise _unconverged(gap / value)
        powers, value, factor = powers + step * direction, trial, trial_factor
    raise _unconverged(gap / value)


def _unconverged(share: float) -> RuntimeError:
    return RuntimeError(
        f"Rounding keeps the duality gap at {share:.1e} of the value. "
        "Lower the SNR, or raise tolerance."
    )


def _slopes(h: Complexes, factor: Complexes, users: Ints | None = None) -> Floats:
    """The gradient h_kᴴ (I + Σ p h hᴴ)⁻¹ h_k, a block of users at a time."""
    users = np.arange(len(h)) if users is None else users
    whitener, slopes = np.linalg.inv(factor).T, np.empty(len(users))
    for start in range(0, len(users), _FEW_USERS):
        block = slice(start, start + _FEW_USERS)
        slopes[block] = squared_norms(h[users[block]] @ whitener)
    return slopes


def _log_det(h: Complexes, powers: Floats) -> tuple[float, Complexes]:
    """ln det(I + Σ p_k h_k h_kᴴ), and a lower triangular L for which that matrix is L Lᴴ."""
    on = powers > 0
    rows = h[on] * np.sqrt(powers[on])[:, None]
    identity, strength = np.eye(h.shape[1]), squared_norms(rows).sum()
    if strength > 1e11:  # Forming the matrix would round its identity away.
        factor = _triangle(np.vstack([rows, identity]))
    else:
        signal = rows.T @ rows.conj()
        factor = np.linalg.cholesky(identity + signal).astype(np.complex128)
        if strength < 1e-3:  # The factor's diagonal would round to 1.
            return float(np.log1p(np.linalg.eigvalsh(signal)).sum()), factor
    return 2 * float(np.log(np.abs(factor.diagonal())).sum()), factor


def _triangle(matrix: Complexes) -> Complexes:
    """Rᵀ of the QR decomposition."""
    return np.array(np.linalg.qr(matrix, mode="r"), np.complex128, order="F").T
