"""Compare policies on the same drops."""

import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from baselines.registry import rivals
from ma_experiments.evaluation.journal import Row, open_journal
from ma_experiments.evaluation.policies import (
    Policies,
    code_fingerprint,
    fingerprint,
    pack,
    resolve_all,
)
from ma_experiments.evaluation.results import Results
from ma_experiments.evaluation.runner import DEFAULT_TIMEOUT_S, Job, Scores, batches, run_jobs
from ma_gym.common import checks
from ma_gym.common.seeds import MAX_SEED
from ma_gym.envs.registration import DEFAULT_ID
from ma_gym.envs.task import find_task

DEFAULT_DROPS = 200
MAX_ROWS = 5_000_000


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
    Further keywords are settings of the environment.
    """
    task = find_task(env)
    snr_db = task.default("snr_db") if snr_db is None else snr_db
    snrs = [checks.snr_db(value) for value in np.ravel(snr_db).tolist()]
    if not snrs or len(set(snrs)) < len(snrs):
        raise ValueError(f"snr_db must list each SNR once; got {snrs}")
    sample = task.make(**settings | {"snr_db": max(snrs)})
    base, usual = sample.settings, rivals(sample)
    # The checked values: with absolute paths, the workers need not share our current folder.
    settings = {name: getattr(base, name, value) for name, value in settings.items()}
    drops = _count_drops(drops, sample)
    resolved = resolve_all(usual if policies is None else policies)
    if not resolved:
        raise ValueError("policies must name at least one policy")
    checks.integer("drops", drops, 1, MAX_ROWS // (len(snrs) * len(resolved)))
    checks.number("timeout_s", timeout_s, 0.001, 1e8)
    checks.integer("seed", seed, 0, MAX_SEED)
    if reference is None:
        reference = usual[0] if usual[0] in resolved else next(iter(resolved))
    checks.choice("reference", reference, resolved)
    packed = {label: pack(label, policy) for label, policy in resolved.items()}
    keys = [(label, snr, drop) for snr in snrs for label in resolved for drop in range(drops)]
    folder = None if out is None else Path(out)
    identity = {
        "env": env,
        "env_code": code_fingerprint(task.env_type),
        "settings": base.record() | {"snr_db": snrs},
        "policies": {label: fingerprint(label, policy) for label, policy in resolved.items()},
        "seed": seed,
    }

    with open_journal(keys, folder, identity, drops, task.env_type) as journal:
        jobs = [
            Job(
                env,
                settings | {"snr_db": snr},
                {label: policy},
                part,
                seed,
                "report",
                timeout_s,
                task,
            )
            for part in batches(drops)
            for snr in snrs
            for label, policy in packed.items()
            if (label, snr, part[-1]) not in journal.finished
        ]
        progress(len(journal.finished), len(keys))
        for index, scores in run_jobs(jobs, workers, dask):
            journal.add(_rows(jobs[index], scores))
            progress(len(journal.finished), len(keys))
    results = Results(journal.rows, reference, task.env_type)
    if folder is not None:
        from ma_experiments.evaluation.plots import save_plots  # Loads matplotlib.

        save_plots(results, folder)
    return results


def _count_drops(drops: int | None, env: Any) -> int:
    """By default 200, or all the drops of the user's own data if nothing else tells them apart."""
    settings, data = env.settings, env.settings.data
    varied = settings.error_model or settings.rician_factor_db is not None
    varied = varied or env.overrides("next_slot")  # Later slots have chances of their own.
    if data is None or varied or settings.drop_size < data.num_users:
        return DEFAULT_DROPS if drops is None else drops
    if drops is not None and drops > data.num_drops:
        warnings.warn(
            f"Your data has {data.num_drops} drops, so some are repeated, and the intervals are "
            "narrower than they should be.",
            stacklevel=3,
        )
    return min(DEFAULT_DROPS, data.num_drops) if drops is None else drops


def _rows(job: Job, scores: Scores) -> list[Row]:
    return [
        {"policy": label, "snr_db": job.settings["snr_db"], "drop": drop} | score
        for label, rows in scores.items()
        for drop, score in zip(job.drops, rows, strict=True)
    ]
