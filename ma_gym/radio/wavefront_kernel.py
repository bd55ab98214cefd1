"""The compiled form of the built-in channel models. `channels.line_of_sight` has the formulas."""

import math

import numpy as np

from ma_gym.common.arrays import Complexes, Floats
from ma_gym.compiled.elementary import phasor
from ma_gym.compiled.jit import allocating_kernel


@allocating_kernel
def fill_wavefronts(
    positions: Floats,
    centres: Floats,
    wavelength: float,
    spacing: float,
    amplitude: float,
    planar: bool,
    own_amplitude: bool,
    channels: Complexes,
) -> None:
    """Fill `channels` with a wave that is planar over the elements around each of `centres`.

    Those elements are `spacing` wavelengths apart.
    """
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
            a, b = phasor(-distance[n] * per_metre - (size - 1) / 2 * spacing * sine[n])
            real[n], imag[n] = scale[n] * a, scale[n] * b
        if size > 1:
            for n in range(count):
                turn_real[n], turn_imag[n] = phasor(spacing * sine[n])
        for m in range(size):
            for n in range(count):
                channels[user, np.uint64(n * size + m)] = complex(real[n], imag[n])
            for n in range(count):
                a, b = real[n], imag[n]
                real[n] = a * turn_real[n] - b * turn_imag[n]
                imag[n] = a * turn_imag[n] + b * turn_real[n]
