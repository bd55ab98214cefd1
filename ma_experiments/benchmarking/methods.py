"""From the policies that a user names to methods with training seeds, and their record."""

import glob
import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from agents.agent import LearnedPolicy
from ma_experiments.benchmarking.standings import Method
from ma_experiments.evaluation.policies import label_and_name, resolve
from ma_gym.common import checks
from ma_gym.common.files import read_record, write_record

FORMAT_VERSION = 1
MAX_SEEDS = 1000


def gather(
    policies: Iterable[Any] | Mapping[str, Any], slots: Mapping[str, float], objective: str
) -> tuple[dict[str, Method], dict[str, Any]]:
    """The methods by their labels, and the policy of each of their runs by the run's label."""
    groups: dict[str, list[Any]] = {}
    if isinstance(policies, Mapping):
        groups = {k: list(v) if isinstance(v, list | tuple) else [v] for k, v in policies.items()}
    else:
        for label, name in map(
            label_and_name, [policies] if isinstance(policies, str) else policies
        ):
            groups.setdefault(label, []).append(name)
    for label, count in slots.items():
        checks.choice("a label in slots", label, groups)
        checks.number(f"the slots of {label}", count, 0, 1e18)
    methods, players = {}, dict[str, Any]()
    for label, given in groups.items():
        seeds = [each for policy in given for each in _expanded(policy)]
        checks.integer(f"the number of agents of {label}", len(seeds), 1, MAX_SEEDS)
        runs = [f"{label}, seed {i}" if callable(p) else str(p) for i, p in enumerate(seeds)]
        for run, policy in zip(runs, seeds, strict=True):
            if run in players:
                raise ValueError(f"{run} is named twice. Each training seed needs its own agent.")
            players[run] = resolve(policy)
        records = [_training(players[run]) for run in runs]
        counts: list[Any] = [record.get("slots") for record in records]
        budget = slots.get(label, None if None in counts else max(map(float, counts)))
        curves = [_curve(record, objective) for record in records]
        methods[label] = Method(runs, budget, [curve for curve in curves if curve])
    return methods, players


def with_earlier(path: Path, run: dict[str, Any], methods: dict[str, Method]) -> dict[str, Method]:
    """The methods of the record at `path` that are not named anew, and then `methods`.

    The record must be of the same `run`: the same id and version of the suite.
    """
    record = read_record(path, FORMAT_VERSION) if path.exists() else {"run": run, "methods": {}}
    try:
        stored, earlier = record["run"], {k: Method(**v) for k, v in record["methods"].items()}
    except (AttributeError, KeyError, TypeError) as error:
        raise ValueError(f"{path} is damaged: {error!r}") from None
    if stored != run:
        raise FileExistsError(f"{path.parent} holds a benchmark of {stored}. Choose another --out.")
    named = {name for method in methods.values() for name in method.runs}
    return {k: method for k, method in earlier.items() if named.isdisjoint(method.runs)} | methods


def write_methods(path: Path, run: dict[str, Any], methods: Mapping[str, Method]) -> None:
    """Record which runs are the seeds of which method."""
    stored = {label: method._asdict() for label, method in methods.items()}
    write_record(path, FORMAT_VERSION, {"run": run, "methods": stored})


def _expanded(policy: Any) -> list[Any]:
    """A shell does not expand the * in PPO=runs/*."""
    if callable(policy) or "*" not in (name := os.fspath(policy)):
        return [policy]
    prefix = "sb3:" * name.startswith("sb3:")
    pattern, mark, network = name.removeprefix(prefix).partition(":network=")
    if not (paths := sorted(glob.glob(str(Path(pattern).expanduser())))):  # noqa: PTH207
        raise ValueError(f"Nothing matches {pattern}")
    return [prefix + path + mark + network for path in paths]


def _training(policy: Any) -> Mapping[str, Any]:
    return policy.training if isinstance(policy, LearnedPolicy) else {}


def _curve(record: Mapping[str, Any], objective: str) -> list[tuple[float, float]]:
    entries = (each for each in record.get("history", ()) if each.keys() >= {"slots", objective})
    return [(entry["slots"], entry[objective]) for entry in entries]
