"""The band: its subbands, and the noise in it against a transmit power in dBm."""

import math
import warnings

import numpy as np

from ma_gym.common import checks
from ma_gym.common.arrays import Complexes, Floats
from ma_gym.radio.geometry import SPEED_OF_LIGHT
from ma_gym.radio.module_layout import centred

MAX_SUBBANDS = 275  # The most resource blocks that a 5G carrier has.

_THERMAL_NOISE_DBM_PER_HZ = -174
_ANTENNA_GAIN_DB = 15  # No antenna of a base station gains more than this over an isotropic one.


def subband_frequencies_hz(carrier_hz: float, bandwidth_hz: float, num_subbands: int) -> Floats:
    """The centres of equal subbands: carrier + (b − (B − 1) / 2) × bandwidth / B.

    Args:
        carrier_hz: The centre of the band.
        bandwidth_hz: The width of the whole band. It cannot be above the carrier.
        num_subbands: B.

    Returns:
        (B,) rising frequencies in Hz.
    """
    count = checks.integer("num_subbands", num_subbands, 1, MAX_SUBBANDS)
    carrier_hz = checks.number("carrier_hz", carrier_hz, 1e6, 1e13)
    width_hz = checks.number("bandwidth_hz", bandwidth_hz, 1, carrier_hz) / count
    return carrier_hz + centred(count) * width_hz


def snr_db_from_power(
    tx_power_dbm: float,
    bandwidth_hz: float,
    noise_figure_db: float = 9,
    carrier_hz: float | None = 15e9,
) -> float:
    """The `snr_db` of a transmitter: P + 20 log₁₀(λ / 4π) + 174 − 10 log₁₀(bandwidth) − figure.

    The second term is the free-space loss over the first metre, which a channel model leaves out,
    be it ours or yours: in free space its amplitude is 1 at 1 m. Channels that you give as numbers
    hold all their path loss.

    Args:
        tx_power_dbm: P, the power of the whole array over the whole band.
        bandwidth_hz: The width of that band.
        noise_figure_db: That of the users' receivers.
        carrier_hz: It gives λ. None leaves that term out, for channels that hold all the path loss.

    Returns:
        The ratio in dB.
    """
    noise_dbm = _THERMAL_NOISE_DBM_PER_HZ + checks.number("noise_figure_db", noise_figure_db, 0, 99)
    noise_dbm += 10 * math.log10(checks.number("bandwidth_hz", bandwidth_hz, 1, 1e12))
    snr_db = checks.number("tx_power_dbm", tx_power_dbm, -100, 100) - noise_dbm
    return snr_db if carrier_hz is None else snr_db + _first_metre_db(carrier_hz)


def warn_unless_with_path_loss(channels: Complexes, carrier_hz: float, name: str) -> None:
    """Warn of (..., antennas) channels that are too strong to hold all their path loss."""
    if _is_above_first_metre(channels, carrier_hz):
        warnings.warn(
            f"{name} are stronger than free space allows at 1 m, and tx_power_dbm takes them to "
            "hold all their path loss. If their amplitude is 1 at 1 m, as that of a channel model "
            "is, multiply them by λ / 4π, or give snr_db instead.",
            stacklevel=1,
        )


def warn_if_with_path_loss(at_one_metre: Complexes, carrier_hz: float, name: str) -> None:
    """Warn of a model whose (K, antennas) channels, times their distances, seem to hold λ / 4π."""
    if at_one_metre.any() and not _is_above_first_metre(at_one_metre, carrier_hz):
        warnings.warn(
            f"The channel_model {name} seems to hold the loss over the first metre, which "
            f"tx_power_dbm takes once more ({_first_metre_db(carrier_hz):.0f} dB). Leave the "
            "factor λ / 4π out of the model, so that in free space its amplitude is 1 at 1 m.",
            stacklevel=1,
        )


def _is_above_first_metre(channels: Complexes, carrier_hz: float) -> bool:
    gain = np.vecdot(channels, channels).real.max() / channels.shape[-1]
    return bool(gain > 10 ** ((_first_metre_db(carrier_hz) + _ANTENNA_GAIN_DB) / 10))


def _first_metre_db(carrier_hz: float) -> float:
    wavelength_m = SPEED_OF_LIGHT / checks.number("carrier_hz", carrier_hz, 1e6, 1e13)
    return 20 * math.log10(wavelength_m / (4 * math.pi))
