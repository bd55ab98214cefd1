"""Whether the statistics of `VecNormalize` are those that a saved model was trained with.

A model's file does not hold its statistics. It does hold the last observation that the model saw,
and the first column of a plain observation is a mask of zeros and ones.
"""

import copy
import warnings
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env import VecNormalize

from agents.inputs import check_mask
from ma_gym.envs.observation import ALLOWED

_ROUNDING = 1e-4


def check_statistics(model: str, data: dict[str, Any], statistics: str | None, loaded: Any) -> None:
    """Refuse statistics that are missing or unrelated, and warn of those from another moment.

    Args:
        model: The name of the model's file.
        data: What Stable-Baselines3 has stored in it.
        statistics: The name of the file of statistics, if one is given.
        loaded: What that file holds.
    """
    if statistics is not None and not isinstance(loaded, VecNormalize):
        raise ValueError(f"{statistics} holds a {type(loaded).__name__}, and not a VecNormalize")
    if (last := data.get("_last_obs")) is None:  # It has not been trained.
        return
    normalises, was_plain = statistics is not None and loaded.norm_obs, _is_plain(_rows(last))
    if not was_plain and not normalises:
        raise ValueError(
            f"{model} was trained on observations that a wrapper had changed. For VecNormalize, "
            "add its saved statistics: sb3:model.zip,statistics.pkl. For any other, write a "
            "function (obs, env) that applies it."
        )
    if statistics is None:
        return
    if data.get("_last_original_obs") is None or (normalises and was_plain):
        raise ValueError(
            f"{model} was not trained on observations that {statistics} had normalised. Leave "
            "that file out."
        )
    if normalises and np.shape(_rows(loaded.old_obs))[1:] != _rows(last).shape[1:]:
        raise ValueError(f"{statistics} is for observations of another shape than {model} takes")
    if normalises and not _restores_mask(loaded, last, data["num_timesteps"]):
        warnings.warn(
            f"{model} last saw observations that were normalised with other statistics than those "
            f"in {statistics}. Its score is right only if both files are from one training run.",
            stacklevel=1,
        )


def pooled(normaliser: Any) -> Any:
    """The statistics for another number of users: each feature's, over all the users together."""
    if normaliser is None or not normaliser.norm_obs:
        return None
    warnings.warn(
        f"VecNormalize has statistics for each of {len(normaliser.obs_rms.mean)} users. For "
        "another number of users they are pooled, so that all users are normalised alike.",
        stacklevel=1,
    )
    moments, result = copy.copy(normaliser.obs_rms), object.__new__(type(normaliser))
    moments.mean, moments.var = moments.mean.mean(0), moments.var.mean(0) + moments.mean.var(0)
    vars(result).update(vars(normaliser), obs_rms=moments)  # `copy` fails on a loaded one.
    return result


def _rows(observations: Any) -> Any:
    """The batch of the environment's observations, also out of a flat `DictObservation`."""
    if isinstance(observations, dict):
        return np.asarray(observations.get("observation", observations.get("obs", 0)))
    return np.asarray(observations)


def _is_plain(rows: Any) -> bool:
    if rows.ndim == 2:  # Flattened.
        return bool(np.abs(rows).max() <= 1 and np.isin(rows[:, ALLOWED], (0, 1)).all())
    try:
        if rows.ndim == 3:
            check_mask(rows[0])
    except ValueError:
        return False
    return True


def _restores_mask(normaliser: VecNormalize, last: Any, steps: int) -> bool:
    """A checkpoint saves the statistics one step after `last`, which moves them a little."""
    rows = _rows(normaliser.unnormalize_obs(last))
    mask = rows[..., ALLOWED]
    error = np.minimum(np.abs(mask), np.abs(mask - 1))
    return bool(np.median(error) <= _ROUNDING + len(rows) / max(steps, 1))
