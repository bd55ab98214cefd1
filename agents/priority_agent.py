"""Trained networks that give a whole slot's action. No torch is needed to use one."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from agents.agent import LearnedPolicy, Weights
from agents.scoring_kernel import score_priorities
from baselines import PriorityPolicy
from ma_gym.common.arrays import Observation
from ma_gym.compiled.jit import with_fixed_types
from ma_gym.envs.actions import CONTROLS
from ma_gym.envs.residual import corrected
from ma_gym.selection.priority import MAX_LOG_WEIGHT, within_bounds

_score_priorities = with_fixed_types(score_priorities)


class Correction(NamedTuple):
    """The `rule` and the `scale` of the `ma_gym.wrappers.Residual` that a network learned under."""

    rule: Any
    scale: float


class SlotPolicy(PriorityPolicy):
    """A policy whose scores are priorities or controls, or corrections to those of a rule."""

    actions: str
    correction: Any
    scores_in: Any  # `(observation, env)` gives those scores.

    def priorities(self, observation: Observation, env: Any) -> Observation:
        """Rank the users for one slot.

        Args:
            observation: (K, features) the environment's observation.
            env: The environment, with or without wrappers.

        Returns:
            (K,) log-weights from −5 to 5.
        """
        ranking = SlotPolicy.ranking(self, observation, env)
        is_plain = self.actions != CONTROLS and not self.correction
        return np.maximum(ranking, -MAX_LOG_WEIGHT) if is_plain else within_bounds(ranking)

    def ranking(self, observation: Any, env: Any) -> Any:
        action = self._action(observation, env)
        if self.actions != CONTROLS:
            return action
        return np.where(action[:, 0] > -1, MAX_LOG_WEIGHT * action[:, 0], -np.inf)

    def controls(self, observation: Any, env: Any) -> Any:
        if self.actions == CONTROLS:
            return self._action(observation, env)
        return super().controls(observation, env)

    def sets_controls(self, env: Any) -> bool:
        return self.actions == CONTROLS or super().sets_controls(env)

    def _action(self, observation: Any, env: Any) -> Any:
        scores = self.scores_in(observation, env)
        if not self.correction:
            return scores
        return corrected(self.correction.rule, self.correction.scale, scores, observation, env)


class PriorityAgent(SlotPolicy, LearnedPolicy):
    """A trained policy that gives each user a priority, or with three outputs its controls.

    `priorities(obs, env)` is an action for `PriorityActions`. The agent is also a policy `(obs,
    env) -> int` that makes the same admissions one by one.

    Args:
        features: The names of the observation's columns that it reads.
        weights: The network's float32 arrays, by names such as "first.weight".
        training: A record of how it was trained, which is saved with it.
    """

    actions = "priorities"

    def __init__(
        self, features: Sequence[str], weights: Weights, training: Mapping[str, Any] | None = None
    ) -> None:
        if np.shape(weights.get("score.bias", ())) == (3,):
            self.actions = CONTROLS
        super().__init__(features, weights, training)

    def layers(self, num_features: int, width: int) -> dict[str, tuple[int, int]]:
        """Those of a `PriorityNetwork`."""
        return {
            "first": (width, num_features),
            "pooled": (width, width),
            "second": (width, width),
            "score": (3 if self.actions == CONTROLS else 1, width),
        }

    def scores(self, observation: Observation, feature_names: tuple[str, ...]) -> Observation:
        rows, columns = self.read(observation, feature_names)
        scores = _score_priorities(rows, columns, self.arrays_for(columns), float(self.bound))
        return scores if self.actions == CONTROLS else scores[:, 0]
