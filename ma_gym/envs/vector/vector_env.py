"""The threaded vector environment that `gym.make_vec` returns."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ma_gym.common.arrays import Bools, Observation
from ma_gym.envs.registration import DEFAULT_ID
from ma_gym.envs.slot import CLOSED, INVALID, OUT_OF_STEPS
from ma_gym.envs.vector.batch import Batch, Steps


class SchedulingVectorEnv(VectorEnv):
    """Gives the same episodes as `SyncVectorEnv` does with the same seeds, on all cores.

    Autoreset is on the next step: the step after an episode ends ignores its action, and returns
    the first observation of a new one. `num_threads` limits the threads, and `actions="priorities"`
    makes a step one slot, as `PriorityActions` does. Other keywords go to each environment.
    """

    env_id = DEFAULT_ID

    def __init__(
        self,
        num_envs: int = 1,
        num_threads: int | None = None,
        *,
        env_id: str | None = None,
        **keywords: Any,
    ) -> None:
        self.env_id = env_id or self.env_id
        self._batch = Batch(self.env_id, num_envs, num_threads, **keywords)
        self.envs, self.num_envs = self._batch.envs, num_envs
        first = self.envs[0]
        self.metadata = first.metadata | {"autoreset_mode": AutoresetMode.NEXT_STEP}
        self.render_mode = first.render_mode
        self.single_observation_space = first.observation_space
        self.single_action_space = self._batch.action_space
        self.observation_space = batch_space(first.observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)
        self._ended = np.zeros(num_envs, bool)

    def reset(
        self,
        *,
        seed: int | Sequence[int | None] | None = None,
        options: dict[str, Any] | None = None,
    ) -> tuple[Observation, dict[str, Any]]:
        """Environment i gets `seed + i`. `options["reset_mask"]` resets only some."""
        count, options = self.num_envs, dict(options or {})
        if isinstance(seed, int | np.integer):
            seed = range(int(seed), int(seed) + count)
        seeds = [None] * count if seed is None else list(seed)
        chosen = np.array(options.pop("reset_mask", np.ones(count)), bool)
        if len(seeds) != count or chosen.shape != (count,):
            raise ValueError(f"A list of seeds, or a reset_mask, must have {count} entries")
        steps = self._batch.reset(seeds, [options] * count, chosen)
        self._ended &= ~chosen
        return steps.observations, self._infos(steps, chosen)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Take one action in each environment."""
        steps = self._batch.step(actions, restart=self._ended)
        terminated, truncated = steps.outcomes & CLOSED > 0, steps.outcomes & OUT_OF_STEPS > 0
        self._ended = terminated | truncated
        infos = self._infos(steps, np.ones(self.num_envs, bool))
        return steps.observations, steps.rewards, terminated, truncated, infos

    def action_masks(self) -> Bools:
        """(envs, K + 1) which actions are allowed."""
        return np.stack(self.call("action_masks"))

    def call(self, name: str, *arguments: Any, **keywords: Any) -> tuple[Any, ...]:
        """Call a method of each environment, or read an attribute."""
        found = (getattr(env, name) for env in self.envs)
        return tuple(item(*arguments, **keywords) if callable(item) else item for item in found)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Read an attribute of each environment."""
        return self.call(name)

    def render(self) -> tuple[Any, ...]:
        """One frame for each environment."""
        return self.call("render")

    def close_extras(self, **_: Any) -> None:
        """End the threads."""
        self._batch.close()

    def _infos(self, steps: Steps, present: Bools) -> dict[str, Any]:
        infos = {
            "sum_se": steps.sum_se,
            "num_served": steps.num_served,
            "action_mask": steps.masks,
            "invalid_action": steps.outcomes & INVALID > 0,
        }
        flags = {f"_{name}": present.copy() for name in infos}
        reports = self._batch.reports()
        for name in dict.fromkeys(name for report in reports for name in report):
            infos[name] = np.array([report.get(name, 0) for report in reports])
            flags[f"_{name}"] = present & [name in report for report in reports]
        return infos | flags
