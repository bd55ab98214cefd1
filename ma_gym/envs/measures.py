"""What a task reports, how episodes add up, and how tables and plots should show it."""

import math
import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

UNLIMITED, POSITIVE, UP_TO_1 = (-math.inf, math.inf), (0.0, math.inf), (0.0, 1.0)


class Measure(str):
    """The name of an entry of the final info. It is that string, and says how to treat the entry.

    Args:
        name: The key in the info.
        label: What tables and plots call it. By default `name`.
        unit: The unit in which it is shown.
        scale: The factor from the info's value to that unit.
        decimals: The decimal places shown.
        lower_is_better: Whether a policy ranks higher with less of it.
        per: For an average over frames, users or slots: the entries of the info that add up to
            their number. Episodes are then combined as a ratio of totals, and not as a mean.
        is_share: Whether it is the share, from 0 to 1, of the things that `per` counts.
        quantile: For a quantile: its level, such as 0.99, and the name of the environment's
            attribute that holds the episode's histogram, as a dict from values to counts.
            Episodes are then combined by adding up their histograms.
        limits: The lowest and the highest value that it can have, before `scale`. A plot keeps
            its intervals within them. By default 0 and 1 for a share, and otherwise none.
    """

    label: str
    unit: str
    scale: float
    decimals: int
    lower_is_better: bool
    per: tuple[str, ...]
    is_share: bool
    quantile: tuple[float, str] | None
    limits: tuple[float, float]

    def __new__(
        cls,
        name: str,
        label: str | None = None,
        unit: str = "",
        *,
        scale: float = 1,
        decimals: int = 3,
        lower_is_better: bool = False,
        per: str | Sequence[str] = (),
        is_share: bool = False,
        quantile: tuple[float, str] | None = None,
        limits: tuple[float, float] | None = None,
    ) -> Self:
        self = super().__new__(cls, name)
        self.label, self.unit, self.scale = label or name, unit, scale
        self.decimals, self.lower_is_better = decimals, lower_is_better
        self.per = (per,) if isinstance(per, str) else tuple(per)
        self.is_share, self.quantile = is_share, quantile
        self.limits = limits or (UP_TO_1 if is_share else UNLIMITED)
        if is_share and not per:
            raise ValueError(f"The share {name} needs per, the entries that count its whole")
        return self

    @classmethod
    def of(cls, name: str) -> "Measure":
        """`name` if it is a Measure already, and otherwise one with the defaults."""
        return name if isinstance(name, Measure) else cls(name)

    @property
    def heading(self) -> str:
        """The label with its unit."""
        return f"{self.label} ({self.unit})" if self.unit else self.label

    @property
    def shown_limits(self) -> tuple[float, float]:
        """`limits`, in the unit in which it is shown."""
        low, high = sorted(self.scale * limit for limit in self.limits)
        return low, high

    @property
    def sign(self) -> int:
        """A value times this is the higher, the better it is."""
        return -1 if self.lower_is_better else 1

    def weight(self, score: Mapping[str, Any]) -> float:
        """How much an episode's value counts: the number of things that it is an average over."""
        return sum(score[name] for name in self.per) if self.per else 1

    def total(self, score: Mapping[str, Any]) -> float:
        """An episode's value times its weight, such as the frames that it missed."""
        weight = self.weight(score)
        return score[self] * weight if weight else 0

    def combine(self, scores: Sequence[Mapping[str, Any]]) -> float:
        """The value of some episodes together. It is NaN if they have nothing to average over."""
        if self.quantile is not None:
            return quantile_of([self.histogram(score) for score in scores], self.quantile[0])
        weight = sum(map(self.weight, scores))
        return sum(map(self.total, scores)) / weight if weight else math.nan

    def histogram(self, score: Mapping[str, Any]) -> dict[float, float]:
        """For a quantile: how often each value came up in an episode."""
        assert self.quantile is not None
        pairs = (pair.split(":") for pair in score[self.quantile[1]].split())
        return {float(value): float(count) for value, count in pairs}


def quantile_of(histograms: Sequence[Mapping[float, float]], level: float) -> float:
    """The lowest value that at least a share `level` of all the counts are at or below."""
    pairs = sorted(pair for histogram in histograms for pair in histogram.items())
    missing = min(level, 1) * sum(count for _, count in pairs) * (1 - 1e-12)
    for value, count in pairs:
        if (missing := missing - count) <= 0:
            return value
    return math.nan


class TradeOff(NamedTuple):
    """A plot with a point for each policy: a panel for each of `ys`, against `x`."""

    name: str
    x: Measure
    ys: tuple[Measure, ...]


SUM_SE = Measure("sum_se", "sum-SE", "bit/s/Hz", limits=POSITIVE)
WEIGHTED_SUM_SE = Measure("weighted_sum_se", "weighted sum-SE", "bit/s/Hz", limits=POSITIVE)
NUM_SERVED = Measure("num_served", "users served", decimals=1, limits=POSITIVE)
# Any task has this one on the NR link.
BLOCK_ERRORS = Measure(
    "block_error_rate", "block errors", "%", scale=100, decimals=1, per="blocks_sent", is_share=True
)
# Evaluation adds this one to any task.
TIME = Measure("seconds", "time", "ms", scale=1e3, decimals=2, limits=POSITIVE)


def saved(task: Any, scores: Sequence[Mapping[str, Any]] = ()) -> list[Measure]:
    """The measures and the objective of an environment, or of its class.

    The block errors are among them if all of `scores`, which are infos or rows, have those.
    """
    names = [*task.measures, task.objective]
    if scores and BLOCK_ERRORS not in names:
        needed = {BLOCK_ERRORS, *BLOCK_ERRORS.per}
        names += [BLOCK_ERRORS] * all(needed <= score.keys() for score in scores)
    return list({name: Measure.of(name) for name in names}.values())


def read_measures(env: Any, info: Mapping[str, Any]) -> dict[str, Any]:
    """What is saved of an episode: its measures, and the counts needed to combine them."""
    measures = saved(env, [info])
    names = [*map(str, measures), *(name for measure in measures for name in measure.per)]
    if missing := [name for name in names if name not in info]:
        raise ValueError(f"the environment's last info lacks {missing[0]}: put it in `report`")
    score = {name: np.asarray(info[name]).item() for name in names}
    for _, name in (measure.quantile for measure in measures if measure.quantile):
        score[name] = " ".join(f"{value:.12g}:{n}" for value, n in getattr(env, name).items())
    return score


def plotted(task: Any) -> dict[str, Measure | TradeOff]:
    """What an evaluation of the task draws, by the name of its file."""
    plots: dict[str, Measure | TradeOff] = {
        re.sub(r"\W", "_", measure): measure
        for measure in saved(task)
        if measure in (SUM_SE, task.objective)
    }
    return plots | ({task.trade_off.name: task.trade_off} if task.trade_off else {})
