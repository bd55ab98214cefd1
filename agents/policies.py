"""The scoring network as Stable-Baselines3 policies. None of them can choose a masked user."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from sb3_contrib.common.maskable.policies import MaskableActorCriticPolicy
from stable_baselines3 import DQN
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy
from stable_baselines3.dqn.policies import DQNPolicy, QNetwork
from torch import Tensor, nn

from agents.agent import Agent, LearnedPolicy
from agents.network import ScoringNetwork, default_columns
from agents.priority_agent import PriorityAgent
from agents.priority_policy import PriorityNetwork
from agents.scoring_kernel import MASKED
from ma_gym.envs.observation import ALLOWED

DEFAULT_WIDTH = 16


class _Scoring:
    """Takes the keywords `columns` and `width`, and builds the network from them."""

    observation_space: Any
    action_space: Any

    def __init__(
        self,
        *arguments: Any,
        columns: Sequence[int] | None = None,
        width: int = DEFAULT_WIDTH,
        **keywords: Any,
    ) -> None:
        self._columns, self._width = columns, width
        super().__init__(*arguments, **keywords)

    def _make_network(self) -> ScoringNetwork:
        if self.action_space.shape:
            raise ValueError("This policy admits users. For priorities, use PriorityScoringPolicy.")
        columns = self._columns or default_columns(self.observation_space.shape[-1])
        return ScoringNetwork(columns, self._width)


class _ActorCritic(_Scoring):
    """What PPO and A2C call. It takes one softmax, where SB3's distributions would take several."""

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
        logs, values = self._log_probabilities(obs, action_masks)
        actions = logs.argmax(1, keepdim=True) if deterministic else logs.exp().multinomial(1)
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


class MaskableScoringPolicy(_ActorCritic, MaskableActorCriticPolicy):
    """For MaskablePPO."""


class ScoringPolicy(_ActorCritic, ActorCriticPolicy):
    """For PPO and A2C. The mask comes from the observation."""


class _ScoringQNetwork(QNetwork):
    def forward(self, obs: Any) -> Tensor:
        return self.q_net(obs)[0]


class ScoringDQNPolicy(_Scoring, DQNPolicy):
    """For `MaskedDQN`. The scores are the action values."""

    def make_q_net(self) -> QNetwork:
        arguments = self._update_features_extractor(self.net_args, features_extractor=None)
        arguments["net_arch"] = [1]  # SB3 builds an MLP, which the next lines replace.
        q_net = _ScoringQNetwork(**arguments)
        q_net.q_net = self._make_network()  # type: ignore[assignment]
        return q_net.to(self.device)


class MaskedDQN(DQN):
    """SB3's DQN, except that it explores among the allowed actions only."""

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
        return super()._sample_action(0, *arguments, **keywords)  # Its warm-up ignores the mask.


def network_of(model: BaseAlgorithm) -> ScoringNetwork | PriorityNetwork:
    """The network that `model` acts with."""
    for module in model.policy.modules():
        if isinstance(module, ScoringNetwork | PriorityNetwork):
            return module
    raise ValueError("The model's policy must be one of the scoring policies in `agents`")


def to_agent(model: BaseAlgorithm, training: dict[str, Any] | None = None) -> LearnedPolicy:
    """A copy of the model's network, as a policy that can be saved with `agents.save`."""
    network, envs = network_of(model), model.get_env()
    if envs is None:
        raise ValueError("The model needs its environment, for the names of the features")
    names = envs.get_attr("feature_names", 0)[0]
    kind = Agent if isinstance(network, ScoringNetwork) else PriorityAgent
    return kind([names[i] for i in network.columns.tolist()], arrays_of(network), training)


def arrays_of(module: nn.Module) -> dict[str, Any]:
    """A copy of the module's weights."""
    return {name: tensor.cpu().numpy().copy() for name, tensor in module.state_dict().items()}
