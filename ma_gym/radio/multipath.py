"""Single-bounce paths through scatterers that all users share."""

import numpy as np

from ma_gym.common.arrays import Complexes, Floats

_NEAREST_M = 1.0  # The factor 1 / d of a path stops growing at this distance.
_BLOCK_PATHS = 2**17  # So many are held at a time.


def scattered(
    positions: Floats,
    scatterers: Floats,
    to_scatterers: Complexes,
    wavelength_m: float,
    direct: Complexes | None = None,
) -> Complexes:
    """(K, antennas) the scattered part of the channels, with the mean gain of line of sight.

    `to_scatterers` (L, antennas) are the near-field channels from the array to each scatterer,
    times the phase of its reflection. A path then travels on to the user, over a distance d that
    gives it the factor exp(−j 2π d / λ) / d. Each user's paths are scaled together, so that their
    powers add up to β₀ / r² an antenna, or to the gain of its `direct` channel if that is given.
    `positions` and `scatterers` are about the array's centre, both with heights or both without.
    """
    incident, wanted = (1 / np.hypot.reduce(each, axis=1) for each in (scatterers, positions))
    if direct is not None:
        incident, wanted = np.linalg.norm(to_scatterers, axis=1), np.linalg.norm(direct, axis=1)
    channels = np.empty((len(positions), to_scatterers.shape[1]), np.complex128)
    size = max(_BLOCK_PATHS // len(scatterers), 1)
    for block in (slice(start, start + size) for start in range(0, len(positions), size)):
        distances = np.linalg.norm(positions[block, None] - scatterers, axis=-1)
        strengths = 1 / np.maximum(distances, _NEAREST_M)
        scales = wanted[block] / np.linalg.norm(strengths * incident, axis=1).clip(1e-150)
        paths = strengths * scales[:, None] * np.exp(-2j * np.pi / wavelength_m * distances)
        np.matmul(paths, to_scatterers, out=channels[block])
    return channels


def rician(direct: Complexes, indirect: Complexes, factor_db: float) -> Complexes:
    """√(κ / (1 + κ)) `direct` + √(1 / (1 + κ)) `indirect`, for the Rician factor κ."""
    factor = 10 ** (factor_db / 10)
    mixed = np.sqrt(factor) * direct + indirect
    mixed /= np.sqrt(1 + factor)
    return mixed
