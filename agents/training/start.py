"""Starting from saved agents. Several become one wider network, whose scores are their mean."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from stable_baselines3.common.base_class import BaseAlgorithm

from agents.agent import LearnedPolicy
from agents.index.agent import IndexAgent
from agents.network import ScoringNetwork
from agents.sb3.conversion import load_arrays, network_of, to_agent
from agents.storage import load

_LAST_LAYERS = ("score", "stop_and_value")


def mean_agent(names: Sequence[str]) -> LearnedPolicy:
    """Each keeps its own units, side by side, and only the last layers are joined."""
    first, *others = members = [load(name) for name in names]
    if any((type(other), other.features) != (type(first), first.features) for other in others):
        raise ValueError("The agents of --start-from must act alike, on the same features")
    weights = {}
    for name in first.weights:
        (layer, part), arrays = name.split("."), [member.weights[name] for member in members]
        if layer == "index" or (layer in _LAST_LAYERS and part == "bias"):
            joined = np.mean(arrays, axis=0)
        elif layer in _LAST_LAYERS:
            joined = np.hstack(arrays) / len(members)
        elif layer == "first" or part == "bias":
            joined = np.concatenate(arrays)
        else:
            joined = block_diag(*arrays)
        weights[name] = joined.astype(np.float32)
    return first.with_weights(weights)


def start_with(model: BaseAlgorithm, agent: LearnedPolicy) -> None:
    """Give the model the agent's weights. Its width must be the agent's."""
    blank = to_agent(model)
    if isinstance(agent, IndexAgent):
        raise ValueError("An agent that evolution has trained can go on only with --algo evolution")
    if (blank.actions, blank.features) != (agent.actions, agent.features):
        raise ValueError(
            f"--start-from needs an agent of {blank.actions} that reads {', '.join(blank.features)}"
        )
    copies: list[Any] = [m for m in model.policy.modules() if isinstance(m, ScoringNetwork)]
    for network in copies or [network_of(model)]:  # DQN has a target network too.
        load_arrays(network, agent.weights)
    if not getattr(model.policy, "has_gate", True):
        raise ValueError("per-user-ppo can start only from an agent that it has trained itself")
