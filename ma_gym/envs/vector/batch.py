"""Many environments stepped in one compiled call: the core of both vector environments."""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from numba.typed import List
from numpy.typing import ArrayLike

from ma_gym.common import checks
from ma_gym.common.arrays import Bools, Floats, Ints, Mask, Observation
from ma_gym.compiled.jit import allocating_kernel, with_fixed_types
from ma_gym.compiled.threads import Helpers, available_cores, fetch_and_add
from ma_gym.envs.actions import action_space
from ma_gym.envs.slot import CLOSED, INVALID, OUT_OF_STEPS, Slot, fill, show, step
from ma_gym.envs.task import make_unwrapped
from ma_gym.precoding.priority import as_log_weights

MAX_ENVS = 4096
MAX_CHANNEL_ENTRIES = 4 * checks.MAX_CHANNEL_ENTRIES  # In all the environments together.
_IDLE, _RESTART = -1, -2  # In place of an action.
_IN_STEPS = ("sum_se", "num_served", "action_mask", "invalid_action")


class Steps(NamedTuple):
    """What each environment's step gave. The arrays are new at every step."""

    observations: Observation  # (envs, K, features)
    masks: Mask  # (envs, K + 1)
    rewards: Floats
    sum_se: Floats
    num_served: Ints
    outcomes: Ints  # The bits of `ma_gym.envs.slot`.


class Batch:
    """`num_envs` environments of one id, on `num_threads` threads (default: all cores)."""

    def __init__(
        self,
        env_id: str,
        num_envs: int,
        num_threads: int | None = None,
        actions: str = "admissions",
        **keywords: Any,
    ) -> None:
        checks.integer("num_envs", num_envs, 1, MAX_ENVS)
        if keywords.get("render_mode") == "human":
            raise ValueError("render_mode must be rgb_array or None in a vector environment")
        first = make_unwrapped(env_id, **keywords)
        if num_envs * first.num_entries > MAX_CHANNEL_ENTRIES:
            raise ValueError(
                f"num_envs x num_users x antennas must be at most {MAX_CHANNEL_ENTRIES:,}; with "
                f"all that it holds, each of these environments counts as {first.num_entries:,}"
            )
        self.action_space = action_space(first, actions)
        self._by_priority = actions == "priorities"
        self._log_weights = np.empty((0, 0))  # For each environment, in the step under way.
        self.envs = [first, *(first.sibling() for _ in range(num_envs - 1))]
        self._infos: list[dict[str, Any]] = [{} for _ in self.envs]
        self._compiled = not first.overrides("step", "reset")
        threads = available_cores() if num_threads is None else num_threads
        threads = min(checks.integer("num_threads", threads, 1, MAX_ENVS), num_envs)
        self._helpers = Helpers(threads - 1)
        self._backwards = False

    def reset(
        self,
        seeds: Sequence[int | None],
        options: Sequence[dict[str, Any] | None],
        chosen: Bools | None = None,
    ) -> Steps:
        """Start a new episode in the `chosen` environments, by default all."""
        self.__dict__.pop("_slots", None)
        started = {
            index: env.reset(seed=seeds[index], options=options[index])
            for index, env in enumerate(self.envs)
            if chosen is None or chosen[index]
        }
        steps = self._run(np.full(len(self.envs), _IDLE, np.int64))
        for index, (observation, info) in started.items():
            self._enter(index, steps, observation, info)
        return steps

    def step(self, actions: ArrayLike, restart: Bools | None = None) -> Steps:
        """Step every environment, except that those marked in `restart` begin a new episode."""
        orders = self._orders(actions)
        if restart is not None:
            orders[restart] = _RESTART
        if not self._compiled:
            return self._step_one_by_one(orders)
        steps = self._run(orders)
        if not self.envs[0].is_plain:
            self._settle(orders, steps)
        return steps

    def restart(self, index: int, steps: Steps) -> dict[str, Any]:
        """Begin a new episode in one environment, show it in `steps`, and return its info."""
        observation, info = self.envs[index].reset()
        self._enter(index, steps, observation, info)
        return info

    def reports(self) -> list[dict[str, Any]]:
        """Each environment's info, beyond what `Steps` holds."""
        return [env.report for env in self.envs] if self._compiled else self._infos

    def close(self) -> None:
        """End the threads and close the environments."""
        self._helpers.close()
        for env in self.envs:
            env.close()

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in self.__dict__.items() if name != "_slots"}

    @cached_property
    def _slots(self) -> Any:
        """The environments' slots, in a list that kernels can read."""
        slots = _repeat(self.envs[0].slot, len(self.envs))
        for index, env in enumerate(self.envs):
            _replace(slots, index, env.slot)
        return slots

    def _orders(self, actions: ArrayLike) -> Ints:
        """Each environment's checked action. After priorities that is stop."""
        count, stop = len(self.envs), self.envs[0].num_users
        if self._by_priority:
            self._log_weights = as_log_weights(actions, (count, stop))
            return np.full(count, stop, np.int64)
        given = np.asarray(actions)
        if given.shape != (count,) or given.dtype.kind not in "iu":
            raise ValueError(f"actions must be {count} whole numbers; got {actions!r}")
        orders = given.astype(np.int64)
        if orders.view(np.uint64).max() > stop:  # A negative action wraps to a large one.
            raise ValueError(f"actions must be from 0 to {stop} (stop); got {actions!r}")
        return orders

    def _settle(self, orders: Ints, steps: Steps) -> None:
        """Add the task's part to each step. `CLOSED` then means "terminated"."""
        for index, (order, outcome) in enumerate(
            zip(orders.tolist(), steps.outcomes.tolist(), strict=True)
        ):
            if order >= 0:
                env, shown = self.envs[index], (steps.observations[index], steps.masks[index])
                admitting = self._by_priority or order < env.num_users
                steps.rewards[index], terminated = env.settle(admitting, outcome, *shown)
                if outcome & CLOSED and not terminated:
                    steps.outcomes[index] &= ~CLOSED
                    _replace(self._slots, index, env.slot)

    def _step_one_by_one(self, orders: Ints) -> Steps:
        """For a task with its own `step` or `reset`, which the compiled call would pass over."""
        steps = self._run(np.where(orders < 0, orders, _IDLE))
        for index in (orders >= 0).nonzero()[0].tolist():
            if self._by_priority:
                self.envs[index].fill_slot(self._log_weights[index])
            observation, reward, terminated, truncated, info = self.envs[index].step(orders[index])
            self._enter(index, steps, observation, info)
            steps.rewards[index], invalid = reward, info["invalid_action"]
            steps.sum_se[index], steps.num_served[index] = info["sum_se"], info["num_served"]
            steps.outcomes[index] = (
                CLOSED * terminated | OUT_OF_STEPS * truncated | INVALID * invalid
            )
        return steps

    def _enter(
        self, index: int, steps: Steps, observation: Observation, info: dict[str, Any]
    ) -> None:
        """Take in what one environment's own `reset` or `step` returned."""
        steps.observations[index], steps.masks[index] = observation, info["action_mask"]
        _replace(self._slots, index, self.envs[index].slot)
        if not self._compiled:
            self._infos[index] = {key: info[key] for key in info if key not in _IN_STEPS}

    def _run(self, orders: Ints) -> Steps:
        count, env, slots = len(self.envs), self.envs[0], self._slots
        steps = Steps(
            np.empty((count, env.num_users, len(env.feature_names)), np.float32),
            np.empty((count, env.num_users + 1), np.int8),
            rewards=np.zeros(count),
            sum_se=np.zeros(count),
            num_served=np.zeros(count, np.int64),
            outcomes=np.zeros(count, np.int64),
        )
        # Each pass starts with the environments that the last one left in the cache.
        self._backwards = not self._backwards
        counters = np.zeros((2, 1), np.int64)
        work = partial(
            _step_all, slots, orders, self._log_weights, self._backwards, counters, steps
        )
        try:
            # The helpers wait for one count more, added once this thread has the GIL back.
            # Were they to take it first, this thread would sleep, and be slow to wake.
            self._helpers.invite(partial(work, count + 1))
            for index in (orders == _RESTART).nonzero()[0].tolist():
                self.restart(index, steps)  # This needs Python, and overlaps the helpers' steps.
        finally:
            try:
                work(count)
            finally:
                counters[1, 0] = count + 1
        return steps


