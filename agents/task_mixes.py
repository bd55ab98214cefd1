"""The loads, arrays and SNRs of `train.py --mix` on the tasks with queues.

Misses rise steeply with the load: 3 dB less takes them from 2% to 21%. Settings drawn one by one
would nearly always make a cell idle or hopeless, so each line here is a load worth learning from.
"""

from typing import Any

from ma_gym.radio.shapes import ON_A_WALL, SHAPES

_VARIATIONS: list[dict[str, Any]] = [
    *[{}] * 10,
    {"active_users": 80},
    {"active_users": 90},
    {"active_users": 100},
    {"active_users": 100, "bitrate_bps": 26e6},
    {"bitrate_bps": 33e6},
    {"active_users": 55, "bitrate_bps": 39e6},
    {"snr_db": 33},
    {"active_users": 45, "snr_db": 31},
    {"active_users": 100, "snr_db": 37},
    {"snr_db": 38, "bitrate_bps": 45e6},
    {"active_users": 60, "num_modules": 24},
    {"active_users": 40, "num_modules": 12, "snr_db": 37},
    {"num_modules": 64, "module_size": 2, "module_separation": 3},
    {"active_users": 45, "traffic": "poisson"},
    {"active_users": 62, "traffic": "poisson"},
    {"traffic": "poisson", "snr_db": 37},
]

MIX = {"num_users": 100, "variations": [{"active_users": 70} | each for each in _VARIATIONS]}

# Version 1 also varies the frames: their rate, the spread of their sizes, and their jitter.
_STEADY_VARIATIONS: list[dict[str, Any]] = [
    *[{}] * 12,
    {"active_users": 70},
    {"active_users": 76},
    {"active_users": 80, "bitrate_bps": 26e6},
    {"active_users": 52, "bitrate_bps": 37e6},
    {"active_users": 50, "snr_db": 33},
    {"snr_db": 38, "bitrate_bps": 42e6},
    {"active_users": 50, "num_modules": 24},
    {"num_modules": 64, "module_size": 2, "module_separation": 3},
    {"size_deviation": 0.2, "jitter_s": 0.001},
    {"size_deviation": 0.3},
    {"size_deviation": 0.6, "jitter_s": 0.004, "active_users": 60},
    {"size_deviation": 0.25, "jitter_s": 0.0005, "bitrate_bps": 33e6, "active_users": 52},
    {"frames_per_s": 30, "bitrate_bps": 22e6, "size_deviation": 0.2},
    {"frames_per_s": 90, "bitrate_bps": 35e6, "size_deviation": 0.2},
    {"frames_per_s": 120, "bitrate_bps": 38e6, "size_deviation": 0.3},
    {"traffic": "poisson", "active_users": 42},
]

STEADY_MIX = {
    "num_users": 80,
    "variations": [{"active_users": 64} | each for each in _STEADY_VARIATIONS],
}

# Version 1 of the NR task: three episodes in four are the preset. Training episodes have no
# warm-up, so walking users start near the offset that they would settle at.
_CONTROLLED_VARIATIONS: list[dict[str, Any]] = [
    *[{}] * 12,
    {"active_users": 44, "bitrate_bps": 20e6, "speed_m_per_s": 3 / 3.6, "olla_start_db": 5},
    {"active_users": 45, "max_layers": 16},
    {"active_users": 27, "max_layers": 8},
    {"active_users": 44, **SHAPES["grid"], **ON_A_WALL},
]

CONTROLLED_MIX = {"num_users": 56, "variations": _CONTROLLED_VARIATIONS}
