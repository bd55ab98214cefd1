"""From a model with one of our policies to an agent."""

import warnings
from typing import Any

import gymnasium as gym
from stable_baselines3.common.base_class import BaseAlgorithm
from torch import nn

from agents.agent import Agent, LearnedPolicy
from agents.network import ScoringNetwork
from agents.own_network import OwnNetwork, own_agent
from agents.priority_agent import PriorityAgent
from agents.sb3.priority_policy import PriorityNetwork


def network_of(model: BaseAlgorithm) -> ScoringNetwork | PriorityNetwork | OwnNetwork:
    """The network that `model` acts with."""
    for module in model.policy.modules():
        if isinstance(module, ScoringNetwork | PriorityNetwork | OwnNetwork):
            return module
    raise ValueError(
        "The model's policy must be one of the scoring policies in `agents`. Save any other with "
        "model.save, and evaluate it as sb3:model.zip."
    )


def to_agent(model: BaseAlgorithm, training: dict[str, Any] | None = None) -> LearnedPolicy:
    """A copy of the model's network, as a policy that can be saved with `agents.save`."""
    network, envs = network_of(model), model.get_env()
    if envs is None:
        raise ValueError("The model needs its environment, for the names of the features")
    names, weights = envs.get_attr("feature_names", 0)[0], arrays_of(network)
    if isinstance(network, OwnNetwork):
        return own_agent(network.actions, network.recipe, names, weights, training)
    normaliser = model.get_vec_normalize_env()
    if (normaliser and normaliser.norm_obs) or (envs.observation_space.shape or ())[1] != len(
        names
    ):
        raise ValueError(
            "An agent reads the environment's own observation, and this model's is normalised or "
            "has other columns. Train without that wrapper; for VecNormalize, with norm_obs=False."
        )
    if any(envs.env_is_wrapped(gym.ObservationWrapper, 0)):
        advice = "The model's observation wrapper is not part of the agent, which evaluation runs"
        warnings.warn(f"{advice} on the plain observation.", stacklevel=2)
    if getattr(model.policy, "_columns", None):  # Then its features do not tell `predict` the rest.
        training = (training or {}) | {"feature_names": list(names)}
    kind = Agent if isinstance(network, ScoringNetwork) else PriorityAgent
    return kind([names[i] for i in network.columns.tolist()], weights, training)


def arrays_of(module: nn.Module) -> dict[str, Any]:
    """A copy of the module's weights."""
    return {name: tensor.cpu().numpy().copy() for name, tensor in module.state_dict().items()}
