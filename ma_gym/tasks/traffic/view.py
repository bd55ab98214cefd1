"""What the base station knows of the queues, and what each user still needs from a slot."""

from typing import NamedTuple

import numpy as np

from ma_gym.common.arrays import Floats, Ints, Observation
from ma_gym.compiled.jit import inlined_kernel, kernel, writable_when_unpickled
from ma_gym.link.blocks import highest_mcs, lowest_mcs, subbands_held
from ma_gym.link.mcs_table import EFFICIENCIES, THRESHOLDS
from ma_gym.link.rates import NR, RateTable, nominal_rate, rate_table, sinr_for
from ma_gym.precoding.drop import Drop, Queues


@writable_when_unpickled
class QueueView(NamedTuple):
    """What the base station knows of the channels, and what that says of the present queues."""

    link: RateTable
    has_mcs: bool  # Whether it is the NR link.
    num_subbands: int
    max_layers: int
    snrs: Floats  # (K,) of each user alone, with all the power
    losses: Floats  # (K,) the planned SINR over the one to expect
    margin: float  # Linear. The expected SINR over the one that can be counted on.
    squares: Observation  # (K, K) the squared correlations of the channels
    queues: (
        Queues  # As of the last `open_slot`. Its `users` has K places: those who wait are first.
    )
    share_left: Floats  # (K,) of the backlog, by the earlier subbands
    features: Observation  # (features, K)


def empty_view(
    drops: list[Drop],
    squares: Observation,
    margin_db: float,
    deadline_slots: int,
    feedback_slots: int,
    num_features: int,
) -> QueueView:
    """A view on the channels of one drop for each subband, for `open_slot` to fill."""
    drop, count, error = drops[0], drops[0].num_users, drops[0].error_model
    snrs = np.add.reduce([each.gains for each in drops]) / len(drops) * drop.power
    users, slots_left = np.zeros((2, count), np.int64)
    backlog, oldest, *others = np.zeros((12, count))
    queues = Queues._make(
        (users, backlog, oldest, slots_left, deadline_slots, *others, feedback_slots)
    )
    return QueueView(
        rate_table(drop.link),
        drop.link == NR,
        len(drops),
        drop.max_layers or count,
        snrs,
        (1 + error.leakage * snrs / drop.num_antennas) / error.trust,
        10 ** (margin_db / 10),
        squares,
        queues,
        np.zeros(count),
        np.zeros((num_features, count), np.float32),
    )


def queues_of(view: QueueView) -> Queues:
    """A copy of what the rules may read."""
    users, *others = view.queues
    copies = [value.copy() if isinstance(value, np.ndarray) else value for value in others]
    return Queues._make([users[: np.count_nonzero(view.queues.slots_left)].copy(), *copies])


@kernel
def lower_needs(v: QueueView, users: Ints, expected: Floats) -> None:
    """Lower the needs of `users` by what they are planned to get from the subbands so far.

    `expected` is the (K, subbands) SINRs of the slot's `Outcome`.
    """
    for k in users:
        held, backoff, planned = subbands_held(expected[k]), v.queues.backoffs[k], 0.0
        if held and v.has_mcs:
            planned = held * EFFICIENCIES[highest_mcs(expected[k], backoff)]
        elif held:
            for sinr in expected[k]:
                planned += nominal_rate(v.link, sinr / backoff) if sinr > 0 else 0.0
        set_needs(v, k, planned, held)


@inlined_kernel
def set_needs(v: QueueView, user: int, planned: float, held: int) -> None:
    """For the next subband, after `held` subbands whose rates add up to `planned`."""
    seen = v.queues
    whole = v.num_subbands * seen.backlog[user]
    left = whole - planned if whole - planned > 1e-10 * whole else 0.0
    v.share_left[user] = left / whole
    seen.needed_sinr[user] = target = sinr_for(v.link, left) if left else 0.0
    if left and v.has_mcs:  # One MCS serves all the user's subbands, so none may be too weak.
        target = THRESHOLDS[lowest_mcs(max(left, whole / (held + 1)))] * (1 + 1e-9)
    seen.sinr_caps[user] = v.losses[user] * seen.backoffs[user] * target
