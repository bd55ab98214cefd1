"""The agent that is shipped for each task, and how `train.py` trains on it.

Each function takes an environment or its class. Most are the default of the attribute of the same
name, which a user's task can declare instead. A task without an entry has that of its parent.
"""

from collections.abc import Mapping
from typing import Any

from agents.task_mixes import CONTROLLED_MIX, MIX, STEADY_MIX
from ma_gym.envs.registration import DEFAULT_ID, entry_for
from ma_gym.tasks.traffic.features import FEEDBACK_FEATURES, TRAFFIC_FEATURES

_TRAFFIC, _STEADY = "ModularMIMOSchedTraffic-v0", "ModularMIMOSchedTraffic-v1"
_NR, _CONTROLLED = "ModularMIMOSchedNR-v0", "ModularMIMOSchedNR-v1"
_HYBRID = "ModularMIMOSchedHybrid-v0"

_SHIPPED_AGENTS = {
    DEFAULT_ID: "pretrained",
    "ModularMIMOSchedNoisy-v0": "pretrained-noisy",
    "ModularMIMOSchedFair-v0": "pretrained-fair",
    _HYBRID: "pretrained-hybrid",
    _TRAFFIC: "pretrained-traffic",
    _STEADY: "pretrained-traffic-v1",
    _NR: "pretrained-nr",
    _CONTROLLED: "pretrained-nr-v1",
}
# PPO does not improve on the imitation, so its settings are only for a run that asks for steps. The
# first admission pays off at the end, so the discount is mild.
_ON_HYBRID: dict[str, Any] = {"imitate": "beam-zfs", "steps": 0, "validations": 4}
_ON_HYBRID |= {"gamma": 0.97, "gae_lambda": 0.8, "learning_rate": 5e-3, "validation_drops": 200}
_ON_NR = {"algo": "per-user-ppo", "validations": 3, "validation_drops": 60}
# A task with the entry "evolution" is trained by that, unless flags ask for another algorithm.
_TRAINING: dict[str, Mapping[str, Any]] = {
    _HYBRID: {"admissions": _ON_HYBRID},
    _STEADY: {"validations": 2, "validation_drops": 60},
    _NR: _ON_NR | {"evolution": {}},
    _CONTROLLED: _ON_NR | {"evolution": {}},
}
# A warm-up has no rewards, so training leaves it out.
_TRAINING_EPISODES: dict[str, Mapping[str, Any]] = {
    _CONTROLLED: {"warmup_slots": 0, "num_slots": 250}
}
_MIXES: dict[str, Mapping[str, Any]] = {
    _TRAFFIC: MIX,
    _STEADY: STEADY_MIX,
    _NR: {},
    _CONTROLLED: CONTROLLED_MIX,
}


def shipped_agent_of(task: Any) -> str:
    """The name of the agent that goes with the task."""
    return entry_for(task, _SHIPPED_AGENTS, _SHIPPED_AGENTS[DEFAULT_ID])


def training_defaults_of(task: Any) -> Mapping[str, Any]:
    """Other defaults for the flags of `train.py`: on priorities, or under the key of a case."""
    return entry_for(task, _TRAINING, {})


def training_episodes_of(task: Any) -> Mapping[str, Any]:
    """The settings in which its training episodes differ, unless the user sets those."""
    return entry_for(task, _TRAINING_EPISODES, {})


def mix_of(task: Any) -> Mapping[str, Any]:
    """The keywords of `train.py --mix`, if the task has its own."""
    return entry_for(task, _MIXES, {})


def network_features_of(task: Any) -> tuple[str, ...]:
    """The columns that the built-in network reads on priorities, if it does not read all."""
    return entry_for(task, {_NR: TRAFFIC_FEATURES + FEEDBACK_FEATURES}, ())


def pending_feature_of(task: Any) -> str | None:
    """The column that is above 0 for a masked user who may still cost something."""
    return entry_for(task, {_TRAFFIC: "awaiting"}, None)
