"""The pretrained agent's time for a schedule, and the speed of training."""

import tempfile
import time
from collections.abc import Iterator

import agents
import baselines
from agents.playing import Policy, score
from benchmarks.timing import Row
from ma_experiments.evaluation.statistics import mean, percent_above
from ma_gym.envs.task import make_unwrapped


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
    """The default run of `python train.py`, validation and checkpoints included."""
    reached: dict[float, float] = {}

    def note(done: int, total: int) -> None:
        reached.setdefault(done, time.perf_counter())

    with tempfile.TemporaryDirectory() as folder:
        history = agents.train(folder, progress=note).history
    steps = history[-1]["steps"]
    yield "speed", f"{steps / (reached[steps] - reached[0]):,.0f} steps/s"
    passed = next((entry["steps"] for entry in history if entry["ratio_to_sus"] > 1), None)
    result = (
        "never" if passed is None else f"{passed:,} steps, {reached[passed] - reached[0]:.0f} s"
    )
    yield "first validation above SUS", result
