"""A Stable-Baselines3 `VecEnv` over the same threaded core as `gym.make_vec`."""

import time
import warnings
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env.base_vec_env import (
    VecEnv,
    VecEnvIndices,
    VecEnvStepReturn,
    VecEnvWrapper,
)

from agents.inputs import extra_columns
from ma_gym.common import checks
from ma_gym.common.arrays import Observation
from ma_gym.common.seeds import as_training_seed, is_reported, warn_of_shared_drops
from ma_gym.envs.registration import DEFAULT_ID
from ma_gym.envs.residual import BatchCorrector, residual_spaces
from ma_gym.envs.vector.batch import Batch

_MAX_ENTRIES = 2**27  # Of a step's observations: 512 MB.
_MONITORED_TWICE = "The environment is already wrapped with a `Monitor`"


class SchedulingVecEnv(VecEnv):
    """A vector environment for Stable-Baselines3 (SB3), which steps in compiled code on all cores.

    It gives the same episodes as `DummyVecEnv` does with the same seeds. As SB3 expects, an
    environment resets in the step that ends its episode. `set_attr` changes a setting from the next
    episode on.

    The last info of an episode has the entry "episode", as under SB3's `Monitor`: the return "r",
    the number of steps "l", and the seconds "t" since the environments were made.

    For training, use `make_vec_env`. This class takes seeds as they are.

    Args:
        env_id: The task.
        num_envs: How many environments are stepped together.
        num_threads: The most threads to use. By default one for each core.
        warn_of_seeds: Whether to warn if the seeds are those of reported drops.
        **keywords: The settings of each environment; `actions="priorities"`, which makes a step one
            slot; and `max_episode_steps`, which truncates.
    """

    def __init__(
        self,
        env_id: str = DEFAULT_ID,
        num_envs: int = 32,
        num_threads: int | None = None,
        *,
        warn_of_seeds: bool = True,
        **keywords: Any,
    ) -> None:
        self._warn_of_seeds = checks.flag("warn_of_seeds", warn_of_seeds)
        self._batch = Batch(env_id, num_envs, num_threads, **keywords)
        self.envs = self._batch.envs
        self.final_drops: list[Any] = [None] * num_envs  # Those of each "terminal_observation".
        super().__init__(num_envs, self.envs[0].observation_space, self._batch.action_space)
        self.metadata = self.envs[0].metadata | self.metadata  # SB3 lists its own render modes.
        self._returns, self._lengths = np.zeros(num_envs), np.zeros(num_envs, np.int64)
        self._episodes, self._started_at = np.zeros(num_envs, np.int64), time.time()

    def reset(self) -> Observation:
        if self._warn_of_seeds and any(map(is_reported, self._seeds)):
            warnings.warn(
                f"The seed {self._seeds[0]} gives drops that evaluation reports. To train, make "
                "the environments with agents.make_vec_env, whose seeds never do. To evaluate on "
                "these drops, give SchedulingVecEnv warn_of_seeds=False.",
                stacklevel=2,
            )
        steps = self._batch.reset(self._seeds, self._options)
        self._reset_seeds()
        self._reset_options()
        self.reset_infos = [self._batch.info(index, steps) for index in range(self.num_envs)]
        return steps.observations

    def step_async(self, actions: np.ndarray) -> None:
        shape, by_priority = np.shape(actions), bool(self.action_space.shape)
        if not by_priority and shape == (self.num_envs, self.envs[0].num_users):
            raise ValueError(
                f"actions must be {self.num_envs} whole numbers; got one for each user, as an "
                'agent of priorities gives. Make the environments with actions="priorities".'
            )
        if by_priority and shape == (self.num_envs,):
            raise ValueError(
                "priorities must be a log-weight for each user; got one number an environment, as "
                'an agent of admissions gives. Leave out actions="priorities".'
            )
        self._actions = actions

    def step_wait(self) -> VecEnvStepReturn:
        episodes = np.array([env.num_resets for env in self.envs])
        steps = self._batch.step(self._actions)
        goes_on, self._episodes = episodes == self._episodes, episodes  # Whoever made the reset.
        self._returns = np.where(goes_on, self._returns, 0) + steps.rewards
        self._lengths = np.where(goes_on, self._lengths, 0) + 1
        infos = [self._batch.info(index, steps) for index in range(self.num_envs)]
        for info, is_cut in zip(infos, (steps.truncated & ~steps.terminated).tolist(), strict=True):
            info["TimeLimit.truncated"] = is_cut
        dones = steps.terminated | steps.truncated
        for index in np.flatnonzero(dones).tolist():
            infos[index]["terminal_observation"] = steps.observations[index].copy()
            infos[index]["episode"] = {
                "r": self._returns.item(index),
                "l": self._lengths.item(index),
                "t": time.time() - self._started_at,
            }
            self.final_drops[index] = self.envs[index].drop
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
        # `evaluate_policy` reads "episode" only if it is told of a Monitor. `VecMonitor` asks the
        # same question, and would warn that it overwrites the entry, though with the same values.
        if wrapper_class is Monitor:
            warnings.filterwarnings("ignore", _MONITORED_TWICE, UserWarning, r".*\.vec_monitor")
        return [wrapper_class is Monitor for _ in self._get_indices(indices)]

    def get_images(self) -> Sequence[np.ndarray | None]:
        return self.env_method("render")

    def close(self) -> None:
        self._batch.close()


