"""Means, ratios of totals and paired differences, with 95% intervals over independent drops."""

import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import betaincinv, ndtri, stdtrit

from agents.playing import Score
from ma_gym.common.arrays import Floats
from ma_gym.common.text import counted
from ma_gym.envs.measures import POSITIVE, SUM_SE, UNLIMITED, WEIGHTED_SUM_SE, Measure, quantile_of

FEW_DROPS = 30  # With fewer, Student's interval is too narrow for a skewed measure.


class _Interval(NamedTuple):
    value: float
    margin: float


class Estimate(_Interval):
    """A named tuple of a `value`, and the half-width of its 95% interval, `margin`.

    It is formatted as "9.5 ± 1.5", or as "9.5 (0.0 to 63.0)" if the interval is cut off by
    `limits`, the lowest and the highest value that are possible.
    """

    limits = UNLIMITED

    def within(self, *limits: float) -> "Estimate":
        """The same estimate, of something that lies between two limits."""
        limited = Estimate(*self)
        limited.limits = min(limits), max(limits)
        return limited

    def times(self, factor: float) -> "Estimate":
        """The estimate multiplied by `factor`, as for a change of unit."""
        scaled = Estimate(factor * self.value, abs(factor) * self.margin)
        return scaled.within(*(factor * limit for limit in self.limits))

    def __format__(self, spec: str) -> str:
        (value, margin), (low, high) = self, self.limits
        if not math.isfinite(margin):
            return f"{value:{spec}}"
        if value - margin < low or value + margin > high:
            low, high = max(value - margin, low), min(value + margin, high)
            return f"{value:{spec}} ({low:{spec}} to {high:{spec}})"
        return f"{value:{spec}} ± {margin:{spec.lstrip('+')}}"


def estimate(scores: Sequence[Score], measure: Measure) -> Estimate:
    """A measure over all the episodes of `scores`, combined as the measure asks."""
    measure = _computable(scores, measure)
    if measure.quantile is not None:
        found = _quantile(scores, measure, measure.quantile[0])
    elif measure.per:
        found = (share if measure.is_share else ratio)(*_totals_and_weights(scores, measure))
    else:
        found = mean(column(scores, measure))
    return found.within(*measure.limits)


def compare(scores: Sequence[Score], reference: Sequence[Score], measure: Measure) -> Estimate:
    """How far `estimate` is above that of `reference`, in percent. Both are on the same drops."""
    measure = _computable([*scores, *reference], measure)
    other = estimate(reference, measure)
    if measure.quantile is not None:  # This interval ignores the pairing, so it is conservative.
        own = estimate(scores, measure)
        times = own.value / other.value
        value, margin = 100 * (times - 1), 100 * (own.margin + times * other.margin) / other.value
    else:
        value, margin = percent_above(*(linearised(part, measure) for part in (scores, reference)))
        least = 100 * least_margin(scores, measure) / (other.value or math.nan)
        margin = float(np.maximum(margin, least))
    return Estimate(value, margin).within(*(100 * (end - 1) for end in ratio_limits(measure)))


def least_margin(scores: Sequence[Score], measure: Measure) -> float:
    """The margin that a share would have with a count of zero. For other measures it is 0.

    The spread between drops says too little about a count near zero, so no comparison of shares
    is given as more precise than this.
    """
    if not measure.is_share:
        return 0
    wholes = _totals_and_weights(scores, measure)[1]
    return share(np.zeros_like(wholes), wholes).margin


def ratio_limits(measure: Measure) -> tuple[float, float]:
    """The lowest and the highest ratio of two values of the measure."""
    return POSITIVE if measure.limits[0] >= 0 else UNLIMITED


def mean(samples: ArrayLike) -> Estimate:
    """The mean, with Student's interval.

    The margin is NaN for one sample, and for a few that are all equal, as that may be chance.
    """
    values = np.asarray(samples, np.float64)
    count = len(values)
    has_spread = count >= FEW_DROPS or len(set(values)) > 1
    error = values.std(ddof=1) / math.sqrt(count) if has_spread else math.nan
    return Estimate(float(values.mean()), t_quantile(count) * float(error))


def ratio(totals: Floats, weights: Floats) -> Estimate:
    """Σ `totals` / Σ `weights`, from one pair for each drop, by the delta method.

    The residuals, total − ratio · weight, are often skewed, which makes Student's interval too
    narrow. Widening it by the factor 1 + 4 / drops corrects for an exponential distribution's skew,
    to first order. The factor used is 0.04 less than that, so that it reaches 1 at 100 drops.
    """
    if not weights.mean():
        return Estimate(math.nan, math.nan)
    value = totals.mean() / weights.mean()
    margin = mean(totals - value * weights).margin / abs(weights.mean())
    if np.count_nonzero((totals != 0) | (weights != 0)) < 2:  # One drop alone leaves no residual.
        margin = math.nan
    return Estimate(float(value), float(margin) * (1 + max(4 / len(totals) - 0.04, 0)))


