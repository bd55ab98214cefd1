"""All that a run needs in order to continue, in one file that is replaced atomically."""

from pathlib import Path
from typing import Any

import numpy as np
import torch
from stable_baselines3.common.base_class import BaseAlgorithm

from agents.agent import LearnedPolicy
from agents.sb3.conversion import arrays_of, load_arrays
from agents.sb3.per_user_ppo import PerUserPPO
from agents.tensor_file import Tensors, read_tensors, write_tensors
from agents.training.learners.base import Progress
from agents.training.run_folder import CHECKPOINT_FILE
from ma_gym.common.files import check_format

FORMAT_VERSION = 2  # In version 1, the critic of per-user-ppo has a value for each user.

Model = BaseAlgorithm | LearnedPolicy


def save_checkpoint(folder: Path, model: Model, progress: Progress) -> None:
    """Store the networks, the optimiser's state and `progress`."""
    tensors = {f"best/{name}": array for name, array in progress.best.items()}
    if progress.point is not None:
        tensors["point"] = progress.point.astype(np.float32)
    if isinstance(model, LearnedPolicy):
        tensors |= {f"policy/{name}": array for name, array in model.weights.items()}
    else:
        tensors |= {f"policy/{name}": array for name, array in arrays_of(model.policy).items()}
        for index, state in model.policy.optimizer.state_dict()["state"].items():
            tensors |= {f"optimizer/{index}/{name}": t.cpu().numpy() for name, t in state.items()}
    record = {
        "format_version": FORMAT_VERSION,
        "steps": progress.steps,
        "history": progress.history,
        "rounds": progress.rounds,
        "slots": progress.slots,
    }
    write_tensors(folder / CHECKPOINT_FILE, tensors, record)


def load_checkpoint(folder: Path, model: Model) -> Progress:
    """Put the stored state into `model`, and return the run's progress."""
    path = folder / CHECKPOINT_FILE
    tensors, record = read_tensors(path)
    check_format(path, record, FORMAT_VERSION)

    def under(prefix: str) -> Tensors:
        return {k.removeprefix(prefix): v for k, v in tensors.items() if k.startswith(prefix)}

    try:
        if isinstance(model, LearnedPolicy):
            model.weights = under("policy/")
            model.check_weights()
        elif isinstance(model, PerUserPPO) and record["format_version"] == 1:
            load_arrays(model.policy.network, under("policy/network."))  # The critic learns anew.
        else:
            _load_torch(model.policy, under("policy/"), under("optimizer/"))
        counts = record.get("rounds", 0), record.get("slots")
        point = tensors["point"].astype(np.float64) if "point" in tensors else None
        return Progress(record["steps"], record["history"], under("best/"), *counts, point)
    except (RuntimeError, KeyError, ValueError) as error:
        raise ValueError(f"{path} does not belong to this run: {error}") from None


def _load_torch(policy: Any, weights: Tensors, of_optimizer: Tensors) -> None:
    state: dict[int, dict[str, Any]] = {}
    for key, array in of_optimizer.items():
        index, name = key.split("/")
        state.setdefault(int(index), {})[name] = torch.tensor(array)
    load_arrays(policy, weights)
    policy.optimizer.load_state_dict(policy.optimizer.state_dict() | {"state": state})
