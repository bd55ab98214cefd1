"""Measuring an agent during training, on drops that are neither trained on nor reported."""

from typing import Any

import numpy as np

import baselines
from agents.playing import Policy, Score, score_drops
from baselines.registry import rivals
from ma_gym import Measure
from ma_gym.common.arrays import Floats
from ma_gym.common.seeds import drop_seed


class Validation:
    """The same `drops` for every run and every seed, with the baselines scored once."""

    def __init__(self, env: Any, drops: int, on_workers: bool = False) -> None:
        self._on_workers = on_workers
        self.metric = Measure.of(env.objective)
        self._env, self._seeds = env, [drop_seed("tuning", 0, index) for index in range(drops)]
        scores = {name: self._scores(baselines.make(name)) for name in rivals(env)}
        self.baselines = {name: self.metric.combine(rows) for name, rows in scores.items()}
        self._best = np.max([self._values(rows) for rows in scores.values()], axis=0)
        if np.isnan(list(self.baselines.values())).all():
            raise ValueError(
                f"The {drops} validation drops have nothing to measure {self.metric} on. "
                "Raise validation_drops, or the load."
            )

    def measure(self, agent: Policy) -> dict[str, float]:
        """The agent's score, its ratio to each baseline's, and the "merit" that picks the best.

        The merit is the mean share of each drop's best baseline, so that in a mix a drop at low
        SNR counts as much as any other. Where shares would mean nothing, because lower is better,
        a score is negative or drops differ in weight, it is the score itself, with the sign that
        makes higher better.
        """
        metric, scores = self.metric, self._scores(agent)
        mean = metric.combine(scores)
        merit = metric.sign * mean
        if not (metric.lower_is_better or metric.per or metric.quantile) and self._best.min() >= 0:
            merit = float(np.mean(self._values(scores) / np.maximum(self._best, 1e-300)))
        ratios = {f"ratio_to_{name}": mean / v for name, v in self.baselines.items() if v > 0}
        return {str(self.metric): mean, "merit": merit} | ratios

    def summary(self, measured: dict[str, float]) -> str | None:
        """What `measure` gave, as a share of each baseline's. None unless lower is better."""
        metric, prefix = self.metric, "ratio_to_"
        if not metric.lower_is_better:
            return None
        ratios = [(k.removeprefix(prefix), v) for k, v in measured.items() if k.startswith(prefix)]
        shares = "".join(f", {ratio:.2f} of {name}'s" for name, ratio in ratios[:2])
        return f"{metric.heading} {metric.scale * measured[metric]:.{metric.decimals}f}{shares}"

    def _scores(self, policy: Policy) -> list[Score]:
        return score_drops(policy, self._env, self._seeds, self._on_workers)

    def _values(self, scores: list[Score]) -> Floats:
        return np.array([each[self.metric] for each in scores])
