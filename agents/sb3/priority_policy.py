"""The network that gives priorities, and its Stable-Baselines3 policy for PPO and A2C."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import Tensor, nn

from agents.network import default_columns, is_recorded
from agents.own_network import OwnNetwork
from agents.sb3.base import OwnNetworkPolicy
from ma_gym.envs.observation import ALLOWED, FEATURES

_HALF_LOG_TAU = math.log(math.tau) / 2


class Rows(NamedTuple):
    """Some of the users of a batch of observations, as n rows."""

    owners: Tensor  # (n,) the observation that each is from, in rising order
    users: Tensor  # (n,)
    inputs: Tensor  # (n, columns)
    counts: Tensor  # (batch,) the number of rows from each observation


class PriorityNetwork(nn.Module):
    """One number for each allowed user, from its features and the users' mean hidden layer.

    `columns` are the indices of the features that it reads. With several `outputs`, each user gets
    a row of numbers.
    """

    columns: Tensor

    def __init__(self, columns: Sequence[int], width: int, outputs: int = 1) -> None:
        super().__init__()
        self.register_buffer("columns", torch.tensor(list(columns)), persistent=False)
        self.first = nn.Linear(len(columns), width)
        self.pooled = nn.Linear(width, width)
        self.second = nn.Linear(width, width)
        self.score = nn.Linear(width, outputs)

    def rows(self, observations: Tensor, chosen: Tensor) -> Rows:
        """The inputs of the (batch, K) `chosen` users of (batch, K, features) `observations`."""
        owners, users = chosen.nonzero(as_tuple=True)
        inputs = observations[owners, users].float()[:, self.columns]
        return Rows(owners, users, inputs, chosen.sum(dim=1))

    def forward(self, rows: Rows) -> Tensor:
        """(n,) the output for each of `rows`."""
        return self.read_out(self.second_layer(rows)[0])

    def second_layer(self, rows: Rows, divisor: int | None = None) -> tuple[Tensor, Tensor]:
        """Run the network up to the second layer's rectifier.

        Args:
            rows: The users to run.
            divisor: What the sum of their first layers is divided by. By default it is their
                number in each observation, which gives the mean.

        Returns:
            The (n, width) units, and the (batch, width) part of them that the users of an
            observation share.
        """
        first = self.first(rows.inputs).relu_()
        sums = _sum_by_observation(first, rows.owners, rows.counts)
        shared = self.pooled(sums / (divisor or rows.counts.clamp(min=1)[:, None]))
        return self.second(first) + shared.index_select(0, rows.owners), shared

    def read_out(self, units: Tensor) -> Tensor:
        """(n,) outputs, from the (n, width) units of `second_layer`."""
        return self.score(units.relu()).squeeze(1)


def _sum_by_observation(rows: Tensor, owners: Tensor, counts: Tensor) -> Tensor:
    """Sum the (n, width) `rows` of each observation, to give (batch, width)."""
    if not is_recorded():
        return rows.new_zeros(counts.shape[0], rows.shape[1]).index_add_(0, owners, rows)
    # ONNX's older exporter would keep only one row of each owner in `index_add_`.
    running, ends = nn.functional.pad(rows, (0, 0, 1, 0)).double().cumsum(0), counts.cumsum(0)
    return (running[ends] - running[ends - counts]).to(rows.dtype)


class PriorityScoringPolicy(OwnNetworkPolicy, ActorCriticPolicy):
    """For PPO and A2C on priorities or controls, with or without `ma_gym.wrappers.Residual`.

    All users share the weights, and one standard deviation.

    Only allowed users count in a log-probability: the others' priorities have no effect, and would
    only add noise. The value is a sum over users, from a second network. By default both read the
    columns that follow the usual ones.

    Args:
        *arguments: The spaces and the schedule, which the algorithm passes.
        log_std_init: The natural logarithm of the noise's standard deviation, at the start.
        **keywords: `columns`, `width` and the others of `ScoringPolicy`.
    """

    default_width = 64
    network: Any
    critic: PriorityNetwork

    def __init__(self, *arguments: Any, log_std_init: float = 0.4, **keywords: Any) -> None:
        super().__init__(*arguments, log_std_init=log_std_init, **keywords)

    def _build(self: Any, lr_schedule: Any) -> None:
        if not self.action_space.shape:
            raise ValueError(
                'This policy needs PriorityActions, or the keyword actions="priorities"'
            )
        outputs = math.prod(self.action_space.shape[1:])
        if self._recipe is not None:
            if outputs > 1:
                raise ValueError("A network of your own gives priorities, and not controls")
            self.network = OwnNetwork(self._recipe, "priorities")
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
        values = _sum_by_observation(self.critic(rows)[:, None], rows.owners, rows.counts)
        return means, values, allowed

    def _log_probabilities(self, actions: Tensor, means: Tensor, allowed: Tensor) -> Tensor:
        each = -0.5 * ((actions - means) / self.log_std.exp()) ** 2 - self.log_std - _HALF_LOG_TAU
        return ((each.sum(dim=2) if each.ndim == 3 else each) * allowed).sum(dim=1)