def share(counts: Floats, wholes: Floats) -> Estimate:
    """Σ `counts` / Σ `wholes`, with Korn and Graubard's interval for a proportion in clusters.

    That is Clopper and Pearson's, for as many independent trials as would give the spread seen
    between the drops. So a count of zero has an interval too. The margin is its longer side.
    """
    trials, drops = float(wholes.sum()), len(wholes)
    value = float(counts.sum()) / trials if trials else math.nan
    if drops < 2 or not trials:
        return Estimate(value, math.nan)
    variance = drops * np.var(counts - value * wholes, ddof=1) / trials**2
    if variance > 0 and 0 < value < 1:
        trials = min(trials, value * (1 - value) / variance)
    trials *= (ndtri(0.975) / t_quantile(drops)) ** 2
    hits, others = value * trials, (1 - value) * trials
    low = betaincinv(hits, others + 1, 0.025) if hits > 0 else 0
    high = betaincinv(hits + 1, others, 0.975) if others > 0 else 1
    return Estimate(value, float(max(value - low, high - value)))


def percent_above(samples: ArrayLike, reference: ArrayLike) -> Estimate:
    """How far one mean is above another, in percent, from samples paired by drop."""
    values, others = np.asarray(samples, np.float64), np.asarray(reference, np.float64)
    times = ratio(values, others)
    found = Estimate(100 * (times.value - 1) * float(np.sign(others.mean())), 100 * times.margin)
    return found.within(-100, math.inf) if min(*values, *others) >= 0 else found


def column(scores: Sequence[Score], metric: str) -> list[float]:
    """One metric of every independent drop: episodes with the same "source" give their mean."""

    def read(score: Score) -> float:
        # Where only some drops have weights, those of the others are all 1.
        return score[SUM_SE if metric == WEIGHTED_SUM_SE and metric not in score else metric]

    return [float(sum(map(read, group)) / len(group)) for group in _episodes_by_drop(scores)]


def count_drops(scores: Sequence[Score], kind: str = "drop") -> str:
    """How many drops `scores` cover, in words."""
    count = len(column(scores, "seconds"))
    drops = counted({kind: count})
    return drops if count == len(scores) else f"{len(scores):,} episodes on {drops}"


def interval_text(drops: int) -> str:
    """What a table's title says of the intervals from so many independent drops."""
    if drops < 2:
        return "too few for intervals"
    return f"with {'rough ' * (drops < FEW_DROPS)}95% intervals"


def t_quantile(drops: float) -> float:
    """Student's factor for a 95% interval from so many samples."""
    return float(stdtrit(max(drops - 1, 1), 0.975))


def _episodes_by_drop(scores: Sequence[Score]) -> list[list[Score]]:
    """The episodes of each independent drop."""
    groups: dict[Any, list[Score]] = {}
    for index, score in enumerate(scores):
        groups.setdefault(score.get("source", f"row {index}"), []).append(score)
    return list(groups.values())


def _totals_and_weights(scores: Sequence[Score], measure: Measure) -> tuple[Floats, Floats]:
    """Two (drops,) arrays, summed over each drop's episodes so each frame or slot counts once."""
    groups, parts = _episodes_by_drop(scores), (measure.total, measure.weight)
    totals, weights = (np.array([sum(map(part, g)) for g in groups], float) for part in parts)
    return totals, weights


def linearised(scores: Sequence[Score], measure: Measure) -> ArrayLike:
    """(drops,) values with the measure as their mean and, to first order, its standard error."""
    if not measure.per:
        return column(scores, measure)
    totals, weights = _totals_and_weights(scores, measure)
    value = ratio(totals, weights).value
    return value + (totals - value * weights) / (weights.mean() or math.nan)


def _quantile(scores: Sequence[Score], measure: Measure, level: float) -> Estimate:
    """Woodruff's interval: find the CDF's interval at the quantile, then invert the CDF."""
    drops = [[measure.histogram(score) for score in group] for group in _episodes_by_drop(scores)]
    every = [histogram for drop in drops for histogram in drop]
    value = quantile_of(every, level)

    def counts(top: float) -> Floats:
        return np.array([sum(n for h in drop for x, n in h.items() if x <= top) for drop in drops])

    margin = share(counts(value), counts(math.inf)).margin
    if math.isnan(margin):
        return Estimate(value, margin)
    low, high = (quantile_of(every, level + side * margin) for side in (-1, 1))
    return Estimate(value, max(value - low, high - value))


def _computable(scores: Sequence[Score], measure: Measure) -> Measure:
    """`measure`, or its plain mean if rows of an earlier release lack the counts that it needs."""
    needed = {*measure.per, *(measure.quantile or ())[1:]}
    if missing := sorted({name for score in scores for name in needed - score.keys()}):
        advice = "is only a mean over drops. Run the evaluation again to add that column."
        warnings.warn(f"These rows lack {missing[0]}, so {measure} {advice}", stacklevel=1)
        return Measure(str(measure))
    return measure
