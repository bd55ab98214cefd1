"""A trained network that gives each user a priority. No torch is needed to use one."""

from typing import Any

import numpy as np

from agents.agent import LearnedPolicy
from baselines import PriorityPolicy
from ma_gym.common.arrays import Observation
from ma_gym.envs.observation import ADMITTED, ALLOWED
from ma_gym.selection.priority import MAX_LOG_WEIGHT


class PriorityAgent(PriorityPolicy, LearnedPolicy):
    """`priorities(obs, env)` is an action for `PriorityActions`. Called, it is a policy
    `(obs, env) -> int` that makes the same admissions one by one.
    """

    actions = "priorities"

    @staticmethod
    def layers(num_features: int, width: int) -> dict[str, tuple[int, int]]:
        """Those of a `PriorityNetwork`."""
        square = (width, width)
        return {
            "first": (width, num_features),
            "pooled": square,
            "second": square,
            "score": (1, width),
        }

    def priorities(self, observation: Observation, env: Any) -> Observation:
        """(K,) a log-weight for each user."""
        return self.scores_in(observation, env)

    def scores(self, observation: Observation, feature_names: tuple[str, ...]) -> Observation:
        rows, columns = self.read(observation, feature_names)
        waiting = rows[:, ALLOWED] + rows[:, ADMITTED] > 0
        log_weights = np.zeros(len(rows), np.float32)
        if waiting.any():
            first = np.maximum(self._apply("first", rows[waiting][:, columns]), 0)
            context = self._apply("pooled", first.mean(axis=0))
            second = np.maximum(self._apply("second", first) + context, 0)
            log_weights[waiting] = self._apply("score", second)[:, 0]
        return log_weights.clip(-MAX_LOG_WEIGHT, MAX_LOG_WEIGHT)

    def _apply(self, layer: str, inputs: Observation) -> Observation:
        return inputs @ self.weights[f"{layer}.weight"].T + self.weights[f"{layer}.bias"]
