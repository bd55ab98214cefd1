"""Single-bounce paths through scatterers that all users share."""

import numpy as np

from ma_gym.common.arrays import Complexes, Floats

_NEAREST_M = 1.0  # A scatterer's pull on a user stops growing at this distance.


def scattered(
    positions: Floats, scatterers: Floats, to_scatterers: Complexes, wavelength_m: float
) -> Complexes:
    """(K, antennas) the scattered part of the channels, with the mean gain of line of sight.

    `to_scatterers` (L, antennas) are the near-field channels from the array to each scatterer,
    times the phase of its reflection. A path then travels on to the user, over a distance d that
    gives it the factor exp(−j 2π d / λ) / d. Each user's paths are scaled together, so that their
    powers add up to β₀ / r² an antenna.
    """
    distances = np.linalg.norm(positions[:, None] - scatterers, axis=-1)
    strengths = 1 / np.maximum(distances, _NEAREST_M)
    totals = np.linalg.norm(strengths / np.hypot(*scatterers.T), axis=1) * np.hypot(*positions.T)
    paths = strengths / totals[:, None] * np.exp(-2j * np.pi / wavelength_m * distances)
    return paths @ to_scatterers


def rician(direct: Complexes, indirect: Complexes, factor_db: float) -> Complexes:
    """√(κ / (1 + κ)) `direct` + √(1 / (1 + κ)) `indirect`, for the Rician factor κ."""
    factor = 10 ** (factor_db / 10)
    return np.sqrt(factor / (1 + factor)) * direct + np.sqrt(1 / (1 + factor)) * indirect
