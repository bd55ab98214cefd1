"""What a task reports, and how tables and plots should show it."""

import re
from typing import Any, NamedTuple, Self


class Measure(str):
    """The name of an entry of the final info. It is that string, and says how to show the entry.

    Values are shown times `scale`, in `unit`, with `decimals` places.
    """

    label: str
    unit: str
    scale: float
    decimals: int
    lower_is_better: bool

    def __new__(
        cls,
        name: str,
        label: str | None = None,
        unit: str = "",
        *,
        scale: float = 1,
        decimals: int = 3,
        lower_is_better: bool = False,
    ) -> Self:
        self = super().__new__(cls, name)
        self.label, self.unit, self.scale = label or name, unit, scale
        self.decimals, self.lower_is_better = decimals, lower_is_better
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
    def sign(self) -> int:
        """A value times this is the higher, the better it is."""
        return -1 if self.lower_is_better else 1


class TradeOff(NamedTuple):
    """A plot with a point for each policy: a panel for each of `ys`, against `x`."""

    name: str
    x: Measure
    ys: tuple[Measure, ...]


SUM_SE = Measure("sum_se", "sum-SE", "bit/s/Hz")
WEIGHTED_SUM_SE = Measure("weighted_sum_se", "weighted sum-SE", "bit/s/Hz")
NUM_SERVED = Measure("num_served", "users served", decimals=1)
TIME = Measure("seconds", "time", "ms", scale=1e3, decimals=2)  # Evaluation adds it to any task.


def saved(task: Any) -> list[Measure]:
    """The measures and the objective of an environment, or of its class."""
    return list({name: Measure.of(name) for name in (*task.measures, task.objective)}.values())


def plotted(task: Any) -> dict[str, Measure | TradeOff]:
    """What an evaluation of the task draws, by the name of its file."""
    plots: dict[str, Measure | TradeOff] = {
        re.sub(r"\W", "_", measure): measure
        for measure in saved(task)
        if measure in (SUM_SE, task.objective)
    }
    return plots | ({task.trade_off.name: task.trade_off} if task.trade_off else {})
