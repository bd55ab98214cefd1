"""The policy of `PerUserPPO`: an actor that adds to `link-index`, and a critic for each frame."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from stable_baselines3.common.policies import ActorCriticPolicy
from torch import Tensor, nn

from agents.index.actor import IndexActor, is_kept, rows_of, to_actions
from agents.priority_network import PriorityNetwork, Rows
from agents.sb3.base import OwnNetworkPolicy
from baselines.link.inputs import CENTRES, INPUTS, RATE, SPREADS, places_in
from baselines.link.outputs import OUTPUTS
from ma_gym.selection.priority import MAX_LOG_WEIGHT

_FRAME_INPUTS = 8  # Those of `critic_inputs`, beyond the user's.
_USUAL_LOG_ODDS = -3.0  # Of a frame's being missed.
_USUAL_FRAMES = 30  # In a slot. The critic's second output is added up over them.


class PerUserPolicy(OwnNetworkPolicy, ActorCriticPolicy):
    """Gives each user who waits the four `OUTPUTS` of `link-index`, and makes actions of those.

    Args:
        *arguments: The spaces and the schedule, which the algorithm passes.
        feature_names: Those of the observation's columns.
        **keywords: `width`, and the `recipe` of your own network. With `columns`, the actor is
            instead a `PriorityNetwork` on those, which gives priorities and starts from no rule.
    """

    default_width = 64
    network: Any

    def __init__(self, *arguments: Any, feature_names: Sequence[str], **keywords: Any) -> None:
        self.feature_names = tuple(feature_names)
        self._places = places_in(self.feature_names)
        super().__init__(*arguments, **keywords)

    def _build(self: Any, lr_schedule: Any) -> None:
        if self._columns is None:
            self.network = IndexActor(self._width, self._recipe)
        else:
            self.network = PriorityNetwork(self._columns, self._width)
        self.critic = PriorityNetwork(range(len(INPUTS) + _FRAME_INPUTS), self._width, outputs=2)
        self.critic.score.weight.data *= 0.1
        nn.init.zeros_(self.critic.score.bias)
        self.optimizer = self.optimizer_class(
            self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs
        )

    @property
    def reads_observations(self) -> bool:
        """Whether `outputs` needs the observations, and not only the inputs of `link-index`."""
        return self._columns is not None or self._recipe is not None

    @property
    def gives_up(self) -> bool:
        """Whether the lowest priority stands for a user who is not to be served at all."""
        return self._columns is None

    def outputs(self, observations: Tensor, rows: Rows) -> Tensor:
        """(n, 4) for the `rows` of those who wait in the (batch, K, features) `observations`."""
        if self._columns is None:
            return self.network(observations, rows)
        inputs = observations[rows.owners, rows.users][:, self.network.columns]
        priorities = self.network(rows._replace(inputs=inputs))[:, None]
        return nn.functional.pad(priorities, (0, len(OUTPUTS) - 1))

    def kept(self, rows: Rows, outputs: Tensor) -> Tensor:
        """(n,) who is not given up."""
        return is_kept(rows.inputs, outputs) | (not self.gives_up)

    def actions(self, rows: Rows, outputs: Tensor, count: int, bounded: bool = True) -> Tensor:
        """(batch, `count`) priorities or (batch, `count`, 3) controls, as `to_actions` has them."""
        if self._columns is not None:  # As a `PriorityAgent` gives them.
            zeros = outputs.new_zeros(len(rows.counts), count)
            return zeros.index_put(rows[:2], outputs[:, 0].clamp(-MAX_LOG_WEIGHT, MAX_LOG_WEIGHT))
        has_controls = len(self.action_space.shape) == 2
        return to_actions(rows, outputs, count, has_controls, bounded)

    def chances(self, frames: Rows) -> tuple[Tensor, Tensor]:
        """The (n,) log-odds that each frame is missed, and the (batch,) misses of those to come."""
        log_odds, shares = self.critic(frames).unbind(1)
        to_come = shares.new_zeros(len(frames.counts)).index_add_(0, frames.owners, shares)
        return log_odds + _USUAL_LOG_ODDS, to_come / _USUAL_FRAMES

    def forward(self, obs: Any, deterministic: bool = True) -> Any:
        """The actions, without noise. The critic needs more than `obs`, so there are no values."""
        rows = rows_of(obs.float(), self._places)
        return (self.actions(rows, self.outputs(obs.float(), rows), obs.shape[1]),)

    def _predict(self, observation: Any, deterministic: bool = False) -> Tensor:
        return self(observation)[0]

    def _get_constructor_parameters(self) -> dict[str, Any]:
        return super()._get_constructor_parameters() | {"feature_names": self.feature_names}


def critic_inputs(states: Tensor, inputs: Tensor) -> Tensor:
    """(n, columns) from n rows of the info's "frame_states", and the inputs of each one's user."""
    _, slots, unsent, failed, too_late, ahead = states.unbind(1)
    rate = (inputs[:, RATE] + CENTRES[RATE]).exp()
    own = [
        (unsent + failed).log1p() - math.log(10),
        failed.log1p(),
        (too_late > 0).float(),
        (unsent > 0).float(),
        ahead.log1p(),
        2 * (slots.log() - 2),
        4 / slots - 1,
        3 * ((ahead + unsent + failed) / (slots * rate)).clamp(max=3) - 2,
    ]
    return torch.cat([inputs / inputs.new_tensor(SPREADS), torch.stack(own, dim=1)], dim=1)
