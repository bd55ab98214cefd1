"""Time-division duplex (TDD): which slots carry the downlink, and when their feedback comes."""

from typing import NamedTuple

import numpy as np

from ma_gym.common.arrays import Floats, Ints
from ma_gym.compiled.jit import kernel, writable_when_unpickled

ALL_DOWNLINK = "D"
MAX_PATTERN_SLOTS = 40  # NR's longest period of 10 ms, at 60 kHz between subcarriers.


@writable_when_unpickled
class Pattern(NamedTuple):
    """A period of P slots, which repeats from slot 0. Special slots count as downlink slots."""

    shares: Floats  # (P,) of a downlink slot's data that each carries
    earlier: Ints  # (P + 1,) how many downlink slots of the period come before each
    delays: Ints  # (P,) the slots from sending a block in each until its bits can be sent again


def check_pattern(given: object) -> str:
    """Return the setting `tdd_pattern` in capitals, if it is valid."""
    text = given.upper() if isinstance(given, str) else ""
    if not text or set(text) - set("DSU") or text[0] == "U" or len(text) > MAX_PATTERN_SLOTS:
        raise ValueError(
            f"tdd_pattern must be up to {MAX_PATTERN_SLOTS} of the letters D, S and U, such as "
            f"DDDSU, and must not start with U; got {given!r}"
        )
    return text


def pattern_of(text: str, special_slot_share: float, feedback_slots: int) -> Pattern:
    """The pattern of a checked `tdd_pattern`.

    Without uplink slots, a block's bits can be sent again after `feedback_slots`. With them, its
    feedback waits for the first uplink slot that is at least half of that time later, and the other
    half then follows.
    """
    shares = np.array([{"D": 1.0, "S": special_slot_share, "U": 0.0}[kind] for kind in text])
    delays = np.full(len(text), feedback_slots, np.int64)
    for slot in range(len(text)) if "U" in text else ():
        ready = slot + (feedback_slots + 1) // 2
        delays[slot] += (2 * text).index("U", ready % len(text)) - ready % len(text)
    return Pattern(shares, np.cumsum([0, *(shares > 0)], dtype=np.int64), delays)


@kernel
def share_of(p: Pattern, slot: int) -> float:
    """The share of a downlink slot's data that this slot carries."""
    return p.shares[slot % len(p.shares)]


@kernel
def resending_slot(p: Pattern, slot: int) -> int:
    """The slot from which the bits of a block that was sent in `slot` can be sent again."""
    return slot + p.delays[slot % len(p.delays)]


@kernel
def downlink_slots(p: Pattern, start: int, end: int) -> int:
    """How many lie from `start` up to, and without, `end`. Below 0 if `end` comes first."""
    period = len(p.shares)
    if period == 1:
        return end - start
    periods = end // period - start // period
    return periods * p.earlier[period] + p.earlier[end % period] - p.earlier[start % period]
