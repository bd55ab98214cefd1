"""Line-of-sight channels, h = (√β₀ / r) a(r, θ), under the paper's four wavefront models."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ma_gym.common import checks
from ma_gym.common.arrays import Complexes, Floats, aligned_empty
from ma_gym.compiled.elementary import phasor
from ma_gym.compiled.jit import allocating_kernel
from ma_gym.radio.geometry import ModularArray

CHANNEL_MODELS = ("modular", "spherical", "exact", "planar")


def line_of_sight(
    array: ModularArray,
    positions: ArrayLike,
    channel_model: str = "modular",
    reference_gain_db: float = 0,
) -> Complexes:
    """(K, antennas) channels of users at (K, 2) `positions`. User k receives h_kᴴ x.

    The entry of a(r, θ) for element m of module n is, by `channel_model`:

    - `modular`: exp(−j 2π (r_n − m d sin θ_n) / λ), spherical across modules and planar within;
    - `spherical`: exp(−j 2π r_nm / λ);
    - `exact`: (r / r_nm) exp(−j 2π r_nm / λ);
    - `planar`: exp(−j 2π (r − (n S + m) d sin θ) / λ).

    `reference_gain_db` is β₀, the power gain at 1 m.
    """
    check_model(channel_model, reference_gain_db)
    points = array.check_positions(positions)
    checks.problem_size(len(points), array.num_antennas)
    return unchecked_line_of_sight(array, points, channel_model, reference_gain_db)


def check_model(channel_model: str, reference_gain_db: float) -> None:
    """Refuse an unknown model or an absurd gain."""
    checks.choice("channel_model", channel_model, CHANNEL_MODELS)
    checks.number("reference_gain_db", reference_gain_db, -250, 100)


def unchecked_line_of_sight(
    array: ModularArray, positions: Floats, channel_model: str, reference_gain_db: float
) -> Complexes:
    """`line_of_sight` for arguments that are known to be valid."""
    per_element = channel_model in ("spherical", "exact")
    channels = aligned_empty((len(positions), array.num_antennas), np.complex128)
    _wavefronts(
        positions,
        array.element_y_m if per_element else array.module_y_m,
        array.wavelength_m,
        10 ** (float(reference_gain_db) / 20),
        channel_model == "planar",
        channel_model == "exact",
        channels,
    )
    return channels


@allocating_kernel
def _wavefronts(
    positions: Floats,
    centres: Floats,
    wavelength: float,
    amplitude: float,
    planar: bool,
    own_amplitude: bool,
    channels: Complexes,
) -> None:
    """Fill `channels` with a wave that is planar over the elements around each of `centres`."""
    count = len(centres)
    size = channels.shape[1] // count
    per_metre = 1 / wavelength
    distance, sine, scale = np.empty(count), np.empty(count), np.empty(count)
    real, imag = np.empty(count), np.empty(count)  # The entry of one element in each module.
    turn_real, turn_imag = np.zeros(count), np.zeros(count)  # The ratio of an entry to the last.
    for user in range(len(positions)):
        x, y = positions[user, 0], positions[user, 1]
        r = math.sqrt(x * x + y * y)
        if planar:
            for n in range(count):
                distance[n], sine[n] = r - centres[n] * (y / r), y / r
        else:
            for n in range(count):
                distance[n] = math.sqrt(x * x + (y - centres[n]) ** 2)
                sine[n] = (y - centres[n]) / distance[n]
        if own_amplitude:
            for n in range(count):
                scale[n] = amplitude / distance[n]
        else:
            for n in range(count):
                scale[n] = amplitude / r
        for n in range(count):
            a, b = phasor(-distance[n] * per_metre - (size - 1) / 4 * sine[n])
            real[n], imag[n] = scale[n] * a, scale[n] * b
        if size > 1:
            for n in range(count):
                turn_real[n], turn_imag[n] = phasor(sine[n] / 2)
        for m in range(size):
            for n in range(count):
                channels[user, np.uint64(n * size + m)] = complex(real[n], imag[n])
            for n in range(count):
                a, b = real[n], imag[n]
                real[n] = a * turn_real[n] - b * turn_imag[n]
                imag[n] = a * turn_imag[n] + b * turn_real[n]
