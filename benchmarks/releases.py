"""This checkout against a release, each in a process of its own, taking turns."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import jobs
from benchmarks.timing import Row
from ma_gym.common.arrays import Floats

_RELEASE = "3f48c8d"
_ROUNDS = {"one_environment": 100, "vector_environment": 100, "traffic_on_priorities": 15}
_ROUNDS |= {"traffic_at_ten_times": 2, "training": 9}


def speeds_in_turns(job: str, trees: Mapping[str, str | Path], rounds: int) -> dict[str, Floats]:
    """Time one of `benchmarks.jobs` on several copies of the source.

    Args:
        job: The name of its function.
        trees: The folder of each copy, by name.
        rounds: How often each runs it, after a first run that compiles.

    Returns:
        For each copy, its (rounds,) speeds in steps a second.
    """
    command, speeds = [sys.executable, jobs.__file__, job], np.empty((len(trees), rounds + 1))
    pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    with ExitStack() as stack:
        places = (
            os.environ | {"PYTHONPATH": str(t), "OMP_NUM_THREADS": "1"} for t in trees.values()
        )
        workers: Any = [
            stack.enter_context(subprocess.Popen(command, env=p, **pipes)) for p in places
        ]
        for turn in range(rounds + 1):
            for index, worker in enumerate(workers):
                print(file=worker.stdin, flush=True)
                speeds[index, turn] = float(worker.stdout.readline())
                time.sleep(0.005)  # Its threads go to sleep.
    return dict(zip(trees, speeds[:, 1:], strict=True))


def release() -> Iterator[Row]:
    """The jobs of benchmarks/jobs.py: the median speed, and the median ratio within a round."""
    root = Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as folder:
        try:
            archive = subprocess.check_output(["git", "archive", _RELEASE], cwd=root)
            subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        except (OSError, subprocess.CalledProcessError):
            yield _RELEASE, "not measured: it needs git and the project's history"
            return
        for job, rounds in _ROUNDS.items():
            now, before = speeds_in_turns(job, {"now": root, _RELEASE: folder}, rounds).values()
            ratio = f"{np.median(now / before):.2f}x {_RELEASE}"
            yield job.replace("_", " "), f"{np.median(now):,.0f} steps/s, {ratio}"
