"""Evolution strategies on the task's objective itself, by the search of `agents.search`.

They are the whole of a run with `--algo evolution`, and can end any other run on priorities or
controls. Importing this loads no torch, so its workers start quickly.
"""

from functools import partial
from typing import Any

import numpy as np

from agents.agent import LearnedPolicy
from agents.index.agent import IndexAgent
from agents.pairs import play_pairs
from agents.search import PAIRS, Search, basis_for
from agents.training.learners.base import Learner, Progress
from agents.training.options import EVOLUTION, Training
from baselines.link.index import LinkIndex
from ma_gym.common.arrays import Floats
from ma_gym.common.pickling import snapshot
from ma_gym.common.seeds import training_seed

ROUND = 400  # The episodes of one of `evolve_rounds`.

_LAST_STAGE_STEP = 1.5  # In standard deviations of a change. Gradients have done most of the work.
_LINEAR_SHARE = 0.75  # Of the steps, in a run that starts from a rule without controls of its own.


class Evolution(Learner):
    """An update is a round, and does not depend on the cores.

    In a run of its own each slot counts as a step, and as a last stage each episode does.
    """

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._is_alone, self._packed_env = self.training.algo == EVOLUTION, snapshot(self.env)
        self._pairs = PAIRS if self._is_alone else ROUND // 2
        self._is_linear, mean = self._starts_linear(), _vector(self.agent)
        point = self.progress.point
        self._search = Search(mean if point is None else point, mean, self._basis())

    @staticmethod
    def steps_left(training: Training, progress: Progress) -> int:
        if training.algo == EVOLUTION:
            return max(training.steps - progress.steps, 0)
        return ROUND * max(training.evolve_rounds - progress.rounds, 0)

    def update(self) -> int:
        training, search, progress, agent = self.training, self._search, self.progress, self.agent
        if self._is_linear and not self._starts_linear():
            self._is_linear = False
            search.basis = self._basis()
        changes = search.draw(self._pairs, np.random.default_rng([training.seed, progress.steps]))
        changed = partial(_with_vector, agent, search.point)
        first_seed = training_seed(training.seed, progress.steps)
        if (pairs := play_pairs(changed, self._packed_env, changes, first_seed, self.stop)) is None:
            return 0
        if self._is_alone:
            search.learn(changes, pairs, progress.rounds, progress.steps / training.steps)
        else:
            share = progress.rounds / training.evolve_rounds
            search.learn(changes, pairs, progress.rounds, share, _LAST_STAGE_STEP)
        self.take_weights(_with_vector(agent, search.mean, 0).weights)
        progress.rounds, progress.point = progress.rounds + 1, search.point
        self.count_episodes(2 * self._pairs)
        slots = self.env.scene_generator.base.episode_slots if self._is_alone else 1
        return 2 * self._pairs * slots

    def is_validation_due(self) -> bool:
        """As a last stage, at even intervals of rounds."""
        if self._is_alone:
            return super().is_validation_due()
        count = self.training.validations
        return self.progress.rounds * count % self.training.evolve_rounds < count

    def _starts_linear(self) -> bool:
        """Whether the network still waits. Each weight that moves slows the search for the rest."""
        is_far = self._is_alone and self.training.start_rule not in (None, LinkIndex.name)
        return is_far and self.progress.steps < _LINEAR_SHARE * self.training.steps

    def _basis(self) -> Floats:
        agent, size = self.agent, len(_vector(self.agent))
        if not isinstance(agent, IndexAgent):
            read_out, first = agent.weights["score.weight"], agent.weights["first.bias"]
            deviations = np.abs(read_out).mean() / 4, 0.08, 0.04
            return np.diag(np.repeat(deviations, [read_out.size, first.size, first.size]))
        if not self._is_linear:
            return basis_for(self.env, agent, np.eye(size), agent.units)
        outputs, inputs = agent.weights["index.weight"].shape
        width = len(agent.weights["first.weight"])
        basis = basis_for(self.env, agent, np.eye(outputs * inputs)).reshape(outputs, inputs, -1)
        return np.pad(basis, ((0, 0), (0, width), (0, 0))).reshape(size, -1)


def _moving(agent: LearnedPolicy) -> tuple[tuple[str, ...], int]:
    """The names of the weights that move, and in how many rows they stand side by side.

    They are the last layer, with the index or the biases. The fewer, the clearer the signal.
    """
    if isinstance(agent, IndexAgent):
        return ("index.weight", "score.weight"), len(agent.weights["score.weight"])
    return ("score.weight", "second.bias", "first.bias"), 1


def _vector(agent: LearnedPolicy) -> Floats:
    names, rows = _moving(agent)
    return np.hstack([agent.weights[name].reshape(rows, -1) for name in names], dtype=float).ravel()


def _with_vector(agent: LearnedPolicy, point: Floats, change: Floats | float) -> LearnedPolicy:
    (names, rows), weights, start = _moving(agent), dict(agent.weights), 0
    columns = (point + change).reshape(rows, -1)
    for name in names:
        end = start + weights[name].size // rows
        weights[name] = columns[:, start:end].reshape(weights[name].shape).astype(np.float32)
        start = end
    return agent.with_weights(weights)
