"""Evolution strategies from the first step on, for an agent that starts as a rule."""

from functools import partial
from typing import Any

import numpy as np

import baselines
from agents.index.agent import ControlAgent, IndexAgent
from agents.index.search import PAIRS, Search, basis_for
from agents.pairs import play_pairs
from agents.training.learners.base import Learner, Progress
from agents.training.options import EVOLUTION, Training
from baselines.link.index import LinkIndex, weights_of
from ma_gym.common.arrays import Floats
from ma_gym.common.pickling import snapshot
from ma_gym.common.seeds import training_seed

_MOVED = ("index.weight", "score.weight")  # The first layer stays as it starts.
_LINEAR_SHARE = 0.75  # Of the steps, in a run that starts from a rule without controls of its own.


class IndexModel:
    """What such a run improves, in place of a model of Stable-Baselines3.

    Attributes:
        agent: The result so far.
        point: The weights around which the search goes on.
        logger: The run's log.
    """

    logger: Any

    def __init__(self, training: Training, env: Any, start: Any = None) -> None:
        kind = ControlAgent if training.actions == ControlAgent.actions else IndexAgent
        if start is None:
            rule: Any = baselines.make(training.start_rule or LinkIndex.name)
            index = weights_of(rule, rule.parameters_in(env))
            rng = np.random.default_rng(training.seed)
            start = kind.starting_at(index, env.feature_names, training.width, rng)
        if not isinstance(start, IndexAgent):
            raise ValueError(f"{EVOLUTION} can start only from an agent that it has trained itself")
        start.columns_in(env.feature_names)
        self.agent: IndexAgent = kind.on(env.feature_names, start.weights)
        self.point = _vector(self.agent)

    def set_logger(self, logger: Any) -> None:
        """As a model of Stable-Baselines3 does."""
        self.logger = logger


class IndexSearch(Learner):
    """An update is a round of `agents.index.search`. Each slot that it plays counts as a step."""

    model: Any

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._is_linear = self._starts_linear()
        self._search = Search(self.model.point, _vector(self.model.agent), self._basis())
        self._packed_env = snapshot(self.env)
        self._steps = 2 * PAIRS * self.env.scene_generator.base.episode_slots

    @staticmethod
    def steps_left(training: Training, progress: Progress) -> int:
        return max(training.steps - progress.steps, 0) * (training.algo == EVOLUTION)

    def update(self) -> int:
        model, search, progress, seed = self.model, self._search, self.progress, self.training.seed
        if self._is_linear and not self._starts_linear():
            self._is_linear = False
            search.basis = self._basis()
        changes = search.draw(PAIRS, np.random.default_rng([seed, progress.steps]))
        changed = partial(_with_vector, model.agent, search.point)
        first_seed = training_seed(seed, progress.steps)
        if (pairs := play_pairs(changed, self._packed_env, changes, first_seed, self.stop)) is None:
            return 0
        search.learn(changes, pairs, progress.rounds, progress.steps / self.training.steps)
        model.agent, model.point = _with_vector(model.agent, search.mean, 0), search.point
        progress.rounds += 1
        progress.count_slots(self._steps)
        return self._steps

    def _starts_linear(self) -> bool:
        """Whether the network still waits. Each weight that moves slows the search for the rest."""
        is_far = self.training.start_rule not in (None, LinkIndex.name)
        return is_far and self.progress.steps < _LINEAR_SHARE * self.training.steps

    def _basis(self) -> Floats:
        agent = self.model.agent
        if not self._is_linear:
            return basis_for(self.env, agent, np.eye(len(self.model.point)), agent.units)
        outputs, inputs = agent.weights[_MOVED[0]].shape
        width = len(agent.weights["first.weight"])
        basis = basis_for(self.env, agent, np.eye(outputs * inputs)).reshape(outputs, inputs, -1)
        return np.pad(basis, ((0, 0), (0, width), (0, 0))).reshape(len(self.model.point), -1)


def _vector(agent: IndexAgent) -> Floats:
    """The weights that move, output by output."""
    return np.hstack([agent.weights[name] for name in _MOVED]).ravel().astype(np.float64)


def _with_vector(agent: IndexAgent, point: Floats, change: Floats | float) -> IndexAgent:
    outputs, inputs = agent.weights[_MOVED[0]].shape
    parts = np.hsplit((point + change).reshape(outputs, -1).astype(np.float32), [inputs])
    moved = {name: part.copy() for name, part in zip(_MOVED, parts, strict=True)}
    return agent.with_weights(agent.weights | moved)
