"""The two ways to act: one admission a step, or one slot a step by priorities."""

import gymnasium as gym
import numpy as np

from ma_gym.common import checks
from ma_gym.envs.env import TaskEnv
from ma_gym.selection.priority import MAX_LOG_WEIGHT

ACTIONS = ("admissions", "priorities")


def action_space(env: TaskEnv, actions: str) -> gym.Space:
    """The space of one of `ACTIONS`."""
    if checks.choice("actions", actions, ACTIONS) == "admissions":
        return env.action_space
    if not env.traits.takes_priorities:
        raise ValueError(
            f"Priorities admit many users at once, so they would pass over the step of "
            f"{type(env).__name__}. Give it its reward through worth() instead."
        )
    return gym.spaces.Box(-MAX_LOG_WEIGHT, MAX_LOG_WEIGHT, (env.num_users,), np.float32)
