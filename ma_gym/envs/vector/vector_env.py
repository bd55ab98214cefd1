"""The threaded vector environment that `gym.make_vec` returns."""

from collections.abc import Sequence
from itertools import chain
from operator import itemgetter
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from ma_gym.common import checks
from ma_gym.common.arrays import Bools, Observation
from ma_gym.envs.registration import DEFAULT_ID
from ma_gym.envs.vector.batch import Batch, Steps


class SchedulingVectorEnv(VectorEnv):
    """Gives the same episodes as `SyncVectorEnv` does with the same seeds, on all cores.

    By default, the step after an episode ends ignores its action, and returns the first observation
    of a new one. `autoreset_mode` takes Gymnasium's other modes, and `max_episode_steps` truncates.
    `num_threads` limits the threads, and `actions="priorities"` makes a step one slot, as
    `PriorityActions` does. Other keywords go to each environment.
    """

    env_id = DEFAULT_ID

    def __init__(
        self,
        num_envs: int = 1,
        num_threads: int | None = None,
        *,
        env_id: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **keywords: Any,
    ) -> None:
        if not isinstance(autoreset_mode, AutoresetMode):
            checks.choice("autoreset_mode", autoreset_mode, [mode.value for mode in AutoresetMode])
        self.autoreset_mode = AutoresetMode(autoreset_mode)
        self.env_id = env_id or self.env_id
        self._batch = Batch(self.env_id, num_envs, num_threads, **keywords)
        self.envs, self.num_envs = self._batch.envs, num_envs
        first = self.envs[0]
        self.metadata = first.metadata | {"autoreset_mode": self.autoreset_mode}
        self.render_mode = first.render_mode
        self.single_observation_space = first.observation_space
        self.single_action_space = self._batch.action_space
        self.observation_space = batch_space(first.observation_space, num_envs)
        self.action_space = batch_space(self.single_action_space, num_envs)

    @property
    def np_random_seed(self) -> tuple[int, ...]:  # type: ignore[override]
        """The seed of each environment, as in `SyncVectorEnv`."""
        return self.get_attr("np_random_seed")

    @property  # type: ignore[misc]
    def np_random(self) -> tuple[np.random.Generator, ...]:  # type: ignore[override]
        """The random generator of each environment."""
        return self.get_attr("np_random")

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
        return steps.observations, self._infos(steps, chosen)

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        """Take one action in each environment."""
        ended = None
        if self.autoreset_mode is AutoresetMode.NEXT_STEP:
            ended = np.array([not env.is_running for env in self.envs])
        steps = self._batch.step(actions, restart=ended)
        terminated, truncated = steps.terminated, steps.truncated
        finals: dict[str, Any] = {}
        earned: dict[int, Any] = {}  # The users' rewards of each step that a reset has followed.
        if self.autoreset_mode is AutoresetMode.SAME_STEP:
            for index in np.flatnonzero(terminated | truncated).tolist():
                last = steps.observations[index].copy()
                final = {"final_obs": last, "final_info": self._batch.info(index, steps)}
                finals = self._add_info(finals, final, index)
                if self.envs[index].gives_user_rewards:
                    earned[index] = self.envs[index].report["user_rewards"]
                self._batch.restart(index, steps)
                steps.invalid[index] = False
        infos = finals | self._infos(steps, np.ones(self.num_envs, bool))
        for index, rewards in earned.items():
            infos["user_rewards"][index] = rewards
        return steps.observations, steps.rewards, terminated, truncated, infos

    def action_masks(self) -> Bools:
        """(envs, K + 1) which actions are allowed."""
        return self._batch.masks()

    def call(self, name: str, *arguments: Any, **keywords: Any) -> tuple[Any, ...]:
        """Call a method of each environment, or read an attribute."""
        found = (env.get_wrapper_attr(name) for env in self.envs)
        return tuple(item(*arguments, **keywords) if callable(item) else item for item in found)

    def get_attr(self, name: str) -> tuple[Any, ...]:
        """Read an attribute of each environment."""
        return self.call(name)

    def set_attr(self, name: str, values: Any) -> None:
        """Give each environment its entry of a list or tuple, or else all the same value.

        A setting, such as `snr_db`, holds from each environment's next episode on.
        """
        if not isinstance(values, list | tuple):
            values = [values] * self.num_envs
        if len(values) != self.num_envs:
            raise ValueError(f"A list of values must have {self.num_envs} entries; got {values!r}")
        for index, value in enumerate(values):
            self._batch.set_attr(index, name, value)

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
            "invalid_action": steps.invalid,
        }
        flags = {f"_{name}": present.copy() for name in infos}
        reports = self._batch.reports()
        for name in dict.fromkeys(chain(*reports)):
            try:
                infos[name] = np.array(list(map(itemgetter(name), reports)))
                flags[f"_{name}"] = present.copy()
            except KeyError:  # Only some of the environments report it.
                infos[name] = np.array([report.get(name, 0) for report in reports])
                flags[f"_{name}"] = present & [name in report for report in reports]
        return infos | flags
