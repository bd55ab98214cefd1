"""A Stable-Baselines3 `VecEnv` over the same threaded core as `gym.make_vec`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices, VecEnvStepReturn

from ma_gym.common.arrays import Observation
from ma_gym.envs.registration import DEFAULT_ID
from ma_gym.envs.slot import CLOSED, INVALID, OUT_OF_STEPS
from ma_gym.envs.vector.batch import Batch


class SchedulingVecEnv(VecEnv):
    """Gives the same episodes as `DummyVecEnv` does with the same seeds, on all cores.

    As SB3 expects, an environment resets in the step that ends its episode. `num_threads` limits
    the threads, and `actions="priorities"` makes a step one slot, as `PriorityActions` does. Other
    keywords go to each environment.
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
        self._masks = steps.masks
        return steps.observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        steps = self._batch.step(self._actions)
        self._masks = steps.masks
        infos = [
            {
                "sum_se": sum_se,
                "num_served": served,
                "action_mask": mask,
                "invalid_action": bool(outcome & INVALID),
                "TimeLimit.truncated": bool(outcome & OUT_OF_STEPS),
            }
            | report
            for report, sum_se, served, mask, outcome in zip(
                self._batch.reports(),
                steps.sum_se.tolist(),
                steps.num_served.tolist(),
                steps.masks.copy(),
                steps.outcomes.tolist(),
                strict=True,
            )
        ]
        dones = steps.outcomes & (CLOSED | OUT_OF_STEPS) > 0
        for index in np.flatnonzero(dones).tolist():
            infos[index]["terminal_observation"] = steps.observations[index].copy()
            self.reset_infos[index] = self._batch.restart(index, steps)
        return steps.observations, steps.rewards.astype(np.float32), dones, infos

    def env_method(
        self, method_name: str, *arguments: Any, indices: VecEnvIndices = None, **keywords: Any
    ) -> list[Any]:
        if method_name == "action_masks" and indices is None:  # MaskablePPO asks at every step.
            return list(self._masks > 0)
        return [method(*arguments, **keywords) for method in self.get_attr(method_name, indices)]

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self.envs[index], attr_name) for index in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        for index in self._get_indices(indices):
            setattr(self.envs[index], attr_name, value)

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]

    def get_images(self) -> Sequence[np.ndarray | None]:
        return self.env_method("render")

    def close(self) -> None:
        self._batch.close()
