"""What lies in each user's direction. The first admission points every module there."""

import math

import numpy as np

from ma_gym.common.arrays import Complexes, Floats, Ints, Singles
from ma_gym.compiled.jit import allocating_kernel, vector_kernel, with_fixed_types
from ma_gym.precoding.drop import MIN_GAIN, Drop

_BLOCK = 32  # Users whose gains are worked out together, the strongest first.


def direction_values(drop: Drop) -> Floats:
    """For each user, what the array could serve if it pointed all its modules at that user.

    Args:
        drop: The channels, with their `module_size`.

    Returns:
        (K,) in bit/s/Hz: the waterfilled sum-SE of the N / 2 users who are strongest behind that
        user's own weights, with no interference among them. It is good to single precision.
    """
    drop.check_unchanged()
    order = np.argsort(-drop.gains, kind="stable")
    values = _values(drop.channels, drop.gains, order, drop.antennas_per_module(), drop.power)
    return values * (drop.gains >= MIN_GAIN)


@with_fixed_types
@allocating_kernel
def _values(channels: Complexes, gains: Floats, order: Ints, size: int, power: float) -> Floats:
    """`order` has the users by falling `gains`, which no gain behind any weights can pass."""
    (count, antennas), largest = channels.shape, max(gains[order[0]], MIN_GAIN)
    blocks, scale = np.zeros((-(-count // _BLOCK), antennas, 2, _BLOCK), np.float32), largest**-0.5
    for j in range(count):
        block, place, channel = blocks[j // _BLOCK], j % _BLOCK, channels[order[j]]
        for a in range(antennas):
            block[a, 0, place], block[a, 1, place] = (
                scale * channel[a].real,
                scale * channel[a].imag,
            )
    best = np.zeros((count, max(antennas // size // 2, 1)))
    weights, work = np.empty((count, 2, antennas), np.float32), np.empty((3, _BLOCK), np.float32)
    for k in range(count):
        _set_own_weights(channels[k], size, weights[k])
    for index in range(len(blocks)):  # A block stays in the cache while all users go through it.
        for k in range(count):
            if gains[order[index * _BLOCK]] > largest * best[k, -1]:
                _gains_behind(weights[k], blocks[index], size, work)
                _keep_highest(work[0], best[k])
    return np.array([_waterfilled(row, power * largest) for row in best])


@vector_kernel
def _keep_highest(gains: Singles, best: Floats) -> None:
    """Put each of `gains` in its place in `best`, which falls."""
    for gain in gains:
        if gain > best[-1]:
            place = len(best) - 1
            while place and gain > best[place - 1]:
                best[place], place = best[place - 1], place - 1
            best[place] = gain


@vector_kernel
def _set_own_weights(channel: Complexes, size: int, weights: Singles) -> None:
    scale = 1 / math.sqrt(size)
    for a in range(len(channel)):
        x, y = channel[a].real, channel[a].imag
        length = math.sqrt(x * x + y * y)
        factor = scale / max(length, 1e-150)
        weights[0, a], weights[1, a] = x * factor if length else scale, y * factor


@vector_kernel
def _gains_behind(weights: Singles, block: Singles, size: int, work: Singles) -> None:
    """Fill `work[0]` with Σ_n |a_nᴴ h_jn|², for the users j of the (antennas, 2, users) `block`."""
    for j in range(_BLOCK):
        work[0, j] = 0
    for first in range(0, len(block), size):
        if size == 4:  # With the usual size written out, the sums stay in registers.
            for j in range(_BLOCK):
                real = imag = np.float32(0)
                for m in range(4):
                    a = np.uint64(first + m)
                    x, y = block[a, 0, j], block[a, 1, j]
                    real += weights[0, a] * x + weights[1, a] * y
                    imag += weights[0, a] * y - weights[1, a] * x
                work[0, j] += real * real + imag * imag
            continue
        for j in range(_BLOCK):
            work[1, j] = work[2, j] = 0
        for i in range(first, first + size):
            p, q, row = weights[0, i], weights[1, i], block[i]
            for j in range(_BLOCK):
                work[1, j] += p * row[0, j] + q * row[1, j]
                work[2, j] += p * row[1, j] - q * row[0, j]
        for j in range(_BLOCK):
            work[0, j] += work[1, j] * work[1, j] + work[2, j] * work[2, j]


@vector_kernel
def _waterfilled(gains: Floats, power: float) -> float:
    """The sum-SE of parallel channels, whose `gains` fall."""
    total, served = power, 0
    while served < len(gains) and gains[served] * total > served and gains[served] > 0:
        total, served = total + 1 / gains[served], served + 1
    value = 0.0
    for i in range(served):
        value += math.log2(gains[i] * total / served)
    return value
