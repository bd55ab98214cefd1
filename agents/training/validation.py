"""Measuring an agent during training, on drops that are neither trained on nor reported."""

from typing import Any

import numpy as np

import baselines
from agents.playing import Policy, score
from baselines.registry import rivals
from ma_gym import Measure
from ma_gym.common.arrays import Floats
from ma_gym.common.seeds import drop_seed


class Validation:
    """The same `drops` for every run and every seed, with the baselines scored once."""

    def __init__(self, env: Any, drops: int) -> None:
        self.metric = Measure.of(env.objective)
        self._env, self._seeds = env, [drop_seed("tuning", 0, index) for index in range(drops)]
        scores = {name: self._scores(baselines.make(name)) for name in rivals(env)}
        self.baselines = {name: float(values.mean()) for name, values in scores.items()}
        self._best = np.max(list(scores.values()), axis=0)

    def measure(self, agent: Policy) -> dict[str, float]:
        """The agent's mean, its ratio to each baseline's, and the "merit" that picks the best.

        The merit is the mean share of each drop's best baseline, so that in a mix a drop at low
        SNR counts as much as any other. Where shares would mean nothing, because lower is better
        or a score is negative, it is the mean itself, with the sign that makes higher better.
        """
        values = self._scores(agent)
        mean = float(values.mean())
        merit = self.metric.sign * mean
        if not self.metric.lower_is_better and self._best.min() >= 0:
            merit = float(np.mean(values / np.maximum(self._best, 1e-300)))
        ratios = {f"ratio_to_{name}": mean / v for name, v in self.baselines.items() if v > 0}
        return {str(self.metric): mean, "merit": merit} | ratios

    def _scores(self, policy: Policy) -> Floats:
        return np.array([score(policy, self._env, seed)[self.metric] for seed in self._seeds])
