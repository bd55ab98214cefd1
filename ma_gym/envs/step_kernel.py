"""The compiled step that every environment shares: admit a user, then update rates and features.

`parts.resource.Resource` is its Python interface.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ma_gym.common.arrays import Bytes, Complexes, Floats, Mask, Observation
from ma_gym.compiled.jit import inlined_kernel, kernel, with_fixed_types, writable_when_unpickled
from ma_gym.envs.observation import (
    ERROR_FEATURES,
    FEATURES,
    empty_columns,
    fill_columns,
    fill_error_columns,
)
from ma_gym.envs.observation_in_single import fill_columns_from_single
from ma_gym.link.rates import shannon
from ma_gym.precoding.candidates import Candidates
from ma_gym.precoding.own_stages import RZF
from ma_gym.precoding.regularised import extend_products, receive_regularised, workspace
from ma_gym.precoding.schur import SPAN_TOLERANCE, Factors, commit, propose
from ma_gym.precoding.single_precision import (
    SingleCandidates,
    deflate_in_single,
    empty_states,
    switch_to_double,
)
from ma_gym.precoding.sinr import Reception, empty_reception, receive
from ma_gym.precoding.zero_forcing import ZeroForcing
from ma_gym.selection.planning import plan_of
from ma_gym.selection.priority import admit_next, set_weights

# Bits of a step's outcome.
CLOSED = 1  # The action was stop, or nobody is left to admit.
INVALID = 2  # The action was masked.
OUT_OF_STEPS = 4

# "rewarded" is how much of the weighted sum-SE the steps so far have returned as their reward.
_TOTALS = np.dtype(
    [(name, "f8") for name in ("sum_se", "weighted_sum_se", "rewarded")]
    + [(name, "i8") for name in ("served", "steps_left")]
)


@writable_when_unpickled
class ResourceState(NamedTuple):
    """All the state that a step reads and writes. There is room for C users, as in `Factors`."""

    factors: Factors
    candidates: Candidates
    single: SingleCandidates
    reception: Reception
    regularised: Complexes  # The workspace of that precoder, or empty under zero-forcing.
    trust: float  # These two are the drop's error model.
    leakage: float
    weighted: bool  # Whether the drop has weights.
    plan: Floats  # The rates that selection by priorities counts on.
    columns: Observation  # (features, K) the observation, transposed
    scratch: Floats  # (4, K)
    sinr: Floats  # (C,) the true SINRs, in order of admission
    rates: Floats  # (C,) in bit/s/Hz
    totals: NDArray[np.void]  # (1,) of `_TOTALS`


def empty_state(
    zf: ZeroForcing, num_features: int, true_channels: Complexes | None, memory: Bytes
) -> ResourceState:
    """Start scheduling on `zf`, which must be empty and is updated by every step."""
    f, count, error = zf.factors, zf.drop.num_users, zf.drop.error_model
    if num_features < len(FEATURES) + len(ERROR_FEATURES) * (error.trust < 1):
        raise ValueError("The observation lacks the columns that this drop needs")
    state = ResourceState(
        f,
        *empty_states(f, memory),
        empty_reception(f, true_channels),
        workspace(f, zf.drop.precoder == RZF),
        error.trust,
        error.leakage,
        zf.drop.is_weighted,
        plan_of(zf.drop),
        empty_columns(num_features, count, zf.drop.positions),
        scratch=np.empty((4, count)),
        sinr=np.empty(len(f.users)),
        rates=np.empty(len(f.users)),
        totals=np.array([(0, 0, 0, 0, 2 * (count + 1))], _TOTALS),
    )
    _first_features(state)
    return state


@kernel
def step(
    state: ResourceState, action: int, observation: Observation, mask: Mask
) -> tuple[float, float, int, int]:
    """Take `action` and fill the two arrays.

    Returns the gain in weighted sum-SE, the sum-SE, the users served and the outcome.
    """
    f, c, totals = state.factors, state.candidates, state.totals[0]
    outcome = 0
    if action == len(c.allowed):
        outcome = CLOSED
    elif c.allowed[action] and propose(f, action, SPAN_TOLERANCE) > 0:
        commit(f)
        deflate_in_single(f, c, state.single)
        describe_candidates(state)
        _update_rates(state, f.size[0] - 1)
    else:
        outcome = INVALID
    if not show(state, observation, mask):
        outcome |= CLOSED
    totals["steps_left"] -= 1
    if totals["steps_left"] == 0 and not outcome & CLOSED:
        outcome |= OUT_OF_STEPS
    gain = totals["weighted_sum_se"] - totals["rewarded"]
    totals["rewarded"] = totals["weighted_sum_se"]
    return gain, totals["sum_se"], totals["served"], outcome


@kernel
def fill(state: ResourceState, log_weights: Floats) -> None:
    """Admit users by priority for as long as that helps. The next `step` returns the gain."""
    f, before = state.factors, state.factors.size[0]
    one_by_one = len(state.reception.channels) > 0 and not len(state.regularised)
    switch_to_double(f, state.candidates, state.single)
    set_weights(f.gains, log_weights, state.scratch[0])
    while admit_next(f, state.candidates, state.plan, state.scratch):
        if one_by_one:  # `receive` must see every admission.
            _update_rates(state, f.size[0] - 1)
    if f.size[0] > before:
        describe_candidates(state)
        if not one_by_one:
            _update_rates(state, before)


@kernel
def start_anew(state: ResourceState) -> None:
    """Work everything out again, after the channels in `state.factors` have changed."""
    state.single.is_on[0] = True
    switch_to_double(state.factors, state.candidates, state.single)
    describe_candidates(state)
    _update_rates(state, 0)


@inlined_kernel
def describe_candidates(state: ResourceState) -> None:
    """Bring the columns that every task has up to date."""
    f, c = state.factors, state.candidates
    if state.single.is_on[0]:
        fill_columns_from_single(f, c, state.single, state.scratch, state.columns)
    else:
        fill_columns(f, c, state.scratch, state.columns)
    if state.trust < 1:
        fill_error_columns(f, c, state.trust, state.leakage, state.columns)


_first_features = with_fixed_types(describe_candidates)


@inlined_kernel
def _update_rates(state: ResourceState, start: int) -> None:
    """Update the SINRs, Shannon's rates and their sums, after the admissions from `start` on."""
    f, n, sinr, totals = state.factors, state.factors.size[0], state.sinr, state.totals[0]
    estimated = len(state.reception.channels) > 0
    as_planned = not estimated and not len(state.regularised)
    if len(state.regularised):
        extend_products(f, state.reception.channels, state.regularised, start)
        receive_regularised(f, state.regularised, state.leakage, estimated, state.scratch, sinr)
    elif estimated:
        receive(f, state.reception, sinr)
    else:
        for i in range(n):
            sinr[i] = f.powers[i] / f.inverse_gains[n, i]
    total, weighted, served = 0.0, 0.0, 0
    for i in range(n):
        state.rates[i] = shannon(sinr[i])
        total, weighted = total + state.rates[i], weighted + f.weights[i] * state.rates[i]
        served += f.powers[i] > 0
    # Where the two agree but for rounding, report the very number that a scheduler sees.
    totals["sum_se"] = f.values[n] if as_planned and not state.weighted else total
    totals["weighted_sum_se"] = f.values[n] if as_planned else weighted
    totals["served"] = served


@inlined_kernel
def show(state: ResourceState, observation: Observation, mask: Mask) -> int:
    """Fill the (K, features) observation and the (K + 1,) mask; return how many are allowed."""
    columns, allowed, count = state.columns, state.candidates.allowed, 0
    for feature in range(len(columns)):
        for k in range(len(allowed)):
            observation[k, feature] = columns[feature, k]
    for k in range(len(allowed)):
        mask[k] = allowed[k]
        count += allowed[k]
    mask[len(allowed)] = 1
    return count


# For callers in Python, who would otherwise pay for a look at every field's type.
call_step, call_fill = with_fixed_types(step), with_fixed_types(fill)
call_show = with_fixed_types(show)
