"""`power_limit="module"`: each of the N modules has an amplifier that gives at most P / N."""

import numpy as np

from ma_gym.common.arrays import Complexes, Floats


def module_powers(precoders: Complexes, powers: Floats, module_size: int) -> Floats:
    """(N,) what each module radiates, for (antennas, n) beams of unit norm and (n,) powers."""
    return (np.abs(precoders) ** 2 @ powers).reshape(-1, module_size).sum(axis=1)


def within_module_limit(
    precoders: Complexes, powers: Floats, module_size: int, budget: float
) -> Floats:
    """(n,) the `powers`, scaled down together until no module radiates more than its share.

    That is the usual simple method. Powers and beams that are chosen for the limit would do better.
    """
    radiated = module_powers(precoders, powers, module_size)
    limit = budget / len(radiated)
    return powers * (limit / max(radiated.max(), limit))
