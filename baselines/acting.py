"""One policy for one environment or many, and for either way to act."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np

from ma_gym.common.local_code import is_ours
from ma_gym.selection.priority import MAX_LOG_WEIGHT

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
        core, choose = env.unwrapped, self.act
        is_vector = hasattr(core, "num_envs")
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
        if not is_vector:
            return choose(observation, env)
        members = core.get_attr("unwrapped")  # Copies, if they are in other processes.
        return np.array([choose(_part(observation, i), each) for i, each in enumerate(members)])


def _part(observations: Any, index: int) -> Any:
    if isinstance(observations, Mapping):
        return {key: _part(value, index) for key, value in observations.items()}
    return None if observations is None else observations[index]
