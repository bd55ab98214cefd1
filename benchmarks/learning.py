"""The pretrained agent's time for a schedule, and the speed of training."""

import subprocess
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import agents
import baselines
from agents.playing import Policy, score
from benchmarks.timing import Row, in_new_process
from ma_experiments.evaluation.statistics import mean, percent_above
from ma_gym.envs.task import make_unwrapped

_RELEASE = "77375ee"
_TRAIN = """
import tempfile, time, agents
for keywords in ({"steps": 1, "validations": 1}, {}):  # The first run loads the kernels.
    reached = {}
    with tempfile.TemporaryDirectory() as folder:
        agents.train(folder, progress=lambda n, _: reached.setdefault(n, time.time()), **keywords)
print(max(reached) / (reached[max(reached)] - reached[0]))
"""


def agent() -> Iterator[Row]:
    """On 500 drops. The agent's time includes the environment's steps; the others run directly."""
    env = make_unwrapped()
    policies: dict[str, Policy] = {name: baselines.make(name) for name in ("swap", "zfs")}
    policies["pretrained"] = agents.load("pretrained")
    times: dict[str, list[float]] = {name: [] for name in policies}
    for seed in (0, *range(500)):  # The first pass loads the kernels.
        for name, policy in policies.items():
            times[name].append(1e3 * score(policy, env, seed)["seconds"])
    for name, ms in times.items():
        against = percent_above(ms[1:], times["swap"][1:])
        yield name, f"{mean(ms[1:]):.2f} ms" + f", {against:+.0f}% against swap" * (name != "swap")


def training() -> Iterator[Row]:
    """The default run of `python train.py`, validation included, in turns with a release's."""
    root = Path(__file__).parents[1]
    with tempfile.TemporaryDirectory() as release:
        trees: dict[str, str | Path] = {"this checkout": root}
        try:
            archive = subprocess.check_output(["git", "archive", _RELEASE], cwd=root)
            subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
            trees[_RELEASE] = release
        except (OSError, subprocess.CalledProcessError):
            yield _RELEASE, "not measured: it needs git and the project's history"
        speeds = [[in_new_process(_TRAIN, tree) for tree in trees.values()] for _ in range(3)]
    medians = dict(zip(trees, np.median(speeds, axis=0), strict=True))
    for name, speed in medians.items():
        ratio = f", {speed / medians[_RELEASE]:.2f}x {_RELEASE}" if _RELEASE in medians else ""
        yield name, f"{speed:,.0f} steps/s{ratio}"
