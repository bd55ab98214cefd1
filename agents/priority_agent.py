"""A trained network that gives each user a priority. No torch is needed to use one."""

from typing import Any

from agents.agent import LearnedPolicy
from agents.scoring_kernel import score_priorities
from baselines import PriorityPolicy
from ma_gym.common.arrays import Observation
from ma_gym.compiled.jit import with_fixed_types

_score_priorities = with_fixed_types(score_priorities)


class PriorityAgent(PriorityPolicy, LearnedPolicy):
    """A trained policy that gives each user a priority.

    `priorities(obs, env)` is an action for `PriorityActions`. The agent is also a policy `(obs,
    env) -> int` that makes the same admissions one by one.

    Args:
        features: The names of the observation's columns that it reads.
        weights: The network's float32 arrays, by names such as "first.weight".
        training: A record of how it was trained, which is saved with it.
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
        """Rank the users for one slot.

        Args:
            observation: (K, features) the environment's observation.
            env: The environment, with or without wrappers.

        Returns:
            (K,) log-weights from −5 to 5.
        """
        return self.scores_in(observation, env)

    def scores(self, observation: Observation, feature_names: tuple[str, ...]) -> Observation:
        rows, columns = self.read(observation, feature_names)
        return _score_priorities(rows, columns, self.arrays_for(columns))
