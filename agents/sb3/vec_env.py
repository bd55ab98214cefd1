"""A Stable-Baselines3 `VecEnv` over the same threaded core as `gym.make_vec`."""

from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import (
    VecEnv,
    VecEnvIndices,
    VecEnvStepReturn,
    VecEnvWrapper,
)

from agents.inputs import extra_columns
from ma_gym.common.arrays import Observation
from ma_gym.envs.registration import DEFAULT_ID
from ma_gym.envs.slot import CLOSED, OUT_OF_STEPS
from ma_gym.envs.vector.batch import Batch

_MAX_ENTRIES = 2**27  # Of a step's observations: 512 MB.


class SchedulingVecEnv(VecEnv):
    """Gives the same episodes as `DummyVecEnv` does with the same seeds, on all cores.

    As SB3 expects, an environment resets in the step that ends its episode. `num_threads` limits
    the threads, and `actions="priorities"` makes a step one slot, as `PriorityActions` does.
    `max_episode_steps` truncates. Other keywords go to each environment, and `set_attr` changes a
    setting from the next episode on.
    """

    def __init__(
        self,
        env_id: str = DEFAULT_ID,
        num_envs: int = 32,
        num_threads: int | None = None,
        **keywords: Any,
    ) -> None:
        self._batch = Batch(env_id, num_envs, num_threads, **keywords)
        self.envs = self._batch.envs
        super().__init__(num_envs, self.envs[0].observation_space, self._batch.action_space)

    def reset(self) -> Observation:
        steps = self._batch.reset(self._seeds, self._options)
        self._reset_seeds()
        self._reset_options()
        self.reset_infos = [self._batch.info(index, steps) for index in range(self.num_envs)]
        return steps.observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        steps = self._batch.step(self._actions)
        infos = [self._batch.info(index, steps) for index in range(self.num_envs)]
        for info, outcome in zip(infos, steps.outcomes.tolist(), strict=True):
            info["TimeLimit.truncated"] = outcome & (CLOSED | OUT_OF_STEPS) == OUT_OF_STEPS
        dones = steps.outcomes & (CLOSED | OUT_OF_STEPS) > 0
        for index in np.flatnonzero(dones).tolist():
            infos[index]["terminal_observation"] = steps.observations[index].copy()
            self.reset_infos[index] = self._batch.restart(index, steps)
        return steps.observations, steps.rewards.astype(np.float32), dones, infos

    def env_method(
        self, method_name: str, *arguments: Any, indices: VecEnvIndices = None, **keywords: Any
    ) -> list[Any]:
        if method_name == "action_masks" and indices is None:  # MaskablePPO asks at every step.
            return list(self._batch.masks())
        return [method(*arguments, **keywords) for method in self.get_attr(method_name, indices)]

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [
            self.envs[index].get_wrapper_attr(attr_name) for index in self._get_indices(indices)
        ]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        for index in self._get_indices(indices):
            self._batch.set_attr(index, attr_name, value)

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def get_images(self) -> Sequence[np.ndarray | None]:
        return self.env_method("render")

    def close(self) -> None:
        self._batch.close()


class WithExtras(VecEnvWrapper):
    """Adds the `extras` of each environment's drop to its observation, as further columns."""

    def __init__(self, envs: SchedulingVecEnv, extras: Sequence[str]) -> None:
        first = envs.envs[0]
        widths = {"correlations": first.num_users, "channels": 2 * first.count_antennas()}
        shape = first.num_users, len(first.feature_names) + sum(widths[name] for name in extras)
        if shape[0] * shape[1] * envs.num_envs > _MAX_ENTRIES:
            raise ValueError(
                f"With the {extras[0]}, a step is too large: lower num_envs or num_users"
            )
        super().__init__(envs, gym.spaces.Box(-np.inf, np.inf, shape, np.float32))
        self._envs, self._extras, self._shape = envs.envs, extras, shape
        self._drops: list[Any] = [None] * envs.num_envs
        self._columns: list[Any] = [None] * envs.num_envs

    def reset(self) -> Observation:
        return self._widened(self.venv.reset())

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        for info, columns in zip(infos, self._columns, strict=True):
            if "terminal_observation" in info:
                info["terminal_observation"] = np.hstack([info["terminal_observation"], columns])
        return self._widened(observations), rewards, dones, infos

    def _widened(self, observations: Any) -> Observation:
        wide = np.empty((self.num_envs, *self._shape), np.float32)
        for index, env in enumerate(self._envs):
            if env.drop is not self._drops[index]:
                self._drops[index], self._columns[index] = (
                    env.drop,
                    extra_columns(env, self._extras),
                )
            parts = observations[index], self._columns[index]
            if parts[0].shape[1] + parts[1].shape[1] != self._shape[1]:
                raise ValueError("A network that reads the channels needs one number of antennas")
            np.concatenate(parts, axis=1, out=wide[index])
        return wide
