"""When each user's frames arrive, and how large they are."""

import math
from typing import NamedTuple

import numpy as np

from ma_gym.common.arrays import Floats, Ints
from ma_gym.data.traces.trace import Trace
from ma_gym.tasks.traffic.settings import TrafficSettings


class Frames(NamedTuple):
    """All the frames of an episode, by user and then by time. No policy may look."""

    users: Ints
    slots: Ints  # The first slot in which the frame can be sent.
    bits: Floats
    times_s: Floats


def draw_frames(settings: TrafficSettings, rng: np.random.Generator) -> Frames:
    """The frames that arrive in the episode's `arrival_slots`."""
    if (trace := settings.own_trace) is not None:
        users, times_s, bits = (
            _stream(trace, settings, rng) if trace.is_stream else _start(trace, settings)
        )
    else:
        users, times_s, sizes = (_xr if settings.traffic == "xr" else _poisson)(settings, rng)
        bits = sizes * settings.bitrate_bps / settings.frames_per_s
    slots, order = settings.slots_of(times_s), np.lexsort((times_s, users))
    order = order[(slots[order] >= 0) & (slots[order] < settings.arrival_slots)]
    return Frames(users[order], slots[order], bits[order], times_s[order])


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


def _xr(settings: TrafficSettings, rng: np.random.Generator) -> tuple[Ints, Floats, Floats]:
    """Periodic, with jitter. The stream starts early enough for slot 0 to be like any other."""
    count, rate, reach_s = settings.num_streams, settings.frames_per_s, 2 * settings.jitter_s
    first = -math.ceil((settings.slot_s + reach_s) * rate)
    last = math.ceil((settings.arrival_slots * settings.slot_s + reach_s) * rate)
    times_s = ((rng.random((count, 1)) + np.arange(first, last)) / rate).ravel()
    times_s += _truncated_normal(rng, settings.jitter_s, reach_s, len(times_s))
    sizes = 1 + _truncated_normal(rng, settings.size_deviation, 0.5, len(times_s))
    return np.arange(count).repeat(last - first), times_s, sizes


def _poisson(settings: TrafficSettings, rng: np.random.Generator) -> tuple[Ints, Floats, Floats]:
    """3GPP's FTP model 3."""
    count, span_s = settings.num_streams, settings.arrival_slots * settings.slot_s
    users = np.arange(count).repeat(rng.poisson(settings.frames_per_s * span_s, count))
    return users, rng.uniform(0, span_s, len(users)) - settings.slot_s, np.ones(len(users))


def _truncated_normal(
    rng: np.random.Generator, deviation: float, limit: float, count: int
) -> Floats:
    values = rng.normal(0, deviation, count)
    while (outside := np.abs(values) > limit).any():
        values[outside] = rng.normal(0, deviation, outside.sum())
    return values
