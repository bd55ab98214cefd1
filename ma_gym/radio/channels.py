"""The channel model: line of sight, h = (√β₀ / r) a(r, θ), or a function of the user's."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ma_gym.common import checks
from ma_gym.common.arrays import Complexes, Floats
from ma_gym.common.user_function import UserFunction
from ma_gym.radio.geometry import SPEED_OF_LIGHT, ModularArray
from ma_gym.radio.wavefront_kernel import fill_wavefronts

CHANNEL_MODELS = ("modular", "spherical", "exact", "planar")

ChannelModel = str | Callable[[ModularArray, Floats, float], ArrayLike]


def line_of_sight(
    array: ModularArray,
    positions: ArrayLike,
    channel_model: ChannelModel = "modular",
    reference_gain_db: float = 0,
    frequency_hz: float | None = None,
) -> Complexes:
    """The channels of users at `positions`. User k receives h_kᴴ x.

    The entry of a(r, θ) for element m of module n is, by `channel_model`:

    - `modular`: exp(−j 2π (r_n − m d sin θ_n) / λ), spherical across modules and planar within;
    - `spherical`: exp(−j 2π r_nm / λ);
    - `exact`: (r / r_nm) exp(−j 2π r_nm / λ);
    - `planar`: exp(−j 2π (r − (n S + m) d sin θ) / λ).

    Args:
        array: The base station's antennas.
        positions: (K, 2) x and y in metres.
        channel_model: One of the above, or your own `fn(array, positions_m, frequency_hz)` from
            (K, 3) positions to (K, antennas) channels. It may be named as "module:function".
        reference_gain_db: β₀, the power gain at 1 m. It scales your own model too.
        frequency_hz: It gives λ, and is by default the carrier. The spacing d and the amplitudes
            are always those of the carrier.

    Returns:
        (K, antennas) complex channels.
    """
    model, points = check_model(channel_model, reference_gain_db), array.check_positions(positions)
    checks.problem_size(len(points), array.num_antennas)
    if frequency_hz is not None:
        checks.number("frequency_hz", frequency_hz, 1e5, 1e14)
    return unchecked_line_of_sight(array, points, model, reference_gain_db, frequency_hz)


def check_model(channel_model: ChannelModel, reference_gain_db: float) -> str:
    """Refuse an unknown model or an absurd gain. Return the model's name, or a `UserFunction`."""
    checks.number("reference_gain_db", reference_gain_db, -250, 100)
    return UserFunction.unless_built_in("channel_model", channel_model, CHANNEL_MODELS)


def unchecked_line_of_sight(
    array: ModularArray,
    positions: Floats,
    channel_model: str,
    reference_gain_db: float,
    frequency_hz: float | None = None,
) -> Complexes:
    """`line_of_sight` for valid arguments, and for a model that `check_model` has returned."""
    amplitude, frequency_hz = (
        10 ** (float(reference_gain_db) / 20),
        float(frequency_hz or array.carrier_hz),
    )
    channels = np.empty((len(positions), array.num_antennas), np.complex128)
    if isinstance(channel_model, UserFunction):
        channels[:], in_front = 0, positions[:, 0] >= 0
        if in_front.any():
            points = np.pad(positions[in_front], ((0, 0), (0, 1)))
            shape = len(points), array.num_antennas
            own = channel_model.result(shape, complex, array, points, frequency_hz)
            channels[in_front] = amplitude * own
        return channels
    centres = array.element_y_m if channel_model in ("spherical", "exact") else array.module_y_m
    is_planar, is_exact = channel_model == "planar", channel_model == "exact"
    lengths = SPEED_OF_LIGHT / frequency_hz, frequency_hz / float(array.carrier_hz) / 2
    fill_wavefronts(positions, centres, *lengths, amplitude, is_planar, is_exact, channels)
    return channels
