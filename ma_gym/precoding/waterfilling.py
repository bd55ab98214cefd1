"""Waterfilling: the powers that maximise Σ w_i log(1 + p_i / f_i) subject to Σ p_i = P."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ma_gym.common import checks
from ma_gym.common.arrays import Floats
from ma_gym.compiled.jit import kernel, vector_kernel


def waterfill(gains: ArrayLike, power: float, weights: ArrayLike | None = None) -> Floats:
    """The exact powers p_i = max(0, w_i ν − 1 / gains_i), where the level ν makes Σ p_i = `power`.

    `gains` (n,) are the channels' power gains over the noise power.
    """
    gains = np.asarray(gains, np.float64)
    weights = np.ones_like(gains) if weights is None else np.array(weights, np.float64)
    if gains.ndim != 1 or not np.all(np.isfinite(gains) & (gains >= 0)):
        raise ValueError("gains must be a list of finite numbers, none negative")
    if weights.shape != gains.shape or not np.all(np.isfinite(weights) & (weights > 0)):
        raise ValueError(f"weights must be {len(gains)} finite, positive numbers")
    power = checks.number("power", power, 0, 1e100)
    usable = gains > 1e-200
    shares, powers = np.empty(usable.sum()), np.zeros_like(gains)
    pour(1 / gains[usable], weights[usable], power, shares)
    powers[usable] = shares
    return powers


@kernel
def pour(floors: Floats, weights: Floats, power: float, powers: Floats) -> float:
    """Fill `powers` for the channels with the given `floors`, f_i = 1 / gain; return the level ν.

    Heights are measured from the lowest floor. Otherwise a budget far below the floors, as at
    low SNR, would be lost in rounding.
    """
    count = len(floors)
    if count == 0:
        return 0.0
    lowest = math.inf
    for i in range(count):
        powers[i] = floors[i] / weights[i]
        lowest = min(lowest, powers[i])
    depth, previous = math.inf, count + 1
    while True:  # Each pass leaves out the channels that the last one showed to be dry.
        volume, width, wet = power, 0.0, 0
        for i in range(count):
            height = powers[i] - lowest
            if height <= depth:
                volume, width, wet = volume + weights[i] * height, width + weights[i], wet + 1
        if wet >= previous:
            break
        depth, previous = volume / width, wet
    for i in range(count):
        powers[i] = weights[i] * max(depth - (powers[i] - lowest), 0.0)
    return lowest + depth


@vector_kernel
def pour_capped(floors: Floats, ceilings: Floats, power: float, powers: Floats) -> float:
    """Fill `powers` with p_i = clip(ν − f_i, 0, f_i s_i), where s_i is the highest SNR of use.

    Returns the level ν, which is infinite if all reach their ceilings with power to spare.
    """
    count, lowest = len(floors), math.inf
    for i in range(count):
        lowest = min(lowest, floors[i])
    known = -1.0  # The water is at least this deep, so whatever ends below is full.
    depth, full_before, wet_before = math.inf, 0, count + 1
    while True:  # As in `pour`, over those not known to be full. Then see who else is.
        volume, wet, full = power, 0, 0
        for i in range(count):
            height, room = floors[i] - lowest, floors[i] * ceilings[i]
            is_full = known - height >= room
            is_wet = (height <= depth) & (not is_full)
            volume += (height if is_wet else 0.0) - (room if is_full else 0.0)
            wet, full = wet + is_wet, full + is_full
        if depth == math.inf and known >= 0 and full == full_before:
            depth = known
            break
        if wet == 0:
            depth = math.inf if full == count else known
            break
        if wet < wet_before:
            depth, full_before, wet_before = volume / wet, full, wet
        else:
            known, depth, wet_before = max(depth, known, 0.0), math.inf, count + 1
    for i in range(count):
        powers[i] = min(max(depth - (floors[i] - lowest), 0.0), floors[i] * ceilings[i])
    return lowest + depth


@kernel
def pour_any(
    floors: Floats, weights: Floats, ceilings: Floats, power: float, powers: Floats
) -> float:
    """`pour_capped` if there are `ceilings`, and otherwise `pour`."""
    if len(ceilings):
        return pour_capped(floors, ceilings, power, powers)
    return pour(floors, weights, power, powers)


@kernel
def weighted_rate(floors: Floats, weights: Floats, powers: Floats) -> float:
    """Σ w_i log₂(1 + p_i / f_i) in bit/s/Hz."""
    # Neighbours of equal weight share a logarithm: `excess` is Π(1 + p_i / f_i) − 1 over the run.
    total, excess = 0.0, 0.0
    for i in range(len(floors)):
        snr = powers[i] / floors[i]
        excess += snr + excess * snr
        if i + 1 == len(floors) or weights[i + 1] != weights[i] or excess > 1e100:
            total, excess = total + weights[i] * math.log1p(excess), 0.0
    return total / math.log(2)


@kernel
def gain_bound(gain: float, weight: float, level: float) -> float:
    """The most that one more channel can add to `weighted_rate`, when the water is at `level`.

    By duality this is the channel's best rate, less the worth of its power to the others.
    """
    ratio = weight * level * gain
    return weight * (math.log(ratio) - 1 + 1 / ratio) / math.log(2) if ratio > 1 else 0.0
