"""A fast path for the traffic task on priorities: one compiled call plays a whole slot.

It fills the slot, sends, opens the next slot and writes its observation. It serves static, exact
channels under zero-forcing and Shannon's link. The queues are those of the plain path.
"""

from typing import Any, NamedTuple, Self

from ma_gym.common.arrays import Complexes, Floats, Ints, Mask, Observation
from ma_gym.common.local_code import is_ours
from ma_gym.compiled.jit import allocating_kernel, kernel, with_fixed_types
from ma_gym.compiled.threads import fetch_and_add
from ma_gym.envs.observation import fill_columns
from ma_gym.envs.parts.resource import Resource
from ma_gym.envs.parts.whole_slots import WholeSlots
from ma_gym.envs.step_kernel import ResourceState, show
from ma_gym.link.rates import SHANNON, shannon
from ma_gym.precoding.drop import MIN_GAIN
from ma_gym.selection.from_gram import DECLINED, Workspace, gram_matrix, new_workspace, select
from ma_gym.selection.priority import set_weights
from ma_gym.tasks.traffic.features import BACKLOG, CAPS, QueueView, open_slot
from ma_gym.tasks.traffic.queues import QueueState, close_slot
from ma_gym.tasks.traffic.slots import TrafficSlots, minus_missed_frames


class SlotState(NamedTuple):
    """All that the compiled slot reads and writes."""

    queues: QueueState
    shown: QueueView
    gram: Complexes  # (K, K)
    gains: Floats  # (K,) ‖h_k‖²
    empty: ResourceState  # Nobody is ever admitted to it. It gives each slot's first observation.
    arrival_slots: int


@kernel
def _play(
    s: SlotState, w: Workspace, log_weights: Floats, observation: Observation, mask: Mask
) -> bool:
    """Return False, and change nothing, for a slot that needs the plain path."""
    f, c, scratch = s.empty.factors, s.empty.candidates, s.empty.scratch
    _mask_idle_users(s)
    set_weights(f, log_weights, scratch)
    for k in range(len(log_weights)):
        scratch[0, k] *= c.allowed[k]
    n = select(w, s.gram, scratch[0], s.shown.sizes[CAPS], f.power)
    if n == DECLINED:
        return False
    rates, served = w.trial, 0
    for i in range(n):
        rates[i], served = shannon(w.powers[i] / w.inverse_gains[i]), served + (w.powers[i] > 0)
    if _may_end_episode(s, w.users[:n], rates):  # Its last slot must stay there to be looked at.
        return False
    close_slot(s.queues, w.users[:n], rates, served)
    open_slot(s.queues, s.shown)
    _mask_idle_users(s)
    fill_columns(f, c, scratch, s.empty.columns)
    first = len(s.empty.columns) - len(s.shown.features)
    for row in range(len(s.shown.features)):
        for k in range(len(log_weights)):
            s.empty.columns[first + row, k] = s.shown.features[row, k]
    show(s.empty, observation, mask)
    return True


@kernel
def _mask_idle_users(s: SlotState) -> None:
    f, c = s.empty.factors, s.empty.candidates
    for k in range(len(s.gains)):
        f.gains[k] = c.residuals[k] = s.gains[k] * (s.shown.sizes[CAPS, k] > 0)
        c.allowed[k] = f.gains[k] >= MIN_GAIN


@kernel
def _may_end_episode(s: SlotState, users: Ints, rates: Floats) -> bool:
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
def _play_one(s: SlotState, log_weights: Floats, observation: Observation, mask: Mask) -> bool:
    w = new_workspace(len(s.gains), len(s.empty.rates))
    return _play(s, w, log_weights, observation, mask)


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
            s = states[i]
            w = new_workspace(len(s.gains), len(s.empty.rates))
            played[i] = _play(s, w, log_weights[i], observations[i], masks[i])
        fetch_and_add(counters[1:], 1)


class WholeTrafficSlots(WholeSlots):
    """See `WholeSlots`."""

    play_one, play_many = staticmethod(_play_one), staticmethod(_play_many)

    @classmethod
    def of(cls, env: Any) -> Self | None:
        slots, names = env.time_step_state, TrafficSlots.features
        is_unchanged = is_ours(type(slots)) and env.parts.reward is minus_missed_frames
        if not is_unchanged or env.feature_names[-len(names) :] != names:
            return None
        drop = slots.present().drop
        is_exact = slots.channels.is_static and slots.channels.scene.given_estimates is None
        if not is_exact or (drop.precoder, drop.link) != ("zf", SHANNON):
            return None
        empty, gram = Resource(drop, None, len(env.feature_names)).state, gram_matrix(drop.channels)
        ends = slots.settings.arrival_slots
        state = SlotState(slots.queues, slots.view, gram, drop.gains, empty, ends)
        return cls(state, empty.columns.shape[::-1])
