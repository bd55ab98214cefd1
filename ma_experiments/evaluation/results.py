"""The outcome of an evaluation."""

from dataclasses import dataclass

from rich.table import Table

from ma_experiments.evaluation.journal import Row
from ma_experiments.evaluation.runner import Scores
from ma_experiments.evaluation.statistics import Estimate, column, mean, percent_above
from ma_experiments.evaluation.tables import comparison_table
from ma_gym.envs.env import TaskEnv


@dataclass(frozen=True)
class Results:
    """One row for each policy, SNR and drop, as in results.csv."""

    rows: list[Row]
    reference: str
    task: type[TaskEnv] | None = None  # It says how to rank and label the rows.

    @property
    def snrs_db(self) -> list[float]:
        """The SNRs, in the order given."""
        return list({row["snr_db"]: None for row in self.rows})

    def scores(self, snr_db: float) -> Scores:
        """Each policy's rows at one SNR, in order of drop."""
        scores: Scores = {}
        for row in self.rows:
            if row["snr_db"] == snr_db:
                scores.setdefault(row["policy"], []).append(row)
        return scores

    def mean(self, policy: str, snr_db: float, metric: str = "sum_se") -> Estimate:
        """The mean of a column, with its 95% interval."""
        return mean(column(self.scores(snr_db)[policy], metric))

    def percent_above(self, policy: str, snr_db: float, metric: str = "sum_se") -> Estimate:
        """The paired difference from the reference policy, with its 95% interval."""
        scores = self.scores(snr_db)
        return percent_above(column(scores[policy], metric), column(scores[self.reference], metric))

    def table(self, snr_db: float) -> Table:
        """The comparison at one SNR, to print with rich."""
        scores = self.scores(snr_db)
        title = f"{snr_db:g} dB, {len(scores[self.reference])} drops"
        return comparison_table(scores, self.reference, title, self.task)
