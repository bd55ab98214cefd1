"""Other ways to act on the environments."""

from typing import Any, SupportsFloat

import gymnasium as gym

from ma_gym.envs.actions import action_space
from ma_gym.envs.env import TaskEnv

__all__ = ["PriorityActions"]


class PriorityActions(gym.Wrapper, gym.utils.RecordConstructorArgs):
    """One step is one whole slot.

    Actions: `Box(-5, 5, (K,))`, a log-weight for each user. Users are admitted one by one, each
    the one who most raises the weighted sum of rates, until nobody raises it. Only differences
    matter. Values beyond the bounds are not clipped, and −inf keeps a user out.

    Reward: the sum of the rewards of those admissions, and of closing the slot.

    Wrappers inside this one see one step a slot: the stop action, with that whole reward.
    """

    def __init__(self, env: gym.Env) -> None:
        if not isinstance(core := env.unwrapped, TaskEnv):
            raise TypeError(
                f"PriorityActions wraps one scheduling environment; got {type(core).__name__}. "
                'For a vector environment, give gym.make_vec the keyword actions="priorities".'
            )
        if env.action_space != core.action_space:
            raise ValueError("PriorityActions must come before any other wrapper of actions")
        gym.utils.RecordConstructorArgs.__init__(self)
        gym.Wrapper.__init__(self, env)
        self.action_space = action_space(core, "priorities")

    def step(self, action: Any) -> tuple[Any, SupportsFloat, bool, bool, dict[str, Any]]:
        """Fill the slot by these priorities, and close it."""
        core: Any = self.unwrapped
        core.fill_slot(action)
        return self.env.step(core.num_users)
