"""The time steps of the traffic task: frames arrive, are sent, and are discarded when late."""

import warnings
from typing import Any

import numpy as np

from ma_gym.compiled.jit import with_fixed_types
from ma_gym.envs.parts.channel_process import ChannelProcess
from ma_gym.envs.parts.resource import Resource
from ma_gym.envs.parts.scene import Scene
from ma_gym.envs.parts.time_steps import SlotInput, TimeSteps
from ma_gym.tasks.traffic import features, queues
from ma_gym.tasks.traffic.arrivals import draw_frames
from ma_gym.tasks.traffic.settings import TrafficSettings

_MARGIN_DB = 2  # With channel errors, unless it is set.

_close_slot, _open_slot = with_fixed_types(queues.close_slot), with_fixed_types(features.open_slot)
_update_report = with_fixed_types(queues.update_report)


class TrafficSlots(TimeSteps):
    """Slots until the arrivals have ended and all queues are empty."""

    features = features.TRAFFIC_FEATURES
    settings: TrafficSettings

    def start(self, scene: Scene, rng: np.random.Generator) -> SlotInput:
        assert isinstance(scene.settings, TrafficSettings)
        self.settings = settings = scene.settings
        self.queues = queues.empty_queues(draw_frames(settings, rng), settings)
        self.channels = ChannelProcess(scene, settings.speed_m_per_s * settings.slot_s, rng)
        self._estimate()
        self.queues.waiting[:] = self.drop.waiting
        _update_report(self.queues)
        _open_slot(self.queues, self.view)
        return self.present()

    def advance(self, closed: Resource) -> SlotInput | None:
        _close_slot(self.queues, closed.zf.users, closed.rates, closed.num_served)
        if self.count("slot") >= self.settings.arrival_slots and not self.count("frames_waiting"):
            return None
        if not self.channels.is_static:
            self.channels.advance()
            self._estimate()
        _open_slot(self.queues, self.view)
        return self.present()

    def present(self) -> SlotInput:
        drop = self.drop.with_queues(features.queues_of(self.view))
        drop.waiting, drop.rule_parameters = self.queues.waiting.copy(), self.rule_parameters
        return SlotInput(drop, self._truth, self.view.features.copy())

    def forfeit(self) -> None:
        queues.discard_all(self.queues)

    def report(self) -> dict[str, Any]:
        return dict(zip(queues.REPORT_NAMES, self.queues.report.item(), strict=True))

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

    def _estimate(self) -> None:
        """Take a new estimate, and work out how far the true SINR may fall below the planned."""
        self.drop, self._truth = drop, truth = self.channels.estimate()
        error, margin_db, losses = (
            drop.error_model,
            self.settings.margin_db,
            np.ones(drop.num_users),
        )
        if truth is not None:  # Without this, a queue would empty only if the errors helped.
            margin_db = _MARGIN_DB if margin_db is None else margin_db
            snrs = drop.gains * drop.power
            losses = (1 + error.leakage * snrs / drop.num_antennas) / error.trust
        losses = losses * 10 ** ((margin_db or 0) / 10)
        self.view = features.empty_view(drop, losses, self.settings.deadline_slots)


def minus_missed_frames(slots: TrafficSlots, resource: Resource) -> float:
    """The reward: every frame that is discarded costs 1."""
    return 0.0 - slots.count("frames_missed")
