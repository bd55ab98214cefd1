"""Means and paired differences, with 95% intervals."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import stdtrit

from agents.playing import Score
from ma_gym.common.text import counted
from ma_gym.envs.measures import SUM_SE, WEIGHTED_SUM_SE


class Estimate(NamedTuple):
    """A value, and the half-width of its 95% interval."""

    value: float
    margin: float

    def times(self, factor: float) -> "Estimate":
        """The same in another unit."""
        return Estimate(factor * self.value, abs(factor) * self.margin)

    def __format__(self, spec: str) -> str:
        margin = f" ± {self.margin:{spec.lstrip('+')}}" if math.isfinite(self.margin) else ""
        return f"{self.value:{spec}}{margin}"


def mean(samples: ArrayLike) -> Estimate:
    """The mean, with Student's interval. One sample gives no interval: its margin is NaN."""
    values = np.asarray(samples, np.float64)
    count = len(values)
    error = values.std(ddof=1) / math.sqrt(count) if count > 1 else math.nan
    return Estimate(float(values.mean()), float(stdtrit(max(count - 1, 1), 0.975) * error))


def percent_above(samples: ArrayLike, reference: ArrayLike) -> Estimate:
    """How far one mean is above another, in percent, from samples paired by drop."""
    values, others = np.asarray(samples, np.float64), np.asarray(reference, np.float64)
    if others.mean() == 0:
        return Estimate(math.nan, math.nan)
    ratio = values.mean() / others.mean()
    margin = mean(values - ratio * others).margin / abs(others.mean())  # The delta method.
    return Estimate(100 * float((ratio - 1) * np.sign(others.mean())), 100 * float(margin))


def column(scores: Sequence[Score], metric: str) -> list[float]:
    """One metric of every independent drop: episodes with the same "source" give their mean."""
    groups: dict[Any, list[float]] = {}
    for index, score in enumerate(scores):
        # Where only some drops have weights, those of the others are all 1.
        value = score[SUM_SE if metric == WEIGHTED_SUM_SE and metric not in score else metric]
        groups.setdefault(score.get("source", f"row {index}"), []).append(value)
    return [sum(values) / len(values) if values[1:] else values[0] for values in groups.values()]


def count_drops(scores: Sequence[Score], kind: str = "drop") -> str:
    """How many drops `scores` cover, in words."""
    count = len(column(scores, "seconds"))
    drops = counted({kind: count})
    return drops if count == len(scores) else f"{len(scores):,} episodes on {drops}"
