"""Learned schedulers: load a saved one, or train your own. Only training loads torch."""

from typing import TYPE_CHECKING

from agents.agent import Agent
from agents.priority_agent import PriorityAgent
from agents.storage import load, save
from ma_gym import released
from ma_gym.common.lazy import lazy_attributes

if TYPE_CHECKING:
    from agents.policies import (
        MaskableScoringPolicy,
        MaskedDQN,
        ScoringDQNPolicy,
        ScoringPolicy,
        to_agent,
    )
    from agents.priority_policy import PriorityScoringPolicy
    from agents.training.trainer import train
    from agents.vec_env import SchedulingVecEnv

__all__ = [
    "Agent",
    "MaskableScoringPolicy",
    "MaskedDQN",
    "PriorityAgent",
    "PriorityScoringPolicy",
    "SchedulingVecEnv",
    "ScoringDQNPolicy",
    "ScoringPolicy",
    "load",
    "save",
    "to_agent",
    "train",
]

__getattr__ = lazy_attributes(
    __name__,
    __all__,
    ["vec_env", "policies", "priority_policy", "training.trainer"],
    released.attributes(__name__),
)
