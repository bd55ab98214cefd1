"""For `ma_gym.fork`: the queues and blocks as they stand, with other frames and luck to come."""

import numpy as np

from ma_gym.tasks.traffic.harq import Harq
from ma_gym.tasks.traffic.queues import QueueState


def with_future(
    q: QueueState, h: Harq, new: QueueState, rng: np.random.Generator
) -> tuple[QueueState, Harq]:
    """`q` and `h` with the frames of `new`, which are the same as far as they have arrived.

    Each user may have another number of frames in `new`, so every index of a frame moves.
    """
    starts = np.append(0, q.ends[:-1])
    shifts, counts = new.heads - starts, q.tails - starts
    arrived = np.arange(counts.sum()) + (starts - counts.cumsum() + counts).repeat(counts)
    moved = arrived + shifts.repeat(counts)
    new.bits_left[moved] = q.bits_left[arrived]
    frames = {name: getattr(new, name) for name in ("arrivals", "starts", "due", "bits_left")}
    q = q._replace(heads=q.heads + shifts, tails=q.tails + shifts, ends=new.ends, **frames)
    if not h.feedback_slots:
        return q, h
    pieces, failed = np.zeros((len(q.due), h.feedback_slots)), np.zeros(len(q.due), np.int64)
    pieces[moved], failed[moved] = h.pieces[arrived], h.failed_pieces[arrived]
    offsets = shifts[:, None] * (h.firsts != h.ends)
    blocks = {"firsts": h.firsts + offsets, "ends": h.ends + offsets}
    return q, h._replace(
        key=int(rng.integers(2**63)), pieces=pieces, failed_pieces=failed, **blocks
    )