@with_fixed_types
@allocating_kernel
def _step_all(
    slots: list[Slot],
    orders: Ints,
    log_weights: Floats,
    backwards: bool,
    counters: Ints,
    steps: Steps,
    until: int,
) -> None:
    """Step environments until none is left. Then wait for `until` to have been finished."""
    count, taken, finished = len(orders), counters[0], counters[1]
    for _ in range(count):
        ticket = fetch_and_add(taken, 1)
        if ticket >= count:
            break
        i = count - 1 - ticket if backwards else ticket
        if orders[i] == _IDLE:
            show(slots[i], steps.observations[i], steps.masks[i])
        elif orders[i] != _RESTART:
            if len(log_weights):
                fill(slots[i], log_weights[i])
            result = step(slots[i], orders[i], steps.observations[i], steps.masks[i])
            steps.rewards[i], steps.sum_se[i], steps.num_served[i], steps.outcomes[i] = result
        fetch_and_add(finished, 1)
    while fetch_and_add(finished, 0) < until:
        pass  # About one step long, which is shorter than sleeping and waking.


# The list is built by kernels of our own because numba does not cache its methods.


@allocating_kernel
def _repeat(slot: Slot, count: int) -> list[Slot]:
    slots = List()
    for _ in range(count):
        slots.append(slot)
    return slots


@with_fixed_types
@allocating_kernel
def _replace(slots: list[Slot], index: int, slot: Slot) -> None:
    slots[index] = slot
