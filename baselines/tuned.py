"""The parameters of the queue rules on version 1 and on the NR preset, from `ma-gym tune`.

docs/results/traffic.md and docs/results/nr.md have the commands. The search found nothing better
than the defaults for a rule that is not listed.
"""

from collections.abc import Mapping
from typing import Any

STEADY_RULES: dict[str, dict[str, float]] = {
    "deadline-index": {
        "finishing": 0.93,
        "urgency": -0.269,
        "equality": -0.047,
        "sharing": 1.7,
        "need": 2.21,
        "cutoff": 2.59,
        "reach": 0.678,
        "caution": 0.0191,
        "crowding": 0.89,
        "strain": 0.117,
        "conflict": -0.31,
        "finality": 1.42,
        "yielding": -0.167,
        "reserve": 0.0525,
    },
    "log-rule": {"urgency": 0.473, "offset": 0.0348, "equality": 0.536},
    "m-lwdf": {"urgency": 0.547, "floor": 23.9},
}

NR_RULES: dict[str, dict[str, float]] = {
    "feedback-index": {
        "finishing": 0.887,
        "urgency": 0.14,
        "equality": -0.374,
        "sharing": 1.28,
        "need": 2.5,
        "cutoff": 4.18,
        "reach": 0.381,
        "caution": -0.0668,
        "crowding": 1.17,
        "strain": 0.253,
        "conflict": -0.0606,
        "finality": 0.276,
        "yielding": -0.157,
        "reserve": 0.12,
        "backoff": -0.914,
        "pending": -0.417,
        "risk": -0.114,
        "retry": -0.119,
        "closing": 0.44,
        "retry_need": 0.0506,
    },
    "deadline-index": STEADY_RULES["deadline-index"],
    "edf": {"urgency": 1.22},
    "exp-rule": {"urgency": 8.15, "equality": 0.922},
    "log-rule": STEADY_RULES["log-rule"],
    "m-lwdf": {"urgency": 0.913, "floor": 9.93},
    "proportional-fair": {"floor": 5.25},
}

CONTROLLED_NR_RULES: dict[str, dict[str, float]] = NR_RULES | {}

_BY_PRESET = {
    "ModularMIMOSchedTraffic-v1": STEADY_RULES,
    "ModularMIMOSchedNR-v0": NR_RULES,
    "ModularMIMOSchedNR-v1": CONTROLLED_NR_RULES,
}


def parameters_on(carrier: Any) -> Mapping[str, Mapping[str, float]]:
    """Each rule's parameters, for a drop or a task's time steps, by the `preset` that it has."""
    return _BY_PRESET.get(getattr(carrier, "preset", ""), {})
