"""The policy of `PerUserPPO`: a priority, a chance of being left out, and a value for each user."""

from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid
from torch.special import log_ndtr

from agents.sb3.priority_policy import PriorityScoringPolicy, Rows
from ma_gym.envs.observation import ALLOWED
from ma_gym.selection.priority import MAX_LOG_WEIGHT

LEFT_OUT = -MAX_LOG_WEIGHT  # The priority of a user who is left out: the lowest that agents give.

_GATE_WEIGHT, _GATE_BIAS = -12.0, -3.0
_USUAL_USERS, _USUAL_VALUE = 35, 0.3  # They scale the critic's sum over users, and its output.


class GatedPriorityPolicy(PriorityScoringPolicy):
    """Explores by adding noise to each priority, and by leaving users out at random.

    Small noise alone would never take an urgent user out of the slot, so the policy could not find
    out that a hopeless frame is better given up. Unit 0 of the actor's second layer is therefore a
    gate: its input is the log-odds of leaving the user out. Its read-out is fixed, and very
    negative. So without noise the actor is a plain `PriorityNetwork`.

    Args:
        pending_column: A column that is above 0 for a masked user whose value still counts, such
            as one whose bits are all sent but may yet fail.
    """

    def __init__(self, *arguments: Any, pending_column: int | None = None, **keywords: Any) -> None:
        self._pending_column = ALLOWED if pending_column is None else pending_column
        super().__init__(*arguments, **keywords)
        self.network.score.weight.data[0, 0] = _GATE_WEIGHT
        self.network.second.bias.data[0] = _GATE_BIAS

    @property
    def has_gate(self) -> bool:
        """Whether the actor's weights are those of such a policy."""
        return bool(self.network.score.weight[0, 0] < _GATE_WEIGHT / 2)

    def is_active(self, observations: Tensor) -> Tensor:
        """(..., K) whether each user is allowed or pending."""
        return (observations[..., ALLOWED] > 0) | (observations[..., self._pending_column] > 0)

    def mean_input(self, observations: Tensor) -> Tensor:
        """(columns,) the mean of the networks' inputs over the active users."""
        inputs = self.critic.rows(observations, self.is_active(observations)).inputs
        return inputs.sum(dim=0) / max(len(inputs), 1)

    def decide(self, observations: Tensor) -> tuple[Rows, Tensor, Tensor]:
        """The allowed users, their (n,) mean priorities, and their log-odds of being left out."""
        rows = self.network.rows(observations, observations[..., ALLOWED] > 0)
        units = self.network.second_layer(rows)[0]
        return rows, units[:, 1:].relu() @ self.network.score.weight[0, 1:], units[:, 0]

    def user_values(self, observations: Tensor) -> tuple[Tensor, Tensor]:
        """(batch, K) each user's value, and (batch, 1) that of a user who is not active."""
        critic, active = self.critic, self.is_active(observations)
        rows = critic.rows(observations, active)
        units, shared = critic.second_layer(rows, _USUAL_USERS)  # Every user adds to the load.
        idle = critic.read_out(critic.second(critic.first.bias.relu()) + shared)[:, None]
        values = idle.expand_as(active).index_put(rows[:2], critic.read_out(units))
        return _USUAL_VALUE * values, _USUAL_VALUE * idle


def sample(means: Tensor, log_odds: Tensor, noise: float) -> Tensor:
    """(n,) random priorities: `LEFT_OUT`, or else normal and clipped as an agent clips its own."""
    priorities = (means + noise * torch.randn_like(means)).clamp(-MAX_LOG_WEIGHT, MAX_LOG_WEIGHT)
    return priorities.masked_fill(torch.rand_like(means) < log_odds.sigmoid(), LEFT_OUT)


def log_probabilities(priorities: Tensor, means: Tensor, log_odds: Tensor, noise: float) -> Tensor:
    """(n,) the log-likelihoods of what `sample` gave.

    Between the bounds that is a normal density, but for a constant. Clipping gives each bound the
    probability of the whole tail beyond it, and the lower also has that of being left out.
    """
    deviations = (priorities - means) / noise
    is_lowest, is_highest = priorities <= LEFT_OUT, priorities >= MAX_LOG_WEIGHT
    tails = log_ndtr(torch.where(is_lowest, deviations, -deviations))
    kept = logsigmoid(-log_odds) + torch.where(is_lowest | is_highest, tails, -0.5 * deviations**2)
    return torch.where(is_lowest, kept.logaddexp(logsigmoid(log_odds)), kept)
