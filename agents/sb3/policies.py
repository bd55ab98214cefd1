"""The scoring network as Stable-Baselines3 policies. None of them can choose a masked user."""

from typing import Any

import numpy as np
import torch
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3 import DQN
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork
from torch import Tensor, nn

from agents.network import ScoringNetwork, default_columns
from agents.own_network import OwnNetwork
from agents.sb3.base import OwnNetworkPolicy
from agents.scoring_kernel import MASKED
from ma_gym.envs.observation import ALLOWED

DEFAULT_WIDTH = 16


class _Scoring(OwnNetworkPolicy):
    default_width = DEFAULT_WIDTH

    def _make_network(self) -> nn.Module:
        if self.action_space.shape:
            raise ValueError("This policy admits users. For priorities, use PriorityScoringPolicy.")
        if self._recipe is not None:
            return OwnNetwork(self._recipe, "admissions")
        count = self.observation_space.shape[-1]
        return ScoringNetwork(self._columns or default_columns(count), self._width)


class _ActorCritic(_Scoring):
    """The methods that PPO and A2C call. They compute one softmax, where SB3 computes several."""

    def _build(self: Any, lr_schedule: Any) -> None:
        self.network = self._make_network()
        self.optimizer = self.optimizer_class(
            self.parameters(), lr=lr_schedule(1), **self.optimizer_kwargs
        )

    def _log_probabilities(self: Any, obs: Tensor, masks: Any) -> tuple[Tensor, Tensor]:
        scores, values = self.network(obs)
        if masks is not None:
            allowed = torch.as_tensor(masks, device=scores.device).reshape(scores.shape)
            scores = scores.masked_fill(allowed == 0, MASKED)
        return scores.log_softmax(dim=1), values

    def forward(
        self, obs: Any, deterministic: bool = False, action_masks: Any = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        self.check(obs)
        logs, values = self._log_probabilities(obs, action_masks)
        actions = logs.argmax(1, keepdim=True) if deterministic else _sample(logs)
        return actions.squeeze(1), values, logs.gather(1, actions).squeeze(1)

    def evaluate_actions(
        self, obs: Any, actions: Tensor, action_masks: Any = None
    ) -> tuple[Tensor, Tensor, Tensor]:
        logs, values = self._log_probabilities(obs, action_masks)
        entropy = -(logs.exp() * logs).sum(dim=1)
        return values, logs.gather(1, actions.reshape(-1, 1)).squeeze(1), entropy

    def get_distribution(self: Any, obs: Any, action_masks: Any = None) -> Any:
        return self.action_dist.proba_distribution(self._log_probabilities(obs, action_masks)[0])

    def predict_values(self, obs: Any) -> Tensor:
        return self._log_probabilities(obs, None)[1]


def _sample(logs: Tensor) -> Tensor:
    """Sample by inverse CDF. It draws one number a row, and `multinomial` one for each action."""
    sums = logs.exp().double().cumsum(1)
    return torch.searchsorted(sums, torch.rand_like(sums[:, -1:]) * sums[:, -1:], right=True)


class MaskableScoringPolicy(_ActorCritic, MaskableActorCriticPolicy):
    """A policy for MaskablePPO that scores every user with the same weights.

    Pass the class to the algorithm, and any arguments in its `policy_kwargs`.

    Args:
        *arguments: The spaces and the schedule, which the algorithm passes.
        columns: The indices of the features that it reads. By default all but the mask and the
            position.
        width: The units in each layer.
        recipe: A network of your own in place of ours, as `train.py --network` sets it.
        **keywords: Those of Stable-Baselines3's policies, except the ones that shape a network.
    """


class ScoringPolicy(_ActorCritic, ActorCriticPolicy):
    """The same policy for PPO and A2C. It takes the mask from the observation.

    Pass the class to the algorithm, and any arguments in its `policy_kwargs`.

    Args:
        *arguments: The spaces and the schedule, which the algorithm passes.
        columns: The indices of the features that it reads. By default all but the mask and the
            position.
        width: The units in each layer.
        recipe: A network of your own in place of ours, as `train.py --network` sets it.
        **keywords: Those of Stable-Baselines3's policies, except the ones that shape a network.
    """


class _ScoringQNetwork(QNetwork):
    def forward(self, obs: Any) -> Tensor:
        return self.q_net(obs)[0]


class ScoringDQNPolicy(_Scoring, DQNPolicy):
    """The same policy for `MaskedDQN`. The scores are the action values.

    Pass the class to the algorithm, and any arguments in its `policy_kwargs`.

    Args:
        *arguments: The spaces and the schedule, which the algorithm passes.
        columns: The indices of the features that it reads. By default all but the mask and the
            position.
        width: The units in each layer.
        recipe: A network of your own in place of ours, as `train.py --network` sets it.
        **keywords: Those of Stable-Baselines3's policies, except the ones that shape a network.
    """

    def make_q_net(self) -> QNetwork:
        arguments = self._update_features_extractor(self.net_args, features_extractor=None)
        arguments["net_arch"] = [1]  # SB3 builds an MLP, which the next lines replace.
        q_net = _ScoringQNetwork(**arguments)
        q_net.q_net = self._make_network()  # type: ignore[assignment]
        return q_net.to(self.device)


class MaskedDQN(DQN):
    """SB3's DQN, except that it explores among the allowed actions only.

    Its arguments are those of `stable_baselines3.DQN`. Use it with `ScoringDQNPolicy`.
    """

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = False,
    ) -> Any:
        actions, state = self.policy.predict(observation, state, episode_start, deterministic=True)
        if deterministic:
            return actions, state
        allowed = np.insert(observation[..., ALLOWED], observation.shape[-2], 1, axis=-1)
        rng = self.action_space.np_random
        random = np.argmax(allowed * (1 + rng.random(allowed.shape)), axis=-1)
        return np.where(rng.random(actions.shape) < self.exploration_rate, random, actions), state

    def _sample_action(self, learning_starts: int, *arguments: Any, **keywords: Any) -> Any:
        return super()._sample_action(0, *arguments, **keywords)  # SB3's warm-up ignores masks.
