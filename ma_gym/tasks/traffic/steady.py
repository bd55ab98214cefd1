"""The Gymnasium environment `ModularMIMOSchedTraffic-v1`: traffic in its steady state."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from ma_gym.common import checks
from ma_gym.common.arrays import Floats, Ints
from ma_gym.envs.settings.groups import usually
from ma_gym.envs.traits import Parts
from ma_gym.tasks.traffic.env import TrafficSchedulingEnv
from ma_gym.tasks.traffic.settings import MAX_SLOTS, ROUNDING, TrafficSettings
from ma_gym.tasks.traffic.slots import TrafficSlots, minus_missed_frames


@dataclass(frozen=True, kw_only=True)
class SteadyTrafficSettings(TrafficSettings):
    """As `TrafficSettings`, for arrivals that never stop and deadlines from the true arrival."""

    delay_bins_per_slot: ClassVar[int] = 10
    keeps_trace_start: ClassVar[bool] = False

    num_users: int | None = usually(64)
    num_slots: int | None = usually(250)
    """Slots in an episode. By default 250, or as many as a trace with users needs."""
    warmup_slots: int = 0
    """Slots that are played before num_slots, and count in no reward and no measure. The info's
    slot counts them."""

    def __post_init__(self) -> None:
        checks.integer("warmup_slots", self.warmup_slots, 0, MAX_SLOTS)
        super().__post_init__()
        if self.deadline_slots < 2:
            raise ValueError(
                f"deadline_s ({self.deadline_s:g}) must be at least two slots (slot_s, "
                f"{self.slot_s:g}), or a frame that arrives during a slot has no whole slot left"
            )
        if self.episode_slots <= self.warmup_slots:
            raise ValueError(
                f"warmup_slots ({self.warmup_slots}) would take all the {self.episode_slots} "
                "slots of the trace"
            )
        if self.episode_slots <= self.deadline_slots:
            raise ValueError(
                f"num_slots ({self.episode_slots}) must be above the {self.deadline_slots} slots "
                "of deadline_s, because only frames that are due within the episode are counted"
            )

    @property
    def episode_slots(self) -> int:
        """`warmup_slots` and `num_slots`; or by default, the whole of a trace with users."""
        if self.num_slots is not None or self.last_trace_slot is None:
            return self.warmup_slots + (self.num_slots or int(self.usual("num_slots")))
        return self.last_trace_slot + self.deadline_slots + 1

    @property
    def arrival_slots(self) -> int:
        """One more than the episode has, because its last observation shows the next slot."""
        return self.episode_slots + 1

    @property
    def uncounted_slots(self) -> int:
        return self.warmup_slots

    @property
    def last_due(self) -> int:
        return self.episode_slots

    def clock(self, times_s: Floats) -> tuple[Floats, Ints]:
        starts = times_s / self.slot_s
        return starts, np.floor(starts + self.deadline_s / self.slot_s + ROUNDING).astype(np.int64)


class SteadySlots(TrafficSlots):
    """`num_slots` slots out of a stream of frames that has no end."""

    is_continuing = True
    preset = "ModularMIMOSchedTraffic-v1"

    @property
    def is_out_of_time(self) -> bool:
        return self.count("slot") >= self.queues.last_due


class SteadyTrafficEnv(TrafficSchedulingEnv):
    """Users stream video without end, and a frame counts only if it is complete by its deadline.

    It differs from `TrafficSchedulingEnv`, which is version 0, as follows.

    Deadlines and delays count from a frame's true arrival, and not from the next slot boundary.

    End: never terminated. Truncated after `num_slots`, with the next slot as the last observation,
    so that a learner can bootstrap from it. After 2 (K + 1) steps in one slot, that slot closes.

    Info: the frames counted are those whose deadline falls within the episode, after its
    `warmup_slots`.

    Args:
        render_mode: "rgb_array", "human" or None.
        generator: As for `SchedulingEnv`.
        variations: Likewise.
        actions: Likewise.
        user_rewards: Likewise.
        frame_states: As for `TrafficSchedulingEnv`.
        **settings: Any fields of `SteadyTrafficSettings`.
    """

    settings: SteadyTrafficSettings
    settings_type = SteadyTrafficSettings
    parts = Parts(SteadySlots, minus_missed_frames)
