"""Many environments stepped in one compiled call: the core of both vector environments."""

import warnings
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from ma_gym.common import checks
from ma_gym.common.arrays import Bools, Ints, Observation
from ma_gym.compiled.threads import PicklableLock, WorkerThreads, available_cores
from ma_gym.envs.actions import CONTROLS, Priorities, as_controls
from ma_gym.envs.step_kernel import ResourceState
from ma_gym.envs.task import make_unwrapped
from ma_gym.envs.vector.stepping import IDLE, RESTART, Stepper, Steps
from ma_gym.precoding.single_precision import memory_needed
from ma_gym.selection.priority import as_log_weights

MAX_ENVS = 4096
MAX_CHANNEL_ENTRIES = 4 * checks.MAX_CHANNEL_ENTRIES  # In all the environments together.
_IN_STEPS = ("sum_se", "num_served", "action_mask", "invalid_action")


class Batch:
    """`num_envs` environments of one id, on `num_threads` threads (default: all cores).

    Each of `envs` can also be reset or stepped by itself, between the steps of the batch.
    """

    def __init__(
        self,
        env_id: str,
        num_envs: int,
        num_threads: int | None = None,
        max_episode_steps: int | None = None,
        **keywords: Any,
    ) -> None:
        checks.integer("num_envs", num_envs, 1, MAX_ENVS)
        if keywords.get("render_mode") == "human":
            raise ValueError("render_mode must be rgb_array or None in a vector environment")
        first = make_unwrapped(env_id, **keywords)
        if num_envs * (entries := first.settings.num_entries) > MAX_CHANNEL_ENTRIES:
            raise ValueError(
                f"num_envs x num_users x antennas must be at most {MAX_CHANNEL_ENTRIES:,}; with "
                f"all that it holds, each of these environments counts as {entries:,}"
            )
        first.settings.check_memory(num_envs)
        self.action_space, actions = first.action_space, first.action_kind
        self._by_priority, self._by_controls = actions != "admissions", actions == CONTROLS
        self._log_weights = np.empty((0, 0))  # For each environment, in the step under way.
        grams = num_envs * first.settings.num_subbands * first.num_users**2
        first.selects_from_gram &= first.traits.steps_in_batches and grams <= MAX_CHANNEL_ENTRIES
        self.envs = [first, *(first.sibling() for _ in range(num_envs - 1))]
        # One large block gets huge pages from Linux, and every step runs through it.
        size = memory_needed(first.num_users, first.settings.num_antennas)
        block = np.empty((num_envs, size), np.uint8)
        for env, memory in zip(self.envs, block, strict=True):
            env.slot_memory = memory
        self._infos: list[dict[str, Any]] = [{} for _ in self.envs]
        self._compiled = first.traits.steps_in_batches
        threads = available_cores() if num_threads is None else num_threads
        threads = min(checks.integer("num_threads", threads, 1, MAX_ENVS), num_envs)
        self._workers = WorkerThreads(threads - 1)
        self._lock = PicklableLock()
        self._limit = None  # As in `gym.make`, −1 is no limit too.
        if max_episode_steps not in (None, -1):
            self._limit = checks.integer("max_episode_steps", max_episode_steps, 1, 2**62)
        self._episodes, self._elapsed = np.zeros((2, num_envs), np.int64)
        self._shape = (first.num_users, len(first.feature_names))
        self._stepper: Stepper | None = None
        self._slot_stepper: Any = None  # The task's, if it has one.
        self._states: list[ResourceState | None] = [None] * num_envs  # Those that it steps,
        self._needs_python = [False] * num_envs  # and whether `finish_step` must follow.

    def reset(
        self,
        seeds: Sequence[int | None],
        options: Sequence[dict[str, Any] | None],
        chosen: Bools | None = None,
    ) -> Steps:
        """Start a new episode in the `chosen` environments, by default all."""
        with self._lock:
            self._finish_interrupted()
            started = {
                index: env.reset(seed=seeds[index], options=options[index])
                for index, env in enumerate(self.envs)
                if chosen is None or chosen[index]
            }
            self._register_new()
            steps = self._run(np.full(len(self.envs), IDLE, np.int64))
            for index, (observation, info) in started.items():
                self._copy_result(index, steps, observation, info)
            return steps

    def step(self, actions: ArrayLike, restart: Bools | None = None) -> Steps:
        """Step every environment, except that those marked in `restart` begin a new episode."""
        with self._lock:
            self._finish_interrupted()
            return self._step(actions, restart)

    def restart(self, index: int, steps: Steps) -> dict[str, Any]:
        """Begin a new episode in one environment, show it in `steps`, and return its info."""
        observation, info = self.envs[index].reset()
        self._copy_result(index, steps, observation, info)
        return info

    def reports(self) -> list[dict[str, Any]]:
        """Each environment's info, beyond what `Steps` holds."""
        return [env.report for env in self.envs] if self._compiled else self._infos

    def info(self, index: int, steps: Steps) -> dict[str, Any]:
        """The info of one environment's step, as that environment alone would give it."""
        return {
            "sum_se": steps.sum_se.item(index),
            "num_served": steps.num_served.item(index),
            "action_mask": steps.masks[index].copy(),
            "invalid_action": steps.invalid.item(index),
        } | (self.envs[index].report if self._compiled else self._infos[index])

    def masks(self) -> Bools:
        """(envs, K + 1) which actions are allowed."""
        masks = np.ones((len(self.envs), self._shape[0] + 1), bool)
        for row, env in zip(masks[:, :-1], self.envs, strict=True):
            row[:] = env.current_resource.state.candidates.allowed
        return masks

    def set_attr(self, index: int, name: str, value: Any) -> None:
        """Set an attribute of one environment, or a setting from its next episode on."""
        if not self.envs[index].set_wrapper_attr(name, value, force=False):
            advice = "is neither a setting nor an attribute, so the task does not read it"
            warnings.warn(f"{name} {advice}", stacklevel=3)
            setattr(self.envs[index], name, value)

    def close(self) -> None:
        """End the threads and close the environments."""
        self._workers.close()
        for env in self.envs:
            env.close()

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {
            "_stepper": None,
            "_slot_stepper": None,
            "_states": [None] * len(self.envs),
        }

    def _step(self, actions: ArrayLike, restart: Bools | None) -> Steps:
        commands = self._commands(actions)
        if restart is not None:
            commands[restart] = RESTART
        for index, env in enumerate(self.envs):
            if not env.is_running and commands[index] != RESTART:
                raise gym.error.ResetNeeded(f"The episode of environment {index} has ended")
        steps = self._play_slots(commands) if self._by_priority else None
        if steps is None:
            steps = self._step_resources(commands)
        if self._limit is not None:
            episodes = np.array([env.num_resets for env in self.envs])
            self._elapsed[episodes != self._episodes], self._episodes = 0, episodes
            self._elapsed += commands != RESTART
            cut = self._elapsed >= self._limit
            if (cut & ~(steps.terminated | steps.truncated)).any():
                self.envs[0].time_step_state.warn_of_time_limit()
            steps.truncated[cut] = True
        for index in (steps.terminated | steps.truncated).nonzero()[0].tolist():
            self.envs[index].is_running = False
        return steps

    def _play_slots(self, commands: Ints) -> Steps | None:
        """Play whole slots through the task's `slot_stepper`, or return None if that takes none."""
        if self.envs[0].slot_stepper is None:
            return None
        if self._slot_stepper is None:
            self._slot_stepper = self.envs[0].slot_stepper(self.envs, self._workers)
        steps, is_left = Steps.empty(len(self.envs), *self._shape), commands != RESTART
        try:
            if not self._slot_stepper.begin(is_left, self._log_weights, steps):
                return None
            for index in (~is_left).nonzero()[0].tolist():
                self.restart(index, steps)  # This needs Python, and overlaps the other threads.
        finally:
            self._slot_stepper.finish()
        for index, result in self._slot_stepper.results(steps):
            steps.put(index, result)
            is_left[index] = False
        for index in is_left.nonzero()[0].tolist():
            self._step_alone(index, commands[index], steps)
        return steps

    def _step_resources(self, commands: Ints) -> Steps:
        """Take a compiled step on each environment's resource, and add the task's part."""
        self._register_new()
        if not self._compiled or (self._by_priority and self._fill_in_python()):
            steps = self._run(np.where(commands < 0, commands, IDLE))
            for index in (commands >= 0).nonzero()[0].tolist():
                self._step_alone(index, commands[index], steps)
            return steps
        steps = self._run(commands)
        for index, command in enumerate(commands.tolist() if any(self._needs_python) else ()):
            if command >= 0 and self._needs_python[index]:
                closed, stalled = steps.terminated.item(index), steps.truncated.item(index)
                invalid, env = steps.invalid.item(index), self.envs[index]
                admitted = self._by_priority or (command < env.num_users and not invalid)
                shown = steps.observations[index], steps.masks[index]
                steps.put(index, env.finish_step(admitted, closed, stalled, invalid, *shown))
        return steps

    def _fill_in_python(self) -> bool:
        """Whether priorities fill several subbands, or channels that change with each admission."""
        return any(
            env.settings.num_subbands > 1 or env.current_resource.changes_after_a_step
            for env in self.envs
        )

    def _finish_interrupted(self) -> None:
        """Finish a pass that Ctrl-C cut short, before its actions can reach new episodes."""
        if self._stepper is not None and self._stepper.is_busy:
            self._stepper.finish()
        if self._slot_stepper is not None:
            self._slot_stepper.finish()

    def _register_new(self) -> None:
        """Give the stepper every resource that was opened since the last step."""
        for index, (env, entered) in enumerate(zip(self.envs, self._states, strict=True)):
            if env.current_resource.state is not entered:
                self._register(index)

    def _register(self, index: int) -> None:
        env = self.envs[index]
        if env.current_resource.state.columns.shape[::-1] != self._shape:
            raise ValueError("num_users and feature_names cannot change in a vector environment")
        if self._stepper is None:
            self._stepper = Stepper(env.current_resource.state, len(self.envs), self._workers)
        self._stepper.put(index, env.current_resource.state)
        self._states[index] = env.current_resource.state
        self._needs_python[index] = env.needs_python

    def _commands(self, actions: ArrayLike) -> Ints:
        """Each environment's checked action. After priorities that is stop."""
        count, stop = len(self.envs), self._shape[0]
        if self._by_priority:
            if self._by_controls:
                pairs = zip(self.envs, as_controls(actions, (count, stop, 3)), strict=True)
                actions = [env.take_controls(controls) for env, controls in pairs]
            self._log_weights = as_log_weights(actions, (count, stop))
            return np.full(count, stop, np.int64)
        given = np.asarray(actions)
        if given.shape != (count,) or given.dtype.kind not in "iu":
            raise ValueError(f"actions must be {count} whole numbers; got {actions!r}")
        commands = given.astype(np.int64)
        if commands.view(np.uint64).max() > stop:  # A negative action wraps to a large one.
            raise ValueError(f"actions must be from 0 to {stop} (stop); got {actions!r}")
        return commands

    def _step_alone(self, index: int, command: int, steps: Steps) -> None:
        action = Priorities(self._log_weights[index]) if self._by_priority else command
        observation, reward, terminated, truncated, info = self.envs[index].step(action)
        self._copy_result(index, steps, observation, info)
        steps.rewards[index], steps.invalid[index] = reward, info["invalid_action"]
        steps.terminated[index], steps.truncated[index] = terminated, truncated

    def _copy_result(
        self, index: int, steps: Steps, observation: Observation, info: dict[str, Any]
    ) -> None:
        """Copy into `steps` what one environment's own `reset` or `step` returned."""
        steps.observations[index], steps.masks[index] = observation, info["action_mask"]
        steps.sum_se[index], steps.num_served[index] = info["sum_se"], info["num_served"]
        if not self._compiled:
            self._infos[index] = {key: info[key] for key in info if key not in _IN_STEPS}

    def _run(self, commands: Ints) -> Steps:
        assert self._stepper is not None
        try:
            steps = self._stepper.begin(commands, self._log_weights)
            for index in (commands == RESTART).nonzero()[0].tolist():
                self.restart(index, steps)  # This needs Python, and overlaps the workers' steps.
        finally:
            self._stepper.finish()
        return steps
