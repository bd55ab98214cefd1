"""Search for a baseline's best parameters, on drops that are never reported."""

import fnmatch
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from cmaes import CMA

import baselines
from agents.index.tuning import search_by_pairs
from baselines.link.index import LinkIndex, is_linear
from baselines.queue_rules import QueueRule
from ma_experiments.evaluation.own_drops import split_for_tuning
from ma_experiments.evaluation.policies import assignments, pack, resolve
from ma_experiments.evaluation.runner import Job, batches, keywords_for_workers, run_jobs
from ma_experiments.evaluation.statistics import Estimate, estimate
from ma_gym import Measure
from ma_gym.common import checks
from ma_gym.common.arrays import Floats
from ma_gym.common.seeds import MAX_SEED
from ma_gym.envs.registration import DEFAULT_ID
from ma_gym.envs.task import find_task

Ranges = dict[str, tuple[float, float]]

DEFAULT_DROPS, DEFAULT_SPREAD = 30, 0.15
_ROUNDS_PER_PARAMETER = 5
_FINAL_SHARE = 5  # The last comparison has this many times the drops of a round.


@dataclass(frozen=True)
class Tuned:
    """What `tune` returns. The scores are the task's objective, on drops kept from the search."""

    policy: str
    """The better of the two, named as `evaluate` takes it."""
    before: Estimate
    after: Estimate


def tune(
    policy: str,
    *,
    env: str = DEFAULT_ID,
    search: str | None = None,
    keep: Sequence[str] = (),
    drops: int = DEFAULT_DROPS,
    rounds: int | None = None,
    first_spread: float = DEFAULT_SPREAD,
    seed: int = 0,
    workers: int | None = None,
    dask: str | None = None,
    progress: Callable[[int, int], None] = lambda done, total: None,
    **settings: Any,
) -> Tuned:
    """Search for a baseline's best parameters, by an evolution strategy.

    Of your own drops it uses the last fifth, unless `drop_range` says which.

    Args:
        policy: The baseline, with any values to start from: "edf" or "edf:urgency=2".
        env: The id of the task.
        search: "cma" for CMA-ES, or "pairs" for the search by which agents are trained. That takes
            `deadline-index` and the rules that extend it, and is the default for `link-index`.
        keep: Parameters that keep their starting values. A name may have a wildcard: "power_*".
        drops: The new tuning drops on which each round scores all its candidates.
        rounds: How many rounds. By default 5 for each parameter.
        first_spread: The standard deviation of the first candidates, as a share of each range.
            With pairs, the default gives the usual changes, and other values scale them.
        seed: Which tuning drops, and the search's own random numbers.
        workers: Processes to use. By default one for each core.
        dask: The address of a Dask scheduler to run on instead.
        progress: Called with the work done so far, and the total.
        **settings: Those of the environment.

    Returns:
        An object with the better `policy`, named as `evaluate` takes it, and the task's objective
        `before` and `after`, on drops that the search has not seen.
    """
    name, task = policy.partition(":")[0], find_task(env)
    checks.choice("a policy to tune", name, tunable_names())
    start: Any = resolve(policy)
    sample, objective = task.make(**settings), Measure.of(task.env_type.objective)
    settings = keywords_for_workers(sample, settings)
    if sample.settings.drop_range is None:
        reported, tuning = split_for_tuning(sample)
        settings |= tuning
        if reported:
            first, end = reported["drop_range"]
            advice = f"To report on the others, evaluate with --drop-range {first} {end}."
            warnings.warn(f"Tuning uses your drops from {end} on. {advice}", stacklevel=2)
    checks.integer("drops", drops, 1, 100_000)
    checks.integer("seed", seed, 0, MAX_SEED)
    checks.number("first_spread", first_spread, 1e-3, 1)
    usual = "pairs" if isinstance(start, LinkIndex) else "cma"
    by_pairs = checks.choice("search", search or usual, ("cma", "pairs")) == "pairs"
    if by_pairs and (dask is not None or not is_linear(start)):
        raise ValueError(
            "The search by pairs takes deadline-index, feedback-index, conventional or link-index, "
            "and does not run on Dask"
        )
    space = _Space(_without(start.tunable, keep))
    rounds = _ROUNDS_PER_PARAMETER * len(space.ranges) if rounds is None else rounds
    checks.integer("rounds", rounds, 1, 10_000)
    fixed = [text for key, text in assignments(policy) if key not in space.ranges]

    def label(point: Floats) -> str:
        pairs = [f"{key}={value:.3g}" for key, value in space.values(point).items()]
        return f"{name}:{','.join(pairs + fixed)}"

    def scores(labels: Sequence[str], first: int, count: int) -> list[Estimate]:
        parts = [range(first + part.start, first + part.stop) for part in batches(count)]
        packed = [{"": pack(text, resolve(text))} for text in labels]
        jobs = [
            Job(env, settings, p, part, seed, "tuning", task=task) for p in packed for part in parts
        ]
        results = dict(run_jobs(jobs, workers, dask))
        rows = [row for index in range(len(jobs)) for row in results[index][""]]
        return [estimate(rows[i : i + count], objective) for i in range(0, len(rows), count)]

    def search_by_cma(first: Floats) -> Floats:
        cma = CMA(first, first_spread, np.tile([0.0, 1.0], (len(first), 1)), seed=seed)
        for index in range(rounds):
            progress(index, rounds + 1)
            points = [cma.ask() for _ in range(cma.population_size)]
            results = scores([label(point) for point in points], index * drops, drops)
            costs = [-objective.sign * result.value for result in results]
            if not np.isnan(costs).any():  # These drops may have had nothing to measure.
                cma.tell(list(zip(points, costs, strict=True)))
        return cma.mean

    values = {key: getattr(start, key) for key in start.tunable}
    if isinstance(start, QueueRule):
        values = start.parameters_in(sample)
    if by_pairs:
        sizes = rounds, drops, first_spread / DEFAULT_SPREAD
        place = task.make(**settings), space.values, space.point(values)
        found = label(search_by_pairs(start, *place, *sizes, seed, workers, progress))
    else:
        found = label(search_by_cma(space.point(values)))
    before, after = scores([policy, found], rounds * drops, _FINAL_SHARE * drops)
    progress(rounds + 1, rounds + 1)
    if objective.sign * (after.value - before.value) > 0:
        return Tuned(found, before, after)
    return Tuned(policy, before, before)


