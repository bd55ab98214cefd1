"""A method's score over that of a reference, with an interval over training seeds and drops."""

import math
from collections.abc import Sequence

import numpy as np

from agents.playing import Score
from ma_experiments.evaluation.statistics import Estimate, linearised, ratio, t_quantile
from ma_gym import Measure
from ma_gym.common.arrays import Floats

Runs = Sequence[Sequence[Score]]  # For each training seed, its episodes in order of drop.

INTERQUARTILE = 0.25
UNKNOWN = Estimate(math.nan, math.nan)


def mean_ratio(
    pairs: Sequence[tuple[Runs, Runs]], measure: Measure, trim: float = 0, seeds: bool = True
) -> Estimate:
    """The mean, over seeds and rows, of a method's measure over its reference's.

    The drops add a margin by the delta method. All policies and rows share the seeds of their
    drops, so each drop's effects are added up before their spread is taken. The training seeds of
    the method, and those of the reference, each add Student's margin; for a trimmed mean that is
    Tukey and McLaughlin's. The three are combined as the root of the sum of their squares.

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
    margins = (
        ratio(effects, np.ones(drops)).margin,
        _margin_of_seeds(clipped.mean(axis=0), len(kept) / ratios.size),
        _margin_of_seeds(np.asarray(by_reference), 1),
    )
    return Estimate(float(parts.sum()), math.hypot(*margins) if seeds else margins[0])


def _paired(own: Runs, reference: Runs, measure: Measure) -> tuple[Floats, Floats]:
    """Two (seeds, drops) arrays, whose means over the drops are the runs' measures."""
    count = min(map(len, (*own, *reference)))
    values = np.array([linearised(run[:count], measure) for run in (*own, *reference)])
    return values[: len(own)], values[len(own) :]


def _margin_of_seeds(values: Floats, kept_share: float) -> float:
    if len(values) < 2:
        return 0
    error = values.std(ddof=1) / math.sqrt(len(values)) / kept_share
    return t_quantile(round(kept_share * len(values))) * float(error)
