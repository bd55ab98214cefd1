"""From a model with one of our policies to an agent."""

import warnings
from typing import Any

import gymnasium as gym
import torch
from stable_baselines3.common.base_class import BaseAlgorithm
from torch import nn

from agents.agent import Agent, LearnedPolicy, Weights
from agents.index.actor import IndexActor, OwnIndexAgent
from agents.index.agent import ControlAgent, IndexAgent
from agents.network import ScoringNetwork
from agents.own_network import OwnNetwork, own_agent
from agents.priority_agent import Correction, PriorityAgent
from agents.priority_network import PriorityNetwork
from agents.sb3.action_wrappers import shared_rescaling
from ma_gym.envs.actions import usual_bound
from ma_gym.envs.residual import corrections_in
from ma_gym.wrappers import Residual


def network_of(model: BaseAlgorithm) -> Any:
    """The network that `model` acts with."""
    for module in model.policy.modules():
        if isinstance(module, ScoringNetwork | PriorityNetwork | OwnNetwork | IndexActor):
            return module
    raise ValueError(
        "The model's policy must be one of the scoring policies in `agents`. Save any other with "
        "model.save, and evaluate it as sb3:model.zip."
    )


def to_agent(model: BaseAlgorithm, training: dict[str, Any] | None = None) -> LearnedPolicy:
    """A copy of the model's network, as a policy that can be saved with `agents.save`.

    The agent acts on the environment without wrappers. A `RescaleAction` that the model was
    trained under becomes part of the agent's last layer, and under `Residual` the agent holds the
    rule. Any other action wrapper is refused. The agent plays any number of users.

    Args:
        model: A model of Stable-Baselines3 with one of our policies, and with its environment.
        training: Notes on the training, which are saved with the agent.

    Returns:
        An `Agent`; on priorities or controls a `PriorityAgent`; or from `PerUserPPO` an
        `IndexAgent`.
    """
    network, envs = network_of(model), model.get_env()
    if envs is None:
        raise ValueError("The model needs its environment, for the names of the features")
    residual = corrections_in(model.action_space, model.observation_space)
    if residual is None and any(envs.env_is_wrapped(Residual)):
        raise ValueError("The model's spaces have lost the rule of Residual, under other wrappers")
    names, weights = envs.get_attr("feature_names", 0)[0], arrays_of(network)
    bound = 1 if residual or not model.action_space.shape else usual_bound(model.action_space)
    if rescaling := shared_rescaling(envs, bound):
        if not isinstance(network, PriorityNetwork):
            raise ValueError(
                "RescaleAction cannot be made part of a network of your own. Save the model with "
                "model.save, and evaluate it as sb3:model.zip."
            )
        gain, offset = rescaling  # The agent's clipping then equals the model's.
        weights["score.weight"] *= gain
        weights["score.bias"] = gain * weights["score.bias"] + offset
        warnings.warn(
            "The agent includes the model's RescaleAction, so its predict gives the environment's "
            "own priorities. Use the agent without that wrapper.",
            stacklevel=2,
        )
    if isinstance(network, IndexActor):
        return _index_agent(network, names, len(model.action_space.shape or ()) == 2, training)
    if isinstance(network, OwnNetwork):
        agent: LearnedPolicy = own_agent(network.actions, network.recipe, names, weights, training)
    else:
        _check_observations(model, envs, len(names))
        if getattr(model.policy, "_columns", None):  # `predict` needs all names to find those.
            training = (training or {}) | {"feature_names": list(names)}
        kind = Agent if isinstance(network, ScoringNetwork) else PriorityAgent
        agent = kind([names[i] for i in network.columns.tolist()], weights, training)
    if residual is not None:
        agent.correction = Correction(residual.rule, residual.scale)
    return agent


def _index_agent(actor: IndexActor, names: Any, has_controls: bool, training: Any) -> Any:
    kind = ControlAgent if has_controls else IndexAgent
    if actor.recipe is not None:
        own: Any = {"recipe": actor.recipe, "actions": kind.actions}
        return OwnIndexAgent(names, arrays_of(actor), training, **own)
    agent = kind.on(names, actor.agent_weights())
    agent.training |= training or {}
    return agent


def _check_observations(model: BaseAlgorithm, envs: Any, num_features: int) -> None:
    normaliser = model.get_vec_normalize_env()
    is_normalised = normaliser and normaliser.norm_obs
    if is_normalised or (envs.observation_space.shape or ())[1:] != (num_features,):
        raise ValueError(
            "An agent reads the environment's own observation, and this model's is normalised or "
            "has other columns. Train without that wrapper; for VecNormalize, with norm_obs=False."
        )
    if any(envs.env_is_wrapped(gym.ObservationWrapper, 0)):
        advice = "The model's observation wrapper is not part of the agent, which evaluation runs"
        warnings.warn(f"{advice} on the plain observation.", stacklevel=3)


def start_as(model: BaseAlgorithm, weights: Weights) -> None:
    """Give the model the weights of an agent like the one that `to_agent` makes of it."""
    if isinstance(network := network_of(model), IndexActor):
        network.start_as(weights)
        return
    copies: list[Any] = [m for m in model.policy.modules() if isinstance(m, ScoringNetwork)]
    for each in copies or [network]:  # DQN has a target network too.
        load_arrays(each, weights)


def arrays_of(module: nn.Module) -> dict[str, Any]:
    """A copy of the module's weights."""
    return {name: tensor.cpu().numpy().copy() for name, tensor in module.state_dict().items()}


def load_arrays(module: nn.Module, weights: Weights) -> None:
    """Give the module a copy of `weights`, which are named as by `arrays_of`."""
    module.load_state_dict({name: torch.tensor(array) for name, array in weights.items()})
