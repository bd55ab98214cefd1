"""Users who move in straight lines, and turn back at the edge of their region."""

import numpy as np

from ma_gym.common.arrays import Floats
from ma_gym.radio.geometry import ModularArray
from ma_gym.radio.scenarios import Region


def move(
    positions: Floats, strides: Floats, region: Region, array: ModularArray
) -> tuple[Floats, Floats]:
    """The (K, 2) or (K, 3) positions and the (K, 2) strides one slot later. Heights are kept.

    A user who would leave the region, or walk into the array, waits a slot and turns around. One
    who was placed outside the region is free until it enters.
    """
    ahead = positions.copy()
    ahead[:, :2] += strides
    leaves = region.contains(positions[:, :2]) & ~region.contains(ahead[:, :2])
    turn = (array.obstructs(ahead) | leaves)[:, None]
    return np.where(turn, positions, ahead), np.where(turn, -strides, strides)
