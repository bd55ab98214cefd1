"""The rows of the link study, for each version of the NR task.

Those of version 0 lead from an ideal link to the preset, one change at a time. Those of version 1
each change one thing in the preset.
"""

from pathlib import Path
from typing import Any, NamedTuple

from ma_gym.radio.shapes import ON_A_WALL, SHAPES

_IDEAL = "ModularMIMOSchedTraffic-v1"
PRESET, CONTROLLED = "ModularMIMOSchedNR-v0", "ModularMIMOSchedNR-v1"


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
    env: str = PRESET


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

_WALKING_IN_TDD = {"speed_m_per_s": 3 / 3.6, "num_users": 44, "bitrate_bps": 20e6}
_FACADE = SHAPES["grid"] | ON_A_WALL
CONTROLLED_ROWS = tuple(
    Row(f"v1-{name}", label, settings, is_trained_for=True, env=CONTROLLED)
    for name, label, settings in (
        ("preset", "Preset", {}),
        ("walking", "Walking at 3 km/h", _WALKING_IN_TDD),
        ("layers-16", "16 layers", {"max_layers": 16, "num_users": 45}),
        ("layers-8", "8 layers", {"max_layers": 8, "num_users": 27}),
        ("facade", "Facade of 4 × 4 modules", _FACADE | {"num_users": 44}),
    )
)


def scene_settings(file: Path) -> dict[str, Any]:
    """The NR preset's settings for a file that examples/sionna_rt_city.py has traced."""
    layout = {"variable": "channels", "axes": "subcarriers,users,antennas", "conjugate": True}
    radio = {"rician_factor_db": None, "tx_power_dbm": 36}  # The file holds all the propagation.
    return {"channels": file, "num_users": 20} | layout | radio


def scene_row(file: Path, env: str = PRESET) -> Row:
    """The row of such a file. It was traced over 100 MHz."""
    if env == PRESET:
        return Row("scene", "Preset, ray-traced facade", scene_settings(file))
    settings = scene_settings(file) | {"bandwidth_hz": 100e6, "num_users": 38, "bitrate_bps": 110e6}
    return Row("v1-scene", "Ray-traced facade", settings, env=env)


def trace_row(file: Path) -> Row:
    """Version 1 on a stream of ns-3-vr-app, such as vp_30mbps_60fps.csv."""
    settings = {"trace": file, "trace_columns": "bytes=1,gap_s=2", "num_users": 96}
    return Row("v1-trace", "Measured video trace", settings, env=CONTROLLED)
