"""The built-in channel models in three dimensions. `channels.line_of_sight` has the formulas."""

import math

import numpy as np

from ma_gym.common.arrays import Complexes, Floats
from ma_gym.compiled.elementary import horner, phasor
from ma_gym.compiled.jit import allocating_kernel, kernel

# The element pattern of 3GPP TR 38.901, Table 7.3-1.
_PEAK_DBI, _MOST_LOSS_DB = 8.0, 30.0
_DB_PER_SQUARE_RAD = 12 / math.radians(65) ** 2
_NEPERS_PER_DB = math.log(10) / 20

# Taylor coefficients, highest power first: of arctan(x) / x in x², and of exp(x).
_ARCTAN = tuple((-1) ** n / (2 * n + 1) for n in range(11, -1, -1))
_EXP = tuple(1 / math.factorial(n) for n in range(14, -1, -1))


@kernel
def _squared_angle(cosine: float) -> float:
    """θ² from cos θ, up to 120°. It is a polynomial in tan(θ / 8), so that loops vectorise."""
    quarter = math.sqrt((1 + math.sqrt((1 + max(cosine, -0.5)) / 2)) / 2)
    tangent_squared = (1 - quarter) / (1 + quarter)
    return 64 * tangent_squared * horner(_ARCTAN, tangent_squared) ** 2


@kernel
def _apply_pattern(ahead: Floats, side: Floats, work: Floats, amplitudes: Floats) -> None:
    """Scale `amplitudes` toward unit vectors, given by their parts along the boresight and y."""
    for n in range(len(work)):
        work[n] = math.sqrt(ahead[n] ** 2 + side[n] ** 2)  # The cosine of the elevation.
    for n in range(len(work)):
        work[n] = _squared_angle(work[n]) + _squared_angle(ahead[n] / (work[n] + 1e-300))
    for n in range(len(work)):
        gain_db = _PEAK_DBI - min(_DB_PER_SQUARE_RAD * work[n], _MOST_LOSS_DB)
        amplitudes[n] *= horner(_EXP, _NEPERS_PER_DB / 4 * gain_db) ** 4


@allocating_kernel
def fill_facade_wavefronts(
    positions: Floats,
    centres: Floats,
    rows: int,
    tilt_rad: float,
    wavelength: float,
    spacing: float,
    amplitude: float,
    planar: bool,
    own_amplitude: bool,
    directional: bool,
    channels: Complexes,
) -> None:
    """Fill `channels` with a wave that is planar over the elements around each of `centres`.

    `positions` (K, 3) and `centres` (3, count) are about the array's centre. The elements around
    a centre are in `rows` rows, and `spacing` wavelengths apart.
    """
    count = centres.shape[1]
    columns = channels.shape[1] // count // rows
    cos, sin = math.cos(tilt_rad), math.sin(tilt_rad)
    cx, cy, cz = centres[0], centres[1], centres[2]
    distance, scale, work = np.empty(count), np.empty(count), np.empty(count)
    # The direction to the user, in a module's tilted frame.
    ahead, side, up = np.empty(count), np.empty(count), np.empty(count)
    # The parts of a module's first entry, and of an entry's ratio to those beside and below it.
    real, across_real, up_real = np.empty(count), np.ones(count), np.ones(count)
    imag, across_imag, up_imag = np.empty(count), np.zeros(count), np.zeros(count)
    per_metre = 1 / wavelength
    for user in range(len(positions)):
        x, y, z = positions[user, 0], positions[user, 1], positions[user, 2]
        r = math.sqrt(x * x + y * y + z * z)
        if planar:
            for n in range(count):
                distance[n] = r - (cx[n] * x + cy[n] * y + cz[n] * z) / r
                ahead[n], side[n], up[n] = (cos * x - sin * z) / r, y / r, (sin * x + cos * z) / r
        else:
            for n in range(count):
                distance[n] = math.sqrt((x - cx[n]) ** 2 + (y - cy[n]) ** 2 + (z - cz[n]) ** 2)
            for n in range(count):
                ahead[n] = (cos * (x - cx[n]) - sin * (z - cz[n])) / distance[n]
            for n in range(count):
                side[n] = (y - cy[n]) / distance[n]
            for n in range(count):
                up[n] = (sin * (x - cx[n]) + cos * (z - cz[n])) / distance[n]
        for n in range(count):
            scale[n] = amplitude / (distance[n] if own_amplitude else r)
        if directional:
            _apply_pattern(ahead, side, work, scale)
        for n in range(count):
            to_corner = spacing * ((columns - 1) * side[n] + (rows - 1) * up[n]) / 2
            a, b = phasor(-distance[n] * per_metre - to_corner)
            real[n], imag[n] = scale[n] * a, scale[n] * b
        if columns > 1:
            for n in range(count):
                across_real[n], across_imag[n] = phasor(spacing * side[n])
        if rows > 1:
            for n in range(count):
                up_real[n], up_imag[n] = phasor(spacing * up[n])
        for n in range(count):
            foot = complex(real[n], imag[n])
            for column in range(columns):
                entry = foot
                for row in range(rows):
                    channels[user, np.uint64((n * columns + column) * rows + row)] = entry
                    entry *= complex(up_real[n], up_imag[n])
                foot *= complex(across_real[n], across_imag[n])
