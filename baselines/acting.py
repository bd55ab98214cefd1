"""One policy for one environment or many, and for either way to act."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import partial, wraps
from typing import Any, TypeVar, cast

import numpy as np

from ma_gym.common.local_code import is_ours

Method = TypeVar("Method", bound=Callable[..., Any])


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
        choose, space = self.act, _space_of(env, "action")
        if getattr(space, "shape", ()):
            actions = "controls" if len(space.shape) == 2 else "priorities"
            if not hasattr(space, "is_unwrapped"):
                _check_wrappers(type(self).__name__, actions, env)
            if not hasattr(self, actions):
                raise ValueError(
                    f"{type(self).__name__} admits one user a step, and this environment takes "
                    f'{actions}. Make it with actions="admissions", and without PriorityActions.'
                )
            choose = getattr(self, actions)
        return _in_each(choose, observation, env) if _is_vector(env) else choose(observation, env)


def also_for_vectors(method: Method) -> Method:
    """Lets a method `(observation, env)` take a vector environment, and give a row for each."""

    @wraps(method)
    def call(self: Any, *given: Any, **keywords: Any) -> Any:
        if len(given) == 2 and _is_vector(given[1]):
            return _in_each(partial(method, self, **keywords), *given)
        return method(self, *given, **keywords)

    return cast(Method, call)


def _space_of(env: Any, kind: str) -> Any:
    """The "action" or "observation" space of one environment, also in a vector environment."""
    return getattr(env, f"single_{kind}_space", None) or getattr(env, f"{kind}_space", None)


def _check_wrappers(policy: str, actions: str, env: Any) -> None:
    """Refuse any wrapper, however far inside, that would give the actions another meaning."""
    from ma_gym.envs.actions import usual_bound  # The schedulers work without Gymnasium.
    from ma_gym.envs.residual import corrections_in

    while env is not None:
        space = _space_of(env, "action")
        if corrections_in(space, _space_of(env, "observation")):
            raise ValueError(
                f"{policy} gives whole actions, and Residual takes corrections. Play it without "
                "that wrapper."
            )
        if space.shape:
            bound = usual_bound(space)
            is_usual = np.all(space.low == -bound) and np.all(space.high == bound)
            if not is_usual and np.isfinite([space.low, space.high]).any():  # ClipAction has none.
                raise ValueError(
                    f"{policy} gives {actions} from -{bound:g} to {bound:g}, and this environment "
                    "would rescale them. Leave out RescaleAction."
                )
        env = getattr(env, "env", None)


def _is_vector(env: Any) -> bool:
    return hasattr(getattr(env, "unwrapped", None), "num_envs")


def _in_each(choose: Callable[[Any, Any], Any], observations: Any, envs: Any) -> Any:
    members = envs.unwrapped.get_attr("unwrapped")  # Copies, if they are in other processes.
    return np.array([choose(_part(observations, i), each) for i, each in enumerate(members)])


def _part(observations: Any, index: int) -> Any:
    if isinstance(observations, Mapping):
        return {key: _part(value, index) for key, value in observations.items()}
    return None if observations is None else observations[index]
