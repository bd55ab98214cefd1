"""The compiled slot with equal power: with subbands, estimates, and Shannon's link or NR's."""

from typing import NamedTuple

import numpy as np

from ma_gym.common.arrays import Complexes, Floats, Ints, Mask, Observation
from ma_gym.compiled.jit import allocating_kernel, kernel, with_fixed_types, writable
from ma_gym.compiled.threads import fetch_and_add
from ma_gym.envs.parts.whole_slots import WholeSlots
from ma_gym.link.blocks import subbands_held
from ma_gym.link.rates import shannon
from ma_gym.selection.equal_power import fill_expected_sinr, fill_true_sinr, select
from ma_gym.selection.gram_table import DECLINED, new_workspace
from ma_gym.selection.planning import CAP, LEAK, SCALE, TRUST
from ma_gym.tasks.traffic.features import open_slot
from ma_gym.tasks.traffic.harq import close_slot as send_blocks
from ma_gym.tasks.traffic.queues import close_slot
from ma_gym.tasks.traffic.slots import TrafficSlots
from ma_gym.tasks.traffic.view import BACKOFFS, NEEDED, close_subband
from ma_gym.tasks.traffic.whole_slots.opening import Cell, cell_of, show_next_slot, weigh_users

_EXACT = np.empty((0, 0, 0), np.complex128)


class SlotState(NamedTuple):
    """All that the compiled slot reads and writes."""

    cell: Cell
    grams: Complexes  # (subbands, K, K) ĥ_jᴴ ĥ_k
    crosses: Complexes  # (subbands, K, K) h_jᴴ ĥ_k, or empty if the estimates are exact


@allocating_kernel
def _play(s: SlotState, log_weights: Floats, observation: Observation, mask: Mask) -> bool:
    """Return False, and change nothing, for a slot that needs the plain path."""
    cell, (subbands, count) = s.cell, s.cell.gains.shape
    if cell.queues.report[0]["slot"] + 1 >= cell.arrival_slots:
        return False  # It may be the episode's last slot, which must stay to be looked at.
    room, power, served = len(cell.empty.rates), cell.empty.factors.power, 0.0
    w, terms = new_workspace(count, room), np.empty((room, room), np.complex128)
    plan, weights = np.empty((4, count)), np.empty(count)
    sinr, expected = np.zeros((count, subbands)), np.zeros((count, subbands))
    for b in range(subbands):
        weigh_users(cell, b, log_weights, weights)
        _fill_plan(cell, b, plan)
        n = select(w, terms, s.grams[b], weights, plan, power)
        if n == DECLINED:
            open_slot(cell.queues, cell.harq, cell.shown)  # This undoes `close_subband`.
            return False
        fill_expected_sinr(w, n, plan, power, expected[:, b])
        if len(s.crosses):
            fill_true_sinr(w, n, terms, s.crosses[b], power, sinr[:, b])
        if b + 1 < subbands:
            close_subband(cell.shown, w.users[:n], expected)
        served += n
    _send(cell, sinr if len(s.crosses) else expected, expected, served / subbands)
    show_next_slot(cell, observation, mask)
    return True


@kernel
def _fill_plan(cell: Cell, subband: int, plan: Floats) -> None:
    """As `planning.plan_of` does."""
    empty, sizes, gap = cell.empty, cell.shown.sizes, cell.shown.link.gap
    leakage = empty.leakage / empty.factors.channels.shape[1]
    for k in range(plan.shape[1]):
        plan[TRUST, k], plan[LEAK, k] = empty.trust, leakage * cell.gains[subband, k]
        plan[SCALE, k], plan[CAP, k] = 1 / gap / sizes[BACKOFFS, k], sizes[NEEDED, k] / gap


@allocating_kernel
def _send(cell: Cell, sinr: Floats, expected: Floats, num_served: float) -> None:
    users, rates, n = np.empty(len(sinr), np.int64), np.zeros(len(sinr)), 0
    for k in range(len(sinr)):
        users[n] = k
        n += subbands_held(expected[k]) > 0
    if cell.shown.has_mcs:
        send_blocks(cell.queues, cell.harq, users[:n], sinr, expected, num_served)
        return
    for i in range(n):
        for value in sinr[users[i]]:
            rates[i] += shannon(value) / sinr.shape[1]
    close_slot(cell.queues, users[:n], rates, num_served)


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


_show_next_slot = with_fixed_types(show_next_slot)


class EqualPowerSlots(WholeSlots):
    """See `WholeSlots`."""

    play_one, play_many = staticmethod(with_fixed_types(_play)), staticmethod(_play_many)

    def __init__(self, slots: TrafficSlots, num_features: int, first_column: int) -> None:
        self._slots, self._columns = slots, (num_features, first_column)
        shape = slots.settings.drop_size, num_features
        super().__init__(self._new_state(), shape, slots.channels.is_static)
        self._fill_crosses()

    def move_on(self, observation: Observation, mask: Mask) -> None:
        if is_new := self._slots.move_channels():
            self.state = self._new_state()
            _show_next_slot(self.state.cell, observation, mask)
        if is_new or self._slots.channels.is_moving:
            self._fill_crosses()

    def _new_state(self) -> SlotState:
        cell, grams = cell_of(self._slots, *self._columns), writable(self._slots.grams)
        return SlotState(
            cell, grams, _EXACT if self._slots.channels.is_exact else np.empty_like(grams)
        )

    def _fill_crosses(self) -> None:
        """If they hold for one slot only, it is enough to have those of the users who wait."""
        channels, crosses = self._slots.channels, self.state.crosses
        if channels.is_exact:
            return
        if channels.is_moving or (self._slots.settings.sounding_period == 1 and not self.is_static):
            users = np.flatnonzero(self._slots.view.slots_left)
            products = channels.truth[:, users].conj() @ channels.known[:, users].mT
            crosses[:, users[:, None], users] = products
        else:
            np.matmul(channels.truth.conj(), channels.known.mT, out=crosses)
