"""The time steps of the traffic task. They keep the state that `one_slot.play_slot` works on."""

import warnings
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ma_gym.common.arrays import Complexes, Floats, Ints, Mask, Observation
from ma_gym.compiled.jit import with_fixed_types, writable
from ma_gym.envs.parts.allocation import SUBBAND_FEATURES, Allocation
from ma_gym.envs.parts.channel_process import ChannelProcess
from ma_gym.envs.parts.resource import Resource
from ma_gym.envs.parts.reward import declares
from ma_gym.envs.parts.scene import Scene
from ma_gym.envs.parts.time_steps import SlotInput, TimeSteps
from ma_gym.link.rates import LINKS, NR, SHANNON
from ma_gym.link.tdd import downlink_slots, resending_slot
from ma_gym.precoding.drop import Drop
from ma_gym.precoding.own_stages import EQUAL, ZF
from ma_gym.selection.gram_table import gram_matrices, mean_correlations, new_workspace
from ma_gym.tasks.traffic import harq, queues, stepping
from ma_gym.tasks.traffic.features import (
    FEEDBACK_FEATURES,
    TDD_FEATURES,
    TRAFFIC_FEATURES,
    open_slot,
)
from ma_gym.tasks.traffic.frames.arrivals import draw_arrivals
from ma_gym.tasks.traffic.frames.future import with_future
from ma_gym.tasks.traffic.one_slot import (
    NO_GRAMS,
    NO_PRIORITIES,
    NO_WORKSPACE,
    Grams,
    Slot,
    play_slot,
)
from ma_gym.tasks.traffic.outcome import empty_outcome, record
from ma_gym.tasks.traffic.settings import TrafficSettings
from ma_gym.tasks.traffic.view import apply_controls, empty_view, queues_of

_play_slot, _open_slot = with_fixed_types(play_slot), with_fixed_types(open_slot)
_step, _observe = with_fixed_types(stepping.step), with_fixed_types(stepping.observe)
_record, _update_report = with_fixed_types(record), with_fixed_types(queues.update_report)
_downlink_slots, _resending_slot = (
    with_fixed_types(downlink_slots),
    with_fixed_types(resending_slot),
)
_apply_controls = with_fixed_types(apply_controls)

_NEVER = 2**62  # A slot that no episode reaches.


