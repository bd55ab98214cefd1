"""The drops that are held out of training, and measuring an agent on them as it trains."""

from typing import Any, NamedTuple

import numpy as np

import baselines
from agents.playing import Policy, Score, score_drops
from baselines.registry import rivals
from ma_gym import Measure
from ma_gym.common.arrays import Floats
from ma_gym.common.seeds import drop_seed
from ma_gym.data.own import OwnData

USUAL_HOLDOUT = 0.2
ENOUGH_DROPS = 10  # To hold some out by default.


class Split(NamedTuple):
    """Values of `drop_range`. The drops for reporting come first, where `evaluate` starts."""

    report: tuple[int, int]
    validation: tuple[int, int]
    training: tuple[int, int]


def usual_holdout(data: OwnData | None) -> float:
    """The default of `holdout`."""
    return USUAL_HOLDOUT if data is not None and data.num_drops >= ENOUGH_DROPS else 0


def split_drops(data: OwnData | None, share: float) -> Split | None:
    """Half of `share` for each use. Whole drops go, so no snapshot of theirs is trained on."""
    if not share:
        return None
    if data is None:
        raise ValueError("holdout has no effect without your own channels or positions")
    first, end = data.drops.start, data.drops.stop
    each = max(round(share * data.num_drops / 2), 2 if data.num_drops >= ENOUGH_DROPS else 1)
    if 2 * each >= data.num_drops:
        raise ValueError(
            f"holdout {share:g} leaves none of your {data.num_drops} drops to train on"
        )
    return Split((first, first + each), (first + each, first + 2 * each), (first + 2 * each, end))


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
