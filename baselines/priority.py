"""Policies that only rank the users, and leave the selection to `ma_gym.selection.priority`."""

import inspect
from abc import abstractmethod
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import ArrayLike

from baselines.acting import also_for_vectors
from baselines.scheduler import Planner
from ma_gym import ZeroForcing
from ma_gym.selection.priority import (
    LOWEST_PRIORITY,
    MAX_LOG_WEIGHT,
    admit_by_priority,
    within_bounds,
)


class PriorityPolicy(Planner):
    """A policy that gives each user a priority. A subclass writes `priorities`.

    Those are an action for `ma_gym.wrappers.PriorityActions`. The object is also a policy `(obs,
    env) -> int`, which makes the same admissions one by one.

    Given a vector environment, `priorities`, `ranking` and `controls` return a row for each of its
    environments. A subclass writes them for one environment.
    """

    def __init_subclass__(cls, **keywords: Any) -> None:
        super().__init_subclass__(**keywords)
        for name in ("priorities", "ranking", "controls"):
            if inspect.isfunction(method := vars(cls).get(name)):
                setattr(cls, name, also_for_vectors(method))

    @abstractmethod
    def priorities(self, observation: Any, env: Any) -> ArrayLike:
        """Rank the users for one slot.

        Args:
            observation: (K, features) the environment's observation.
            env: The environment, with or without wrappers.

        Returns:
            (K,) the natural logarithm of each user's weight. Only differences matter.
        """

    @also_for_vectors
    def ranking(self, observation: Any, env: Any) -> ArrayLike:
        """As `priorities`, but free of the bounds of the action space. Evaluation plays these.

        Args:
            observation: (K, features) the environment's observation.
            env: The environment, with or without wrappers.

        Returns:
            (K,) log-weights. A user at −inf is kept out.
        """
        return self.priorities(observation, env)

    @also_for_vectors
    def controls(self, observation: Any, env: Any) -> ArrayLike:
        """The action under `actions="controls"`. By default: its priorities, and nothing else.

        Args:
            observation: (K, features) the environment's observation.
            env: The environment, with or without wrappers.

        Returns:
            (K, 3) each user's priority, margin and power, from −1 to 1.
        """
        log_weights = np.asarray(self.played_ranking(observation, env), np.float64)
        controls = np.zeros((len(log_weights), 3), np.float32)
        # Only a user who is to be kept out gets −1.
        priorities = np.maximum(within_bounds(log_weights) / MAX_LOG_WEIGHT, LOWEST_PRIORITY)
        controls[:, 0] = np.where(log_weights > -np.inf, priorities, -1)
        return controls

    def sets_controls(self, env: Any) -> bool:
        """Whether its `controls` may set a margin or a power in `env`."""
        return self.has_own("controls")

    def played_ranking(self, observation: Any, env: Any) -> ArrayLike:
        """`ranking`, unless a subclass has since replaced `priorities` alone."""
        for names in map(vars, (self, *type(self).__mro__)):
            if "ranking" in names:
                break
            if "priorities" in names:
                return self.priorities(observation, env)
        return self.ranking(observation, env)

    def plan(self, observation: Any, env: Any) -> ZeroForcing:
        zf = ZeroForcing(env.unwrapped.drop, env.unwrapped.admitted)
        admit_by_priority(zf, self._ranking_of_slot(observation, env))
        return zf

    def _ranking_of_slot(self, observation: Any, env: Any) -> ArrayLike:
        """One ranking fills all the subbands of a slot, as it does under `PriorityActions`."""
        core = env.unwrapped
        if core.drop.num_subbands == 1:
            return self.played_ranking(observation, env)
        rankings, slot = vars(self).setdefault("_rankings", WeakKeyDictionary()), core.allocation
        if core.drop.subband == 0 or slot not in rankings:
            rankings[slot] = np.array(self.played_ranking(observation, env))
        return rankings[slot]