def tunable_names() -> list[str]:
    """The baselines that have parameters to search."""
    return [name for name in baselines.NAMES if baselines.make(name).tunable]


def _without(ranges: Ranges, patterns: Sequence[str]) -> Ranges:
    """The parameters that match none of `patterns`."""
    kept: set[str] = set()
    for pattern in [patterns] if isinstance(patterns, str) else patterns:
        if not (matches := fnmatch.filter(ranges, pattern)):
            raise ValueError(
                f"keep names no parameter with {pattern!r}; they are {', '.join(ranges)}"
            )
        kept.update(matches)
    if len(kept) == len(ranges):
        raise ValueError("keep leaves no parameter to tune")
    return {name: limits for name, limits in ranges.items() if name not in kept}


@dataclass(frozen=True)
class _Space:
    """Maps the ranges to the unit cube. One that is positive throughout is on a log scale."""

    ranges: Ranges

    def values(self, point: Floats) -> dict[str, float]:
        return {
            name: low * (high / low) ** share if low > 0 else low + (high - low) * share
            for (name, (low, high)), share in zip(self.ranges.items(), point.tolist(), strict=True)
        }

    def point(self, parameters: dict[str, float]) -> Floats:
        shares = []
        for name, (low, high) in self.ranges.items():
            values = np.array([parameters[name], low, high], np.float64)
            value, low, high = np.log(values) if low > 0 else values
            shares.append((value - low) / (high - low))
        return np.clip(shares, 0, 1)