class TrafficSlots(TimeSteps):
    """Slots until the arrivals have ended and all queues are empty.

    Attributes:
        preset: The id whose defaults these are. Its drops carry it.
        queues, harq: The frames, and the blocks that await feedback.
        outcome: What the present slot has decided so far.
        channels: Their lifetime.
        drops: The latest estimate, for each subband.
        slot: All that `play_slot` needs while that estimate holds, but for the Gram matrices.
    """

    features = TRAFFIC_FEATURES
    many_slots = takes_subbands = has_compiled_slot = True
    step_many = staticmethod(stepping.step_many)
    preset: ClassVar[str] = "ModularMIMOSchedTraffic-v0"

    settings: TrafficSettings
    slot: Slot
    _allocation: Allocation | None = None

    @classmethod
    def optional_features(cls, settings: Any) -> tuple[str, ...]:
        by_subband = (*SUBBAND_FEATURES, "planned") if settings.num_subbands > 1 else ()
        return (
            FEEDBACK_FEATURES * settings.shows_feedback
            + TDD_FEATURES * settings.has_tdd
            + by_subband
        )

    @classmethod
    def check_controls(cls, settings: Any) -> None:
        if settings.link != NR or not settings.shares_equally:
            raise ValueError(
                'actions="controls" needs link="nr" and power_allocation="equal"; got '
                f'{settings.link} and {settings.power_allocation}. Use actions="priorities".'
            )

    def start(self, scene: Scene, rng: np.random.Generator) -> SlotInput:
        assert isinstance(scene.settings, TrafficSettings)
        self.settings = settings = scene.settings
        self._arrivals = draw_arrivals(settings, rng)
        self.queues = queues.empty_queues(self._arrivals.frames(settings), settings)
        stride_m = settings.speed_m_per_s * settings.slot_s
        self.channels = ChannelProcess(scene, stride_m, rng, settings.sounding_period)
        self.harq = harq.empty_harq(self.queues, settings, rng)
        self.outcome = empty_outcome(settings.drop_size, settings.num_subbands)
        self._shows_feedback = settings.shows_feedback
        self._has_allocation = settings.link == NR or settings.num_subbands > 1
        self._take_estimate()
        if (self.drops[0].link == NR) != (settings.link == NR):
            raise ValueError("With queues, the nr link must be the setting, and not the drop's own")
        self.queues.waiting[:] = self.drops[0].waiting
        _update_report(self.queues)
        return self.present()

    def redraw_future(self, rng: np.random.Generator) -> None:
        self._arrivals = self._arrivals.redrawn(self.settings, self.count("slot"), rng)
        new = queues.empty_queues(self._arrivals.frames(self.settings), self.settings)
        self.queues, self.harq = with_future(self.queues, self.harq, new, rng)
        self.slot = self.slot._replace(queues=self.queues, harq=self.harq)
        vars(self).pop("compiled", None)
        self.channels.redraw_future(rng)

    def take_controls(self, controls: Floats) -> Floats:
        self.check_controls(self.settings)
        _apply_controls(self.slot.queue_view, controls, log_weights := np.empty(len(controls)))
        return log_weights

    # A subband that a `Resource` has served.

    def advance(self, closed: Resource) -> SlotInput | None:
        # Without an allocation the expected SINRs, which take time, only say who has power.
        is_plain = not self._has_allocation and closed.sinr.all()
        expected = closed.sinr if is_plain else closed.expected_sinr
        _record(self.outcome, closed.zf.users, closed.sinr, expected, closed.rates)
        if _play_slot(self.slot, NO_PRIORITIES, NO_WORKSPACE, True) and not self.move_on():
            return None
        return self.present()

    # Subbands that the kernel serves itself.

    @cached_property
    def compiled(self) -> stepping.ObservedSlot | None:
        if self._grams is None or self.columns is None:
            return None
        drop, error = self.drops[0], self.drops[0].error_model
        empty = Resource(self._drop_of(0), None, self.columns.total).state
        grams = Grams(
            known=self._grams,
            cross=NO_GRAMS.cross if self.channels.is_exact else np.empty_like(self._grams),
            gains=np.array([each.gains for each in self.drops]),
            trust=error.trust,
            leakage=error.leakage / drop.num_antennas,
            power=drop.power,
            is_equal=drop.power_allocation == EQUAL,
        )
        self._fill_cross(grams.cross)
        slot = self.slot._replace(grams=grams)
        workspace = new_workspace(drop.num_users, len(empty.rates))
        return stepping.ObservedSlot(slot, empty, self.columns.own, workspace)

    def fill(self, log_weights: Floats) -> bool:
        assert self.compiled is not None
        return _play_slot(self.compiled.slot, log_weights, self.compiled.workspace, False)

    def is_filled_as(self, resource: Resource | None) -> bool:
        subband, is_served, _ = self.outcome.progress.item()
        if not is_served:
            return False
        return resource is None or resource.size == self.outcome.counts.item(subband)

    def close(self, observation: Observation, mask: Mask) -> None:
        assert self.compiled is not None
        _step(self.compiled, NO_PRIORITIES, NO_WORKSPACE, observation, mask)

    # After either.

    def move_on(self, *shown: Any) -> bool:
        is_last, allocation = self.outcome.progress.item()[2], self._allocation
        if allocation is not None:  # Whoever has looked at it gets the whole slot.
            self._write(allocation, len(self.drops), is_sent=True)
        if is_last:
            return False
        self._allocation = None
        if not self.channels.is_static:
            slot = self.count("slot")
            for _ in range(slot - self.slot.queue_view.estimated_at - self.channels.age):
                self.channels.advance()
            if slot >= self.slot.next_estimate:
                self._take_estimate()
                if shown and self.compiled is not None:
                    _observe(self.compiled, *shown)
            elif self.channels.is_moving and (compiled := vars(self).get("compiled")):
                self._fill_cross(compiled.slot.grams.cross)
        return True

    def present(self) -> SlotInput:
        subband, is_served, _ = self.outcome.progress.item()
        view = self.slot.queue_view
        shown = view.features.copy()
        if subband and self.allocation:  # On the first subband these three columns are 0.
            shown[-3:-1] = self.allocation.features()
            shown[-1] = (1 - view.share_left) * (view.queues.slots_left > 0)
        admitted = self._users_on(subband) if is_served else None
        truth = self.channels.true_channels(subband)
        return SlotInput(self._drop_of(subband), truth, shown, admitted)

    def last_subband(self, opening: Drop) -> SlotInput:
        drop = self.drops[-1].replace(queues=opening.queues)
        return SlotInput(drop, self.channels.true_channels(-1), None, self._users_on(-1))

    @property
    def allocation(self) -> Allocation | None:  # type: ignore[override]
        if not self._has_allocation:
            return None
        if self._allocation is None:
            self._allocation = Allocation(self.settings.drop_size, len(self.drops))
        subband, is_served, is_last = self.outcome.progress.item()
        self._write(self._allocation, subband + is_served, is_sent=bool(is_last))
        self._allocation.subband = subband
        return self._allocation

    def forfeit(self) -> None:
        if self.harq.feedback_slots:
            harq.take_all_feedback(self.queues, self.harq)
        queues.discard_all(self.queues)

    def report(self) -> dict[str, Any]:
        # A strict zip would take half as long again, at every slot.
        entries = dict(zip(queues.REPORT_NAMES, self.queues.report.item()))  # noqa: B905
        if self._shows_feedback:
            entries.update(zip(harq.REPORT_NAMES, self.harq.report.item()))  # noqa: B905
        return entries

    def end(self) -> None:
        harq.warn_if_off_target(self.harq)

    def count(self, name: str) -> int:
        """One entry of `report`."""
        return self.queues.report[name].item()

    def warn_of_time_limit(self) -> None:
        warnings.warn(
            "max_episode_steps has cut an episode short. Its measures leave out the frames still "
            'waiting, which info["frames_waiting"] counts, and all later ones, so they flatter the '
            "policy. For shorter episodes that settle every frame, set num_slots instead.",
            stacklevel=1,
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "compiled"}

    def _take_estimate(self) -> None:
        """Make a `slot` for the latest estimate, and open it."""
        settings, channels = self.settings, self.channels
        self.drops, grams = channels.drops(), gram_matrices(writable(channels.known))
        self._grams = grams if self.columns is not None and self._suits_grams() else None
        vars(self).pop("compiled", None)
        correlations = mean_correlations(grams)
        if len(self.drops) == 1:
            self.drops[0].correlations = correlations
        margin_db = settings.margin_db
        if margin_db is None:  # Without a margin, a queue would empty only if the errors helped.
            margin_db = (
                0 if channels.is_exact or settings.link == NR else settings.usual("margin_db")
            )
        since, until = -1, _NEVER
        if not channels.is_static:
            since = self.count("slot") - channels.age
            until = since + int(settings.sounding_period)
        features = TRAFFIC_FEATURES + TrafficSlots.optional_features(settings)
        deadline = settings.deadline_downlink_slots
        view = empty_view(self.drops, correlations, margin_db, deadline, since, features)
        ends = until, int(settings.arrival_slots)
        self.slot = Slot(self.queues, self.harq, view, self.outcome, NO_GRAMS, *ends)
        _open_slot(self.queues, self.harq, view)

    def _suits_grams(self) -> bool:
        """Whether the selection from the Gram matrix covers the episode's settings."""
        drop, channels = self.drops[0], self.channels
        if drop.precoder != ZF or drop.needs_beams or drop.link not in LINKS:
            return False
        is_ideal = drop.link == SHANNON and channels.is_static and channels.is_exact
        return drop.power_allocation == EQUAL or (is_ideal and drop.num_subbands == 1)

    def _fill_cross(self, cross: Complexes) -> None:
        """If they hold for one slot only, it is enough to have those of the users who wait."""
        channels = self.channels
        if channels.is_exact:
            return
        if channels.is_moving or self.slot.next_estimate == self.count("slot") + 1:
            users = np.flatnonzero(self.slot.queue_view.queues.slots_left)
            products = channels.truth[:, users].conj() @ channels.known[:, users].mT
            cross[:, users[:, None], users] = products
        else:
            np.matmul(channels.truth.conj(), channels.known.mT, out=cross)

    def _drop_of(self, subband: int) -> Drop:
        slot, pattern, delay = self.count("slot"), self.queues.pattern, 0
        if self.harq.feedback_slots:
            delay = _downlink_slots(pattern, slot, _resending_slot(pattern, slot))
        drop = self.drops[subband].with_queues(queues_of(self.slot.queue_view, slot, int(delay)))
        drop.waiting, drop.preset = self.queues.waiting.copy(), self.preset
        return drop

    def _users_on(self, subband: int) -> Ints:
        return self.outcome.users[subband, : self.outcome.counts[subband]]

    def _write(self, allocation: Allocation, subbands: int, is_sent: bool) -> None:
        """Copy the outcome of the first `subbands` into `allocation`, and any blocks sent."""
        o, h = self.outcome, self.harq
        for b in range(subbands):
            users = self._users_on(b)
            allocation.put(b, users, o.sinr[users, b], o.expected[users, b])
        if is_sent and h.feedback_slots:
            sizes = h.latest_bits / self.queues.bits_per_rate
            allocation.blocks = sizes, h.latest_failed.copy()


@declares(reads_resource=False, by_user=lambda slots, _: -slots.queues.missed)
def minus_missed_frames(slots: TrafficSlots, resource: Resource | None) -> float:
    """The reward: every frame that is discarded costs 1."""
    return 0.0 - slots.count("frames_missed")
