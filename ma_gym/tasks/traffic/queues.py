"""The queues, first in and first out, with counters of the frames and bits."""

from typing import NamedTuple

import numpy as np

from ma_gym.common.arrays import Floats, Ints
from ma_gym.compiled.jit import kernel, writable_when_unpickled
from ma_gym.tasks.traffic.arrivals import Frames

AVERAGE_SLOTS = 100  # The memory of the average rates.
_ROUNDING = 1e-9  # A frame that lacks less than this share of a slot's bits is complete.


@writable_when_unpickled
class QueueState(NamedTuple):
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


def empty_queues(frames: Frames, num_users: int, deadline: int) -> QueueState:
    """Before slot 0."""
    bounds = np.searchsorted(frames.users, np.arange(num_users + 1))
    return QueueState(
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
def take_arrivals(
    q: QueueState, slot: int, backlog: Floats, oldest: Floats, slots_left: Ints
) -> None:
    """Queue what has arrived by `slot`, and fill the three arrays, in bits and slots."""
    for k in range(len(q.heads)):
        while q.tails[k] < q.ends[k] and q.arrivals[q.tails[k]] <= slot:
            q.arrived_bits[k] += q.bits_left[q.tails[k]]
            q.tails[k] += 1
        backlog[k], oldest[k], slots_left[k] = 0, 0, 0
        for frame in range(q.heads[k], q.tails[k]):
            backlog[k] += q.bits_left[frame]
        if q.heads[k] < q.tails[k]:
            oldest[k] = q.bits_left[q.heads[k]]
            slots_left[k] = q.arrivals[q.heads[k]] + q.deadline - slot


@kernel
def close(q: QueueState, slot: int, users: Ints, rates: Floats, bits_per_rate: float) -> None:
    """Send to `users` at their `rates`. Then discard the frames whose last slot this was."""
    step = 1 / min(slot + 1, AVERAGE_SLOTS)
    for k in range(len(q.heads)):
        q.average_bits[k] *= 1 - step
    for i in range(len(users)):
        sent = _send(q, slot, users[i], rates[i] * bits_per_rate)
        q.sent_bits[users[i]] += sent
        q.average_bits[users[i]] += step * sent
    for k in range(len(q.heads)):
        while q.heads[k] < q.tails[k] and q.arrivals[q.heads[k]] + q.deadline <= slot + 1:
            q.discarded_bits[k] += q.bits_left[q.heads[k]]
            q.missed[k] += 1
            q.heads[k] += 1


def discard_all(q: QueueState) -> None:
    """Count as missed every frame that is waiting, or is yet to arrive."""
    for k, (head, tail, end) in enumerate(zip(q.heads, q.tails, q.ends, strict=True)):
        q.arrived_bits[k] += q.bits_left[tail:end].sum()
        q.discarded_bits[k] += q.bits_left[head:end].sum()
    q.missed[:] += q.ends - q.heads
    q.heads[:] = q.tails[:] = q.ends


@kernel
def _send(q: QueueState, slot: int, user: int, capacity: float) -> float:
    """Return the bits that were sent."""
    sent = 0.0
    for head in range(q.heads[user], q.tails[user]):
        if sent + q.bits_left[head] > capacity * (1 + _ROUNDING):
            q.bits_left[head] -= max(capacity - sent, 0.0)
            return max(capacity, sent)
        sent += q.bits_left[head]
        q.delays[slot + 1 - q.arrivals[head]] += 1
        q.delivered[user] += 1
        q.heads[user] += 1
    return sent


@kernel
def totals(q: QueueState) -> tuple[int, int, int, float]:
    """The frames waiting, missed and delivered, and the bits sent."""
    waiting, missed, delivered, bits = 0, 0, 0, 0.0
    for k in range(len(q.heads)):
        waiting += q.tails[k] - q.heads[k]
        missed += q.missed[k]
        delivered += q.delivered[k]
        bits += q.sent_bits[k]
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
