"""The queues, first in and first out, with counters of the frames and bits."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ma_gym.common.arrays import Floats, Ints
from ma_gym.compiled.jit import kernel, writable_when_unpickled
from ma_gym.link.tdd import Pattern, downlink_slots
from ma_gym.tasks.traffic.arrivals import Frames
from ma_gym.tasks.traffic.settings import TrafficSettings

AVERAGE_SLOTS = 100  # The memory of the average rates.
ROUNDING = 1e-9  # A frame that lacks less than this share of a slot's bits is complete.

_COUNTS = ("frames_missed", "frames_delivered", "frames_waiting", "users_with_frames")
_RATIOS = ("missed_share", "satisfied_share", "mean_delay_s", "delay_99th_percentile_s")
# The task's entries of the info. "slot" is the number of slots that have closed.
REPORT = np.dtype(
    [("sum_se", "f8"), ("num_served", "f8")]
    + [(name, "i8") for name in _COUNTS]
    + [(name, "f8") for name in _RATIOS]
    + [("slot", "i8")]
)
REPORT_NAMES = tuple(REPORT.names or ())
# "held" counts the frames that are delivered, and stay in their queue until feedback says so.
# "bits" and "served" are those since the warm-up.
_SUMS = np.dtype([("bits", "f8"), ("served", "f8"), ("delay", "f8"), ("held", "i8")])


@writable_when_unpickled
class QueueState(NamedTuple):
    """User k's queue is the frames from `heads[k]` up to `tails[k]`. Later ones are yet to come.

    Times are in slots. Slot t lasts from the time t to the time t + 1.
    """

    arrivals: Ints  # (frames,) the first slot in which each can be sent
    starts: Floats  # (frames,) the time from which its delay counts
    due: Ints  # (frames,) the time by which it must be complete
    bits_left: Floats  # (frames,)
    warmup: int  # A frame that is due by this time is sent, but not counted,
    last_due: int  # and so is one that is due after this.
    pattern: Pattern
    bits_per_rate: float
    slot_s: float
    heads: Ints  # (K,) from here on
    tails: Ints
    ends: Ints
    delivered: Ints  # frames
    missed: Ints
    arrived_bits: Floats
    sent_bits: Floats
    discarded_bits: Floats
    average_bits: Floats  # sent in a slot, lately
    waiting: Floats  # slots since the user was last admitted
    delays: Ints  # A histogram. Entry j counts the delays up to j / `bins_per_slot`.
    bins_per_slot: int
    sums: NDArray[np.void]  # (1,) of `_SUMS`
    report: NDArray[np.void]  # (1,) of `REPORT`


def empty_queues(frames: Frames, settings: TrafficSettings) -> QueueState:
    """Before slot 0."""
    count, bins = settings.drop_size, settings.delay_bins_per_slot
    bounds = np.searchsorted(frames.users, np.arange(count + 1))
    return QueueState(
        frames.slots,
        *settings.clock(frames.times_s),
        frames.bits.copy(),
        int(settings.uncounted_slots),
        int(settings.last_due),
        settings.pattern,
        settings.bits_per_rate,
        float(settings.slot_s),
        heads=bounds[:-1].copy(),
        tails=bounds[:-1].copy(),
        ends=bounds[1:],
        delivered=np.zeros(count, np.int64),
        missed=np.zeros(count, np.int64),
        arrived_bits=np.zeros(count),
        sent_bits=np.zeros(count),
        discarded_bits=np.zeros(count),
        average_bits=np.zeros(count),
        waiting=np.zeros(count),
        delays=np.zeros((settings.deadline_slots + 1) * bins + 1, np.int64),
        bins_per_slot=bins,
        sums=np.zeros(1, _SUMS),
        report=np.zeros(1, REPORT),
    )


@kernel
def take_arrivals(q: QueueState) -> None:
    """Queue what has arrived by the present slot."""
    for k in range(len(q.heads)):
        while q.tails[k] < q.ends[k] and q.arrivals[q.tails[k]] <= q.report[0]["slot"]:
            q.arrived_bits[k] += q.bits_left[q.tails[k]]
            q.tails[k] += 1


@kernel
def measure_queues(q: QueueState, backlog: Floats, oldest: Floats, slots_left: Ints) -> None:
    """Fill the three (K,) arrays, in bits and in downlink slots."""
    slot = q.report[0]["slot"]
    for k in range(len(q.heads)):
        backlog[k], oldest[k], slots_left[k] = 0, 0, 0
        for frame in range(q.heads[k], q.tails[k]):
            if backlog[k] == 0 and q.bits_left[frame] > 0:  # Earlier ones only await feedback.
                # An episode's last observation can be of an uplink slot, with no downlink left.
                slots_left[k] = max(downlink_slots(q.pattern, slot, q.due[frame]), 1)
                oldest[k] = q.bits_left[frame]
            backlog[k] += q.bits_left[frame]


@kernel
def count_slot(q: QueueState, num_served: float) -> int:
    """Count a slot that closes, and return the time at its end."""
    q.report[0]["slot"] += 1
    now = q.report[0]["slot"]
    q.sums[0]["served"] += num_served * (now > q.warmup)
    for k in range(len(q.heads)):
        q.average_bits[k] *= 1 - 1 / min(now, AVERAGE_SLOTS)
    return now


@kernel
def count_sent(q: QueueState, now: int, user: int, bits: float, received: float) -> None:
    """Note that `user` was sent `bits` in the slot that ends at `now`, and has `received` some."""
    q.sent_bits[user] += received
    q.sums[0]["bits"] += received * (now > q.warmup)
    q.average_bits[user] += 1 / min(now, AVERAGE_SLOTS) * bits


@kernel
def count_delivery(q: QueueState, now: int, user: int, frame: int) -> None:
    """Note that a frame is complete, if it is one of those that are counted."""
    if q.warmup < q.due[frame] <= q.last_due:
        delay = now - q.starts[frame]
        q.delays[math.ceil(delay * q.bins_per_slot - 1e-4)] += 1
        q.sums[0]["delay"] += delay
        q.delivered[user] += 1


@kernel
def send_at_rates(q: QueueState, rates: Floats, share: float, num_served: float) -> None:
    """Send at these (K, subbands) `rates` for a `share` of a slot, and discard late frames."""
    now, subbands = count_slot(q, num_served), rates.shape[1]
    for user in range(len(rates)):
        rate = 0.0
        for b in range(subbands):
            rate += share * rates[user, b] / subbands
        if rate > 0:
            sent = _send(q, now, user, rate * q.bits_per_rate)
            count_sent(q, now, user, sent, sent)
    for k in range(len(q.heads)):
        while q.heads[k] < q.tails[k] and q.due[q.heads[k]] <= now:
            q.discarded_bits[k] += q.bits_left[q.heads[k]]
            q.missed[k] += now > q.warmup
            q.heads[k] += 1
    update_report(q)


def discard_all(q: QueueState) -> None:
    """Count as missed every frame that is waiting, or is yet to arrive."""
    for k, (head, tail, end) in enumerate(zip(q.heads, q.tails, q.ends, strict=True)):
        q.arrived_bits[k] += q.bits_left[tail:end].sum()
        q.discarded_bits[k] += q.bits_left[head:end].sum()
    q.missed[:] += q.ends - q.heads
    q.heads[:] = q.tails[:] = q.ends
    update_report(q)


@kernel
def _send(q: QueueState, now: int, user: int, capacity: float) -> float:
    """Return the bits that were sent, in the slot that ends at the time `now`."""
    sent = 0.0
    for head in range(q.heads[user], q.tails[user]):
        if sent + q.bits_left[head] > capacity * (1 + ROUNDING):
            q.bits_left[head] -= max(capacity - sent, 0.0)
            return max(capacity, sent)
        sent += q.bits_left[head]
        q.bits_left[head] = 0
        q.heads[user] += 1
        count_delivery(q, now, user, head)
    return sent


@kernel
def update_report(q: QueueState) -> None:
    """Bring `q.report` up to date. Delays are 0 until a frame has been delivered."""
    waiting, missed, delivered = -q.sums[0]["held"], 0, 0
    for k in range(len(q.heads)):
        waiting += q.tails[k] - q.heads[k]
        missed, delivered = missed + q.missed[k], delivered + q.delivered[k]
    counted, percentile = q.delays[0], 0
    while 100 * counted < 99 * delivered:
        percentile += 1
        counted += q.delays[percentile]
    report, slots = q.report[0], max(q.report[0]["slot"] - q.warmup, 1)
    report["sum_se"] = q.sums[0]["bits"] / q.bits_per_rate / slots
    report["num_served"] = q.sums[0]["served"] / slots
    report["frames_missed"], report["frames_delivered"] = missed, delivered
    report["frames_waiting"], report["missed_share"] = waiting, missed / max(missed + delivered, 1)
    report["satisfied_share"], report["users_with_frames"] = satisfied_share(q.missed, q.delivered)
    report["mean_delay_s"] = q.sums[0]["delay"] / max(delivered, 1) * q.slot_s
    report["delay_99th_percentile_s"] = percentile / q.bins_per_slot * q.slot_s


@kernel
def satisfied_share(missed: Ints, delivered: Ints) -> tuple[float, int]:
    """Of the users who have had frames: the share with 99% of them in time, and their number."""
    judged, satisfied = 0, 0
    for k in range(len(missed)):
        if missed[k] + delivered[k] > 0:
            judged += 1
            satisfied += 99 * missed[k] <= delivered[k]
    return satisfied / judged if judged else 1.0, judged
