"""A last stage for priorities: evolution strategies on the task's objective itself.

PPO improves a random policy on a discounted return. This improves the policy as it is used, on
whole episodes. Two opposite perturbations play the same drop, so that its luck cancels.
It needs no torch, so its workers start quickly.
"""

import pickle
from collections.abc import Callable, Iterator
from itertools import count
from typing import Any

import joblib
import numpy as np

from agents.agent import LearnedPolicy
from agents.playing import score
from ma_gym import Measure
from ma_gym.common import workers
from ma_gym.common.arrays import Floats
from ma_gym.common.pickling import snapshot
from ma_gym.common.seeds import training_seed
from ma_gym.compiled.threads import available_cores

ROUND = 400  # Episodes.

_JOBS = 10  # In a round.
_FIRST_STEP = 1.5  # In standard deviations of a perturbation. It falls linearly to zero.


def evolve(
    agent: LearnedPolicy,
    env: Any,
    seed: int,
    steps_done: int,
    rounds: range,
    is_stopped: Callable[[], bool] = lambda: False,
) -> Iterator[LearnedPolicy]:
    """Yield the agent after each of `rounds`. The result does not depend on the cores.

    Once `is_stopped`, no further job starts, and a round that lacks some of its jobs is dropped.
    """
    sign, packed = Measure.of(env.objective).sign, snapshot(env)
    size, pairs = sum(agent.weights[name].size for name in _deviations(agent)), ROUND // 2 // _JOBS
    with workers.parallel(
        min(available_cores(), _JOBS), batch_size=1, pre_dispatch="n_jobs"
    ) as run:
        for done, index in zip(count(steps_done, ROUND), rounds, strict=False):
            noise = np.random.default_rng([seed, done]).normal(size=(_JOBS, pairs, size))
            jobs = (
                joblib.delayed(_play)(agent, packed, part, training_seed(seed, done, job * pairs))
                for job, part in enumerate(noise)
                if not is_stopped()
            )
            if len(results := run(jobs)) < _JOBS:
                return
            gains, variations = np.concatenate(results).T
            gains = sign * _evened(gains, variations)
            if spread := np.sqrt(np.mean(gains**2)):
                direction = gains @ noise.reshape(-1, size) / (len(gains) * spread)
                agent = _moved(agent, _FIRST_STEP * (1 - index / rounds.stop) * direction)
            yield agent


def _play(agent: LearnedPolicy, packed: bytes, noise: Floats, first_seed: int) -> Floats:
    """For each row of `noise`: the objective with it added, less that with it taken away; and the
    variation that was drawn.
    """
    env, gains = pickle.loads(packed), []  # Packed in this run, and never read from a file.
    objective = Measure.of(env.objective)
    for seed, row in enumerate(noise, start=first_seed):
        plus, minus = (score(_moved(agent, x), env, seed) for x in (row, -row))
        weight = (objective.weight(plus) + objective.weight(minus)) / 2  # Such as its frames.
        gains.append(((plus[objective] - minus[objective]) * weight, env.variation))
    return np.array(gains)


def _evened(gains: Floats, variations: Floats) -> Floats:
    """Scaled alike in each variation of a mix, or those with large scores would decide alone."""
    groups = variations.astype(int)
    squares = np.bincount(groups, gains**2) / np.maximum(np.bincount(groups), 1)
    return gains / np.sqrt(squares[groups]).clip(1e-300)


def _deviations(agent: LearnedPolicy) -> dict[str, float]:
    """Only the read-out and the biases move: the fewer they are, the clearer the signal."""
    read_out = float(np.abs(agent.weights["score.weight"]).mean())
    return {"score.weight": read_out / 4, "second.bias": 0.08, "first.bias": 0.04}


def _moved(agent: LearnedPolicy, step: Floats) -> LearnedPolicy:
    weights, start = dict(agent.weights), 0
    for name, deviation in _deviations(agent).items():
        part, start = step[start : start + weights[name].size], start + weights[name].size
        weights[name] = weights[name] + (deviation * part).astype(np.float32).reshape(
            weights[name].shape
        )
    return agent.with_weights(weights)
