"""The time steps of the traffic task: frames arrive, are sent, and are discarded when late."""

import warnings
from typing import Any

import numpy as np

from ma_gym.common.arrays import Complexes, Observation
from ma_gym.compiled.jit import with_fixed_types, writable
from ma_gym.envs.parts.allocation import SUBBAND_FEATURES, Allocation
from ma_gym.envs.parts.channel_process import ChannelProcess
from ma_gym.envs.parts.resource import Resource
from ma_gym.envs.parts.scene import Scene
from ma_gym.envs.parts.time_steps import SlotInput, TimeSteps
from ma_gym.link.rates import NR
from ma_gym.selection.gram_table import gram_matrices, mean_correlations
from ma_gym.tasks.traffic import features, harq, queues
from ma_gym.tasks.traffic.arrivals import draw_frames
from ma_gym.tasks.traffic.features import FEEDBACK_FEATURES, TRAFFIC_FEATURES
from ma_gym.tasks.traffic.settings import TrafficSettings
from ma_gym.tasks.traffic.view import LEFT, close_subband, empty_view, queues_of

_MARGIN_DB = 2  # Where the estimates are not exact, unless it is set.

_close_slot, _open_slot = with_fixed_types(queues.close_slot), with_fixed_types(features.open_slot)
_send_blocks = with_fixed_types(harq.close_slot)
_close_subband = with_fixed_types(close_subband)
_update_report = with_fixed_types(queues.update_report)


class TrafficSlots(TimeSteps):
    """Slots until the arrivals have ended and all queues are empty.

    Attributes:
        queues, harq: The frames, and the blocks that await feedback.
        channels: Their lifetime.
        drops: The latest estimate, for each subband.
        grams: (subbands, K, K) the Gram matrices of that estimate, with subbands or equal power.
        view: What a scheduler is told.
    """

    features = TRAFFIC_FEATURES
    settings: TrafficSettings
    grams: Complexes

    @classmethod
    def optional_features(cls, settings: Any) -> tuple[str, ...]:
        by_subband = (*SUBBAND_FEATURES, "planned") if settings.num_subbands > 1 else ()
        return FEEDBACK_FEATURES * settings.shows_feedback + by_subband

    def start(self, scene: Scene, rng: np.random.Generator) -> SlotInput:
        assert isinstance(scene.settings, TrafficSettings)
        self.settings = settings = scene.settings
        self.queues = queues.empty_queues(draw_frames(settings, rng), settings)
        stride_m = settings.speed_m_per_s * settings.slot_s
        self.channels = ChannelProcess(scene, stride_m, rng, settings.sounding_period)
        self.harq = harq.empty_harq(self.queues, settings, rng)
        self._take_estimate()
        if (self.drops[0].link == NR) != (settings.link == NR):
            raise ValueError("With queues, the nr link must be the setting, and not the drop's own")
        self.queues.waiting[:] = self.drops[0].waiting
        _update_report(self.queues)
        return self._open()

    def advance(self, closed: Resource) -> SlotInput | None:
        if (allocation := self.allocation) is None:
            _close_slot(self.queues, closed.zf.users, closed.rates, float(closed.num_served))
        elif allocation.move_on(closed):
            _close_subband(self.view, closed.zf.users, allocation.expected)
            return self.present()
        else:
            self._send(allocation)
        if self.count("slot") >= self.settings.arrival_slots and not self.count("frames_waiting"):
            return None
        self.move_channels()
        return self._open()

    def move_channels(self) -> bool:
        """Go on to the next slot's channels. Return whether there is a new estimate, and view."""
        if self.channels.is_static:
            return False
        self.channels.advance()
        if is_new := self.channels.age == 0:
            self._take_estimate()
        return is_new

    def present(self) -> SlotInput:
        subband, shown = (
            self.allocation.subband if self.allocation else 0,
            self.view.features.copy(),
        )
        waiting = queues_of(self.view, self.harq.feedback_slots)
        drop = self.drops[subband].with_queues(waiting)
        drop.waiting, drop.rule_parameters = self.queues.waiting.copy(), self.rule_parameters
        if self.allocation and subband:  # On the first subband these three columns are 0.
            shown[-3:-1] = self.allocation.features()
            shown[-1] = (1 - self.view.sizes[LEFT]) * (self.view.slots_left > 0)
        return SlotInput(drop, self.channels.true_channels(subband), shown)

    def forfeit(self) -> None:
        if self.harq.feedback_slots:
            harq.take_all_feedback(self.queues, self.harq)
        queues.discard_all(self.queues)

    def report(self) -> dict[str, Any]:
        entries = dict(zip(queues.REPORT_NAMES, self.queues.report.item(), strict=True))
        if self.settings.shows_feedback:
            entries.update(zip(harq.REPORT_NAMES, self.harq.report.item(), strict=True))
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

    def _open(self) -> SlotInput:
        if self.harq.feedback_slots or len(self.drops) > 1:
            self.allocation = Allocation(self.settings.drop_size, len(self.drops))
        _open_slot(self.queues, self.harq, self.view)
        return self.present()

    def _send(self, allocation: Allocation) -> None:
        q, h, users, served = self.queues, self.harq, allocation.users, allocation.num_served
        if not h.feedback_slots:
            _close_slot(q, users, allocation.rates(self.drops[0])[users], served)
            return
        place = self.count("slot") % h.feedback_slots
        _send_blocks(q, h, users, allocation.sinr, allocation.expected, served)
        sizes = h.latest_bits / q.bits_per_rate
        allocation.blocks = sizes, h.has_failed[:, place] & (sizes > 0)

    def _take_estimate(self) -> None:
        settings, self.drops = self.settings, self.channels.drops()
        margin_db = settings.margin_db
        if margin_db is None:  # Without a margin, a queue would empty only if the errors helped.
            margin_db = 0 if self.channels.is_exact else _MARGIN_DB
        count = len(TRAFFIC_FEATURES + TrafficSlots.optional_features(settings))
        self.view = empty_view(
            self.drops, self._correlations(), margin_db, settings.deadline_slots, count
        )

    def _correlations(self) -> Observation:
        """(K, K) squared, and averaged over the subbands."""
        if len(self.drops) == 1 and not self.settings.shares_equally:
            return self.drops[0].correlations
        self.grams = gram_matrices(writable(self.channels.known))
        return mean_correlations(self.grams)


def minus_missed_frames(slots: TrafficSlots, resource: Resource) -> float:
    """The reward: every frame that is discarded costs 1."""
    return 0.0 - slots.count("frames_missed")
