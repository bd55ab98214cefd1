"""The rows of the link study: from an ideal link to the NR preset, one change at a time."""

from pathlib import Path
from typing import Any, NamedTuple

_IDEAL, _PRESET = "ModularMIMOSchedTraffic-v1", "ModularMIMOSchedNR-v0"


class Row(NamedTuple):
    """One link, at a load where the best rule misses 1 to 5% of the frames.

    Attributes:
        name: That of its folder, and for `--rows`.
        label: What the table calls it.
        settings: Those that differ from the id's defaults.
        is_trained_for: Whether the id's shipped agent was trained on these settings.
        env: The id.
    """

    name: str
    label: str
    settings: dict[str, Any]
    is_trained_for: bool = False
    env: str = _PRESET


_WALKING: dict[str, Any] = {"speed_m_per_s": 3 / 3.6, "olla_start_db": 7}
_WALKING |= {"num_users": 60, "bitrate_bps": 62e6}
_FRESH: dict[str, Any] = {"num_subbands": 1, "sounding_period": 1}
_EXACT: dict[str, Any] = {"num_subbands": 1, "csi_error_db": None}

ROWS = (
    Row("ideal", "Ideal link, 0 dBm", {}, is_trained_for=True, env=_IDEAL),
    Row("radio", "36 dBm, 100 MHz, 32 layers", _EXACT | {"link": "shannon", "num_users": 236}),
    Row("mcs", "+ MCS table, block errors", _EXACT | {"num_users": 135}),
    Row("errors", "+ channel errors", _FRESH | {"num_users": 79}),
    Row("sounding", "+ sounding period, walking", _WALKING | {"num_subbands": 1}),
    Row("subbands", "+ 4 subbands", _WALKING),
    Row("preset", "Preset: users stand still", {}, is_trained_for=True),
    Row("layers-16", "Preset, 16 layers", {"max_layers": 16, "num_users": 54}),
    Row("layers-8", "Preset, 8 layers", {"max_layers": 8, "num_users": 31}),
)


def scene_settings(file: Path) -> dict[str, Any]:
    """The NR preset's settings for a file that examples/sionna_rt_city.py has traced."""
    layout = {"variable": "channels", "axes": "subcarriers,users,antennas", "conjugate": True}
    radio = {"rician_factor_db": None, "tx_power_dbm": 36}  # The file holds all the propagation.
    return {"channels": file, "num_users": 20} | layout | radio


def scene_row(file: Path) -> Row:
    """The row of such a file."""
    return Row("scene", "Preset, ray-traced facade", scene_settings(file))
