"""When each user's frames arrive, and how large they are."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from ma_gym.common.arrays import Floats, Ints
from ma_gym.data.traces.trace import Trace
from ma_gym.tasks.traffic.settings import ROUNDING, TrafficSettings

_JITTER_LIMIT = 2  # In standard deviations.


class Frames(NamedTuple):
    """All the frames of an episode, by user and then by time. No policy may look."""

    users: Ints
    slots: Ints  # The first slot in which the frame can be sent.
    bits: Floats
    times_s: Floats


class Arrivals(NamedTuple):
    """The frames as they are drawn, with some before and after the episode. Each array is (n,)."""

    users: Ints
    times_s: Floats
    bits: Floats
    planned_s: Floats | None = None  # For periodic frames, their times without the jitter.

    def frames(self, settings: TrafficSettings) -> Frames:
        """Those that arrive in the episode's `arrival_slots`."""
        slots, order = settings.slots_of(self.times_s), np.lexsort((self.times_s, self.users))
        order = order[(slots[order] >= 0) & (slots[order] < settings.arrival_slots)]
        return Frames(self.users[order], slots[order], self.bits[order], self.times_s[order])

    def redrawn(self, settings: TrafficSettings, slot: int, rng: np.random.Generator) -> "Arrivals":
        """The same frames up to `slot`. The others are drawn given that they are still to come."""
        if settings.own_trace is not None:
            advice = "so a fork has the very frames that are to come, and a planner sees them"
            warnings.warn(f"A recorded trace has only one future, {advice}", stacklevel=1)
            return self
        is_past = settings.slots_of(self.times_s) <= slot
        if self.planned_s is None:  # A Poisson process has no memory.
            new = _poisson(settings, rng)
            is_future = settings.slots_of(new.times_s) > slot
            pairs = zip(self[:3], new[:3], strict=True)
            return Arrivals._make([*(np.append(a[is_past], b[is_future]) for a, b in pairs), None])
        times_s, bits, planned_s = self.times_s.copy(), self.bits.copy(), self.planned_s[~is_past]
        if settings.jitter_s:
            now_s = (slot + 2 * ROUNDING) * settings.slot_s
            times_s[~is_past] = planned_s + _jitter_above(now_s - planned_s, settings, rng)
        bits[~is_past] = _xr_bits(settings, rng, len(planned_s))
        return self._replace(times_s=times_s, bits=bits)


def draw_arrivals(settings: TrafficSettings, rng: np.random.Generator) -> Arrivals:
    """Those of a new episode."""
    if (trace := settings.own_trace) is None:
        return (_xr if settings.traffic == "xr" else _poisson)(settings, rng)
    return Arrivals(*_stream(trace, settings, rng) if trace.is_stream else _start(trace, settings))


def _start(trace: Trace, settings: TrafficSettings) -> tuple[Ints, Floats, Floats]:
    """As much of a trace with users as the episode has time for."""
    count = settings.num_frames
    return trace.users[:count], trace.times_s[:count], trace.bits[:count]


def _stream(
    trace: Trace, settings: TrafficSettings, rng: np.random.Generator
) -> tuple[Ints, Floats, Floats]:
    """Each user plays the stream from a random offset, wrapping round, from a slot before slot 0.

    Frame i of the endless stream is frame i mod n of the trace, after i // n laps.
    """
    size, length_s = len(trace.bits), trace.length_s
    offsets_s = rng.uniform(0, length_s, settings.num_streams)
    laps, ends_s = np.divmod(offsets_s + settings.arrival_slots * settings.slot_s, length_s)
    firsts = np.searchsorted(trace.times_s, offsets_s)
    counts = laps.astype(np.int64) * size + np.searchsorted(trace.times_s, ends_s) - firsts
    users = np.arange(len(counts)).repeat(counts)
    places = np.arange(len(users)) - (counts.cumsum() - counts)[users]  # Within each user's window.
    laps, frames = np.divmod(firsts[users] + places, size)
    times_s = trace.times_s[frames] + laps * length_s - offsets_s[users] - settings.slot_s
    return users, times_s, trace.bits[frames]


def _xr(settings: TrafficSettings, rng: np.random.Generator) -> Arrivals:
    """Periodic, with jitter. The stream starts early enough for slot 0 to be like any other."""
    count, rate = settings.num_streams, settings.frames_per_s
    reach_s = _JITTER_LIMIT * settings.jitter_s
    first = -math.ceil((settings.slot_s + reach_s) * rate)
    last = math.ceil((settings.arrival_slots * settings.slot_s + reach_s) * rate)
    planned_s = ((rng.random((count, 1)) + np.arange(first, last)) / rate).ravel()
    times_s = planned_s + _truncated_normal(rng, settings.jitter_s, reach_s, len(planned_s))
    users = np.arange(count).repeat(last - first)
    return Arrivals(users, times_s, _xr_bits(settings, rng, len(users)), planned_s)


def _xr_bits(settings: TrafficSettings, rng: np.random.Generator, count: int) -> Floats:
    sizes = 1 + _truncated_normal(rng, settings.size_deviation, 0.5, count)
    return sizes * settings.bitrate_bps / settings.frames_per_s


def _jitter_above(lowest_s: Floats, settings: TrafficSettings, rng: np.random.Generator) -> Floats:
    """A jitter above each of `lowest_s`, by the inverse of its distribution function."""
    from scipy.special import ndtr, ndtri  # Only forks need SciPy.

    low = ndtr(np.clip(lowest_s / settings.jitter_s, -_JITTER_LIMIT, _JITTER_LIMIT))
    return settings.jitter_s * ndtri(rng.uniform(low, ndtr(_JITTER_LIMIT)))


def _poisson(settings: TrafficSettings, rng: np.random.Generator) -> Arrivals:
    """3GPP's FTP model 3."""
    count, span_s = settings.num_streams, settings.arrival_slots * settings.slot_s
    users = np.arange(count).repeat(rng.poisson(settings.frames_per_s * span_s, count))
    bits = np.full(len(users), settings.bitrate_bps / settings.frames_per_s)
    return Arrivals(users, rng.uniform(0, span_s, len(users)) - settings.slot_s, bits)


def _truncated_normal(
    rng: np.random.Generator, deviation: float, limit: float, count: int
) -> Floats:
    values = rng.normal(0, deviation, count)
    while (outside := np.abs(values) > limit).any():
        values[outside] = rng.normal(0, deviation, outside.sum())
    return values
