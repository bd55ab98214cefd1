"""A method's score over that of a reference, with an interval over training seeds and drops."""

import math
from collections.abc import Sequence

import numpy as np

from agents.playing import Score
from ma_experiments.evaluation.statistics import (
    Estimate,
    least_margin,
    linearised,
    ratio,
    ratio_limits,
    t_quantile,
)
from ma_gym import Measure
from ma_gym.common.arrays import Floats

Runs = Sequence[Sequence[Score]]  # For each training seed, its episodes in order of drop.

INTERQUARTILE = 0.25
DROPS_FOR_A_LEAD = 10  # With fewer, rare misses often give a lead by chance.
UNKNOWN = Estimate(math.nan, math.nan)


def mean_ratio(
    pairs: Sequence[tuple[Runs, Runs]], measure: Measure, trim: float = 0, seeds: bool = True
) -> Estimate:
    """The mean, over seeds and rows, of a method's measure over its reference's.

    The drops add a margin by the delta method. All policies and rows share the seeds of their
    drops, so each drop's effects are added up before their spread is taken. The training seeds of
    the method, and those of the reference, each add a margin. The three are combined as the root
    of the sum of their squares.

    Args:
        pairs: For each row, the method's runs and the reference's. A run has the same place in
            every row. Only the drops that all the runs of a row have are used.
        measure: What is compared.
        trim: The share of the ratios to leave out at each end, as in `scipy.stats.trim_mean`.
        seeds: Whether the margin allows for the training seeds, or only for the drops.
    """
    rows = [_paired(*pair, measure) for pair in pairs]
    bases = np.array([reference.mean() for _, reference in rows])
    if not (np.isfinite(bases).all() and bases.all()):
        return UNKNOWN
    ratios = np.array([own.mean(axis=1) for own, _ in rows]) / bases[:, None]  # (rows, seeds)
    order, cut = np.argsort(ratios, axis=None), int(trim * ratios.size)
    kept = order[cut : ratios.size - cut]
    weights = np.isin(np.arange(ratios.size), kept).reshape(ratios.shape) / len(kept)

    drops, parts = max(own.shape[1] for own, _ in rows), (weights * ratios).sum(axis=1)
    effects, by_reference = np.zeros(drops), 0.0
    for (own, reference), base, weight, part in zip(rows, bases, weights, parts, strict=True):
        residuals = (weight @ own - part * reference.mean(axis=0)) / base
        effects[: len(residuals)] += residuals * drops / len(residuals)
        by_reference += part * reference.mean(axis=1) / base
    clipped = ratios.clip(*ratios.flat[kept[[0, -1]]])
    least = [least_margin(own[0], measure) for own, _ in pairs] * weights.sum(axis=1) / bases
    margins = (
        float(np.maximum(ratio(effects, np.ones(drops)).margin, math.hypot(*least))),
        _margin_of_seeds(clipped.mean(axis=0) * ratios.size / len(kept), weights.sum(axis=0)),
        _margin_of_seeds(np.asarray(by_reference)),
    )
    found = Estimate(float(parts.sum()), math.hypot(*margins) if seeds else margins[0])
    return found.within(*ratio_limits(measure))


def is_ahead(own: Runs, other: Runs, measure: Measure) -> bool:
    """Whether `own` is better by more than the margin of the difference, on the drops of both.

    That margin allows for the drops and for the seeds of each, as that of `mean_ratio` does.
    """
    ours, theirs = _paired(own, other, measure)
    gaps = ours.mean(axis=0) - theirs.mean(axis=0)
    gap, of_drops = ratio(gaps, np.ones(len(gaps)))
    of_seeds = (_margin_of_seeds(values.mean(axis=1)) for values in (ours, theirs))
    margin = math.hypot(np.maximum(of_drops, least_margin(own[0], measure)), *of_seeds)
    return len(gaps) >= DROPS_FOR_A_LEAD and measure.sign * gap > margin


def _paired(own: Runs, reference: Runs, measure: Measure) -> tuple[Floats, Floats]:
    """Two (seeds, drops) arrays, whose means over the drops are the runs' measures."""
    count = min(map(len, (*own, *reference)))
    values = np.array([linearised(run[:count], measure) for run in (*own, *reference)])
    return values[: len(own)], values[len(own) :]


def _margin_of_seeds(values: Floats, weights: Floats | None = None) -> float:
    """Student's margin for the mean of (seeds,) `values`.

    In a trimmed mean the seeds have unequal `weights`, which add up to 1, and count as only
    h = 1 / Σ weights² seeds. The margin then has h − 1 degrees of freedom, and its standard error
    is widened by h / (h − 1) over seeds / (seeds − 1).
    """
    if (count := len(values)) < 2:
        return 0
    effective = count if weights is None else max(1 / float(weights @ weights), 2)
    widening = effective / (effective - 1) * (count - 1) / count
    return t_quantile(effective) * widening * float(values.std(ddof=1)) / math.sqrt(count)
