"""What a scheduler is told of the queues: the drop's `Queues`, and the task's own features."""

import math
from typing import NamedTuple

import numpy as np

from ma_gym.common.arrays import Floats, Ints, Observation
from ma_gym.compiled.jit import kernel, writable_when_unpickled
from ma_gym.link.rates import RateTable, nominal_rate, rate_table, sinr_for
from ma_gym.precoding.drop import Drop, Queues
from ma_gym.tasks.traffic.queues import QueueState, take_arrivals

TRAFFIC_FEATURES = (
    "need",
    "log_need",
    "slots_left",
    "last_chance",
    "typical_rate",
    "frame_left",
    "behind",
    "power_need",
    "crowding",
    "conflict",
    "rush",
    "twin",
    "total_need",
    "total_power_need",
    "waiting",
)
_column = TRAFFIC_FEATURES.index
NEED = _column("need")
LOG_NEED = _column("log_need")
SLOTS_LEFT = _column("slots_left")
LAST_CHANCE = _column("last_chance")
TYPICAL_RATE = _column("typical_rate")
FRAME_LEFT = _column("frame_left")
BEHIND = _column("behind")
POWER_NEED = _column("power_need")
CROWDING = _column("crowding")
CONFLICT = _column("conflict")
RUSH = _column("rush")
TWIN = _column("twin")
TOTAL_NEED = _column("total_need")
TOTAL_POWER_NEED = _column("total_power_need")
WAITING = _column("waiting")

# The rows of `QueueView.sizes`. `Queues` says what each is.
BACKLOG, OLDEST, CAPS, TYPICAL, AVERAGE, CROWDED, CONFLICTS, RUSHED = range(8)

_TINY = 1e-100


@writable_when_unpickled
class QueueView(NamedTuple):
    """What the base station knows of the channels, and what that says of the present queues."""

    link: RateTable
    snrs: Floats  # (K,) of each user alone, with all the power
    losses: Floats  # (K,) the planned SINR over the one that can be counted on
    squares: Observation  # (K, K) the squared correlations of the channels
    deadline: int
    sizes: Floats  # (8, K) from here on, as of the last `open_slot`
    slots_left: Ints  # (K,)
    users: Ints  # (K,) first those who have something waiting
    features: Observation  # (features, K)


def empty_view(drop: Drop, losses: Floats, deadline: int) -> QueueView:
    """A view on the channels of `drop`, for `open_slot` to fill."""
    count = drop.num_users
    radio = rate_table(drop.link), drop.gains * drop.power, losses, drop.correlations
    arrays = np.zeros((8, count)), np.zeros(count, np.int64), np.zeros(count, np.int64)
    return QueueView(*radio, deadline, *arrays, np.zeros((len(TRAFFIC_FEATURES), count), "f4"))


def queues_of(view: QueueView) -> Queues:
    """A copy of what the rules may read."""
    backlog, oldest, *others = view.sizes.copy()
    users = view.users[: np.count_nonzero(view.slots_left)].copy()
    return Queues(users, backlog, oldest, view.slots_left.copy(), view.deadline, *others)


@kernel
def open_slot(q: QueueState, v: QueueView) -> None:
    """Queue the frames that have arrived, and bring the view up to date."""
    v.sizes[:], v.features[:], count = 0, 0, 0
    take_arrivals(q, v.sizes[BACKLOG], v.sizes[OLDEST], v.slots_left)
    for k in range(len(v.users)):
        v.sizes[BACKLOG, k] /= q.bits_per_rate
        v.sizes[OLDEST, k] /= q.bits_per_rate
        v.sizes[AVERAGE, k] = q.average_bits[k] / q.bits_per_rate
        v.users[count] = k
        count += v.slots_left[k] > 0
    if count:
        _describe_queues(v, v.users[:count])
        _describe_interference(v, v.users[:count])


@kernel
def _describe_queues(v: QueueView, users: Ints) -> None:
    columns, count, total_need, total_power = v.features, len(users), 0.0, 0.0
    for k in users:
        snr, left = max(v.snrs[k] / v.losses[k], _TINY), v.slots_left[k]
        backlog, oldest = v.sizes[BACKLOG, k], v.sizes[OLDEST, k]
        v.sizes[CAPS, k] = v.losses[k] * sinr_for(v.link, backlog)
        v.sizes[TYPICAL, k] = rate = nominal_rate(v.link, snr / (2 * count))
        pace = oldest / left  # The rate that just meets the deadline.
        need, power = pace / rate, sinr_for(v.link, pace) / snr
        columns[NEED, k] = min(need / 3, 1.0)
        columns[LOG_NEED, k] = _bounded_log(need, 3)
        columns[SLOTS_LEFT, k] = _bounded_log(left, 3)
        columns[LAST_CHANCE, k] = 1 / left**2
        columns[TYPICAL_RATE, k] = _bounded_log(rate, 3)
        columns[FRAME_LEFT, k] = _bounded_log(oldest / 10, 3)
        columns[BEHIND, k] = 1 - oldest / backlog
        columns[POWER_NEED, k] = _bounded_log(30 * power, 4)
        total_need, total_power = total_need + min(need, 3.0), total_power + min(power, 0.2)
    total_need, total_power = _bounded_log(total_need / count, 1.5), _bounded_log(total_power, 2)
    waiting = _bounded_log(count / 30, 3)
    for k in users:
        columns[TOTAL_NEED, k], columns[TOTAL_POWER_NEED, k] = total_need, total_power
        columns[WAITING, k] = waiting


@kernel
def _describe_interference(v: QueueView, users: Ints) -> None:
    columns = v.features
    for k in users:
        crowding = conflict = rush = twin = 0.0
        for other in users:
            j = np.uint64(other)
            square = float(v.squares[k, j]) * (other != k)
            crowding, twin = crowding + square, max(twin, square)
            conflict += square * 3 * columns[NEED, j]
            rush += square * 3 * columns[NEED, j] * (v.slots_left[j] < v.slots_left[k])
        v.sizes[CROWDED, k], v.sizes[CONFLICTS, k], v.sizes[RUSHED, k] = crowding, conflict, rush
        columns[CROWDING, k] = crowding / (crowding + 0.5)
        columns[CONFLICT, k] = conflict / (conflict + 0.5)
        columns[RUSH, k] = rush / (rush + 0.5)
        columns[TWIN, k] = twin


@kernel
def _bounded_log(value: float, scale: float) -> float:
    return min(max(math.log(max(value, _TINY)) / scale, -1.0), 1.0)
