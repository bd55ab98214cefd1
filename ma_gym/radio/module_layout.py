"""Where the modules' centres lie on the facade: a regular grid, or a list of the user's."""

from typing import Any

import numpy as np

from ma_gym.common import checks
from ma_gym.common.arrays import Floats

MAX_DISTANCE_M = 1e7

Centres = tuple[tuple[float, float], ...]


def centred(count: int) -> Floats:
    """(count,) consecutive indices with a mean of zero."""
    return np.arange(count, dtype=np.float64) - (count - 1) / 2


def grid(columns: int, rows: int) -> Floats:
    """(columns × rows, 2) centred indices, column by column with y rising, and up each column."""
    return np.column_stack([centred(columns).repeat(rows), np.tile(centred(rows), columns)])


def as_centres(given: Any) -> Centres:
    """Check `module_centres_m`: (N, 2) numbers, or the same in one list as y, z, y, z, ..."""
    expected = "module_centres_m must hold a y and a z for each module, in metres"
    try:
        values = np.asarray(given)
    except ValueError:
        raise ValueError(expected) from None
    is_paired = values.shape[1:] == (2,) or (values.ndim == 1 and values.size % 2 == 0)
    if values.dtype.kind not in "iuf" or not is_paired:
        raise ValueError(f"{expected}; got {values.dtype} of shape {values.shape}")
    checks.integer("the number of module_centres_m", values.size // 2, 1, checks.MAX_ANTENNAS)
    if not np.abs(values).max() <= MAX_DISTANCE_M:
        raise ValueError(f"module_centres_m must be finite and within {MAX_DISTANCE_M:g} m")
    return tuple((float(y), float(z)) for y, z in values.reshape(-1, 2))


def clearances(centres: Floats, size_m: Floats) -> tuple[Floats, np.ndarray]:
    """How far each module is from its nearest neighbour.

    Args:
        centres: (N, 2) each module's y and z in metres, with N of at least 2.
        size_m: (2,) the width and the height of a module.

    Returns:
        (N,) the factor by which the modules could grow before that pair touches, and (N, 2) the
        indices of the pair. A factor below 1 means that they overlap.
    """
    from scipy.spatial import KDTree  # The paper's line does without this slow import.

    scaled = centres / size_m
    distances, pairs = KDTree(scaled).query(scaled, k=2, p=np.inf)
    return distances[:, 1], pairs


def refuse_overlap(centres: Floats, size_m: Floats, setting: str) -> None:
    """Name two modules that overlap, if there are any. The arguments are those of `clearances`."""
    if len(centres) < 2:
        return
    factors, pairs = clearances(centres, size_m)
    if factors.min() < 1 - 1e-9:
        first, second = (f"({y:g}, {z:g})" for y, z in centres[pairs[factors.argmin()]])
        raise ValueError(
            f"{setting}: the modules at {first} and {second} m overlap. Their centres must be "
            f"at least {size_m[0]:.4g} m apart in y, or {size_m[1]:.4g} m in z"
        )
