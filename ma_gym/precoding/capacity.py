"""The dirty-paper-coding sum capacity: what no scheduler and no precoder can exceed."""

from dataclasses import dataclass

import numpy as np

from ma_gym.common import checks
from ma_gym.common.arrays import Complexes, Floats
from ma_gym.precoding.drop import Drop
from ma_gym.precoding.waterfilling import waterfill

_MAX_ITERATIONS = 2000


@dataclass(frozen=True, eq=False)
class Capacity:
    """The sum capacity lies between `achievable` and `upper_bound`, in bit/s/Hz."""

    achievable: float
    upper_bound: float
    powers: Floats
    """(K,) the powers of the dual uplink that reach `achievable`."""

    @property
    def gap(self) -> float:
        """The duality gap."""
        return self.upper_bound - self.achievable


def sum_capacity(drop: Drop, tolerance: float = 1e-4) -> Capacity:
    """Maximise log₂ det(I + Σ p_k h_k h_kᴴ) subject to Σ p_k = P, by iterative waterfilling.

    The objective is concave, so with its gradient g no powers can add more than P max g − p · g.
    Returns once that gap is within `tolerance` of the value, and raises if it never is.
    """
    checks.number("tolerance", tolerance, 1e-7, 1)
    # With more antennas than users, the same inner products fit in K dimensions.
    h = drop.channels
    if drop.num_antennas > drop.num_users:
        h = np.linalg.qr(h.T).R.T.astype(np.complex128)
    powers = np.full(drop.num_users, drop.power / drop.num_users)
    value, factor = _log_det(h, powers)
    for _ in range(_MAX_ITERATIONS):
        slopes = np.sum(np.abs(np.linalg.solve(factor, h.T)) ** 2, axis=0)
        gap = max(drop.power * slopes.max() - powers @ slopes, 0)
        if gap <= tolerance * value:
            return Capacity(value / np.log(2), (value + gap) / np.log(2), powers)
        # Each user waterfills against the others as noise. Move that way as far as it pays.
        alone = slopes / np.maximum(1 - powers * slopes, 1e-15)
        direction, step = waterfill(alone, drop.power) - powers, 1.0
        while True:
            trial, trial_factor = _log_det(h, powers + step * direction)
            if trial - value >= 0.3 * step * (slopes @ direction) or step < 1e-6:
                break
            step /= 2
        powers, value, factor = powers + step * direction, trial, trial_factor
    raise RuntimeError(f"The duality gap is still {gap / value:.1e} of the value; raise tolerance.")


def _log_det(h: Complexes, powers: Floats) -> tuple[float, Complexes]:
    """ln det(I + Σ p_k h_k h_kᴴ), and the Cholesky factor of that matrix."""
    on = powers > 0
    signal = (h[on].T * powers[on]) @ h[on].conj()
    factor = np.linalg.cholesky(np.eye(len(signal)) + signal).astype(np.complex128)
    if signal.trace().real < 1e-3:  # The factor's diagonal would round to 1.
        return float(np.log1p(np.linalg.eigvalsh(signal)).sum()), factor
    return 2 * float(np.log(factor.diagonal().real).sum()), factor
