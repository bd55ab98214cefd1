"""Score policies on batches of drops, on all cores or on a Dask cluster."""

import copy
import pickle
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from functools import cache
from typing import Any

import joblib
from threadpoolctl import ThreadpoolController

from agents.playing import CapacityBound, Policy, Score, runs_directly, score
from ma_experiments.evaluation.guard import guarded
from ma_experiments.evaluation.policies import is_built_in
from ma_gym.common import checks
from ma_gym.common.seeds import Purpose, drop_seed
from ma_gym.compiled.threads import available_cores
from ma_gym.envs.task import Task, find_task

DROPS_PER_JOB = 10  # Fixed, so that a policy with a memory sees the same drops on any machine.
DEFAULT_TIMEOUT_S = 60.0

_warm: set[type] = set()


class PolicyError(ValueError):
    """A policy raised, or never stopped. The message names it and the drop."""


@dataclass(frozen=True)
class Job:
    """Some policies, packed, on some drops of one environment."""

    env_id: str
    settings: dict[str, Any]
    policies: dict[str, bytes]
    drops: range
    seed: int = 0
    purpose: Purpose = "report"
    timeout_s: float = DEFAULT_TIMEOUT_S
    task: Task | None = None  # That of `env_id`, which a worker may not know if it is the user's.


Scores = dict[str, list[Score]]


def batches(drops: int) -> list[range]:
    """The drops of each job."""
    return [range(i, min(i + DROPS_PER_JOB, drops)) for i in range(0, drops, DROPS_PER_JOB)]


def run_jobs(
    jobs: Sequence[Job], workers: int | None = None, dask: str | None = None
) -> Iterator[tuple[int, Scores]]:
    """Yield each job's index and scores as it finishes. `dask` is a scheduler's address."""
    count = available_cores() if workers is None else checks.integer("workers", workers, 1, 4096)
    if dask is not None:
        yield from _on_cluster(jobs, dask)
    elif jobs:
        parallel = joblib.Parallel(min(count, len(jobs)), return_as="generator_unordered")
        yield from parallel(joblib.delayed(_run)(*numbered) for numbered in enumerate(jobs))


def _on_cluster(jobs: Sequence[Job], address: str) -> Iterator[tuple[int, Scores]]:
    try:
        from distributed import Client, as_completed
    except ImportError:
        raise ValueError(
            'Dask is not installed. In the checkout, run: pip install ".[dask]"'
        ) from None
    with Client(address, timeout=10, set_as_default=False) as client:
        futures = [client.submit(_run, *numbered, pure=False) for numbered in enumerate(jobs)]
        for future in as_completed(futures, loop=client.loop):
            yield future.result()


def _run(index: int, job: Job) -> tuple[int, Scores]:
    with warnings.catch_warnings(action="ignore"):  # The caller has been warned already.
        env = (job.task or find_task(job.env_id)).make(**job.settings)
    # These bytes were made by `pack` in this run. They never come from a file.
    policies = {label: pickle.loads(packed) for label, packed in job.policies.items()}
    scores: Scores = {label: [] for label in policies}
    with _libraries().limit(limits=1):  # BLAS rounds differently on more threads.
        for drop in job.drops:
            is_reset = False
            for label, policy in policies.items():
                scores[label].append(_score(job, label, policy, env, drop, is_reset))
                is_reset = runs_directly(policy, env)
    return index, scores


def _score(job: Job, label: str, policy: Policy, env: Any, drop: int, is_reset: bool) -> Score:
    seed = drop_seed(job.purpose, job.seed, drop)
    with blamed(label, f"drop {drop} at {env.settings.snr_db:g} dB (env.reset(seed={seed}))"):
        if type(policy) not in _warm and not isinstance(policy, CapacityBound):
            _warm_up(policy, env, seed)
        with nullcontext() if is_built_in(policy) else guarded(seed, job.timeout_s):
            return score(policy, env, seed, is_reset)


@contextmanager
def blamed(label: str, place: str) -> Iterator[None]:
    """Turn any failure in the block into a PolicyError."""
    try:
        yield
    except (Exception, SystemExit) as error:
        raise PolicyError(
            f"Policy {label!r} failed on {place}: {type(error).__name__}: {error}"
        ) from error


def _warm_up(policy: Policy, env: Any, seed: int) -> None:
    """Load the kernels, so that the first drop's time does not include that."""
    if is_built_in(policy):
        score(copy.deepcopy(policy), env, seed)
    else:
        env.reset(seed=seed)
        env.step(0)
        env.reset(seed=seed)
    _warm.add(type(policy))


@cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()
