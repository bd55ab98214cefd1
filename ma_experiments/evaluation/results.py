"""The outcome of an evaluation."""

from dataclasses import dataclass
from typing import Any

from rich.table import Table

from ma_experiments.evaluation.journal import Row
from ma_experiments.evaluation.runner import Scores
from ma_experiments.evaluation.statistics import Estimate, column, count_drops, mean, percent_above
from ma_experiments.evaluation.tables import comparison_table, snr_text
from ma_gym.envs.env import TaskEnv


@dataclass(frozen=True)
class Results:
    """One row for each policy, SNR and drop, as in results.csv."""

    rows: list[Row]
    reference: str
    task: type[TaskEnv] | None = None  # It says how to rank and label the rows.
    reused: int = 0  # The rows that came from an earlier run in the same folder.
    drawn_snrs: bool = False  # Whether the SNR differs from drop to drop.

    @property
    def snrs_db(self) -> list[Any]:
        """The SNRs, in the order given. It is [None] if each drop came with its own."""
        return [None] if self.drawn_snrs else list({row["snr_db"]: None for row in self.rows})

    def scores(self, snr_db: float | None) -> Scores:
        """Each policy's rows at one SNR, in order of drop."""
        if snr_db not in (known := self.snrs_db):
            raise KeyError(f"There are no results at snr_db {snr_db}, only at {known}")
        scores: Scores = {}
        for row in self.rows:
            if snr_db is None or row["snr_db"] == snr_db:
                scores.setdefault(row["policy"], []).append(row)
        return scores

    def mean(self, policy: str, snr_db: float | None, metric: str = "sum_se") -> Estimate:
        """The mean of a column, with its 95% interval."""
        return mean(column(self.scores(snr_db)[policy], metric))

    def percent_above(self, policy: str, snr_db: float | None, metric: str = "sum_se") -> Estimate:
        """The paired difference from the reference policy, with its 95% interval."""
        scores = self.scores(snr_db)
        return percent_above(column(scores[policy], metric), column(scores[self.reference], metric))

    def table(self, snr_db: float | None) -> Table:
        """The comparison at one SNR, to print with rich."""
        scores = self.scores(snr_db)
        title = f"{snr_text(snr_db)}, {count_drops(scores[self.reference])}"
        return comparison_table(scores, self.reference, title, self.task)
