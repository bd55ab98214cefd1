"""The band: its subbands, and the noise in it against a transmit power in dBm."""

import math

from ma_gym.common import checks
from ma_gym.common.arrays import Floats
from ma_gym.radio.geometry import SPEED_OF_LIGHT
from ma_gym.radio.module_layout import centred

MAX_SUBBANDS = 275  # The most resource blocks that a 5G carrier has.

_THERMAL_NOISE_DBM_PER_HZ = -174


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

    The second term is the free-space loss over the first metre, which the built-in channel models
    leave out: their amplitude is 1 at 1 m.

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
    if carrier_hz is None:
        return snr_db
    wavelength_m = SPEED_OF_LIGHT / checks.number("carrier_hz", carrier_hz, 1e6, 1e13)
    return snr_db + 20 * math.log10(wavelength_m / (4 * math.pi))
