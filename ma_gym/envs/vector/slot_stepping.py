"""A pass that plays a whole slot in each environment, through the task's compiled slot."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ma_gym.common.arrays import Floats, Ints
from ma_gym.compiled.jit import kernel, with_fixed_types
from ma_gym.compiled.threads import WorkerThreads, fetch_and_add, yield_core
from ma_gym.envs.vector.stepping import Steps, put, repeated


class SlotStepper:
    """Makes passes over `count` environments with `TimeSteps.step_many`. `first` is any state."""

    def __init__(
        self, step_many: Callable[..., None], first: Any, count: int, workers: WorkerThreads
    ) -> None:
        self._workers, self._play, self._put = workers, step_many, with_fixed_types(put)
        self._entered, self._states = [first] * count, repeated(first, count)
        self._job: Callable[[], None] | None = None
        self._counters, self._is_compiled = np.zeros(2, np.int64), False

    def begin(self, states: Sequence[Any], log_weights: Floats, steps: Steps) -> Ints:
        """Start a slot in each environment whose state is not None. Return which of them close.

        That (envs,) array of 0 and 1, and the observations and masks, are whole after `finish`.
        """
        for index, state in enumerate(states):
            if state is not None and state is not self._entered[index]:
                self._put(self._states, index, state)
                self._entered[index] = state
        played = np.array([state is not None for state in states], np.int64)
        self._counters = np.zeros(2, np.int64)  # New ones, so that a late thread finds no work.
        arrays = log_weights, steps.observations, steps.masks, played, self._counters
        self._job = partial(self._play, self._states, *arrays)
        if self._is_compiled:  # A process that ends while another thread compiles would crash.
            self._workers.submit(self._job)
        return played

    def finish(self) -> None:
        """Play the slots that no thread has begun, and wait for the others."""
        if self._job is not None:
            self._job()
            _wait(self._counters[1:], len(self._entered))
            self._job, self._is_compiled = None, True


@kernel
def _wait(counter: Ints, target: int) -> None:
    while fetch_and_add(counter, 0) < target:
        yield_core()