class _TrainingVecEnv(SchedulingVecEnv):
    def seed(self, seed: int | None = None) -> Sequence[int | None]:
        self._seeds = [as_training_seed(each) for each in super().seed(seed)]
        return self._seeds


def make_vec_env(
    env_id: str = DEFAULT_ID, n_envs: int = 1, seed: int | None = None, **keywords: Any
) -> SchedulingVecEnv:
    """Environments to train on with Stable-Baselines3, whose drops evaluation never reports.

    Every seed moves into the training range, as under `ma_gym.wrappers.TrainingSeeds`. That
    includes the seed of `PPO(..., seed=0)`, which SB3 passes on to the environments.

    Args:
        env_id: The task.
        n_envs: How many environments are stepped together.
        seed: Environment i starts with the drop of the seed 2⁹⁷ + `seed` + i. By default it is
            random. A seed that is given to the algorithm replaces it.
        **keywords: Those of `SchedulingVecEnv`, such as `actions="priorities"` or `snr_db`.

    Returns:
        A `SchedulingVecEnv`, whose observations have shape (n_envs, K, features).
    """
    if "num_envs" in keywords:
        raise TypeError("make_vec_env takes n_envs, as SB3's does, in place of num_envs")
    envs = _TrainingVecEnv(env_id, n_envs, **keywords)
    warn_of_shared_drops(envs.envs[0].settings.data)
    envs.seed(seed)
    return envs


class VecResidual(VecEnvWrapper):
    """`ma_gym.wrappers.Residual` for `make_vec_env`, with the same episodes and the same spaces.

    Args:
        envs: A `SchedulingVecEnv` that takes priorities or controls.
        rule: As for `Residual`. Each environment plays its own copy.
        scale: As for `Residual`.
    """

    def __init__(self, envs: VecEnv, rule: Any, scale: float = 0.3) -> None:
        if not isinstance(core := getattr(envs, "unwrapped", None), SchedulingVecEnv):
            raise TypeError("VecResidual wraps a SchedulingVecEnv. For others, use Residual.")
        inside = envs.observation_space, envs.action_space
        observations, corrections = residual_spaces(core.envs[0], *inside, rule, scale)
        super().__init__(envs, observations, corrections)
        self._corrector = BatchCorrector(core.envs, corrections)

    def reset(self) -> Observation:
        return self._corrector.observe(self.venv.reset())

    def step_async(self, actions: np.ndarray) -> None:
        self.venv.step_async(self._corrector.actions(actions))

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        return self._corrector.observe(observations), rewards, dones, infos


class WithExtras(VecEnvWrapper):
    """Adds the `extras` of each environment's drop to its observation, as further columns."""

    def __init__(self, envs: SchedulingVecEnv | VecResidual, extras: Sequence[str]) -> None:
        first = envs.envs[0]
        widths = {
            "correlations": first.num_users,
            "channels": 2 * first.scene_generator.num_antennas,
        }
        shape = first.num_users, len(first.feature_names) + sum(widths[name] for name in extras)
        if shape[0] * shape[1] * envs.num_envs > _MAX_ENTRIES:
            raise ValueError(
                f"With the {extras[0]}, a step is too large: lower num_envs or num_users"
            )
        super().__init__(envs, gym.spaces.Box(-np.inf, np.inf, shape, np.float32))
        self._envs, self._extras, self._shape = envs.envs, extras, shape
        self._final_drops = envs.final_drops
        self._drops: list[Any] = [None] * envs.num_envs
        self._columns: list[Any] = [None] * envs.num_envs

    def reset(self) -> Observation:
        return self._widened(self.venv.reset())

    def step_wait(self) -> VecEnvStepReturn:
        observations, rewards, dones, infos = self.venv.step_wait()
        for info, drop in zip(infos, self._final_drops, strict=True):
            if "terminal_observation" in info:
                columns = extra_columns(drop, self._extras)
                info["terminal_observation"] = np.hstack([info["terminal_observation"], columns])
        return self._widened(observations), rewards, dones, infos

    def _widened(self, observations: Any) -> Observation:
        wide = np.empty((self.num_envs, *self._shape), np.float32)
        for index, env in enumerate(self._envs):
            if env.drop is not self._drops[index]:
                self._drops[index], self._columns[index] = (
                    env.drop,
                    extra_columns(env.drop, self._extras),
                )
            parts = observations[index], self._columns[index]
            if parts[0].shape[1] + parts[1].shape[1] != self._shape[1]:
                raise ValueError("A network that reads the channels needs one number of antennas")
            np.concatenate(parts, axis=1, out=wide[index])
        return wide
