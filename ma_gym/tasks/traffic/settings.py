"""The settings of the traffic task."""

import hashlib
import math
import warnings
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ma_gym.common import checks
from ma_gym.common.arrays import Floats, Ints
from ma_gym.common.text import counted
from ma_gym.data.own import LOG, Source, load_once
from ma_gym.data.trace_table import MAX_ROWS, Trace, read_trace
from ma_gym.envs.setting_groups import FILE
from ma_gym.envs.settings import Settings
from ma_gym.link.rates import rate_table
from ma_gym.radio.geometry import SPEED_OF_LIGHT

MAX_USERS = 2000  # The correlation of every pair is kept.
MAX_SLOTS = 1_000_000
MAX_DEADLINE_SLOTS = 100_000

_USUAL_SLOTS = 50
ROUNDING = 1e-6  # Of a slot: 0.003 / 0.001 is not quite 3.
_XR = ("size_deviation", "jitter_s")


@dataclass(frozen=True, kw_only=True)
class TrafficSettings(Settings):
    """By default, the XR video of 3GPP TR 38.838."""

    default_users: ClassVar[int] = 70
    delay_bins_per_slot: ClassVar[int] = 1  # How finely the percentile of the delays is known.

    snr_db: float = 35
    traffic: str = "xr"
    """xr for periodic video frames, or poisson for files of one size at random times."""
    trace: Source | None = field(default=None, metadata=FILE)
    """Your own traffic instead: a CSV file of user, time and bits."""
    active_users: int | None = None
    """Only the first so many users have traffic. By default all."""
    bitrate_bps: float = 30e6
    """The mean traffic of each user."""
    frames_per_s: float = 60
    """Frames, or on average files, of each user."""
    size_deviation: float = 0.105
    """Standard deviation of an XR frame's size, over the mean. Sizes stay within 50 to 150%."""
    jitter_s: float = 2e-3
    """Standard deviation of an XR frame's arrival time. It stays within twice that."""
    deadline_s: float = 10e-3
    """A frame that is not complete this long after its arrival is discarded."""
    bandwidth_hz: float = 25e6
    """A rate R delivers R x bandwidth x slot bits in a slot."""
    slot_s: float = 1e-3
    """Time from one slot to the next."""
    num_slots: int | None = None
    """Slots in which frames arrive. By default 50, or as many as the trace needs."""
    speed_m_per_s: float = 0
    """The speed of every user."""
    margin_db: float | None = None
    """How far above the need a user's planned SINR may be raised, where the true one may fall
    short. By default 2 with channel errors, and 0 under rzf."""

    def __post_init__(self) -> None:
        super().__post_init__()
        checks.integer("num_users", self.drop_size, 1, MAX_USERS)
        checks.choice("traffic", self.traffic, ("xr", "poisson"))
        if self.active_users is not None:
            checks.integer("active_users", self.active_users, 1, self.drop_size)
        checks.number("bitrate_bps", self.bitrate_bps, 1, 1e13)
        checks.number("frames_per_s", self.frames_per_s, 1e-2, 1e6)
        checks.number("size_deviation", self.size_deviation, 0, 1)
        checks.number("jitter_s", self.jitter_s, 0, 1)
        checks.number("bandwidth_hz", self.bandwidth_hz, 1, 1e12)
        checks.number("slot_s", self.slot_s, 1e-6, 60)
        checks.number("speed_m_per_s", self.speed_m_per_s, 0, 200)
        if self.margin_db is not None:
            checks.number("margin_db", self.margin_db, 0, 100)
        checks.number("deadline_s", self.deadline_s, 0, MAX_DEADLINE_SLOTS * self.slot_s)
        if self.deadline_slots < 1:
            raise ValueError(
                f"deadline_s ({self.deadline_s:g}) is shorter than a slot (slot_s, {self.slot_s:g})"
            )
        if self.num_slots is not None:
            checks.integer("num_slots", self.num_slots, 1, MAX_SLOTS)
            if self.own_trace is not None:
                self._check_start(float(self.own_trace.times_s.min()))
        if self.num_frames > MAX_ROWS:
            raise ValueError(
                f"An episode would have {self.num_frames:,} frames; the limit is {MAX_ROWS:,}. "
                "Lower num_slots, num_users or frames_per_s."
            )
        rate_table(self.link)  # The power caps need its inverse.
        if self.precoder == "rzf" and self.margin_db is None and self.error_model is None:
            warnings.warn(
                "Under rzf, the power that would just empty a queue often leaves a remainder, and "
                "the frame is missed. Set margin_db to about 0.3, or to 0 to keep those powers.",
                stacklevel=1,
            )
        if self.channels is None and self.bandwidth_hz * self.array.aperture_m > SPEED_OF_LIGHT:
            warnings.warn(
                f"bandwidth_hz is above {SPEED_OF_LIGHT / self.array.aperture_m / 1e6:.3g} MHz, "
                "the speed of light over the aperture. One flat channel does not hold that wide.",
                stacklevel=1,
            )

    @property
    def moves_users(self) -> bool:
        return self.speed_m_per_s != 0

    def scene_names(self) -> tuple[str, ...]:
        return (*super().scene_names(), "speed_m_per_s")

    def record(self) -> dict[str, Any]:
        digest = None
        if (trace := self.own_trace) is not None:
            columns = np.concatenate([trace.users, trace.times_s, trace.bits])
            digest = hashlib.sha256(columns.tobytes()).hexdigest()[:16]
        return super().record() | {"trace_digest": digest}

    @cached_property
    def own_trace(self) -> Trace | None:
        """The frames of `trace`."""
        if self.trace is None:
            return None
        trace, count, limit_s = (
            load_once(read_trace, self.trace),
            self.drop_size,
            MAX_SLOTS * self.slot_s,
        )
        trace.refuse(
            trace.users >= count,
            trace.users,
            f"unknown user {{}}. The users are 0 to {count - 1}, as num_users is {count}.",
        )
        trace.refuse(
            trace.times_s > limit_s - self.slot_s,
            trace.times_s,
            f"{{}} s is past the limit of {MAX_SLOTS:,} slots ({limit_s:g} s). Count time from the "
            "start of the trace, and name its unit if it is not seconds, as in time_ms.",
        )
        sizes = counted({"frame": len(trace.bits), "user": len(set(trace.users.tolist()))})
        span = f"over {trace.times_s.max():g} s, with {trace.bits.mean():,.0f} bits in a mean frame"
        LOG.info(f"Trace: {sizes} {span}.")
        return trace

    @cached_property
    def deadline_slots(self) -> int:
        """The whole slots within the deadline."""
        return math.floor(self.deadline_s / self.slot_s + ROUNDING)

    @cached_property
    def arrival_slots(self) -> int:
        """`num_slots`, or its default."""
        if self.num_slots is not None or self.own_trace is None:
            return self.num_slots or _USUAL_SLOTS
        return int(self.slots_of(self.own_trace.times_s).max()) + 1

    @property
    def num_streams(self) -> int:
        """`active_users`, or its default."""
        return self.active_users or self.drop_size

    @property
    def num_frames(self) -> int:
        """About how many frames are drawn for an episode."""
        if self.own_trace is not None:
            return len(self.own_trace.bits)
        span_s = self.arrival_slots * self.slot_s + 4 * self.jitter_s * (self.traffic == "xr")
        return round(self.num_streams * self.frames_per_s * span_s)

    @property
    def num_entries(self) -> int:
        return super().num_entries + self.drop_size**2 // 4 + self.num_frames

    @property
    def bits_per_rate(self) -> float:
        """The bits that 1 bit/s/Hz delivers in a slot."""
        return float(self.bandwidth_hz * self.slot_s)

    def slots_of(self, times_s: Floats) -> Ints:
        """The first slot that starts at or after each time."""
        return np.ceil(times_s / self.slot_s - ROUNDING).astype(np.int64)

    def clock(self, times_s: Floats) -> tuple[Floats, Ints]:
        """For frames that arrive at these times: when their delay starts, and when they are due.

        Both are in slots. Here they count from the next slot boundary.
        """
        slots = self.slots_of(times_s)
        return slots.astype(np.float64), slots + self.deadline_slots

    @property
    def last_due(self) -> int:
        """The frames that are due by this time, in slots, are counted. Here that is all."""
        return self.arrival_slots + self.deadline_slots

    def _check_start(self, first_s: float) -> None:
        if self.slots_of(np.array(first_s)) >= self.arrival_slots:
            raise ValueError(
                f"The trace's first frame comes at {first_s:g} s, after the {self.num_slots} slots "
                "of num_slots, so an episode would have no frames. Raise num_slots or leave it "
                "out, or count time from the start of the trace."
            )

    def _idle_settings(self) -> list[tuple[bool, str, tuple[str, ...]]]:
        modelled = ("traffic", "active_users", "bitrate_bps", "frames_per_s", *_XR)
        exact = self.csi_error_db is None and not self.phase_error_deg
        return [
            *super()._idle_settings(),
            (self.trace is not None, "with a trace", modelled),
            (self.traffic == "poisson", "on Poisson traffic", _XR),
            (self.channels is not None, "with your own channels", ("speed_m_per_s",)),
            (exact and self.precoder == "zf", "without channel errors or rzf", ("margin_db",)),
        ]
