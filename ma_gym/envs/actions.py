"""The two ways to act: one admission a step, or one slot a step by priorities."""

import operator
from typing import Any

import gymnasium as gym
import numpy as np

from ma_gym.common import checks
from ma_gym.selection.priority import MAX_LOG_WEIGHT

ACTIONS = ("admissions", "priorities")


def action_space(env: Any, actions: str) -> gym.Space:
    """The space of one of `ACTIONS`, for the task `env`."""
    if checks.choice("actions", actions, ACTIONS) == "admissions":
        return gym.spaces.Discrete(env.num_users + 1)
    if not env.traits.takes_priorities:
        raise ValueError(
            f"Priorities admit many users at once, so they would pass over the step of "
            f"{type(env).__name__}. Give it its reward through worth() instead."
        )
    return gym.spaces.Box(-MAX_LOG_WEIGHT, MAX_LOG_WEIGHT, (env.num_users,), np.float32)


def admission(action: Any, stop: int) -> int:
    """`action` as a user's index, or as `stop`."""
    try:
        index = operator.index(action)
    except TypeError:
        index = -1
    if not 0 <= index <= stop:
        hint = ' For priorities, give gym.make actions="priorities", or use PriorityActions.'
        raise ValueError(
            f"action must be a whole number from 0 to {stop} (stop); got {action!r}."
            + hint * (np.size(action) == stop)
        )
    return index
