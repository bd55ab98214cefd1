"""Compare policies on the same drops."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from agents.agent import LearnedPolicy
from baselines.registry import rivals
from ma_experiments.evaluation.collection import Case, Collection
from ma_experiments.evaluation.generators import Repeatable
from ma_experiments.evaluation.journal import Row
from ma_experiments.evaluation.policies import (
    Policies,
    fingerprint,
    resolve_all,
)
from ma_experiments.evaluation.results import Results
from ma_experiments.evaluation.runner import DEFAULT_TIMEOUT_S
from ma_gym.common import checks
from ma_gym.common.seeds import MAX_SEED
from ma_gym.envs.registration import DEFAULT_ID
from ma_gym.envs.task import find_task

DEFAULT_DROPS = 200
MAX_ROWS = 5_000_000

_SNAPSHOTS_TO_TAKE_ALL = 1024


def evaluate(
    policies: Policies | None = None,
    *,
    env: str = DEFAULT_ID,
    snr_db: float | Sequence[float] | None = None,
    drops: int | None = None,
    seed: int = 0,
    reference: str | None = None,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    dask: str | None = None,
    timeout_s: float = DEFAULT_TIMEOUT_S,
    progress: Callable[[int, int], None] = lambda done, total: None,
    **settings: Any,
) -> Results:
    """Run each of `policies` on the same `drops` drops, at each SNR.

    `policies` is a list of names, or a dict from labels to names or functions; by default, the
    baselines that suit the environment. `reference` is the label that the others are compared
    with: by default the task's usual reference, such as sus, or else the first.
    With `out`, the results are saved there, and an interrupted run continues when called again.
    Further keywords are those of the environment. With a `generator`, each drop keeps its own SNR
    unless `snr_db` is given.
    """
    task, generator = find_task(env), settings.get("generator")
    given = [] if snr_db is None else [checks.snr_db(value) for value in np.ravel(snr_db).tolist()]
    if snr_db is not None and (not given or len(set(given)) < len(given)):
        raise ValueError(f"snr_db must list each SNR once; got {given}")
    snrs = given or [checks.snr_db(task.default("snr_db"))]
    if generator is not None:
        settings["generator"] = Repeatable(generator, None)
    sample = task.make(**settings | ({} if generator else {"snr_db": max(snrs)}))
    base, usual = sample.settings, rivals(sample)
    # The checked values: with absolute paths, the workers need not share our current folder.
    settings = {name: getattr(base, name, value) for name, value in settings.items()}
    checks.integer("seed", seed, 0, MAX_SEED)
    drops = usual_drops(sample) if drops is None else drops
    resolved = resolve_all(usual if policies is None else policies)
    if not resolved:
        raise ValueError("policies must name at least one policy")
    checks.integer("drops", drops, 1, MAX_ROWS // (len(snrs) * len(resolved)))
    _warn_of_repeats(sample, drops, seed)
    checks.number("timeout_s", timeout_s, 0.001, 1e8)
    if reference is None:
        reference = usual[0] if usual[0] in resolved else next(iter(resolved))
    checks.choice("reference", reference, resolved)
    folder = None if out is None else Path(out)
    identity = {"env": env, "settings": base.record() | {"snr_db": snrs}}
    if variations := settings.get("variations"):
        identity["variations"] = repr(variations)
    if generator is not None:
        identity["generator"] = f"{fingerprint('generator', generator)} at {given}"

    def at(snr: float) -> dict[str, Any]:
        return {"generator": Repeatable(generator, snr)} if generator else {"snr_db": snr}

    cases = [Case({"snr_db": snr}, settings | at(snr), resolved) for snr in given]
    cases = cases or [Case({}, settings, resolved)]  # The drops then say which SNR they have.
    collection = Collection(task, cases, drops, seed, workers, dask, timeout_s=timeout_s)
    rows, reused = collection.collect(folder, identity, progress)
    _warn_of_training_drops(resolved, sample, rows)
    drawn = not given and len({row["snr_db"] for row in rows}) > 1
    results = Results(rows, reference, task.env_type, reused, drawn)
    if folder is not None:
        from ma_experiments.evaluation.plots import save_plots  # Loads matplotlib.

        save_plots(results, folder)
    return results


def usual_drops(env: Any) -> int:
    """200, or what goes evenly through the user's own data."""
    data = env.settings.data
    if data is None or env.settings.drop_size < data.num_users:
        return DEFAULT_DROPS
    if data.snapshots == 1:
        return DEFAULT_DROPS if _is_varied(env) else min(DEFAULT_DROPS, data.num_drops)
    if data.num_entries <= _SNAPSHOTS_TO_TAKE_ALL:
        return data.num_entries
    return DEFAULT_DROPS // data.num_drops * data.num_drops or DEFAULT_DROPS


def _is_varied(env: Any) -> bool:
    """Whether two episodes on one snapshot of the user's data may differ."""
    settings = env.settings
    chance = settings.error_model is not None or settings.rician_factor_db is not None
    return chance or env.overrides("next_slot") or settings.drop_size < settings.data.num_users


def _warn_of_repeats(env: Any, drops: int, seed: int) -> None:
    if (data := env.settings.data) is None or _is_varied(env):
        return
    held = f"{data.num_entries} {'drops' if data.snapshots == 1 else 'snapshots'}"
    if drops > data.num_entries:
        advice = "so some are repeated. Each drop still counts once in the means and intervals."
        warnings.warn(f"Your data has {held}, {advice}", stacklevel=3)
    if seed and drops >= data.num_entries:
        advice = f"all {held} of your data are used with any seed"
        warnings.warn(f"seed changes only the numbers of random policies: {advice}", stacklevel=3)


def _warn_of_training_drops(policies: dict[str, Any], env: Any, rows: list[Row]) -> None:
    digest = env.settings.data and env.settings.data.digest
    for label, policy in policies.items():
        record = getattr(policy, "training", None) if isinstance(policy, LearnedPolicy) else None
        if digest and record and record.get("settings", {}).get("data") == digest:
            start, end = record.get("held_out", (0, 0))
            first, last = record["settings"].get("drop_range") or (0, math.inf)
            sources = {row.get("source", 0) for row in rows}
            if any(first <= drop < last and not start <= drop < end for drop in sources):
                advice = f" For those that it held out, add --drop-range {start} {end}." * (end > 0)
                warnings.warn(
                    f"{label} has seen some of these drops in training.{advice}", stacklevel=3
                )
