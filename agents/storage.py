"""A saved agent: a folder with `agent.json` (settings) and `agent.safetensors` (weights)."""

import os
import shlex
from pathlib import Path
from typing import Any

from agents.agent import Agent, LearnedPolicy, Weights
from agents.index.agent import ControlAgent, IndexAgent
from agents.priority_agent import PriorityAgent
from agents.tensor_file import read_tensors, write_tensors
from baselines.link.inputs import INPUTS
from baselines.link.outputs import OUTPUTS
from ma_gym.common import checks
from ma_gym.common.files import read_record, write_record
from ma_gym.envs.actions import ACTIONS

# 2 adds "actions", 3 "network", and 4 "index". An agent gets the lowest version that can hold it.
FORMAT_VERSION = 4
SETTINGS_FILE, WEIGHTS_FILE = "agent.json", "agent.safetensors"
_SHIPPED_FOLDER = Path(__file__).parent / "shipped"
SHIPPED = tuple(sorted(path.parent.name for path in _SHIPPED_FOLDER.glob(f"*/{SETTINGS_FILE}")))


def save(agent: LearnedPolicy, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
    """Write an agent as agent.json and agent.safetensors. Each file is replaced atomically.

    Args:
        agent: What `load`, `train` or `to_agent` gave.
        folder: Where to write. It is created if need be.
        overwrite: Whether an agent that is there already may be replaced.
    """
    folder = Path(folder)
    if not overwrite and any((folder / name).exists() for name in (SETTINGS_FILE, WEIGHTS_FILE)):
        raise FileExistsError(f"{folder} already holds an agent; pass overwrite=True to replace it")
    folder.mkdir(parents=True, exist_ok=True)
    write_tensors(folder / WEIGHTS_FILE, agent.weights, {"features": agent.features})
    settings = {"features": agent.features, "training": agent.training}
    added: dict[str, Any] = {} if isinstance(agent, Agent) else {"actions": agent.actions}
    if recipe := getattr(agent, "recipe", None):
        added["network"] = {"name": recipe.name, "width": recipe.width}
    version = 1 + len(added)
    if isinstance(agent, IndexAgent):
        version, added["index"] = 4, {"inputs": list(INPUTS), "outputs": list(OUTPUTS)}
    write_record(folder / SETTINGS_FILE, version, added | settings)


def load(path_or_name: str | os.PathLike[str], network: str | type | None = None) -> LearnedPolicy:
    """Load a shipped or a saved agent. This runs no code from the files.

    Args:
        path_or_name: A shipped agent's name, such as "pretrained", or a folder. For a folder that
            is named like a shipped agent, write "./name".
        network: For an agent with a network of your own: its class, or "module:Class".

    Returns:
        A policy `(obs, env) -> int`.
    """
    folder = Path(path_or_name).expanduser()
    if path_or_name in SHIPPED:
        folder = _SHIPPED_FOLDER / folder
    if folder.name in (SETTINGS_FILE, WEIGHTS_FILE):
        folder = folder.parent
    path = folder / SETTINGS_FILE
    if not path.is_file():
        raise FileNotFoundError(
            f"There is no saved agent at {folder}: {SETTINGS_FILE} is missing. "
            f"The shipped agents are {', '.join(SHIPPED)}."
        )
    settings = read_record(path, FORMAT_VERSION)
    weights, record = read_tensors(folder / WEIGHTS_FILE)
    if "network" in settings or network is not None:
        return _load_own(path, settings, weights, network)
    try:
        if settings["features"] != record["features"]:
            raise ValueError(f"it does not belong with the {WEIGHTS_FILE} beside it")
        classes = (IndexAgent, ControlAgent) if "index" in settings else (Agent, PriorityAgent)
        kinds = {kind.actions: kind for kind in classes}
        return kinds[settings.get("actions", Agent.actions)](
            settings["features"], weights, settings["training"]
        )
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"The agent in {path} is damaged: {error}") from None


def _load_own(
    path: Path, settings: dict[str, Any], weights: Weights, network: str | type | None
) -> LearnedPolicy:
    if "network" not in settings:
        raise ValueError(f"The agent in {path.parent} has the built-in network: leave out network")
    try:
        name, width = str(settings["network"]["name"]), settings["network"]["width"]
        parts = settings["features"], weights, dict(settings["training"])
        actions = checks.choice("actions", settings["actions"], ACTIONS)
        sizes = len(parts[0]), checks.integer("width", width, 1, 1024)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"The agent in {path} is damaged: {error}") from None
    if network is None:  # A file may not choose code to run.
        raise ValueError(
            f"The agent in {path.parent} needs its network's code. If you trust that, name it: "
            f"{shlex.quote(f'{path.parent}:network={name}')} as a policy, or "
            f"agents.load({str(path.parent)!r}, network={name!r})."
        )
    from agents.own_network import Recipe, own_agent  # Loads torch.

    return own_agent(actions, Recipe.of(network, *sizes), *parts)
