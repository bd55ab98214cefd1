"""What `link-index` and the agents that build on it read from an observation.

The observation squeezes each quantity into [−1, 1]. Here that is undone, so that a weighted sum of
the inputs is the logarithm of an index such as `feedback-index`.
"""

import math
from collections import namedtuple
from functools import lru_cache
from typing import Any

import numpy as np

from ma_gym.common.arrays import Floats, Ints, Observation
from ma_gym.compiled.jit import allocating_kernel, kernel, with_fixed_types

# Each input's usual value on the NR link, which is taken off it, and its usual spread.
# Saved weights depend on the first of the two, and on the order. These differ from user to user:
USER_INPUTS = {
    "size": (2.8, 1.1),  # ln(the bits left of the oldest frame, as a rate for one slot)
    "time": (2.1, 0.5),  # ln(its downlink slots left)
    "finality": (0.15, 0.12),  # 1 / those slots
    "rate": (1.4, 0.15),  # ln(the typical rate)
    "need": (0.6, 0.33),  # The bits for each slot left, over that rate. At most 3.
    "finish": (0.15, 0.25),  # Near 1 if this slot could finish the frame, and near 0 if not.
    "crowding": (0.35, 0.2),  # ln(1 + crowding)
    "conflict": (0.25, 0.2),  # ln(1 + conflict)
    "rush": (0.1, 0.15),  # ln(1 + rush)
    "twin": (0.2, 0.2),  # As in the observation.
    "offset": (0.0, 0.5),  # That of outer-loop link adaptation, in dB.
    "pending": (0.6, 0.25),  # The observation's "awaiting".
    "risk": (0.05, 0.2),  # Its "at_risk".
    "retry": (0.85, 0.35),  # 1 if a block of this slot could be sent again in time, or else 0.
    "closing": (0.25, 0.25),  # About 1 / the slots for which that still holds, or else 0.
    "retry_need": (1.15, 0.65),  # The need, if the frame is to be sent within those slots.
}
# And these are the same for all users:
CELL_INPUTS = {
    "bias": (0.0, 1.0),  # 1
    "load": (-0.6, 0.2),  # ln(the mean need)
    "waiting": (-0.2, 0.25),  # ln(the users who wait / 30)
    "share": (0.9, 0.15),  # The share of a downlink slot's data that this slot carries.
    "delay": (0.53, 0.06),  # The observation's "feedback_delay".
    "age": (0.4, 0.2),  # Its "estimate_age".
}
INPUTS = USER_INPUTS | CELL_INPUTS
CENTRES, SPREADS = np.array(list(INPUTS.values())).T.copy()

# The observation's columns that are read. Without those of the feedback or of time-division duplex,
# their inputs stay at the usual values.
_OF_QUEUES = (
    *("need", "slots_left", "last_chance", "typical_rate", "frame_left", "crowding", "conflict"),
    *("rush", "twin", "total_need", "waiting"),
)
_OF_FEEDBACK = ("olla_offset", "awaiting", "at_risk", "retry_time", "retry_need")
COLUMNS = (*_OF_QUEUES, *_OF_FEEDBACK, "slot_share", "feedback_delay", "estimate_age")
Places = namedtuple("Places", COLUMNS)  # type: ignore[misc]
_NAMED_INPUTS = np.dtype([(name, np.float64) for name in INPUTS])
SIZE, TIME, RATE = (list(INPUTS).index(name) for name in ("size", "time", "rate"))


@lru_cache(maxsize=64)
def has_queues(feature_names: tuple[str, ...]) -> bool:
    """Whether an observation with these columns has all that `read_inputs` needs."""
    return set(_OF_QUEUES) <= set(feature_names)


@lru_cache(maxsize=64)
def places_in(feature_names: tuple[str, ...]) -> Places:
    """Where each of `COLUMNS` is in an observation with these columns, or −1."""
    if not has_queues(feature_names):
        raise ValueError("This policy needs a task with queues and deadlines")
    return Places(*(feature_names.index(n) if n in feature_names else -1 for n in COLUMNS))


def read_inputs(observation: Observation, feature_names: tuple[str, ...]) -> tuple[Ints, Floats]:
    """The (n,) users who have bits waiting, and their (n, inputs) inputs less `CENTRES`."""
    rows = np.require(observation, np.float32, ["C", "W"])
    if rows.ndim != 2 or rows.shape[1] != len(feature_names):
        raise ValueError(
            f"This policy needs one observation of shape (users, {len(feature_names)}); got "
            f"{rows.shape}. It cannot act under a wrapper that flattens or stacks them."
        )
    if not max(rows.max(), -rows.min()) <= 1:
        raise ValueError(
            "This policy needs the environment's own observation, which lies from -1 to 1. "
            "Leave out any wrapper that normalises it."
        )
    return _read(rows, places_in(feature_names), CENTRES)


@with_fixed_types
@allocating_kernel
def _read(rows: Observation, at: Any, centres: Floats) -> tuple[Ints, Floats]:
    users = np.flatnonzero(rows[:, at.last_chance] > 0)
    named = np.empty(len(users), _NAMED_INPUTS)
    inputs = named.view(np.float64).reshape(len(users), len(centres))  # The same memory.
    for i in range(len(users)):
        row, x = rows[users[i]], named[i]
        for j in range(len(centres)):  # A loop compiles far more quickly than a copy of a slice.
            inputs[i, j] = centres[j]
        x["time"] = 3 * row[at.slots_left]
        x["finality"] = math.sqrt(row[at.last_chance])
        x["rate"] = 3 * row[at.typical_rate]
        x["need"] = 3 * row[at.need]
        x["size"] = 3 * row[at.frame_left] + math.log(10)
        if row[at.frame_left] <= -1:  # That column is at its bound, but the need has the size.
            x["size"] = math.log(max(x["need"], 1e-30)) + x["time"] + x["rate"]
        share = row[at.slot_share] if at.slot_share >= 0 else 1.0
        x["finish"] = share**2 / (share**2 + math.exp(2 * (x["size"] - x["rate"])))
        x["crowding"] = _log1p_of(row[at.crowding])
        x["conflict"] = _log1p_of(row[at.conflict])
        x["rush"] = _log1p_of(row[at.rush])
        x["twin"] = row[at.twin]
        if at.olla_offset >= 0:
            offset, retry = row[at.olla_offset], row[at.retry_time]
            x["offset"] = 2 * offset / max(1 - abs(offset), 1e-6)
            x["pending"] = row[at.awaiting]
            x["risk"] = row[at.at_risk]
            x["retry"] = retry > 0
            x["closing"] = (1 - retry) / (0.5 + 1.5 * retry) if retry > 0 else 0.0
            x["retry_need"] = 3 * row[at.retry_need]
        x["bias"] = 1
        x["load"] = 1.5 * row[at.total_need]
        x["waiting"] = 3 * row[at.waiting]
        if at.slot_share >= 0:
            x["share"] = share
            x["delay"] = row[at.feedback_delay]
            x["age"] = row[at.estimate_age]
        for j in range(len(centres)):
            inputs[i, j] -= centres[j]
    return users, inputs


@kernel
def _log1p_of(squeezed: float) -> float:
    """ln(1 + c), from c / (c + ½)."""
    return math.log1p(0.5 * squeezed / max(1 - squeezed, 1e-6))
