"""The compiled slot under waterfilling, on Shannon's link and static, exact channels."""

from typing import NamedTuple

from ma_gym.common.arrays import Complexes, Floats, Ints, Mask, Observation
from ma_gym.compiled.jit import allocating_kernel, kernel, with_fixed_types
from ma_gym.compiled.threads import fetch_and_add
from ma_gym.envs.parts.whole_slots import WholeSlots
from ma_gym.link.rates import shannon
from ma_gym.selection.from_gram import select
from ma_gym.selection.gram_table import DECLINED, gram_matrices, new_workspace
from ma_gym.tasks.traffic.queues import close_slot
from ma_gym.tasks.traffic.slots import TrafficSlots
from ma_gym.tasks.traffic.view import BACKLOG, CAPS
from ma_gym.tasks.traffic.whole_slots.opening import Cell, cell_of, show_next_slot, weigh_users


class SlotState(NamedTuple):
    """All that the compiled slot reads and writes."""

    cell: Cell
    gram: Complexes  # (K, K)


@allocating_kernel
def _play(s: SlotState, log_weights: Floats, observation: Observation, mask: Mask) -> bool:
    """Return False, and change nothing, for a slot that needs the plain path."""
    cell, weights = s.cell, s.cell.empty.scratch[1]
    w = new_workspace(len(log_weights), len(cell.empty.rates))
    weigh_users(cell, 0, log_weights, weights)
    n = select(w, s.gram, weights, cell.shown.sizes[CAPS], cell.empty.factors.power)
    if n == DECLINED:
        return False
    rates, served = w.trial, 0.0
    for i in range(n):
        rates[i], served = shannon(w.powers[i] / w.inverse_gains[i]), served + (w.powers[i] > 0)
    if _may_end_episode(cell, w.users[:n], rates):  # Its last slot must stay, to be looked at.
        return False
    close_slot(cell.queues, w.users[:n], rates, served)
    show_next_slot(cell, observation, mask)
    return True


@kernel
def _may_end_episode(s: Cell, users: Ints, rates: Floats) -> bool:
    """Whether arrivals are over, and no frame is sure to be waiting after this slot."""
    q, now = s.queues, s.queues.report[0]["slot"] + 1
    if now < s.arrival_slots:
        return False
    for k in range(len(q.heads)):
        if q.heads[k] < q.tails[k] and q.due[q.tails[k] - 1] > now:
            left = s.shown.sizes[BACKLOG, k]
            for i in range(len(users)):
                left -= rates[i] * (1 + 1e-6) * (users[i] == k)
            if left > 0:
                return False
    return True


@with_fixed_types
@allocating_kernel
def _play_many(
    states: list[SlotState],
    log_weights: Floats,
    observations: Observation,
    masks: Mask,
    played: Ints,
    counters: Ints,
) -> None:
    while True:
        i = fetch_and_add(counters[:1], 1)
        if i >= len(played):
            return
        if played[i]:
            played[i] = _play(states[i], log_weights[i], observations[i], masks[i])
        fetch_and_add(counters[1:], 1)


class WaterfillingSlots(WholeSlots):
    """See `WholeSlots`."""

    play_one, play_many = staticmethod(with_fixed_types(_play)), staticmethod(_play_many)

    def __init__(self, slots: TrafficSlots, num_features: int, first_column: int) -> None:
        cell, gram = (
            cell_of(slots, num_features, first_column),
            gram_matrices(slots.drops[0].channels[None])[0],
        )
        super().__init__(SlotState(cell, gram), (len(gram), num_features))
