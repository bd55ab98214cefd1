"""The agent that is shipped for each task, and how `train.py` trains on it.

Each function takes an environment or its class. It is the default of the attribute of the same
name, which a user's task can declare instead. A task without an entry has that of its parent.
"""

from collections.abc import Mapping
from typing import Any

from agents.task_mixes import MIX, STEADY_MIX
from ma_gym.envs.registration import DEFAULT_ID, entry_for
from ma_gym.tasks.traffic.features import FEEDBACK_FEATURES, TRAFFIC_FEATURES

_TRAFFIC, _STEADY = "ModularMIMOSchedTraffic-v0", "ModularMIMOSchedTraffic-v1"
_NR = "ModularMIMOSchedNR-v0"

_SHIPPED_AGENTS = {
    DEFAULT_ID: "pretrained",
    "ModularMIMOSchedNoisy-v0": "pretrained-noisy",
    "ModularMIMOSchedFair-v0": "pretrained-fair",
    _TRAFFIC: "pretrained-traffic",
    _STEADY: "pretrained-traffic-v1",
    _NR: "pretrained-nr",
}
_TRAINING: dict[str, Mapping[str, Any]] = {
    _STEADY: {"validations": 2, "validation_drops": 60},
    _NR: {"algo": "per-user-ppo", "validations": 3, "validation_drops": 60},
}
_MIXES: dict[str, Mapping[str, Any]] = {_TRAFFIC: MIX, _STEADY: STEADY_MIX, _NR: {}}


def shipped_agent_of(task: Any) -> str:
    """The name of the agent that goes with the task."""
    return entry_for(task, _SHIPPED_AGENTS, _SHIPPED_AGENTS[DEFAULT_ID])


def training_defaults_of(task: Any) -> Mapping[str, Any]:
    """Other defaults for the flags of `train.py`, on priorities."""
    return entry_for(task, _TRAINING, {})


def mix_of(task: Any) -> Mapping[str, Any]:
    """The keywords of `train.py --mix`, if the task has its own."""
    return entry_for(task, _MIXES, {})


def network_features_of(task: Any) -> tuple[str, ...]:
    """The columns that the built-in network reads on priorities, if it does not read all."""
    return entry_for(task, {_NR: TRAFFIC_FEATURES + FEEDBACK_FEATURES}, ())


def pending_feature_of(task: Any) -> str | None:
    """The column that is above 0 for a masked user who may still cost something."""
    return entry_for(task, {_TRAFFIC: "awaiting"}, None)
