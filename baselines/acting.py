"""One policy for one environment or many, and for either way to act."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numpy as np

from ma_gym.common.local_code import is_ours
from ma_gym.selection.priority import MAX_LOG_WEIGHT

Method = TypeVar("Method", bound=Callable[..., Any])

# The bounds of the priorities' own action space, and those under `ClipAction`.
_UNSCALED = ((-MAX_LOG_WEIGHT, MAX_LOG_WEIGHT), (-np.inf, np.inf))


class BasePolicy(ABC):
    """`policy(obs, env)` is the next action, or an array of them if `env` is a vector environment.

    Where a step is a whole slot, the actions are priorities or controls, if the policy gives those.
    """

    @abstractmethod
    def act(self, observation: Any, env: Any) -> int:
        """The next admission in one environment."""

    def has_own(self, *methods: str) -> bool:
        """Whether the user's code has replaced any of these methods."""
        found = (getattr(self, name, None) for name in methods)
        return any(method is not None and not is_ours(method) for method in found)

    def __call__(self, observation: Any, env: Any) -> Any:
        """The next action."""
        choose = self.act
        space: Any = getattr(env, "single_action_space", None) or getattr(env, "action_space", None)
        if hasattr(space, "corrected"):
            raise ValueError(
                f"{type(self).__name__} gives whole actions, and Residual takes corrections. Play "
                "it without that wrapper."
            )
        if len(getattr(space, "shape", ())) == 2:
            if not hasattr(self, "controls"):
                raise ValueError(
                    f"{type(self).__name__} admits one user a step, and this environment takes "
                    'controls. Make it with actions="admissions".'
                )
            choose = self.controls
        elif getattr(space, "shape", ()):
            if not hasattr(self, "priorities"):
                raise ValueError(
                    f"{type(self).__name__} admits one user a step, and this environment takes "
                    'priorities. Leave out PriorityActions, or actions="priorities".'
                )
            if (space.low.flat[0], space.high.flat[0]) not in _UNSCALED:
                raise ValueError(
                    f"{type(self).__name__} gives priorities from -5 to 5, and this environment "
                    "would rescale them. Leave out RescaleAction."
                )
            choose = self.priorities
        return _in_each(choose, observation, env) if _is_vector(env) else choose(observation, env)


def also_for_vectors(method: Method) -> Method:
    """Lets a method `(observation, env)` take a vector environment, and give a row for each."""

    @wraps(method)
    def call(self: Any, *given: Any, **keywords: Any) -> Any:
        if len(given) == 2 and _is_vector(given[1]):
            return _in_each(partial(method, self, **keywords), *given)
        return method(self, *given, **keywords)

    return cast(Method, call)


def _is_vector(env: Any) -> bool:
    return hasattr(getattr(env, "unwrapped", None), "num_envs")


def _in_each(choose: Callable[[Any, Any], Any], observations: Any, envs: Any) -> Any:
    members = envs.unwrapped.get_attr("unwrapped")  # Copies, if they are in other processes.
    return np.array([choose(_part(observations, i), each) for i, each in enumerate(members)])


def _part(observations: Any, index: int) -> Any:
    if isinstance(observations, Mapping):
        return {key: _part(value, index) for key, value in observations.items()}
    return None if observations is None else observations[index]
