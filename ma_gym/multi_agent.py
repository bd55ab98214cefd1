"""One agent for each user, for PettingZoo. Nothing else in the project imports this module."""

import math
import warnings
from collections.abc import Mapping
from typing import Any

import gymnasium as gym
import numpy as np

from ma_gym.common.arrays import Observation
from ma_gym.envs.parts.scene import OPTIONS

try:
    from pettingzoo import ParallelEnv
except ImportError as error:
    raise ImportError(
        f'PettingZoo is not installed ({error}). In the checkout: pip install ".[pettingzoo]"'
    ) from error

__all__ = ["ParallelUsers"]

ByAgent = dict[str, Any]


class ParallelUsers(ParallelEnv):
    """A PettingZoo parallel environment, whose agents "user_0", "user_1", ... are the K users.

    A step is one slot. An agent observes its own row of the observation, of shape (features,). It
    gives its own priority, of shape (1,), or its controls, of shape (3,). Its reward is its entry
    of the info's "user_rewards". All agents stay until the episode ends.

    Args:
        env: One scheduling environment on priorities or controls, made with `user_rewards=True`.
            It may be wrapped, as in `TrainingSeeds` or `Residual`, if each user keeps its row of
            the observation and of the action, and the reward stays as it is.
    """

    def __init__(self, env: gym.Env) -> None:
        core: Any = getattr(env, "unwrapped", None)
        if not getattr(core, "gives_user_rewards", False) or not env.action_space.shape:
            raise ValueError(
                'ParallelUsers takes one environment from gym.make, with actions="priorities" or '
                'actions="controls", and with user_rewards=True'
            )
        self.env, self.render_mode, self.state_space = env, env.render_mode, env.observation_space
        self.metadata = env.metadata | {"name": core.spec.id if core.spec else type(core).__name__}
        self.possible_agents = [f"user_{k}" for k in range(core.num_users)]
        self.agents: list[str] = []
        self.observation_spaces = self._split_space(env.observation_space)
        self.action_spaces = self._split_space(env.action_space)
        self._state: Observation | None = None

    def observation_space(self, agent: str) -> gym.Space:
        """The space of this agent's (features,) observation."""
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> gym.Space:
        """The space of this agent's (1,) priority or (3,) controls."""
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[ByAgent, ByAgent]:
        """Start an episode. An unknown option only warns, because PettingZoo requires that."""
        known = {name: value for name, value in (options or {}).items() if name in OPTIONS}
        for name in (options or {}).keys() - known.keys():
            advice = f"has no effect. The options of reset are {', '.join(OPTIONS)}."
            warnings.warn(f"The option {name!r} {advice}", stacklevel=2)
        observation, info = self.env.reset(seed=seed, options=known)
        self.agents, self._state = self.possible_agents.copy(), observation.copy()
        return self._by_agent(observation), self._infos(info)

    def step(
        self, actions: Mapping[str, Any]
    ) -> tuple[ByAgent, ByAgent, ByAgent, ByAgent, ByAgent]:
        """Play one slot, with an action from every agent."""
        if not self.agents:
            raise gym.error.ResetNeeded("No episode is running: call reset() before step().")
        if odd := actions.keys() ^ set(self.agents):
            raise ValueError(f"Each agent needs an action, and no other; see {min(map(str, odd))}")
        rows = np.array([np.ravel(actions[agent]) for agent in self.agents])
        action = rows[:, 0] if rows.shape[1] == 1 else rows
        observation, reward, terminated, truncated, info = self.env.step(action)
        if not math.isclose(info["user_rewards"].sum(), reward, rel_tol=1e-4, abs_tol=1e-4):
            raise ValueError("A wrapper has changed the reward, but not the users' parts of it")
        self.agents, self._state = (
            [] if terminated or truncated else self.agents,
            observation.copy(),
        )
        return (
            self._by_agent(observation),
            self._by_agent(info["user_rewards"].tolist()),
            dict.fromkeys(self.possible_agents, terminated),
            dict.fromkeys(self.possible_agents, truncated),
            self._infos(info),
        )

    def state(self) -> Observation:
        """The whole (K, features) observation, for a central critic."""
        if self._state is None:
            raise gym.error.ResetNeeded("No episode is running: call reset() before state().")
        return self._state.copy()

    def render(self) -> Any:
        """The environment's picture."""
        return self.env.render()

    def close(self) -> None:
        """Close the environment."""
        self.env.close()

    def _by_agent(self, values: Any) -> ByAgent:
        return dict(zip(self.possible_agents, values, strict=True))

    def _infos(self, info: dict[str, Any]) -> ByAgent:
        """PettingZoo would take the mask of admissions for a mask of an agent's actions."""
        shared = {k: v for k, v in info.items() if k not in ("action_mask", "user_rewards")}
        return {agent: shared.copy() for agent in self.possible_agents}

    def _split_space(self, space: gym.Space) -> ByAgent:
        if not isinstance(space, gym.spaces.Box) or space.shape[0] != len(self.possible_agents):
            raise ValueError(f"ParallelUsers needs a row for each user; a wrapper has made {space}")
        rows = zip(map(np.atleast_1d, space.low), map(np.atleast_1d, space.high), strict=True)
        return self._by_agent(gym.spaces.Box(*row, dtype=space.dtype.type) for row in rows)
