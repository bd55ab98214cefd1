"""Evolution strategies: playing two opposite changes of a policy on the same drop.

Drops differ far more than such policies do, and within a pair the drop's luck cancels. Importing
this loads no torch, so its workers start quickly.
"""

import pickle
import threading
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass

import joblib
import numpy as np

from agents.playing import Policy, score
from ma_gym import Measure
from ma_gym.common import workers
from ma_gym.common.arrays import Floats
from ma_gym.compiled.threads import available_cores

_JOBS_FOR_A_WORKER = 4  # In a round. With fewer, one worker would often wait for another.


@dataclass(frozen=True)
class Pairs:
    """The results of a round. The arrays are (pairs,).

    Attributes:
        gains: By how much the objective is better with the change added than with it taken away,
            in totals such as frames.
        totals: The two episodes' totals, added up.
    """

    gains: Floats
    totals: Floats


def play_pairs(
    changed: Callable[[Floats], Policy],
    packed_env: bytes,
    noise: Floats,
    first_seed: int,
    stop: threading.Event | None = None,
    num_workers: int | None = None,
) -> Pairs | None:
    """Play a round. The result does not depend on the number of workers.

    Args:
        changed: It gives the policy for a (size,) change.
        packed_env: The environment, from `snapshot`.
        noise: (pairs, size) the changes.
        first_seed: That of the first pair's drop. The others follow it.
        stop: Once this is set, no more jobs start, and the result is None.
        num_workers: Processes to use. By default one for each core.
    """
    stop, count = stop or threading.Event(), min(num_workers or available_cores(), len(noise))
    parts = np.array_split(np.arange(len(noise)), min(count * _JOBS_FOR_A_WORKER, len(noise)))
    jobs = (
        joblib.delayed(_play)(changed, packed_env, noise[part], first_seed + int(part[0]))
        for part in parts
        if not stop.is_set()
    )
    try:
        results = workers.parallel(count, batch_size=1, pre_dispatch="2 * n_jobs")(jobs)
    except (KeyboardInterrupt, BrokenExecutor):
        if not stop.is_set():
            raise
        return None  # A second Ctrl-C came, or a request to terminate reached the workers too.
    return Pairs(*np.concatenate(results).T) if len(results) == len(parts) else None


def direction(gains: Floats, noise: Floats) -> Floats:
    """(size,) the mean of the (pairs, size) `noise`, weighted by `gains` at a mean square of 1."""
    spread = np.sqrt(np.mean(gains**2))
    return gains @ noise / (len(gains) * spread) if spread else np.zeros(noise.shape[1])


def _play(
    changed: Callable[[Floats], Policy], packed: bytes, noise: Floats, first_seed: int
) -> Floats:
    """A row of `Pairs` for each row of `noise`."""
    env, rows = pickle.loads(packed), []  # Packed in this run, and never read from a file.
    objective = Measure.of(env.objective)
    for seed, row in enumerate(noise, start=first_seed):
        scores = [score(changed(change), env, seed) for change in (row, -row)]
        weight = sum(map(objective.weight, scores)) / 2  # Such as its frames.
        plus, minus = (weight * each[objective] if weight else 0.0 for each in scores)
        rows.append((objective.sign * (plus - minus), plus + minus))
    return np.array(rows)
