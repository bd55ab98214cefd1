"""A last stage for priorities: evolution strategies on the task's objective itself.

PPO improves a random policy on a discounted return. This improves the policy as it is used, on
whole episodes. Importing it loads no torch, so its workers start quickly.
"""

from functools import partial
from typing import Any

import numpy as np

from agents.agent import LearnedPolicy
from agents.pairs import direction, play_pairs
from agents.training.learners.base import Learner, Progress
from agents.training.options import Training
from ma_gym.common.arrays import Floats
from ma_gym.common.pickling import snapshot
from ma_gym.common.seeds import training_seed

ROUND = 400  # Episodes.

_FIRST_STEP = 1.5  # In standard deviations of a perturbation. It falls linearly to zero.


class Evolution(Learner):
    """An update is a round, whose episodes count as steps. It does not depend on the cores."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._packed_env = snapshot(self.env)

    @staticmethod
    def steps_left(training: Training, progress: Progress) -> int:
        return ROUND * max(training.evolve_rounds - progress.rounds, 0)

    def update(self) -> int:
        from agents.sb3.conversion import load_arrays, network_of, to_agent  # Loads torch.

        agent, progress = to_agent(self.model), self.progress
        size = sum(agent.weights[name].size for name in _deviations(agent))
        rng = np.random.default_rng([self.training.seed, progress.steps])
        noise = rng.normal(size=(ROUND // 2, size))
        seed = training_seed(self.training.seed, progress.steps)
        pairs = play_pairs(partial(_moved, agent), self._packed_env, noise, seed, self.stop)
        if pairs is None:
            return 0
        length = _FIRST_STEP * (1 - progress.rounds / self.training.evolve_rounds)
        step = length * direction(_evened(pairs.gains, pairs.variations), noise)
        load_arrays(network_of(self.model), _moved(agent, step).weights)
        progress.rounds += 1
        self.count_episodes(ROUND)
        return ROUND

    def is_validation_due(self) -> bool:
        """At even intervals of rounds."""
        count = self.training.validations
        return self.progress.rounds * count % self.training.evolve_rounds < count


def _evened(gains: Floats, variations: Floats) -> Floats:
    """Scaled alike in each variation of a mix, or those with large scores would decide alone."""
    groups = variations.astype(int)
    squares = np.bincount(groups, gains**2) / np.maximum(np.bincount(groups), 1)
    return gains / np.sqrt(squares[groups]).clip(1e-300)


def _deviations(agent: LearnedPolicy) -> dict[str, float]:
    """Only the last layer and the biases move: the fewer they are, the clearer the signal."""
    usual_size = float(np.abs(agent.weights["score.weight"]).mean())
    return {"score.weight": usual_size / 4, "second.bias": 0.08, "first.bias": 0.04}


def _moved(agent: LearnedPolicy, step: Floats) -> LearnedPolicy:
    weights, start = dict(agent.weights), 0
    for name, deviation in _deviations(agent).items():
        array = weights[name]
        part, start = step[start : start + array.size], start + array.size
        weights[name] = array + (deviation * part).astype(np.float32).reshape(array.shape)
    return agent.with_weights(weights)
