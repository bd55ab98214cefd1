"""The paper's set-ups, and the simulations that its figures and claims share."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import baselines
from agents.playing import Policy
from ma_experiments.evaluation.collection import Case, Collection
from ma_experiments.evaluation.runner import Scores
from ma_experiments.evaluation.statistics import column
from ma_gym import ModularArray
from ma_gym.common.arrays import Floats
from ma_gym.common.seeds import Purpose
from ma_gym.envs.registration import DEFAULT_ID
from ma_gym.envs.task import find_task

SNRS_DB = (0, 5, 10, 15, 20, 25)
MODULE_SIZES = (1, 2, 4, 8, 16, 32, 64, 128)
COLLOCATED = 128  # The "module size" of the collocated array.
THRESHOLDS = tuple(tenths / 10 for tenths in range(1, 10))
TUNED = ("rss", "fls")
MAX_TUNING_DROPS = 50


class Point(NamedTuple):
    """One set-up. All arrays but the collocated one have 128 antennas over the same aperture."""

    gain_db: float
    snr_db: float
    scenario: str = "urban"
    module_size: int = 4

    def settings(self) -> dict[str, Any]:
        """As keywords of the environment."""
        size, default = self.module_size, ModularArray()
        modules, span = default.num_antennas // size, round(default.aperture_m / default.spacing_m)
        if size == COLLOCATED:
            modules, size, separation = COLLOCATED, 1, 1.0
        else:
            separation = (span - (size - 1)) / (modules - 1)
        return {
            "reference_gain_db": self.gain_db,
            "snr_db": self.snr_db,
            "scenario": self.scenario,
            "num_modules": modules,
            "module_size": size,
            "module_separation": separation,
        }


Need = tuple[Point, str]  # A set-up, and a policy's label.


@dataclass
class Study:
    """Every policy at every point is scored on the same `drops` seeds, once."""

    drops: int
    seed: int
    extra: dict[str, Policy]
    workers: int | None
    dask: str | None
    progress: Callable[[int, int], None]
    thresholds: dict[Need, float] = field(default_factory=dict)
    _scores: dict[Point, Scores] = field(default_factory=dict)
    folder: Path | None = None  # Where rows are kept, so that an interrupted study can go on.

    def tune(self, needs: Iterable[Need]) -> None:
        """Choose μ for RSS and FLS at each point, on drops that are never reported."""
        wanted: dict[Point, dict[str, Policy]] = {}
        tuned = [need for need in dict.fromkeys(needs) if need[1] in TUNED]
        for point, name in tuned:
            trials = {f"{name} {mu}": baselines.make(name, threshold=mu) for mu in THRESHOLDS}
            wanted.setdefault(point, {}).update(trials)
        scores = self._run(wanted, min(self.drops, MAX_TUNING_DROPS), "tuning")
        for point, name in tuned:
            totals = [sum(column(scores[point][f"{name} {mu}"], "sum_se")) for mu in THRESHOLDS]
            self.thresholds[point, name] = THRESHOLDS[np.argmax(totals)]

    def simulate(self, needs: Iterable[Need]) -> None:
        """Score the policies, which must have been tuned."""
        wanted: dict[Point, dict[str, Policy]] = {}
        for point, label in needs:
            wanted.setdefault(point, {})[label] = self.policy(point, label)
        self._scores = self._run(wanted, self.drops, "report")

    def policy(self, point: Point, label: str) -> Any:
        """The policy behind a label, tuned for `point`."""
        if label in TUNED:
            return baselines.make(label, threshold=self.thresholds[point, label])
        return self.extra[label] if label in self.extra else baselines.make(label)

    def samples(self, point: Point, label: str, metric: str = "sum_se") -> Floats:
        """(drops,) one column of the scores."""
        return np.array(column(self._scores[point][label], metric))

    def _run(
        self, wanted: dict[Point, dict[str, Policy]], drops: int, purpose: Purpose
    ) -> dict[Point, Scores]:
        cases = [Case({"point": str(at)}, at.settings(), found) for at, found in wanted.items()]
        shared = drops, self.seed, self.workers, self.dask, purpose
        collection = Collection(find_task(DEFAULT_ID), cases, *shared, together=True)
        rows, _ = collection.collect(self.folder and self.folder / purpose, {}, self.progress)
        scores: dict[str, Scores] = {str(point): {} for point in wanted}
        for row in rows:
            scores[row["point"]].setdefault(row["policy"], []).append(row)
        return {point: scores[str(point)] for point in wanted}
