"""The compiled pass over many slots, which threads share."""

from typing import NamedTuple

from numba.typed import List

from ma_gym.common.arrays import Floats, Ints, Mask, Observation
from ma_gym.compiled.jit import allocating_kernel, with_fixed_types
from ma_gym.compiled.threads import fetch_and_add
from ma_gym.envs.slot import Slot, fill, show, step

IDLE, RESTART = -1, -2  # In place of an action.


class Steps(NamedTuple):
    """What each environment's step gave. The arrays are new at every step."""

    observations: Observation  # (envs, K, features)
    masks: Mask  # (envs, K + 1)
    rewards: Floats
    sum_se: Floats
    num_served: Ints
    outcomes: Ints  # The bits of `ma_gym.envs.slot`.


@with_fixed_types
@allocating_kernel
def step_all(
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
        if orders[i] == IDLE:
            show(slots[i], steps.observations[i], steps.masks[i])
        elif orders[i] != RESTART:
            if len(log_weights):
                fill(slots[i], log_weights[i])
            result = step(slots[i], orders[i], steps.observations[i], steps.masks[i])
            steps.rewards[i], steps.sum_se[i], steps.num_served[i], steps.outcomes[i] = result
        fetch_and_add(finished, 1)
    while fetch_and_add(finished, 0) < until:
        pass  # About one step long, which is shorter than sleeping and waking.


# The list is built by kernels of our own because numba does not cache its methods.


@allocating_kernel
def repeated(slot: Slot, count: int) -> list[Slot]:
    """A list that kernels can read."""
    slots = List()
    for _ in range(count):
        slots.append(slot)
    return slots


@with_fixed_types
@allocating_kernel
def put(slots: list[Slot], index: int, slot: Slot) -> None:
    """Replace one entry of such a list."""
    slots[index] = slot
