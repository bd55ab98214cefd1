"""A saved agent: a folder with `agent.json` (settings) and `agent.safetensors` (weights)."""

import os
from pathlib import Path

from agents.agent import Agent, LearnedPolicy
from agents.priority_agent import PriorityAgent
from agents.tensor_file import read_tensors, write_tensors
from ma_gym.common.files import read_record, write_record

FORMAT_VERSION = 2  # It adds "actions". An agent that admits is still written as version 1.
SETTINGS_FILE, WEIGHTS_FILE = "agent.json", "agent.safetensors"
_SHIPPED_FOLDER = Path(__file__).parent / "shipped"
SHIPPED = tuple(sorted(path.parent.name for path in _SHIPPED_FOLDER.glob(f"*/{SETTINGS_FILE}")))


def save(agent: LearnedPolicy, folder: str | os.PathLike[str], overwrite: bool = False) -> None:
    """Write `agent` into `folder`. Each file is replaced atomically, and only if `overwrite`."""
    folder = Path(folder)
    if not overwrite and any((folder / name).exists() for name in (SETTINGS_FILE, WEIGHTS_FILE)):
        raise FileExistsError(f"{folder} already holds an agent; pass overwrite=True to replace it")
    folder.mkdir(parents=True, exist_ok=True)
    write_tensors(folder / WEIGHTS_FILE, agent.weights, {"features": agent.features})
    settings = {"features": agent.features, "training": agent.training}
    if isinstance(agent, Agent):
        write_record(folder / SETTINGS_FILE, 1, settings)
    else:
        write_record(folder / SETTINGS_FILE, FORMAT_VERSION, {"actions": agent.actions} | settings)


def load(path_or_name: str | os.PathLike[str]) -> LearnedPolicy:
    """A shipped agent by name, or the one saved in a folder, as a policy `(obs, env) -> int`.

    Loading runs no code from the files. For a folder named like a shipped agent, write "./name".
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
    try:
        if settings["features"] != record["features"]:
            raise ValueError(f"it does not belong with the {WEIGHTS_FILE} beside it")
        kinds = {kind.actions: kind for kind in (Agent, PriorityAgent)}
        return kinds[settings.get("actions", Agent.actions)](
            settings["features"], weights, settings["training"]
        )
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"The agent in {path} is damaged: {error}") from None
