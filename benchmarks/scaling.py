"""Growth with size, and the main kernel against the machine's limits."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

import baselines
from agents.playing import score
from baselines import PriorityPolicy
from benchmarks.timing import Row, race
from ma_experiments.evaluation.policies import resolve
from ma_gym import Settings, draw_drop, sum_capacity
from ma_gym.compiled.jit import with_fixed_types
from ma_gym.compiled.products import inner_products
from ma_gym.envs.registration import DEFAULT_ID
from ma_gym.envs.task import make_unwrapped


def growth() -> Iterator[Row]:
    """Forty admissions, resets included."""

    def episode(env: gym.Env) -> None:
        env.reset(seed=0)
        for user in range(40):
            env.step(user)

    sizes = {f"{k:,} users, {4 * n:,} antennas": (k, n) for n in (32, 320) for k in (300, 3000)}
    envs = {
        name: gym.make(DEFAULT_ID, num_users=k, num_modules=n) for name, (k, n) in sizes.items()
    }
    seconds = race({name: partial(episode, env) for name, env in envs.items()}, rounds=5)
    for name, (users, modules) in sizes.items():
        step = seconds[name] / 40
        yield (
            name,
            f"{step * 1e6:,.0f} µs a step, {step / (users * modules * 4) * 1e9:.1f} ns an entry",
        )


def yardsticks() -> Iterator[Row]:
    """Run directly on one drop of each size."""
    rules = {name: baselines.make(name).select for name in ("zfs", "swap")}
    for users in (300, 3000, 30_000):
        drop = draw_drop(Settings(num_users=users), np.random.default_rng(0))
        jobs = {name: partial(run, drop) for name, run in (rules | {"dpc": sum_capacity}).items()}
        seconds = race(jobs, rounds=3)
        parts = (f"{k} {time:.3f} s ({time / seconds['zfs']:.1f}x)" for k, time in seconds.items())
        yield f"{users:,} users", ", ".join(parts)


def tenfold() -> Iterator[Row]:
    """A whole episode at ten times the users, and then at ten times the antennas too."""
    cases = {
        "traffic, deadline-index": ("ModularMIMOSchedTraffic-v0", "deadline-index", 70, {}),
        "rzf, pretrained": (DEFAULT_ID, "pretrained", 300, {"precoder": "rzf"}),
        "rzf, greedy-rzf": (DEFAULT_ID, "greedy-rzf", 300, {"precoder": "rzf"}),
    }
    large = {"num_modules": 320, "module_separation": 4, "distance_range_m": (20, 60)}
    for label, (env_id, name, users, settings) in cases.items():
        sizes: list[dict[str, Any]] = [{"num_users": users}, {"num_users": 10 * users}]
        sizes += [sizes[1] | large] * (name != "greedy-rzf")  # That would take minutes.
        with warnings.catch_warnings(action="ignore"):  # Of the bandwidth, on so long an array.
            envs = [make_unwrapped(env_id, **settings | size) for size in sizes]
        policy = resolve(name)
        score(policy, envs[0], 0)
        first, *others = (score(policy, env, 0)["seconds"] for env in envs)
        yield label, ", ".join([f"{first * 1e3:.0f} ms", *(f"{t / first:,.0f}x" for t in others)])
        if isinstance(policy, PriorityPolicy):
            first, *others = (_trial_terms(policy, env) for env in envs)
            needed = (f"{terms / first:,.1f}x" for terms in others)
            yield "the terms that its selection needs", ", ".join([f"{first:,}", *needed])


def _trial_terms(policy: PriorityPolicy, env: Any) -> int:
    """In an episode: one for each candidate tried, and each user that it is tried with."""
    observation, total = env.reset(seed=0)[0], 0
    while env.is_running:
        priorities = policy.ranking(observation, env)
        env.fill_slot(priorities)
        waiting = int(np.isfinite(priorities).sum())
        total += sum((n + 1) * (waiting - n) for n in range(len(env.admitted) + 1))
        observation = env.step(env.num_users)[0]
    return total


def limits() -> Iterator[Row]:
    """One row of the Gram matrix, against BLAS's matrix product and its plain read of memory."""
    matrices = [np.ones((300, 128), complex) for _ in range(100)]
    vector, scratch, out = (
        np.ones(128, complex),
        np.empty((2, 128), complex),
        np.empty(300, complex),
    )
    square, product = np.ones((500, 500)), with_fixed_types(inner_products)

    def each(job: Callable[[np.ndarray], object], cached: bool) -> Callable[[], object]:
        chosen = matrices[:1] * 100 if cached else matrices
        return lambda: [job(matrix) for matrix in chosen]

    def gram_row(matrix: np.ndarray) -> object:
        return product(matrix, vector, scratch, out, np.inf)

    def read(matrix: np.ndarray) -> object:
        return np.dot(flat := matrix.view(float).ravel(), flat)

    jobs: dict[str, Callable[[], object]] = {"dgemm": lambda: square @ square}
    for place, cached in (("cache", True), ("main memory", False)):
        jobs |= {place: each(gram_row, cached), f"read {place}": each(read, cached)}
    seconds = race(jobs)
    peak, size = 2 * 500**3 / seconds["dgemm"], 100 * 300 * 128
    yield "arithmetic limit (dgemm)", f"{peak / 1e9:.1f} GFLOP/s"
    for place in ("cache", "main memory"):
        time, reading = seconds[place], seconds[f"read {place}"]
        yield f"reading from {place} (ddot)", f"{16 * size / reading / 1e9:.1f} GB/s"
        shares = f"{8 * size / time / peak:.0%} of dgemm, {reading / time:.0%} of ddot"
        yield f"Gram row from {place}", f"{time * 1e4:.0f} µs, {shares}"
