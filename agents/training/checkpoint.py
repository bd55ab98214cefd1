"""All that a run needs in order to continue, in one file that is replaced atomically."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import torch
from stable_baselines3.common.base_class import BaseAlgorithm

from agents.sb3.conversion import arrays_of, load_arrays
from agents.tensor_file import Tensors, read_tensors, write_tensors
from agents.training.run_folder import CHECKPOINT_FILE
from ma_gym.common.files import check_format

FORMAT_VERSION = 1


@dataclass
class Progress:
    """How far a run has come."""

    steps: int = 0
    history: list[dict[str, float]] = field(default_factory=list)  # One entry a validation.
    best: Tensors = field(default_factory=dict)  # The weights with the highest merit so far.
    rounds: int = 0  # Of evolution strategies. Each of their episodes also counts as a step.


def save_checkpoint(folder: Path, model: BaseAlgorithm, progress: Progress) -> None:
    """Store the networks, the optimiser's state and `progress`."""
    tensors = {f"policy/{name}": array for name, array in arrays_of(model.policy).items()}
    tensors |= {f"best/{name}": array for name, array in progress.best.items()}
    for index, state in model.policy.optimizer.state_dict()["state"].items():
        tensors |= {f"optimizer/{index}/{name}": t.cpu().numpy() for name, t in state.items()}
    record = {
        "format_version": FORMAT_VERSION,
        "steps": progress.steps,
        "history": progress.history,
        "rounds": progress.rounds,
    }
    write_tensors(folder / CHECKPOINT_FILE, tensors, record)


def load_checkpoint(folder: Path, model: BaseAlgorithm) -> Progress:
    """Put the stored state into `model`, and return the run's progress."""
    path = folder / CHECKPOINT_FILE
    tensors, record = read_tensors(path)
    check_format(path, record, FORMAT_VERSION)

    def under(prefix: str) -> Tensors:
        return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}

    state: dict[int, dict[str, Any]] = {}
    try:
        for key, array in under("optimizer/").items():
            index, name = key.split("/")
            state.setdefault(int(index), {})[name] = torch.tensor(array)
        load_arrays(model.policy, under("policy/"))
        optimizer = model.policy.optimizer
        optimizer.load_state_dict(optimizer.state_dict() | {"state": state})
        return Progress(record["steps"], record["history"], under("best/"), record.get("rounds", 0))
    except (RuntimeError, KeyError, ValueError) as error:
        raise ValueError(f"{path} does not belong to this run: {error}") from None
