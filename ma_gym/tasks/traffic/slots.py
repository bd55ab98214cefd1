"""The time steps of the traffic task: frames arrive, are sent, and are discarded when late."""

import warnings
from typing import Any

import numpy as np

from ma_gym.compiled.jit import with_fixed_types
from ma_gym.envs.parts.channel_process import ChannelProcess
from ma_gym.envs.parts.resource import Resource
from ma_gym.envs.parts.scene import Scene
from ma_gym.envs.parts.time_steps import SlotInput, TimeSteps
from ma_gym.link.rates import rate_table
from ma_gym.precoding.drop import Queues
from ma_gym.tasks.traffic import features, queues
from ma_gym.tasks.traffic.arrivals import draw_frames
from ma_gym.tasks.traffic.settings import TrafficSettings

_MARGIN_DB = 2  # With channel errors, unless it is set.

_take_arrivals, _close = with_fixed_types(queues.take_arrivals), with_fixed_types(queues.close)
_totals, _describe = with_fixed_types(queues.totals), with_fixed_types(features.describe)


class TrafficSlots(TimeSteps):
    """Slots until the arrivals have ended and all queues are empty."""

    features = features.TRAFFIC_FEATURES
    settings: TrafficSettings

    def start(self, scene: Scene, rng: np.random.Generator) -> SlotInput:
        settings = scene.settings
        assert isinstance(settings, TrafficSettings)
        frames = draw_frames(settings, rng)
        self.queues = queues.empty_queues(frames, settings.drop_size, settings.deadline_slots)
        self.channels = ChannelProcess(scene, settings.speed_m_per_s * settings.slot_s, rng)
        self.settings, self.closed, self._served = settings, 0, 0
        self._count()
        self._estimate()
        return self._next()

    def advance(self, closed: Resource) -> SlotInput | None:
        _close(self.queues, self.closed, closed.zf.users, closed.rates, self.settings.bits_per_rate)
        self.closed, self._served = self.closed + 1, self._served + closed.num_served
        self._count()
        if not self.counts["frames_waiting"] and self.closed >= self.settings.arrival_slots:
            return None
        if not self.channels.is_static:
            self.channels.advance()
            self._estimate()
        return self._next()

    def forfeit(self) -> None:
        queues.discard_all(self.queues)
        self._count()

    def report(self) -> dict[str, Any]:
        return self.counts

    def warn_of_time_limit(self) -> None:
        warnings.warn(
            "max_episode_steps has cut an episode short. Its measures leave out the frames still "
            'waiting, which info["frames_waiting"] counts, and all later ones, so they flatter the '
            "policy. For shorter episodes that settle every frame, set num_slots instead.",
            stacklevel=1,
        )

    def _estimate(self) -> None:
        """Take a new estimate, and work out how far the true SINR may fall below the planned."""
        drop, truth = self.channels.estimate()
        snrs, error = drop.gains * drop.power, drop.error_model
        margin_db, losses = self.settings.margin_db, np.ones(drop.num_users)
        if truth is not None:  # Without this, a queue would empty only if the errors helped.
            margin_db = _MARGIN_DB if margin_db is None else margin_db
            losses = (1 + error.leakage * snrs / drop.num_antennas) / error.trust
        losses = losses * 10 ** ((margin_db or 0) / 10)
        self._drop, self._truth = drop, truth
        self._radio = rate_table(drop.link), snrs, losses, drop.correlations

    def _next(self) -> SlotInput:
        count, state = self._drop.num_users, self.queues
        sizes, slots_left = np.zeros((6, count)), np.empty(count, np.int64)
        backlog, oldest, average, caps, typical, crowding = sizes
        _take_arrivals(state, self.closed, backlog, oldest, slots_left)
        average[:] = state.average_bits
        sizes /= self.settings.bits_per_rate
        users = slots_left.nonzero()[0].copy()
        shown = Queues(
            users, backlog, oldest, slots_left, state.deadline, caps, typical, average, crowding
        )
        columns = np.zeros((len(self.features), count), np.float32)
        _describe(shown, *self._radio, columns)
        return SlotInput(self._drop.with_queues(shown), self._truth, columns)

    def _count(self) -> None:
        waiting, missed, delivered, bits = _totals(self.queues)
        satisfied, judged = queues.satisfied_share(self.queues.missed, self.queues.delivered)
        mean, longest = queues.delay_statistics(self.queues.delays, delivered)
        settings, slots = self.settings, max(self.closed, 1)
        self.counts = {
            "sum_se": bits / settings.bits_per_rate / slots,
            "num_served": self._served / slots,
            "frames_missed": int(missed),
            "frames_delivered": int(delivered),
            "frames_waiting": int(waiting),
            "users_with_frames": int(judged),
            "missed_share": float(missed / max(missed + delivered, 1)),
            "satisfied_share": float(satisfied),
            "mean_delay_s": float(mean * settings.slot_s),
            "delay_99th_percentile_s": float(longest * settings.slot_s),
            "slot": self.closed,
        }


def minus_missed_frames(slots: TrafficSlots, resource: Resource) -> float:
    """The reward: every frame that is discarded costs 1."""
    return 0.0 - slots.counts["frames_missed"]
