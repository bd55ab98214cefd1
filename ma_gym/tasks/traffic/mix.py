"""The loads, arrays and SNRs of `train.py --mix`.

Misses rise steeply with the load: 3 dB less takes them from 2% to 21%. Settings drawn one by one
would nearly always make a cell idle or hopeless, so each line here is a load worth learning from.
"""

from typing import Any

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
