"""Users who move in straight lines, and turn back at the edge of their region."""

import numpy as np

from ma_gym.common.arrays import Floats
from ma_gym.radio.geometry import ModularArray
from ma_gym.radio.scenarios import Region


def move(
    positions: Floats, strides: Floats, region: Region, array: ModularArray
) -> tuple[Floats, Floats]:
    """The (K, 2) positions and strides one slot later.

    A user who would leave the region, or walk into the array, waits a slot and turns around. One
    who was placed outside the region is free until it enters.
    """
    ahead = positions + strides
    blocked = array.obstructs(ahead) | (region.contains(positions) & ~region.contains(ahead))
    turn = blocked[:, None]
    return np.where(turn, positions, ahead), np.where(turn, -strides, strides)
