"""Timing that holds up on a shared machine."""

import os
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path

Row = tuple[str, str]


def race(jobs: Mapping[str, Callable[[], object]], rounds: int = 15) -> dict[str, float]:
    """The median seconds of each job. They take turns, so a slow spell hits them all alike."""
    times: dict[str, list[float]] = {name: [] for name in jobs}
    for _ in range(rounds + 1):
        for name, job in jobs.items():
            start = time.perf_counter()
            job()
            times[name].append(time.perf_counter() - start)
    return {name: statistics.median(seconds[1:]) for name, seconds in times.items()}


def in_new_process(code: str, folder: str | Path | None = None, **variables: str) -> float:
    """Run `code` in a new interpreter, on the packages in `folder`. Return the number it prints."""
    command = [sys.executable, "-c", code]
    return float(subprocess.check_output(command, cwd=folder, env=os.environ | variables))
