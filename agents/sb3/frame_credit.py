"""From the critic's chances that frames are missed, to each user's credit for a step.

T is the number of steps, and M that of the frames which are shown for each user. The arrays of
states have T + 1 rows, as they end with the state after the last step.
"""

from typing import NamedTuple

import numpy as np

from ma_gym.common.arrays import Bools, Floats, Reals
from ma_gym.tasks.traffic.frame_states import NUMBER, SLOTS_LEFT

_CRITIC_LAMBDA = 0.8
_USUAL_MISSES = 8  # They keep a rollout with hardly any from counting for too much.


class Credit(NamedTuple):
    """What the actor and the critic learn from. An advantage is a fall in the expected misses."""

    own: Floats  # (T, envs, K) the advantage in the user's own frames,
    others: Floats  # and in all other frames, those yet to arrive included
    chances: Floats  # (T, envs, K, M) the target of each frame's chance of being missed
    to_come: Floats  # (T, envs) the target of the discounted misses of the frames yet to arrive


def assign_credit(
    states: Floats, chances: Floats, to_come: Floats, goes_on: Bools, gamma: float, smoothing: float
) -> Credit:
    """Work out the temporal differences of a rollout, and smooth them.

    Args:
        states: (T + 1, envs, K, M, columns) the info's "frame_states".
        chances: (T + 1, envs, K, M) the critic's, for each frame that has slots left. Otherwise 0.
        to_come: (T + 1, envs) the critic's.
        goes_on: (T, envs) whether the next state is of the same episode. If not, the step is left
            out.
        gamma: The discount of the frames yet to arrive, from one step to the next.
        smoothing: The λ of the advantages.
    """
    numbers, is_open = states[..., NUMBER], states[..., SLOTS_LEFT] > 0
    is_missed = (numbers > 0) & ~is_open
    # Whether the frame in the place i before a step is that in the place j after it.
    same = (numbers[:-1, ..., None] == numbers[1:, ..., None, :]) & is_open[:-1, ..., None]
    same &= goes_on[..., None, None, None]
    places, stays = same.argmax(axis=4), same.any(axis=4)  # One that is delivered does not stay.
    after = np.take_along_axis(chances[1:] + is_missed[1:], places, axis=3) * stays
    rises = (after - chances[:-1]) * goes_on[..., None, None]
    arrived = (chances[1:] * ~same.any(axis=3)).sum(axis=(2, 3))
    rises_to_come = (arrived + gamma * to_come[1:] - to_come[:-1]) * goes_on

    errors = rises.copy()
    for step in reversed(range(len(errors) - 1)):
        later = np.take_along_axis(errors[step + 1], places[step], axis=2)
        errors[step] += _CRITIC_LAMBDA * stays[step] * later

    own = -rises.sum(axis=3)
    others = (own.sum(axis=2) - rises_to_come)[..., None] - own
    # A count of misses scatters by its root, so a drop with many would otherwise decide alone.
    scales = np.sqrt(is_missed[1:].sum(axis=(0, 2, 3)) + _USUAL_MISSES)[:, None]
    factors = smoothing * goes_on[..., None]
    return Credit(
        _discounted(own, factors) / scales,
        _discounted(others, factors) / scales,
        (chances[:-1] + errors).clip(0, 1),
        to_come[:-1] + _discounted(rises_to_come, gamma * _CRITIC_LAMBDA * goes_on),
    )


def _discounted(errors: Reals, factors: Reals) -> Reals:
    """Along the first axis: each entry, plus its factor times the result for the next."""
    sums = errors.copy()
    for step in reversed(range(len(errors) - 1)):
        sums[step] += factors[step] * sums[step + 1]
    return sums
