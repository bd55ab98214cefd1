"""What a scheduler is told of the queues: the drop's `Queues`, and the task's own features."""

import math

from ma_gym.common.arrays import Floats, Observation
from ma_gym.compiled.jit import kernel
from ma_gym.link.rates import RateTable, nominal_rate, sinr_for
from ma_gym.precoding.drop import Queues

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

_TINY = 1e-100


@kernel
def describe(
    q: Queues,
    link: RateTable,
    snrs: Floats,
    losses: Floats,
    squares: Observation,
    columns: Observation,
) -> None:
    """Fill in `q` from `sinr_caps` on, and the (features, K) `columns`, which start as zeros.

    `snrs` are those of each user alone with all the power. `squares` are the (K, K) squared
    correlations. The true SINR is expected to be the planned one over `losses`.
    """
    count, total_need, total_power = len(q.users), 0.0, 0.0
    for k in q.users:
        snr, left = max(snrs[k] / losses[k], _TINY), q.slots_left[k]
        q.sinr_caps[k] = losses[k] * sinr_for(link, q.backlog[k])
        q.typical_rates[k] = rate = nominal_rate(link, snr / (2 * count))
        pace = q.oldest[k] / left
        need, power = pace / rate, sinr_for(link, pace) / snr
        columns[NEED, k] = min(need / 3, 1.0)
        columns[LOG_NEED, k] = _bounded_log(need, 3)
        columns[SLOTS_LEFT, k] = _bounded_log(left, 3)
        columns[LAST_CHANCE, k] = 1 / left**2
        columns[TYPICAL_RATE, k] = _bounded_log(rate, 3)
        columns[FRAME_LEFT, k] = _bounded_log(q.oldest[k] / 10, 3)
        columns[BEHIND, k] = 1 - q.oldest[k] / q.backlog[k]
        columns[POWER_NEED, k] = _bounded_log(30 * power, 4)
        total_need, total_power = total_need + min(need, 3.0), total_power + min(power, 0.2)
    for k in q.users:
        crowding = conflict = rush = twin = 0.0
        for j in q.users:
            square = float(squares[k, j]) * (j != k)
            crowding, twin = crowding + square, max(twin, square)
            conflict += square * 3 * columns[NEED, j]
            rush += square * 3 * columns[NEED, j] * (q.slots_left[j] < q.slots_left[k])
        q.crowding[k] = crowding
        columns[CROWDING, k] = crowding / (crowding + 0.5)
        columns[CONFLICT, k] = conflict / (conflict + 0.5)
        columns[RUSH, k] = rush / (rush + 0.5)
        columns[TWIN, k] = twin
        columns[TOTAL_NEED, k] = _bounded_log(total_need / count, 1.5)
        columns[TOTAL_POWER_NEED, k] = _bounded_log(total_power, 2)
        columns[WAITING, k] = _bounded_log(count / 30, 3)


@kernel
def _bounded_log(value: float, scale: float) -> float:
    return min(max(math.log(max(value, _TINY)) / scale, -1.0), 1.0)
