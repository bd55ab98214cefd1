"""Learned schedulers: load a saved one, or train your own. Only training loads torch."""

from typing import TYPE_CHECKING

from agents.agent import Agent
from agents.index.agent import IndexAgent
from agents.priority_agent import PriorityAgent
from agents.storage import load, save
from ma_gym import released
from ma_gym.common.lazy import lazy_attributes

if TYPE_CHECKING:
    from agents.sb3.conversion import to_agent
    from agents.sb3.per_user_ppo import PerUserPPO
    from agents.sb3.policies import (
        MaskableScoringPolicy,
        MaskedDQN,
        ScoringDQNPolicy,
        ScoringPolicy,
    )
    from agents.sb3.priority_policy import PriorityScoringPolicy
    from agents.sb3.vec_env import SchedulingVecEnv, VecResidual, make_vec_env
    from agents.training.trainer import train

__all__ = [
    "Agent",
    "IndexAgent",
    "MaskableScoringPolicy",
    "MaskedDQN",
    "PerUserPPO",
    "PriorityAgent",
    "PriorityScoringPolicy",
    "SchedulingVecEnv",
    "ScoringDQNPolicy",
    "ScoringPolicy",
    "VecResidual",
    "load",
    "make_vec_env",
    "save",
    "to_agent",
    "train",
]

__getattr__ = lazy_attributes(
    __name__,
    __all__,
    [
        "sb3.vec_env",
        "sb3.policies",
        "sb3.priority_policy",
        "sb3.conversion",
        "sb3.per_user_ppo",
        "training.trainer",
    ],
    released.attributes(__name__),
)
