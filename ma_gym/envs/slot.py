"""One resource block being scheduled: the compiled step that every environment shares."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ma_gym.common.arrays import Bytes, Complexes, Floats, Mask, Observation, aligned_empty
from ma_gym.compiled.jit import kernel, with_fixed_types, writable_when_unpickled
from ma_gym.envs.observation import (
    ERROR_FEATURES,
    FEATURES,
    empty_columns,
    fill_columns,
    fill_error_columns,
    fill_from_costs,
    find_costs,
)
from ma_gym.precoding.candidates import Candidates
from ma_gym.precoding.drop import Drop
from ma_gym.precoding.priority import admit_next, weigh
from ma_gym.precoding.reception import Reception, empty_reception, receive
from ma_gym.precoding.regularised import extend_products, receive_regularised, workspace
from ma_gym.precoding.rough import (
    Rough,
    deflate_roughly,
    empty_states,
    make_exact,
    memory_needed,
)
from ma_gym.precoding.schur import SPAN_TOLERANCE, Factors, commit, propose
from ma_gym.precoding.zero_forcing import ZeroForcing

# Bits of a step's outcome.
CLOSED = 1  # The action was stop, or nobody is left to admit.
INVALID = 2  # The action was masked.
OUT_OF_STEPS = 4

# "worth" is the sum-SE, weighted if the drop is. "paid" is how much of it rewards have covered.
_TALLY = np.dtype(
    [("sum_se", "f8"), ("worth", "f8"), ("paid", "f8"), ("served", "i8"), ("steps_left", "i8")]
)


@writable_when_unpickled
class Slot(NamedTuple):
    """All the state that a step reads and writes."""

    factors: Factors
    candidates: Candidates
    rough: Rough
    reception: Reception
    regularised: Complexes  # The workspace of that precoder, or empty under zero-forcing.
    trust: float  # These two are the drop's error model.
    leakage: float
    weighted: bool  # Whether the drop has weights.
    columns: Observation  # (features, K) the observation, transposed
    scratch: Floats  # (4, K)
    rates: Floats  # (C,) the true rates, in order of admission
    tally: NDArray[np.void]  # (1,) of `_TALLY`
    in_logs: bool = False  # For the released `ma_gym.slot`: the worth is Σ ln(1 + weight · rate).


def enough_memory(drop: Drop, memory: Bytes | None) -> Bytes:
    """For a slot on `drop`: `memory`, or more if that is too little."""
    size = memory_needed(*drop.channels.shape)
    return aligned_empty((size,), np.uint8) if memory is None or len(memory) < size else memory


def open_slot(
    zf: ZeroForcing, num_features: int, true_channels: Complexes | None, memory: Bytes | None = None
) -> Slot:
    """Start scheduling on `zf`, which must be empty and is updated by every step.

    `memory` can be that of an earlier slot, which then takes no more steps.
    """
    f, count, error = zf.factors, zf.drop.num_users, zf.drop.error_model
    if num_features < len(FEATURES) + len(ERROR_FEATURES) * (error.trust < 1):
        raise ValueError("The observation lacks the columns that this drop needs")
    slot = Slot(
        f,
        *empty_states(f, enough_memory(zf.drop, memory)),
        empty_reception(f, true_channels),
        workspace(f, zf.drop.precoder == "rzf"),
        error.trust,
        error.leakage,
        zf.drop.is_weighted,
        empty_columns(num_features, count, zf.drop.positions),
        scratch=aligned_empty((4, count), np.float64),
        rates=np.empty(len(f.users)),
        tally=np.array([(0, 0, 0, 0, 2 * (count + 1))], _TALLY),
    )
    _first_observation(slot)
    return slot


@kernel
def step(
    slot: Slot, action: int, observation: Observation, mask: Mask
) -> tuple[float, float, int, int]:
    """Take `action` and fill the two arrays.

    Returns the gain in worth, the sum-SE, the users served and the outcome.
    """
    f, c, tally = slot.factors, slot.candidates, slot.tally[0]
    outcome = 0
    if action == len(c.allowed):
        outcome = CLOSED
    elif c.allowed[action] and propose(f, action, SPAN_TOLERANCE) > 0:
        commit(f)
        deflate_roughly(f, c, slot.rough)
        _observe(slot)
        _count(slot, f.size[0] - 1)
    else:
        outcome = INVALID
    if not show(slot, observation, mask):
        outcome |= CLOSED
    tally["steps_left"] -= 1
    if tally["steps_left"] == 0 and not outcome & CLOSED:
        outcome |= OUT_OF_STEPS
    gain, tally["paid"] = tally["worth"] - tally["paid"], tally["worth"]
    return gain, tally["sum_se"], tally["served"], outcome


@kernel
def fill(slot: Slot, log_weights: Floats) -> None:
    """Admit users by priority for as long as that helps. The next `step` returns the gain."""
    f, before = slot.factors, slot.factors.size[0]
    singly = len(slot.reception.channels) > 0 and not len(slot.regularised)
    make_exact(f, slot.candidates, slot.rough)
    weigh(f, log_weights, slot.scratch)
    while admit_next(f, slot.candidates, slot.scratch):
        if singly:  # Reception follows one admission at a time.
            _count(slot, f.size[0] - 1)
    if f.size[0] > before:
        _observe(slot)
        if not singly:
            _count(slot, before)


@kernel
def _observe(slot: Slot) -> None:
    if slot.rough.is_on[0]:
        find_costs(slot.factors, slot.rough.coefficients, slot.scratch)
        fill_from_costs(slot.factors, slot.candidates, slot.scratch, slot.columns)
    else:
        fill_columns(slot.factors, slot.candidates, slot.scratch, slot.columns)
    if slot.trust < 1:
        fill_error_columns(slot.factors, slot.candidates, slot.trust, slot.leakage, slot.columns)


_first_observation = with_fixed_types(_observe)


@kernel
def _count(slot: Slot, start: int) -> None:
    """Bring the rates and the tally up to date after the admissions from number `start` on."""
    f, n, rates, tally = slot.factors, slot.factors.size[0], slot.rates, slot.tally[0]
    estimated = len(slot.reception.channels) > 0
    planned = not estimated and not len(slot.regularised)
    if len(slot.regularised):
        extend_products(f, slot.reception.channels, slot.regularised, start)
        receive_regularised(f, slot.regularised, slot.leakage, estimated, slot.scratch, rates)
    elif estimated:
        receive(f, slot.reception, rates)
    else:
        for i in range(n):
            rates[i] = math.log1p(f.powers[i] / f.floors[n, i]) / math.log(2)
    total, weighted, served = 0.0, 0.0, 0
    for i in range(n):
        part = f.weights[i] * rates[i]
        total, weighted = total + rates[i], weighted + (math.log1p(part) if slot.in_logs else part)
        served += f.powers[i] > 0
    # Where the two agree but for rounding, report the very number that a scheduler sees.
    tally["sum_se"] = f.values[n] if planned and not slot.weighted else total
    tally["worth"] = f.values[n] if planned and not slot.in_logs else weighted
    tally["served"] = served


@kernel
def show(slot: Slot, observation: Observation, mask: Mask) -> int:
    """Fill the (K, features) observation and the (K + 1,) mask; return how many are allowed."""
    columns, allowed, count = slot.columns, slot.candidates.allowed, 0
    for feature in range(len(columns)):
        for k in range(len(allowed)):
            observation[k, feature] = columns[feature, k]
    for k in range(len(allowed)):
        mask[k] = allowed[k]
        count += allowed[k]
    mask[len(allowed)] = 1
    return count
