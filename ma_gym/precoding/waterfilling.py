"""Waterfilling: the powers that maximise Σ w_i log(1 + p_i / f_i) subject to Σ p_i = P.

f_i is the inverse of user i's gain after precoding. Under zero-forcing it is G_ii.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

from ma_gym.common import checks
from ma_gym.common.arrays import Floats, Ints
from ma_gym.compiled.jit import kernel, vector_kernel


def waterfill(gains: ArrayLike, power: float, weights: ArrayLike | None = None) -> Floats:
    """Share out power so as to maximise Σ w_i log₂(1 + p_i g_i).

    The result is exact: p_i = max(0, w_i ν − 1 / g_i), where the water level ν spends all the
    power.

    Args:
        gains: (n,) the linear power gains g_i, over the noise power.
        power: The budget Σ p_i, in units of the noise power.
        weights: (n,) positive weights w_i. By default all are 1.

    Returns:
        (n,) the powers p_i.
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
    weighted_waterfill(1 / gains[usable], weights[usable], power, shares)
    powers[usable] = shares
    return powers


@kernel
def weighted_waterfill(
    inverse_gains: Floats, weights: Floats, power: float, powers: Floats
) -> float:
    """Fill `powers` with p_i = max(0, w_i ν − f_i), and return the water level ν.

    The level is computed as an offset from the lowest f_i / w_i. Otherwise a budget far below the
    inverse gains, as at low SNR, would be lost in rounding.
    """
    count = len(inverse_gains)
    if count == 0:
        return 0.0
    lowest = math.inf
    for i in range(count):
        powers[i] = inverse_gains[i] / weights[i]
        lowest = min(lowest, powers[i])
    level, active_before = math.inf, count + 1
    while True:  # Each pass leaves out the users who would get no power at the last level.
        budget, total_weight, active = power, 0.0, 0
        for i in range(count):
            offset = powers[i] - lowest
            if offset <= level:
                budget += weights[i] * offset
                total_weight, active = total_weight + weights[i], active + 1
        if active >= active_before:
            break
        level, active_before = budget / total_weight, active
    for i in range(count):
        powers[i] = weights[i] * max(level - (powers[i] - lowest), 0.0)
    return lowest + level


@vector_kernel
def capped_waterfill(
    inverse_gains: Floats, sinr_caps: Floats, power: float, powers: Floats
) -> float:
    """Fill `powers` with p_i = clip(ν − f_i, 0, f_i s_i), where s_i is the cap on user i's SINR.

    Returns the level ν, which is infinite if all users reach their caps with power to spare.
    """
    count, lowest = len(inverse_gains), math.inf
    for i in range(count):
        lowest = min(lowest, inverse_gains[i])
    bound = -1.0  # A lower bound on the level. A user whose cap lies below it is capped.
    level, capped_before, active_before = math.inf, 0, count + 1
    while True:  # Waterfill among the users not known to be capped, and raise the bound to that.
        budget, active, capped = power, 0, 0
        for i in range(count):
            offset, cap = inverse_gains[i] - lowest, inverse_gains[i] * sinr_caps[i]
            is_capped = bound - offset >= cap
            is_active = (offset <= level) & (not is_capped)
            budget += (offset if is_active else 0.0) - (cap if is_capped else 0.0)
            active, capped = active + is_active, capped + is_capped
        if level == math.inf and bound >= 0 and capped == capped_before:
            level = bound
            break
        if active == 0:
            level = math.inf if capped == count else bound
            break
        if active < active_before:
            level, capped_before, active_before = budget / active, capped, active
        else:
            bound, level, active_before = max(level, bound, 0.0), math.inf, count + 1
    for i in range(count):
        cap = inverse_gains[i] * sinr_caps[i]
        powers[i] = min(max(level - (inverse_gains[i] - lowest), 0.0), cap)
    return lowest + level


@kernel
def allocate_powers(
    inverse_gains: Floats,
    weights: Floats,
    sinr_caps: Floats,
    power: float,
    is_equal: bool,
    powers: Floats,
) -> float:
    """Fill `powers`, and return the water level.

    If `is_equal`, each user gets P / n and the level is infinite. Otherwise this is
    `capped_waterfill` if there are `sinr_caps`, and `weighted_waterfill` if there are none.
    """
    if is_equal:
        for i in range(len(inverse_gains)):
            powers[i] = power / len(inverse_gains)
        return math.inf
    if len(sinr_caps):
        return capped_waterfill(inverse_gains, sinr_caps, power, powers)
    return weighted_waterfill(inverse_gains, weights, power, powers)


@kernel
def share_by_weights(weights: Floats, users: Ints, power: float, powers: Floats) -> None:
    """Fill (n,) `powers` with P q_k / Σ q, for the (n,) `users` and (K,) `weights` q."""
    total = 0.0
    for user in users:
        total += weights[user]
    for i in range(len(users)):
        powers[i] = power * weights[users[i]] / total


@kernel
def weighted_rate(inverse_gains: Floats, weights: Floats, powers: Floats) -> float:
    """Σ w_i log₂(1 + p_i / f_i) in bit/s/Hz."""
    # Neighbours of equal weight share a logarithm: `excess` is Π(1 + p_i / f_i) − 1 over the run.
    total, excess = 0.0, 0.0
    for i in range(len(inverse_gains)):
        snr = powers[i] / inverse_gains[i]
        excess += snr + excess * snr
        if i + 1 == len(inverse_gains) or weights[i + 1] != weights[i] or excess > 1e100:
            total, excess = total + weights[i] * math.log1p(excess), 0.0
    return total / math.log(2)


@kernel
def gain_bound(gain: float, weight: float, level: float) -> float:
    """The most that one more channel can add to `weighted_rate`, at the water level `level`.

    By duality this is the channel's best rate, less the value of its power to the others.
    """
    ratio = weight * level * gain
    return weight * (math.log(ratio) - 1 + 1 / ratio) / math.log(2) if ratio > 1 else 0.0
