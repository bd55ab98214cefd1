"""Single-bounce paths through scatterers that all users share."""

import numpy as np

from ma_gym.common.arrays import Complexes, Floats

_NEAREST_M = 1.0  # A scatterer's pull on a user stops growing at this distance.
_BLOCK_PATHS = 2**17  # So many are held at a time.


def scattered(
    positions: Floats, scatterers: Floats, to_scatterers: Complexes, wavelength_m: float
) -> Complexes:
    """(K, antennas) the scattered part of the channels, with the mean gain of line of sight.

    `to_scatterers` (L, antennas) are the near-field channels from the array to each scatterer,
    times the phase of its reflection. A path then travels on to the user, over a distance d that
    gives it the factor exp(−j 2π d / λ) / d. Each user's paths are scaled together, so that their
    powers add up to β₀ / r² an antenna.
    """
    channels = np.empty((len(positions), to_scatterers.shape[1]), np.complex128)
    size, reach = max(_BLOCK_PATHS // len(scatterers), 1), np.hypot(*scatterers.T)
    for start in range(0, len(positions), size):
        users = positions[start : start + size]
        distances = np.linalg.norm(users[:, None] - scatterers, axis=-1)
        strengths = 1 / np.maximum(distances, _NEAREST_M)
        totals = np.linalg.norm(strengths / reach, axis=1) * np.hypot(*users.T)
        paths = strengths / totals[:, None] * np.exp(-2j * np.pi / wavelength_m * distances)
        np.matmul(paths, to_scatterers, out=channels[start : start + size])
    return channels


def rician(direct: Complexes, indirect: Complexes, factor_db: float) -> Complexes:
    """√(κ / (1 + κ)) `direct` + √(1 / (1 + κ)) `indirect`, for the Rician factor κ."""
    factor = 10 ** (factor_db / 10)
    mixed = np.sqrt(factor) * direct + indirect
    mixed /= np.sqrt(1 + factor)
    return mixed
