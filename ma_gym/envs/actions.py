"""The ways to act: one admission a step, or one slot a step by priorities or by controls."""

import operator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ma_gym.common import checks
from ma_gym.common.arrays import Floats
from ma_gym.selection.priority import MAX_LOG_WEIGHT

ACTIONS = ("admissions", "priorities")  # Every task takes these.
CONTROLS = "controls"  # Each user's priority, margin and power.


class Priorities(NamedTuple):
    """An action that plays a whole slot, whichever `actions` the environment takes.

    Under controls, it leaves the margins and powers at 0.

    Attributes:
        log_weights: (K,) the natural logarithm of each user's weight, as for `PriorityActions`.
    """

    log_weights: ArrayLike


def action_space(env: Any, actions: str) -> gym.Space:
    """The space of one of `ACTIONS` or of `CONTROLS`, for the task `env`."""
    if checks.choice("actions", actions, (*ACTIONS, CONTROLS)) == "admissions":
        return gym.spaces.Discrete(env.num_users + 1)
    if not env.traits.takes_priorities:
        raise ValueError(
            f"Priorities admit many users at once, so they would pass over the step of "
            f"{type(env).__name__}. Give it its reward through worth() instead."
        )
    if actions == CONTROLS:
        for settings in env.scene_generator.choices:
            env.parts.time_steps.check_controls(settings)
        return unwrapped_box(1, (env.num_users, 3))
    return unwrapped_box(MAX_LOG_WEIGHT, (env.num_users,))


def unwrapped_box(bound: float, shape: tuple[int, ...]) -> gym.Space:
    """A space from −`bound` to `bound`, marked as the environment's own.

    A wrapper that replaces a space drops the mark. So the spaces that are saved with a model tell
    whether it was trained under such a wrapper, even if the bounds are the same.
    """
    space: Any = gym.spaces.Box(-bound, bound, shape, np.float32)
    space.is_unwrapped = True
    return space


def is_unwrapped(space: Any) -> bool:
    """Whether `space` has come from `unwrapped_box`."""
    return getattr(space, "is_unwrapped", False)


def usual_bound(space: Any) -> float:
    """The upper bound of the environment's own actions, if they have the shape of `space`."""
    return 1 if len(space.shape) == 2 else MAX_LOG_WEIGHT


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


def as_controls(given: Any, shape: tuple[int, ...]) -> Floats:
    """A checked copy of this `shape`, clipped to the bounds of the action space."""
    expected = f"controls must be numbers of shape {shape}: each user's priority, margin and power"
    try:
        values = np.array(given, np.float64, order="C")
    except (TypeError, ValueError):
        raise ValueError(f"{expected}; got {given!r}") from None
    if values.shape != shape:
        raise ValueError(f"{expected}; got shape {values.shape}")
    if np.isnan(values).any():
        raise ValueError("controls must not be NaN")
    return values.clip(-1, 1, out=values)
