"""The pretrained agent's time for a schedule."""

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
