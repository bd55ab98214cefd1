"""The reward. A task says what the episode has earned so far, and a step gets the change in that.

So the rewards of an episode add up to what it has earned at its end. A task with another reward
has its function beside its `TimeSteps`, in `ma_gym/tasks/`.
"""

from collections.abc import Callable
from typing import Any

from ma_gym.envs.parts.resource import Resource
from ma_gym.envs.parts.time_steps import TimeSteps

Reward = Callable[[Any, Resource], float]  # Its first argument is the task's `TimeSteps`.


def sum_se_so_far(time_steps: TimeSteps, resource: Resource) -> float:
    """The paper's reward: the sum spectral efficiency in bit/s/Hz, weighted if the drop is.

    With subbands it is that of the whole band, in which those not yet filled count as 0.
    """
    if (allocation := time_steps.allocation) is not None:
        allocation.record(resource)
        return float(resource.drop.weights @ allocation.rates(resource.drop))
    return time_steps.closed_sum_se + resource.weighted_sum_se
