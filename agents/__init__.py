"""Learned schedulers: load a saved one, or train your own. Only training loads torch."""

from typing import TYPE_CHECKING

from agents.agent import Agent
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
    from agents.training.trainer import train
    from agents.vec_env import SchedulingVecEnv

__all__ = [
    "Agent",
    "MaskableScoringPolicy",
    "MaskedDQN",
    "SchedulingVecEnv",
    "ScoringDQNPolicy",
    "ScoringPolicy",
    "load",
    "save",
    "to_agent",
    "train",
]

__getattr__ = lazy_attributes(
    __name__, __all__, ["vec_env", "policies", "training.trainer"], released.attributes(__name__)
)
