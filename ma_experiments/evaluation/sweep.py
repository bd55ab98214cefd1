"""The cases of a sweep over one setting, and their parameters tuned for each."""

import os
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import baselines
from ma_experiments.evaluation.collection import Case, Collection
from ma_experiments.evaluation.journal import Row
from ma_experiments.evaluation.policies import assignments, is_baseline, resolve
from ma_experiments.evaluation.statistics import estimate
from ma_experiments.evaluation.tuning import tune
from ma_gym import Measure
from ma_gym.common import checks
from ma_gym.common.user_function import UserFunction, function_name
from ma_gym.envs.measures import saved
from ma_gym.envs.task import Task

THRESHOLDS = tuple(tenths / 10 for tenths in range(1, 10))
TUNING_DROPS = 50
MAX_POINTS = 1000


class Sweep(NamedTuple):
    """A setting, and the values that it takes."""

    name: str
    values: list[Any]

    @classmethod
    def of(cls, given: Any, task: Task) -> "Sweep":
        """From ("num_users", [50, 100]) or {"num_users": [50, 100]}, checked."""
        pairs = list(given.items()) if isinstance(given, Mapping) else [given]
        try:
            ((name, values),) = pairs
            if isinstance(values, str):
                raise TypeError
            name = name.replace("-", "_")
            values = [v.tolist() if isinstance(v, np.ndarray | np.generic) else v for v in values]
        except (ValueError, TypeError, AttributeError):
            form = 'one setting with its values, as in ("num_users", [50, 100])'
            raise ValueError(f"sweep must be {form}; got {given!r}") from None
        checks.choice("the setting to sweep", name, sorted(task.env_type.settings_type.names()))
        if name in ("policy", "drop", "seconds", "source", "parameters", *saved(task.env_type)):
            raise ValueError(f"{name} cannot be swept: the results have a column of that name")
        checks.integer(f"the number of values of {name}", len(values), 1, MAX_POINTS)
        if name == "snr_db":
            values = [checks.snr_db(value) for value in values]
        if name != "module_centres_m" and any(np.ndim(value) > 1 for value in values):
            raise ValueError("To sweep over arrays, save them as files and give their paths")
        if len(set(map(mark, values))) < len(values):
            raise ValueError(f"{name} must list each value once; got {values}")
        return cls(name, values)

    def check_effect(self, envs: Sequence[Any], variations: Sequence[Mapping[str, Any]]) -> None:
        """Refuse a setting that the environments of all points leave unused."""
        reasons = [env.scene_generator.without_effect() for env in envs]
        has_own_snr = self.name == "snr_db" and any(
            "generator" in why for why in reasons[0].values()
        )
        if all(self.name in each for each in reasons) and len(envs) > 1 and not has_own_snr:
            raise ValueError(
                f"{self.name} has no effect {reasons[0][self.name]}, so it cannot be swept"
            )
        if len(envs) > 1 and any(self.name in changes for changes in variations):
            advice = "so the sweep changes only the other episodes"
            warnings.warn(f"Some of the variations set {self.name}, {advice}", stacklevel=3)

    def warn_if_flat(self, rows: Sequence[Row]) -> None:
        """Warn if every point gave the very same episodes, whatever the cause."""
        varying = (self.name, "seconds", "parameters")
        episodes = {repr([item for item in row.items() if item[0] not in varying]) for row in rows}
        if len(self.values) > 1 and len(episodes) * len(self.values) == len(rows):
            advice = "It may have no effect beside your other settings."
            warnings.warn(
                f"Every value of {self.name} gave the same results. {advice}", stacklevel=3
            )


def mark(value: Any) -> Any:
    """A value as one cell of a table."""
    if isinstance(value, list | tuple):
        return ",".join(f"{part:g}" for part in np.ravel(value))
    if callable(value):
        return function_name(value)
    return str(value) if isinstance(value, os.PathLike | UserFunction) else value


def open_to_tuning(names: Mapping[str, Any]) -> dict[str, str]:
    """Of labelled policies, the baselines whose name sets none of their tunable parameters."""
    found = {}
    for label, name in names.items():
        if isinstance(name, str) and is_baseline(name):
            tunable = _parameters(name)
            if tunable and not any(key in tunable for key, _ in assignments(name)):
                found[label] = name
    return found


def tuned(
    plan: Collection,
    names: Mapping[str, str],
    drops: int,
    folder: Path | None,
    progress: Callable[[int, int], None],
    earlier: Sequence[Row] = (),
    checkpoints: Path | None = None,
) -> list[Case]:
    """The cases of `plan`, in which the policies that `names` labels are tuned on tuning drops.

    A threshold is the best of `THRESHOLDS` on `drops` drops. Other parameters come from `tune`.
    A policy that the `earlier` rows of the same run show tuned keeps its parameters, and an
    interrupted search continues from the folder `checkpoints`.
    """
    known = [_earlier_choices(case, names, earlier) for case in plan.cases]
    trials = {  # For each policy that has only a threshold: the label and the name of each trial.
        k: {f"{k} {mu}": f"{name}{',' if ':' in name else ':'}threshold={mu}" for mu in THRESHOLDS}
        for k, name in names.items()
        if _parameters(name) == ["threshold"]
    }
    policies = {trial: resolve(text) for each in trials.values() for trial, text in each.items()}
    tried = []
    for case, old in zip(plan.cases, known, strict=True):
        labels = [trial for k in case.policies if k not in old for trial in trials.get(k, ())]
        tried.append(case._replace(policies={trial: policies[trial] for trial in labels}))
    search = replace(plan, cases=tried, drops=drops, purpose="tuning", together=True)
    scores: dict[Any, list[Any]] = {}
    for row in search.collect(folder, {}, progress)[0] if trials else ():
        scores.setdefault((row["policy"], *(row[name] for name in tried[0].marks)), []).append(row)
    objective = Measure.of(plan.task.env_type.objective)

    def best(case: Case, label: str) -> str:
        if label not in trials:
            where: dict[str, Any] = {"workers": plan.workers, "dask": plan.dask}
            where |= {"env": plan.task.id, "seed": plan.seed, "progress": progress}
            return tune(names[label], out=checkpoints, **where, **case.settings).policy
        totals = {
            text: objective.sign * estimate(scores[trial, *case.marks.values()], objective).value
            for trial, text in trials[label].items()
        }
        return max(totals, key=totals.__getitem__)

    cases = []
    for case, old in zip(plan.cases, known, strict=True):
        chosen = {k: old.get(k) or best(case, k) for k in case.policies if k in names}
        notes = {k: {"parameters": chosen.get(k, "").partition(":")[2]} for k in case.policies}
        resolved = case.policies | {k: resolve(text) for k, text in chosen.items()}
        cases.append(case._replace(policies=resolved, notes=notes))
    return cases


def _earlier_choices(case: Case, names: Mapping[str, str], rows: Sequence[Row]) -> dict[str, str]:
    """The tuned names that `rows` hold for this case, unless a label now means something else."""
    found = {}
    for row in rows:
        if row["policy"] in names and "parameters" in row and case.marks.items() <= row.items():
            name = names[row["policy"]]
            text, tunable = f"{name.partition(':')[0]}:{row['parameters']}", _parameters(name)
            if [pair for pair in assignments(text) if pair[0] not in tunable] == assignments(name):
                found[row["policy"]] = text.removesuffix(":")
    return found


def _parameters(name: str) -> list[str]:
    return list(baselines.make(name.partition(":")[0]).tunable)
