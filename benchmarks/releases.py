"""This checkout against a release, each in a process of its own, taking turns."""

import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from benchmarks import jobs
from benchmarks.timing import Row, in_new_process
from ma_gym.common.arrays import Floats

_RELEASE, _ROOT = "63ab655", Path(__file__).parents[1]
_NO_HISTORY = _RELEASE, "not measured: it needs git and the project's history"
_ROUNDS = {
    "one_environment": 200,
    "vector_environment": 200,
    "traffic_on_priorities": 60,
    "slots_on_priorities ModularMIMOSchedTraffic-v1": 60,
    "slots_on_priorities ModularMIMOSchedNR-v0": 30,
    "slots_on_controls": 30,
    "traffic_at_ten_times": 3,
    "training": 9,
}

_FIRST_EPISODE = """
from time import perf_counter
start = perf_counter()
import gymnasium as gym, baselines
env, policy = gym.make("ma_gym:{env_id}"), baselines.make("{policy}")
obs, done = env.reset(seed=0)[0], False
while not done:
    obs, _, terminated, truncated, _ = env.step(policy(obs, env))
    done = terminated or truncated
print(perf_counter() - start)
"""
_FIRST_RUNS = {
    "the README's example": _FIRST_EPISODE.format(env_id="ModularMIMOSched-v0", policy="rss"),
    "the first episode of NR-v1": _FIRST_EPISODE.format(
        env_id="ModularMIMOSchedNR-v1", policy="link-index"
    ),
}


def speeds_in_turns(runs: Sequence[tuple[str, str | Path]], rounds: int) -> Floats:
    """Time some of `benchmarks.jobs`, each on a copy of the source.

    Args:
        runs: The name of each job's function with any arguments, and the folder of its copy.
        rounds: How often each is run, after a first run that compiles.

    Returns:
        (runs, rounds) speeds in steps a second.
    """
    speeds, workers = np.empty((len(runs), rounds + 1)), list[Any]()
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        for job, tree in runs:
            command = [sys.executable, jobs.__file__, *job.split()]
            place = os.environ | {"PYTHONPATH": str(tree), "OMP_NUM_THREADS": "1"}
            workers.append(stack.enter_context(subprocess.Popen(command, env=place, **pipes)))
        for turn in range(rounds + 1):
            for index, worker in enumerate(workers):
                print(file=worker.stdin, flush=True)
                speeds[index, turn] = float(worker.stdout.readline())
                time.sleep(0.005)  # Its threads go to sleep.
    return speeds[:, 1:]


def release() -> Iterator[Row]:
    """The jobs of benchmarks/jobs.py: the median speed, and the median ratio within a round."""
    if (released := _released_source()) is None:
        yield _NO_HISTORY
        return
    for job, rounds in _ROUNDS.items():
        now, before = speeds_in_turns([(job, _ROOT), (job, released.name)], rounds)
        ratio = f"{np.median(now / before):.2f}x {_RELEASE}"
        yield job.replace("_", " "), f"{np.median(now):,.0f} steps/s, {ratio}"


def first_run() -> Iterator[Row]:
    """In a new process with an empty cache of kernels, imports included."""
    if (released := _released_source()) is None:
        yield _NO_HISTORY
        return
    for name, code in _FIRST_RUNS.items():
        now, before = (_with_empty_cache(code, tree) for tree in (_ROOT, released.name))
        yield name, f"{now:.0f} s, {before / now:.2f}x as fast as {_RELEASE}"


def _with_empty_cache(code: str, tree: str | Path) -> float:
    with TemporaryDirectory() as kernels:
        return in_new_process(code, tree, NUMBA_CACHE_DIR=kernels, MA_GYM_QUIET="1")


@cache
def _released_source() -> TemporaryDirectory[str] | None:
    """A folder with the release, which lasts until the process ends."""
    try:
        archive = subprocess.check_output(["git", "archive", _RELEASE], cwd=_ROOT)
        folder = TemporaryDirectory()
        subprocess.run(["tar", "-x", "-C", folder.name], input=archive, check=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    return folder
