"""How a model's actions become the environment's own, if it was trained under an action wrapper."""

from abc import ABC
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import RescaleAction
from stable_baselines3.common.vec_env import VecEnv

from ma_gym.common.arrays import Floats

_ADVICE = "Write a policy that applies the wrapper to model.predict; see docs/how-to/own-agents.md."


def rescaling(space: gym.Space, num_users: int, bound: float) -> tuple[Floats, Floats] | None:
    """The linear map with which `RescaleAction` turns a model's action into the one it wraps.

    Args:
        space: The model's action space.
        num_users: K, the environment's number of users.
        bound: The wrapped actions lie from −`bound` to `bound`.

    Returns:
        The gains and the offsets, each in the shape of an action, such that the wrapped action is
        gain · action + offset. None if that is the action itself.

    Raises:
        ValueError: `space` holds neither admissions, nor bounded priorities or controls.
    """
    if space == gym.spaces.Discrete(num_users + 1):
        return None
    if not (
        isinstance(space, gym.spaces.Box)
        and space.shape in ((num_users,), (num_users, 3))
        and space.dtype.kind == "f"
        and space.is_bounded()
    ):
        raise ValueError(
            f"The model acts in {space}, and this task takes one of {num_users + 1} actions, or "
            f"priorities or controls for {num_users} users. What its action wrapper did cannot be "
            f"known. {_ADVICE}"
        )
    low, high = space.low.astype(float), space.high.astype(float)
    if np.all(low == -bound) and np.all(high == bound):
        return None
    gain = 2 * bound / (high - low)
    return gain, -bound - gain * low


def shared_rescaling(envs: VecEnv, bound: float) -> tuple[float, float] | None:
    """The one gain and offset that the wrappers in `envs` apply to every user's priority.

    Returns:
        None if the actions reach the environments as they are.

    Raises:
        ValueError: The actions pass through anything but a `RescaleAction` that treats all users
            alike.
    """
    found = rescaling(envs.action_space, envs.get_attr("num_users", 0)[0], bound)
    is_supported = found is None or (
        all(envs.env_is_wrapped(RescaleAction))
        and all(space == envs.action_space for space in envs.get_attr("action_space"))
        and not any(map(np.ptp, found))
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
