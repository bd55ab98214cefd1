"""The compiled pass that steps many environments, which threads share."""

from functools import partial
from typing import NamedTuple, TypeVar

import numpy as np
from numba.typed import List

from ma_gym.common.arrays import Bools, Floats, Ints, Mask, Observation
from ma_gym.compiled.jit import allocating_kernel, with_fixed_types
from ma_gym.compiled.threads import WorkerThreads, fetch_and_add, reset_counter, yield_core
from ma_gym.envs.observation import show
from ma_gym.envs.step_kernel import ResourceState, StepResult, fill, step

IDLE, RESTART = -1, -2  # In place of an action.
# How often an idle worker polls for work before it sleeps: for a millisecond or two. Waking it can
# take as long as half a pass.
_IDLE_POLLS = 3000

Item = TypeVar("Item")


class Steps(NamedTuple):
    """The observation, mask and `StepResult` of each environment. The arrays are new every step."""

    observations: Observation  # (envs, K, features)
    masks: Mask  # (envs, K + 1)
    rewards: Floats  # (envs,) from here on
    terminated: Bools
    truncated: Bools
    invalid: Bools
    sum_se: Floats
    num_served: Ints

    @classmethod
    def empty(cls, count: int, users: int, features: int) -> "Steps":
        """For `count` environments."""
        return cls(
            np.empty((count, users, features), np.float32),
            np.empty((count, users + 1), np.int8),
            rewards=np.zeros(count),
            terminated=np.zeros(count, bool),
            truncated=np.zeros(count, bool),
            invalid=np.zeros(count, bool),
            sum_se=np.zeros(count),
            num_served=np.zeros(count, np.int64),
        )

    def put(self, i: int, result: StepResult) -> None:
        """Set the result of environment `i`."""
        self.rewards[i], self.terminated[i], self.truncated[i], self.invalid[i] = result[:4]
        self.sum_se[i], self.num_served[i] = result.sum_se, result.num_served


class Pass(NamedTuple):
    """One step of every environment."""

    commands: Ints
    log_weights: Floats  # (envs, K) the priorities, or empty
    backwards: bool
    steps: Steps


class Stepper:
    """Steps `count` resources at a time, with other threads. At first all are `state`."""

    def __init__(self, state: ResourceState, count: int, workers: WorkerThreads) -> None:
        self._workers, self._backwards = workers, False
        self._shape = (count, *state.columns.shape[::-1])
        taken, self._finished = np.full((2, 1), count, np.int64)  # As at the end of a pass.
        nothing = self._new_pass(np.full(count, IDLE, np.int64), np.empty((0, 0)))
        self._states = repeated(state, count)
        self._shared = (self._states, repeated(nothing, 1), taken, self._finished)
        self.finish()  # Compile here: a process that ends while a worker compiles would crash.

    @property
    def is_busy(self) -> bool:
        """Whether a pass is under way. Another must not begin until it is finished."""
        return bool(self._finished[0] < self._shape[0])

    def put(self, index: int, state: ResourceState) -> None:
        """Replace one state. During a pass, its command must be `RESTART`."""
        _put(self._states, index, state)

    def begin(self, commands: Ints, log_weights: Floats) -> Steps:
        """Start the worker threads on a pass. The result is whole only after `finish`."""
        self._backwards = not self._backwards  # Start with those that are still in the cache.
        work = self._new_pass(commands, log_weights)
        _post(*self._shared[1:], work)
        self._workers.submit(partial(_work, *self._shared, _IDLE_POLLS))
        return work.steps

    def finish(self) -> None:
        """Take the steps that nobody has begun, and wait for the others."""
        _work(*self._shared, 0)

    def _new_pass(self, commands: Ints, log_weights: Floats) -> Pass:
        return Pass(commands, log_weights, self._backwards, Steps.empty(*self._shape))


@with_fixed_types
@allocating_kernel
def _post(posted: list[Pass], taken: Ints, finished: Ints, work: Pass) -> None:
    posted[0] = work
    reset_counter(finished)
    reset_counter(taken)


@with_fixed_types
@allocating_kernel
def _work(
    states: list[ResourceState], posted: list[Pass], taken: Ints, finished: Ints, idle_polls: int
) -> None:
    """Take steps until the pass is finished, and `idle_polls` polls have found no new one."""
    idle = 0
    while idle < idle_polls or fetch_and_add(finished, 0) < len(states):
        ticket = fetch_and_add(taken, 1)
        if ticket >= len(states):
            idle += 1
            yield_core()
            continue
        commands, log_weights, backwards, steps = posted[0]  # It stays until this step is finished.
        i, idle = len(states) - 1 - ticket if backwards else ticket, 0
        if commands[i] == IDLE:
            state = states[i]
            show(state.columns, state.candidates.allowed, steps.observations[i], steps.masks[i])
        elif commands[i] != RESTART:
            if len(log_weights):
                fill(states[i], log_weights[i])
            result = step(states[i], commands[i], steps.observations[i], steps.masks[i])
            steps.rewards[i], steps.terminated[i], steps.truncated[i] = result[:3]
            steps.invalid[i], steps.sum_se[i], steps.num_served[i] = result[3:]
        fetch_and_add(finished, 1)


# Lists are built by kernels of our own because numba does not cache their methods.


@allocating_kernel
def repeated(item: Item, count: int) -> list[Item]:
    """A list for kernels, of `count` times `item`."""
    items = List()
    for _ in range(count):
        items.append(item)
    return items


@allocating_kernel
def put(items: list[Item], index: int, item: Item) -> None:
    """Replace one item of a list from `repeated`."""
    items[index] = item


_put = with_fixed_types(put)
