"""The compiled twins of the two networks, which torch defines.

`score_users` is the twin of `ScoringNetwork.plain_pass`, and `score_priorities` that of
`PriorityNetwork`. They run one observation at a time, which stays in the L1 cache.
"""

import numpy as np
from numpy.typing import NDArray

from ma_gym.common.arrays import Ints, Observation
from ma_gym.compiled.jit import allocating_kernel, kernel, vector_kernel
from ma_gym.envs.observation import ADMITTED, ALLOWED

MASKED = -1e8  # The score of a masked user.
LAYERS = ("first", "second", "score")  # These run once for each user,
HEAD = ("pooled", "stop_and_value")  # and these once for all.


@allocating_kernel
def score_users(
    observations: Observation, columns: Ints, layers: tuple[Observation, ...]
) -> tuple[Observation, Observation, Ints]:
    """Run (batch, K, features) `observations` through `LAYERS`, given as weight, bias, weight, ...

    Returns the (batch, K) scores, the (batch, width) largest value of each hidden unit over the
    allowed users, and the users who have those values.
    """
    batch, count, width = len(observations), observations.shape[1], len(layers[1])
    work = np.empty((2 * width + len(columns) + 1, count), np.float32)
    scores, summary = np.empty((batch, count), np.float32), np.empty((batch, width), np.float32)
    leaders = np.empty((batch, width), np.int64)
    for b in range(batch):
        _score(observations[b], columns, layers, work, scores[b : b + 1], summary[b])
        for j in range(width):
            leaders[b, j] = _first_with(work[j].view(np.int32), summary.view(np.int32)[b, j])
    return scores, summary, leaders


@allocating_kernel
def score_actions(
    observation: Observation, columns: Ints, layers: tuple[Observation, ...]
) -> Observation:
    """(K + 1,) `score_users` on one observation, then stop's score from `HEAD`; −inf if masked."""
    count, width = len(observation), len(layers[1])
    by_user, summary, _ = score_users(observation.reshape(1, count, -1), columns, layers[:6])
    scores = np.empty(count + 1, np.float32)
    for k in range(count):
        scores[k] = by_user[0, k] if observation[k, ALLOWED] else np.float32(-np.inf)
    stop = layers[9][0]
    for j in range(width):
        unit = layers[7][j]
        for i in range(width):
            unit += layers[6][j, i] * summary[0, i]
        stop += layers[8][0, j] * max(unit, np.float32(0))
    scores[count] = stop
    return scores


@allocating_kernel
def score_priorities(
    observation: Observation, columns: Ints, layers: tuple[Observation, ...], bound: float
) -> Observation:
    """(K, outputs) a `PriorityNetwork`, within ±`bound`. A user with nothing to send gets 0."""
    users = np.flatnonzero(observation[:, ALLOWED] + observation[:, ADMITTED] > 0)
    count, width, padded = len(users), len(layers[1]), len(users) + -len(users) % 8
    inputs, waiting = np.zeros((len(columns), padded), np.float32), np.zeros(padded, np.float32)
    for k in range(count):
        waiting[k] = 1
        for i in range(len(columns)):
            inputs[i, k] = observation[users[k], columns[i]]
    first, second = np.empty((width, padded), np.float32), np.empty((width, padded), np.float32)
    context, scores = layers[3] + layers[5], np.empty((len(layers[7]), padded), np.float32)
    _affine(layers[0], layers[1], inputs, first)
    _rectify(first, waiting)
    _add_pooled(layers[2], first, count, context)
    _affine(layers[4], context, first, second)
    _rectify(second, waiting)
    _affine(layers[6], layers[7], second, scores)
    priorities = np.zeros((len(observation), len(scores)), np.float32)
    for k in range(count):
        for j in range(len(scores)):
            priorities[users[k], j] = min(max(scores[j, k], -bound), bound)
    return priorities


@allocating_kernel
def _add_pooled(weight: Observation, hidden: Observation, count: int, out: Observation) -> None:
    """out += weight · (the mean of `hidden` over `count` users)."""
    means = np.empty(len(hidden), np.float32)
    for i in range(len(hidden)):
        means[i] = _sum(hidden[i]) / max(count, 1)
    for j in range(len(out)):
        out[j] += _dot(weight[j], means)


@vector_kernel
def _sum(values: Observation) -> np.float32:
    total = np.float32(0)
    for i in range(len(values)):
        total += values[i]
    return total


@vector_kernel
def _dot(left: Observation, right: Observation) -> np.float32:
    total = np.float32(0)
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@kernel
def _score(
    observation: Observation,
    columns: Ints,
    layers: tuple[Observation, ...],
    work: Observation,
    scores: Observation,
    summary: Observation,
) -> None:
    """Fill `scores` (1, K) and `summary`. `work` gets both layers, the inputs and the mask."""
    width, allowed = len(summary), work[-1]
    second, first, inputs = work[:width], work[width : 2 * width], work[2 * width : -1]
    for i in range(len(columns)):
        column = np.uint64(columns[i])
        for k in range(len(allowed)):
            inputs[i, k] = observation[k, column]
    for k in range(len(allowed)):
        allowed[k] = observation[k, ALLOWED]
    _affine(layers[0], layers[1], inputs, first)
    _rectify(first, allowed)
    _affine(layers[2], layers[3], first, second)
    _rectify(second, allowed)
    _affine(layers[4], layers[5], second, scores)
    for k in range(len(allowed)):
        scores[0, k] = scores[0, k] if allowed[k] else np.float32(MASKED)
    for j in range(width):
        summary.view(np.int32)[j] = _largest(second[j].view(np.int32))


@vector_kernel
def _affine(weight: Observation, bias: Observation, x: Observation, out: Observation) -> None:
    """out = weight x + bias, with users along the fast axis and four inputs a pass."""
    whole = len(x) // 4 * 4
    for j in range(len(out)):
        row, start = out[j], bias[j]
        for k in range(len(row)):
            row[k] = start
        for a in range(0, whole, 4):
            p, q, r, s = weight[j, a], weight[j, a + 1], weight[j, a + 2], weight[j, a + 3]
            xp, xq, xr, xs = x[a], x[a + 1], x[a + 2], x[a + 3]
            for k in range(len(row)):
                row[k] += p * xp[k] + q * xq[k] + r * xr[k] + s * xs[k]
        for a in range(whole, len(x)):
            p, xp = weight[j, a], x[a]
            for k in range(len(row)):
                row[k] += p * xp[k]


@vector_kernel
def _rectify(hidden: Observation, allowed: Observation) -> None:
    for j in range(len(hidden)):
        for k in range(len(allowed)):
            value = hidden[j, k] * allowed[k]
            hidden[j, k] = value if value > 0 else np.float32(0)


@kernel
def _largest(bits: NDArray[np.int32]) -> np.int32:
    """Non-negative floats sort as their bits do, and only integers' maxima vectorise."""
    top = np.int32(0)
    for k in range(len(bits)):
        top = np.int32(bits[k] if bits[k] > top else top)
    return top


@kernel
def _first_with(bits: NDArray[np.int32], wanted: np.int32) -> np.int32:
    """The first index at which `bits` is `wanted`. As a minimum, the search vectorises."""
    first = last = np.int32(len(bits) - 1)
    for k in range(len(bits)):
        index = np.int32(k if bits[k] == wanted else last)
        first = np.int32(index if index < first else first)
    return first
