"""The action space of `ma_gym.wrappers.Residual`."""

from typing import Any

import gymnasium as gym
import numpy as np

from ma_gym.common.arrays import Floats
from ma_gym.selection.priority import LOWEST_PRIORITY, MAX_LOG_WEIGHT


class ResidualSpace(gym.spaces.Box):
    """A box of corrections that knows its rule.

    Libraries save a model's action space with the model. So a saved model says what it corrects,
    and cannot be mistaken for one that acts alone.
    """

    def __init__(self, shape: tuple[int, ...], rule: Any, scale: float) -> None:
        super().__init__(-1, 1, shape, np.float32)
        self.rule, self.scale = rule, scale

    def corrected(self, action: Any, observation: Any, env: Any) -> Floats:
        """The environment's own action: what the rule gives, corrected by `action`."""
        change = np.asarray(action, np.float64)
        if change.shape != self.shape or np.isnan(change).any():
            raise ValueError(f"A correction must be numbers of shape {self.shape}, and not NaN")
        change = self.scale * change.clip(-1, 1)
        if change.ndim == 1:
            return self.rule.played_ranking(observation, env) + MAX_LOG_WEIGHT * change
        controls = np.asarray(self.rule.controls(observation, env), np.float64)
        is_in, played = controls[:, 0] > -1, controls + change
        played[:, 0] -= played[is_in, 0].max(initial=1) - 1  # Only their differences matter.
        lowest = np.minimum(controls[:, 0], LOWEST_PRIORITY)
        played[:, 0] = np.where(is_in, np.maximum(played[:, 0], lowest), -1)
        return played.clip(-1, 1)
