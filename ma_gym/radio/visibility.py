"""Users who see only a part of the array."""

import numpy as np

from ma_gym.common.arrays import Bools
from ma_gym.radio.geometry import ModularArray


def num_visible(array: ModularArray, share: float) -> int:
    """The modules that a user sees: the nearest whole number to `share` of them, and at least 1."""
    return max(int(share * array.num_modules + 0.5), 1)


def draw_visibility(
    array: ModularArray, share: float, num_users: int, rng: np.random.Generator, wraps: bool = False
) -> Bools:
    """Give each user one run of consecutive modules, placed at random.

    Args:
        array: The base station's antennas.
        share: The length of a run, as a share of the modules.
        num_users: K.
        rng: For the start of each run.
        wraps: Whether a run can go on from the last module to the first. If not, it must fit
            within the array, so the middle modules are seen by more users than those at the ends.

    Returns:
        (K, antennas) which antennas each user sees.
    """
    length = num_visible(array, share)
    count = array.num_modules
    starts = rng.integers(count if wraps else count - length + 1, size=(num_users, 1))
    return ((np.arange(count) - starts) % count < length).repeat(array.module_size, axis=1)
