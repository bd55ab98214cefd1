"""The reward. A task says what the episode has earned so far, and a step gets the change in that.

So the rewards of an episode add up to what it has earned at its end. A task with another reward
has its function beside its `TimeSteps`, in `ma_gym/tasks/`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

from numpy.typing import ArrayLike

from ma_gym.common.arrays import Floats
from ma_gym.envs.parts.resource import Resource
from ma_gym.envs.parts.time_steps import TimeSteps

Reward = Callable[[Any, Any], float]  # Its arguments are the `TimeSteps` and the open `Resource`.
Declared = TypeVar("Declared", bound=Reward)


class RewardTraits(NamedTuple):
    """What a reward says of itself. The defaults are those of one that says nothing."""

    reads_resource: bool = True  # If not, it is given None, and no `Resource` is made for it.
    is_for_whole_slots: bool = False  # It counts all the subbands of a slot.
    by_user: Callable[[Any, Any], ArrayLike] | None = None  # It gives the (K,) parts of the reward.


_UNDECLARED = RewardTraits()


def declares(
    reads_resource: bool, by_user: Callable[[Any, Any], ArrayLike] | None = None
) -> Callable[[Declared], Declared]:
    """Decorates a reward that counts all the subbands of a slot."""

    def declare(reward: Declared) -> Declared:
        vars(reward)["traits"] = RewardTraits(reads_resource, True, by_user)
        return reward

    return declare


def traits_of(reward: Reward) -> RewardTraits:
    """What a reward has declared."""
    return getattr(reward, "traits", _UNDECLARED)


def rates_in_slot(time_steps: TimeSteps, resource: Resource) -> Floats:
    """(K,) each user's rate in the open slot so far, in bit/s/Hz of the whole band."""
    if (allocation := time_steps.allocation) is None:
        return resource.rates_by_user()
    allocation.record(resource)
    return allocation.rates(resource.drop)


def _weighted_rates(time_steps: TimeSteps, resource: Resource) -> Floats:
    weighted = resource.drop.weights * rates_in_slot(time_steps, resource)
    closed = time_steps.closed_by_user if time_steps.allocation is None else None
    return weighted if closed is None else weighted + closed


@declares(reads_resource=True, by_user=_weighted_rates)
def sum_se_so_far(time_steps: TimeSteps, resource: Resource) -> float:
    """The paper's reward: the sum spectral efficiency in bit/s/Hz, weighted if the drop is.

    With subbands it is that of the whole band, in which those not yet filled count as 0.
    """
    if time_steps.allocation is not None:
        return float(resource.drop.weights @ rates_in_slot(time_steps, resource))
    return time_steps.closed_sum_se + resource.weighted_sum_se
