"""A fast path for `observation.fill_columns`, from the candidates in single precision."""

import numpy as np

from ma_gym.common.arrays import Floats, Observation
from ma_gym.compiled.jit import kernel
from ma_gym.envs.observation import (
    GAIN_TAKEN,
    HARM,
    HEADROOM,
    RESIDUAL_SHARE,
    SURPLUS,
    fill_from_costs,
    find_costs,
    water_level,
)
from ma_gym.precoding.candidates import Candidates
from ma_gym.precoding.schur import Factors
from ma_gym.precoding.single_precision import (
    LEAST_SHARE,
    OVERLAP_ERROR,
    RESIDUAL_ERROR,
    SingleCandidates,
    exact_coefficients,
)

_TOLERANCE = 5e-5  # How far single precision may move a feature, by a first-order estimate.


@kernel
def fill_columns_from_single(
    f: Factors, c: Candidates, single: SingleCandidates, scratch: Floats, columns: Observation
) -> None:
    """Bring `columns` up to date, in double precision only for the users who need it."""
    find_costs(f, single.coefficients, single.overlaps, scratch)
    fill_from_costs(f, c, scratch, columns)
    if _redo_sensitive_users(f, c, scratch, columns):
        fill_from_costs(f, c, scratch, columns)


@kernel
def _redo_sensitive_users(f: Factors, c: Candidates, scratch: Floats, columns: Observation) -> bool:
    """Renew s and the costs of users whose features may be off by `_TOLERANCE`; return if any were.

    A relative error in x or y moves a feature F = x / (x + y) by F (1 − F) times as much. That
    error is large in two cases:

    - The user is barely worth serving. The relative error of its surplus is up to that of s,
      divided by |headroom|. If that is above 1, even the headroom's sign is in doubt.
    - A cost x = Σ α_i |c_i|² is tiny, as when the user nearly coincides with one who is admitted
      but has no power. Its relative error is up to 2 `OVERLAP_ERROR` √(‖h‖² Σ α_i f_i / x).
    """
    n, level = f.size[0], water_level(f)
    rise, loss, sensitive = scratch[0], scratch[1], scratch[3]
    inverse_gains, powers, coefficients = f.inverse_gains[n], f.powers, f.overlaps[0]
    factor, taken_scale, loss_scale = (2 * OVERLAP_ERROR / _TOLERANCE) ** 2, 0.0, 0.0
    for i in range(n):
        taken_scale += factor * (inverse_gains[i] + powers[i]) * (powers[i] > 0)
        loss_scale += factor * powers[i] / level
    one, count = np.float32(1), 0
    for k in range(len(sensitive)):  # The inequalities are multiplied out, as dividing is slow.
        harm, taken, share = columns[HARM, k], columns[GAIN_TAKEN, k], columns[RESIDUAL_SHARE, k]
        harm_slope, taken_slope = harm * (one - harm), taken * (one - taken)
        slope = columns[SURPLUS, k] + harm_slope + np.float32(_TOLERANCE)
        moved = slope * np.float32(RESIDUAL_ERROR / _TOLERANCE) > abs(columns[HEADROOM, k]) * share
        found = (
            (moved & (share >= np.float32(LEAST_SHARE)))
            | (harm_slope * harm_slope * f.gains[k] * loss_scale > loss[k])
            | (taken_slope * taken_slope * f.gains[k] * taken_scale > rise[k] + loss[k] * level)
        )
        sensitive[k], count = found, count + found
    if count == 0:
        return False
    for k in range(len(sensitive)):
        if sensitive[k]:
            exact_coefficients(f, c, k, coefficients)
            rise[k], loss[k] = 0, 0
            for i in range(n):
                square = (coefficients[i].real ** 2 + coefficients[i].imag ** 2) * (powers[i] > 0)
                rise[k] += square
                loss[k] += square * powers[i] / (inverse_gains[i] * level)
    return True
