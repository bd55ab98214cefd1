"""The queues, first in and first out, and the account of every frame and bit."""

from typing import NamedTuple

import numpy as np

from ma_gym.common.arrays import Floats, Ints
from ma_gym.compiled.jit import kernel, writable_when_unpickled
from ma_gym.tasks.traffic.arrivals import Frames

AVERAGE_SLOTS = 100  # The memory of the average rates.
_ROUNDING = 1e-9  # A frame that lacks less than this share of a slot's bits is complete.


@writable_when_unpickled
class Books(NamedTuple):
    """User k's queue is the frames from `heads[k]` up to `tails[k]`. Later ones are yet to come."""

    arrivals: Ints  # (frames,) slots
    bits_left: Floats  # (frames,)
    deadline: int
    heads: Ints  # (K,) from here on
    tails: Ints
    ends: Ints
    delivered: Ints  # frames
    missed: Ints
    arrived_bits: Floats
    sent_bits: Floats
    discarded_bits: Floats
    average_bits: Floats  # sent in a slot, lately
    delays: Ints  # (deadline + 1,) how many frames took that many slots


def open_books(frames: Frames, num_users: int, deadline: int) -> Books:
    """Before slot 0."""
    bounds = np.searchsorted(frames.users, np.arange(num_users + 1))
    return Books(
        frames.slots,
        frames.bits.copy(),
        deadline,
        heads=bounds[:-1].copy(),
        tails=bounds[:-1].copy(),
        ends=bounds[1:],
        delivered=np.zeros(num_users, np.int64),
        missed=np.zeros(num_users, np.int64),
        arrived_bits=np.zeros(num_users),
        sent_bits=np.zeros(num_users),
        discarded_bits=np.zeros(num_users),
        average_bits=np.zeros(num_users),
        delays=np.zeros(deadline + 1, np.int64),
    )


@kernel
def take_arrivals(b: Books, slot: int, backlog: Floats, oldest: Floats, slots_left: Ints) -> None:
    """Queue what has arrived by `slot`, and fill the three arrays, in bits and slots."""
    for k in range(len(b.heads)):
        while b.tails[k] < b.ends[k] and b.arrivals[b.tails[k]] <= slot:
            b.arrived_bits[k] += b.bits_left[b.tails[k]]
            b.tails[k] += 1
        backlog[k], oldest[k], slots_left[k] = 0, 0, 0
        for frame in range(b.heads[k], b.tails[k]):
            backlog[k] += b.bits_left[frame]
        if b.heads[k] < b.tails[k]:
            oldest[k] = b.bits_left[b.heads[k]]
            slots_left[k] = b.arrivals[b.heads[k]] + b.deadline - slot


@kernel
def close(b: Books, slot: int, users: Ints, rates: Floats, bits_per_rate: float) -> None:
    """Send to `users` at their `rates`. Then discard the frames whose last slot this was."""
    step = 1 / min(slot + 1, AVERAGE_SLOTS)
    for k in range(len(b.heads)):
        b.average_bits[k] *= 1 - step
    for i in range(len(users)):
        sent = _send(b, slot, users[i], rates[i] * bits_per_rate)
        b.sent_bits[users[i]] += sent
        b.average_bits[users[i]] += step * sent
    for k in range(len(b.heads)):
        while b.heads[k] < b.tails[k] and b.arrivals[b.heads[k]] + b.deadline <= slot + 1:
            b.discarded_bits[k] += b.bits_left[b.heads[k]]
            b.missed[k] += 1
            b.heads[k] += 1


def discard_all(b: Books) -> None:
    """Count as missed every frame that is waiting, or is yet to arrive."""
    for k, (head, tail, end) in enumerate(zip(b.heads, b.tails, b.ends, strict=True)):
        b.arrived_bits[k] += b.bits_left[tail:end].sum()
        b.discarded_bits[k] += b.bits_left[head:end].sum()
    b.missed[:] += b.ends - b.heads
    b.heads[:] = b.tails[:] = b.ends


@kernel
def _send(b: Books, slot: int, user: int, capacity: float) -> float:
    """Return the bits that were sent."""
    sent = 0.0
    for head in range(b.heads[user], b.tails[user]):
        if sent + b.bits_left[head] > capacity * (1 + _ROUNDING):
            b.bits_left[head] -= max(capacity - sent, 0.0)
            return max(capacity, sent)
        sent += b.bits_left[head]
        b.delays[slot + 1 - b.arrivals[head]] += 1
        b.delivered[user] += 1
        b.heads[user] += 1
    return sent


@kernel
def totals(b: Books) -> tuple[int, int, int, float]:
    """The frames waiting, missed and delivered, and the bits sent."""
    waiting, missed, delivered, bits = 0, 0, 0, 0.0
    for k in range(len(b.heads)):
        waiting += b.tails[k] - b.heads[k]
        missed += b.missed[k]
        delivered += b.delivered[k]
        bits += b.sent_bits[k]
    return waiting, missed, delivered, bits


@kernel
def satisfied_share(missed: Ints, delivered: Ints) -> tuple[float, int]:
    """Of the users who have had frames: the share with 99% of them in time, and their number."""
    judged, satisfied = 0, 0
    for k in range(len(missed)):
        if missed[k] + delivered[k] > 0:
            judged += 1
            satisfied += 99 * missed[k] <= delivered[k]
    return satisfied / judged if judged else 1.0, judged


@kernel
def delay_statistics(delays: Ints, count: int) -> tuple[float, int]:
    """The mean and the 99th percentile, in slots, of `count` frames. Both are 0 for none."""
    counted, total, percentile, delay = 0, 0, 0, 0
    while counted < count:
        delay += 1
        if 100 * counted < 99 * count:
            percentile = delay
        counted += delays[delay]
        total += delay * delays[delay]
    return total / max(count, 1), percentile
