"""When each user's frames arrive, and how large they are."""

import math
from typing import NamedTuple

import numpy as np

from ma_gym.common.arrays import Floats, Ints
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
        users, times_s, bits = trace.users, trace.times_s, trace.bits
    else:
        users, times_s, sizes = (_xr if settings.traffic == "xr" else _poisson)(settings, rng)
        bits = sizes * settings.bitrate_bps / settings.frames_per_s
    slots, order = settings.slots_of(times_s), np.lexsort((times_s, users))
    order = order[(slots[order] >= 0) & (slots[order] < settings.arrival_slots)]
    return Frames(users[order], slots[order], bits[order], times_s[order])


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
