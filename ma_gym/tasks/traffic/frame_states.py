"""What only the receivers know of the frames under way. A critic may read it, and no policy may."""

from ma_gym.common.arrays import Floats
from ma_gym.compiled.jit import kernel
from ma_gym.link.tdd import downlink_slots, resending_slot
from ma_gym.tasks.traffic.harq import Harq
from ma_gym.tasks.traffic.queues import QueueState

MAX_FRAMES = 4  # For each user. A later frame shows once there is room.
# Sizes are in bit/s/Hz: the rate that sends so many bits in one slot.
FRAME_COLUMNS = (
    "number",  # It is above 0, and stays the frame's own throughout an episode.
    "slots_left",  # Downlink slots, this one included; or 0 if the last step has missed the frame.
    "unsent",  # The size of what waits in the queue.
    "failed",  # That of the bits in failed blocks, of which the base station has not yet heard.
    "too_late",  # The part of "failed" that cannot be sent again in time.
    "ahead",  # The size of all that is left of the user's earlier frames.
)
NUMBER, SLOTS_LEFT, UNSENT, FAILED, TOO_LATE, AHEAD = range(len(FRAME_COLUMNS))


@kernel
def fill_frame_states(q: QueueState, h: Harq, states: Floats) -> None:
    """Fill the (K, `MAX_FRAMES`, columns) zeros with each user's open frames, oldest first."""
    now = q.report[0]["slot"]
    for user in range(len(states)):
        first, earliest = q.heads[user], q.ends[user - 1] if user else 0
        while first > earliest and downlink_slots(q.pattern, q.due[first - 1], now) <= 0:
            first -= (
                1  # It has left the queue, but its deadline had not come as the last step began.
            )
        place, ahead = 0, 0.0
        for frame in range(first, q.tails[user]):
            has_failed = h.feedback_slots > 0 and h.failed_pieces[frame] > 0
            if place == MAX_FRAMES or not (q.bits_left[frame] > 0 or has_failed):
                continue
            row, place = states[user, place], place + 1
            row[NUMBER] = frame + 1
            if q.due[frame] <= now:
                continue
            row[SLOTS_LEFT] = max(downlink_slots(q.pattern, now, q.due[frame]), 1)
            row[UNSENT], row[AHEAD] = q.bits_left[frame] / q.bits_per_rate, ahead
            for sent in range(max(now - h.feedback_slots + 1, 0), now):
                if h.has_failed[user, sent % h.feedback_slots]:
                    size = h.pieces[frame, sent % h.feedback_slots] / q.bits_per_rate
                    back = resending_slot(q.pattern, sent)
                    row[FAILED] += size
                    row[TOO_LATE] += size * (downlink_slots(q.pattern, back, q.due[frame]) <= 0)
            ahead += row[UNSENT] + row[FAILED]
