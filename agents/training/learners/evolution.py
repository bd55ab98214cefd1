"""A last stage for priorities: evolution strategies on the task's objective itself.

PPO improves a random policy on a discounted return. This improves the policy as it is used, on
whole episodes. Two opposite perturbations play the same drop, so that its luck cancels.
Importing it loads no torch, so its workers start quickly.
"""

import pickle
from concurrent.futures import BrokenExecutor
from typing import TYPE_CHECKING, Any

import joblib
import numpy as np

from agents.agent import LearnedPolicy
from agents.playing import score
from agents.training.learners.base import Learner
from agents.training.options import Training
from ma_gym import Measure
from ma_gym.common import workers
from ma_gym.common.arrays import Floats
from ma_gym.common.pickling import snapshot
from ma_gym.common.seeds import training_seed
from ma_gym.compiled.threads import available_cores

if TYPE_CHECKING:
    from agents.training.checkpoint import Progress

ROUND = 400  # Episodes.

_JOBS = 10  # In a round.
_FIRST_STEP = 1.5  # In standard deviations of a perturbation. It falls linearly to zero.


class Evolution(Learner):
    """An update is a round, whose episodes count as steps. It does not depend on the cores."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._packed_env = snapshot(self.env)

    @staticmethod
    def steps_left(training: Training, progress: "Progress") -> int:
        return ROUND * max(training.evolve_rounds - progress.rounds, 0)

    def update(self) -> int:
        from agents.sb3.conversion import load_arrays, network_of, to_agent  # Loads torch.

        agent, progress = to_agent(self.model), self.progress
        size = sum(agent.weights[name].size for name in _deviations(agent))
        rng = np.random.default_rng([self.training.seed, progress.steps])
        noise = rng.normal(size=(_JOBS, ROUND // 2 // _JOBS, size))
        if len(results := self._play_jobs(agent, noise)) < _JOBS:
            return 0
        gains, variations = np.concatenate(results).T
        gains = Measure.of(self.env.objective).sign * _evened(gains, variations)
        if spread := np.sqrt(np.mean(gains**2)):
            direction = gains @ noise.reshape(-1, size) / (len(gains) * spread)
            step = _FIRST_STEP * (1 - progress.rounds / self.training.evolve_rounds) * direction
            load_arrays(network_of(self.model), _moved(agent, step).weights)
        progress.rounds += 1
        return ROUND

    def is_validation_due(self) -> bool:
        """At even intervals of rounds."""
        count = self.training.validations
        return self.progress.rounds * count % self.training.evolve_rounds < count

    def _play_jobs(self, agent: LearnedPolicy, noise: Floats) -> list[Floats]:
        """One job for each part of the (jobs, pairs, size) `noise`. None starts after `stop`."""
        seed, done = self.training.seed, self.progress.steps
        jobs = (
            joblib.delayed(_play)(
                agent, self._packed_env, part, training_seed(seed, done, job * len(part))
            )
            for job, part in enumerate(noise)
            if not self.stop.is_set()
        )
        count = min(available_cores(), _JOBS)
        try:
            return workers.parallel(count, batch_size=1, pre_dispatch="n_jobs")(jobs)
        except (KeyboardInterrupt, BrokenExecutor):
            if not self.stop.is_set():
                raise
            return []  # A second Ctrl-C came, or a request to terminate reached the workers too.


def _play(agent: LearnedPolicy, packed: bytes, noise: Floats, first_seed: int) -> Floats:
    """For each row of `noise`: the objective with it added, less that with it taken away; and the
    variation that was drawn.
    """
    env, gains = pickle.loads(packed), []  # Packed in this run, and never read from a file.
    objective = Measure.of(env.objective)
    for seed, row in enumerate(noise, start=first_seed):
        plus, minus = (score(_moved(agent, x), env, seed) for x in (row, -row))
        weight = (objective.weight(plus) + objective.weight(minus)) / 2  # Such as its frames.
        gains.append(((plus[objective] - minus[objective]) * weight, env.variation))
    return np.array(gains)


def _evened(gains: Floats, variations: Floats) -> Floats:
    """Scaled alike in each variation of a mix, or those with large scores would decide alone."""
    groups = variations.astype(int)
    squares = np.bincount(groups, gains**2) / np.maximum(np.bincount(groups), 1)
    return gains / np.sqrt(squares[groups]).clip(1e-300)


def _deviations(agent: LearnedPolicy) -> dict[str, float]:
    """Only the read-out and the biases move: the fewer they are, the clearer the signal."""
    read_out = float(np.abs(agent.weights["score.weight"]).mean())
    return {"score.weight": read_out / 4, "second.bias": 0.08, "first.bias": 0.04}


def _moved(agent: LearnedPolicy, step: Floats) -> LearnedPolicy:
    weights, start = dict(agent.weights), 0
    for name, deviation in _deviations(agent).items():
        part, start = step[start : start + weights[name].size], start + weights[name].size
        weights[name] = weights[name] + (deviation * part).astype(np.float32).reshape(
            weights[name].shape
        )
    return agent.with_weights(weights)
