"""The policy for the PPO and the A2C of Stable-Baselines3, on priorities and on controls."""

import math
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import Tensor, nn

from agents.network import default_columns
from agents.own_network import OwnNetwork
from agents.priority_network import PriorityNetwork, sum_by_observation
from agents.sb3.base import OwnNetworkPolicy
from ma_gym.envs.observation import ALLOWED, FEATURES
from ma_gym.selection.priority import MAX_LOG_WEIGHT

_LOG_NOISE = 0.4  # On priorities, which lie from −5 to 5.
_HALF_LOG_TAU = math.log(math.tau) / 2


class PriorityScoringPolicy(OwnNetworkPolicy, ActorCriticPolicy):
    """For PPO and A2C on priorities or controls, with or without `ma_gym.wrappers.Residual`.

    All users share the weights, and one standard deviation.

    Only allowed users count in a log-probability: the others' priorities have no effect, and would
    only add noise. The value is a sum over users, from a second network. By default both read the
    columns that follow the usual ones.

    Args:
        *arguments: The spaces and the schedule, which the algorithm passes.
        log_std_init: The natural logarithm of the noise's standard deviation, at the start. By
            default that deviation is 0.15 of the width of the action space.
        **keywords: `columns`, `width` and the others of `ScoringPolicy`.
    """

    default_width = 64
    network: Any
    critic: PriorityNetwork

    def __init__(self, *arguments: Any, log_std_init: float | None = None, **keywords: Any) -> None:
        if log_std_init is None:
            space = arguments[1] if len(arguments) > 1 else keywords["action_space"]
            width = np.mean(space.high - space.low) if space.shape else math.inf
            log_std_init = _LOG_NOISE
            if math.isfinite(width):
                log_std_init += math.log(width / (2 * MAX_LOG_WEIGHT))
        super().__init__(*arguments, log_std_init=log_std_init, **keywords)

    def _build(self: Any, lr_schedule: Any) -> None:
        if not self.action_space.shape:
            raise ValueError(
                'This policy needs PriorityActions, or the keyword actions="priorities"'
            )
        outputs = math.prod(self.action_space.shape[1:])
        if self._recipe is not None:
            self.network = OwnNetwork(self._recipe, "controls" if outputs > 1 else "priorities")
        else:
            count = self.observation_space.shape[1]
            columns = self._columns or range(len(FEATURES), count) or default_columns(count)
            self.network, self.critic = (
                PriorityNetwork(columns, self._width, n) for n in (outputs, 1)
            )
            for network in (self.network, self.critic):
                network.first.weight.data *= 2  # Most features stay well within their bounds.
                network.score.weight.data *= 0.1  # Start with equal priorities.
                nn.init.zeros_(network.score.bias)
        self.log_std = nn.Parameter(torch.full((1,), self.log_std_init))
        self.optimizer = self.optimizer_class(
            self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs
        )

    def forward(self, obs: Any, deterministic: bool = False) -> tuple[Tensor, Tensor, Tensor]:
        self.check(obs)
        means, values, allowed = self._means_and_values(obs)
        actions = means if deterministic else means + self.log_std.exp() * torch.randn_like(means)
        return actions, values, self._log_probabilities(actions, means, allowed)

    def evaluate_actions(self, obs: Any, actions: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        means, values, allowed = self._means_and_values(obs)
        actions, each = actions.view_as(means), math.prod(means.shape[2:])
        entropy = each * allowed.sum(dim=1) * (self.log_std + 0.5 + _HALF_LOG_TAU)
        return values, self._log_probabilities(actions, means, allowed), entropy

    def get_distribution(self: Any, obs: Any) -> Any:
        means = self._means_and_values(obs)[0].flatten(1)
        return self.action_dist.proba_distribution(means, self.log_std)

    def predict_values(self, obs: Any) -> Tensor:
        return self._means_and_values(obs)[1]

    def _means_and_values(self, obs: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The means of the actions, (batch, 1) values, and who is allowed. Only those are run."""
        allowed = obs[..., ALLOWED] > 0
        if self._recipe is not None:
            means, values = self.network(obs.float())
            return means, values, allowed
        rows = self.network.rows(obs, allowed)
        shape = (*allowed.shape, *self.action_space.shape[1:])
        means = rows.inputs.new_zeros(shape).index_put(rows[:2], self.network(rows))
        values = sum_by_observation(self.critic(rows)[:, None], rows.owners, rows.counts)
        return means, values, allowed

    def _log_probabilities(self, actions: Tensor, means: Tensor, allowed: Tensor) -> Tensor:
        each = -0.5 * ((actions - means) / self.log_std.exp()) ** 2 - self.log_std - _HALF_LOG_TAU
        return ((each.sum(dim=2) if each.ndim == 3 else each) * allowed).sum(dim=1)
