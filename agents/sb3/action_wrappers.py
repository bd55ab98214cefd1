"""How a model's actions become the environment's own, if it was trained under an action wrapper."""

from abc import ABC
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import RescaleAction
from stable_baselines3.common.vec_env import VecEnv

from ma_gym.common.arrays import Floats
from ma_gym.selection.priority import MAX_LOG_WEIGHT

_ADVICE = "Write a policy that applies the wrapper to model.predict; see docs/how-to/own-agents.md."


def rescaling(space: gym.Space, num_users: int) -> tuple[Floats, Floats] | None:
    """The linear map with which `RescaleAction` turns an action in `space` into priorities.

    Args:
        space: The model's action space.
        num_users: K, the environment's number of users.

    Returns:
        The (K,) gains and the (K,) offsets, such that the log-weights are gain · action + offset.
        None if `space` is one of the environment's own two action spaces.

    Raises:
        ValueError: `space` is neither one of those nor a bounded box with an entry for each user.
    """
    if space == gym.spaces.Discrete(num_users + 1):
        return None
    if not (
        isinstance(space, gym.spaces.Box)
        and space.shape == (num_users,)
        and space.dtype.kind == "f"
        and space.is_bounded()
    ):
        raise ValueError(
            f"The model acts in {space}, and this task takes one of {num_users + 1} actions or "
            f"{num_users} priorities. What its action wrapper did cannot be known. {_ADVICE}"
        )
    low, high = space.low.astype(float), space.high.astype(float)
    if np.all(low == -MAX_LOG_WEIGHT) and np.all(high == MAX_LOG_WEIGHT):
        return None
    gain = 2 * MAX_LOG_WEIGHT / (high - low)
    return gain, -MAX_LOG_WEIGHT - gain * low


def shared_rescaling(envs: VecEnv) -> tuple[float, float] | None:
    """The one gain and offset that the wrappers in `envs` apply to every user's priority.

    Returns:
        None if the actions reach the environments as they are.

    Raises:
        ValueError: The actions pass through anything but a `RescaleAction` that treats all users
            alike.
    """
    found = rescaling(envs.action_space, envs.get_attr("num_users", 0)[0])
    is_supported = found is None or (
        all(envs.env_is_wrapped(RescaleAction))
        and all(space == envs.action_space for space in envs.get_attr("action_space"))
        and not np.ptp(found, axis=1).any()
    )
    if not is_supported or any(envs.env_is_wrapped(_OtherActionWrapper)):  # type: ignore[arg-type]
        raise ValueError(
            "The model's actions pass through a wrapper that cannot be made part of an agent. "
            f"Only RescaleAction can, with the same bounds for every user. {_ADVICE}"
        )
    return None if found is None else (found[0].item(0), found[1].item(0))


class _OtherActionWrapper(ABC):  # noqa: B024
    """Matches every action wrapper but `RescaleAction` itself.

    `SubprocVecEnv` can say whether a wrapper matches a class, but it cannot send the wrapper.
    """

    @classmethod
    def __subclasshook__(cls, kind: Any) -> bool:
        return issubclass(kind, gym.ActionWrapper) and kind is not RescaleAction
