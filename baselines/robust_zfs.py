"""ZFS for channels that are only estimates."""

import math

import numpy as np

from baselines.scheduler import Scheduler
from ma_gym import ZeroForcing
from ma_gym.common.arrays import Floats
from ma_gym.compiled.jit import allocating_kernel, kernel
from ma_gym.precoding.candidates import Candidates, current_candidates, deflate, floors_with
from ma_gym.precoding.schur import (
    SPAN_TOLERANCE,
    Factors,
    allocate,
    commit,
    improves,
    propose,
    seat,
)
from ma_gym.radio.estimation import expected_sinr


class RobustZFS(Scheduler):
    """Admit the user who most raises the sum-SE to be expected, given how large the errors are.

    It knows the errors' statistics, never the errors. With exact channels it is ZFS.
    """

    def extend(self, zf: ZeroForcing) -> None:
        admit_expected(zf, current_candidates(zf.factors))


def admit_expected(zf: ZeroForcing, candidates: Candidates) -> float:
    """Go on from the present state. Return the expected Σ ln(1 + SINR) that is reached."""
    error = zf.drop.error_model
    leaks = error.leakage * zf.drop.gains / zf.drop.num_antennas
    return _extend(zf.factors, candidates, error.trust, leaks)


@allocating_kernel
def _extend(f: Factors, c: Candidates, trust: float, leaks: Floats) -> float:
    floors = np.empty(len(f.users))
    highest = _expected(f, f.floors[f.size[0], : f.size[0]], trust, leaks)
    while True:
        n, best, reached = f.size[0], -1, highest
        for k in range(len(c.allowed)):
            if c.allowed[k]:
                floors_with(f, c, k, floors)
                seat(f, k)
                value = _expected(f, floors[: n + 1], trust, leaks)
                if improves(value, highest):
                    best, highest = k, value
        if best < 0 or propose(f, best, SPAN_TOLERANCE) == 0:
            return reached
        commit(f)
        deflate(f, c, n)


@kernel
def _expected(f: Factors, floors: Floats, trust: float, leaks: Floats) -> float:
    """Σ ln(1 + SINR), with the powers that waterfilling on the estimate will give."""
    allocate(f, floors, f.powers)
    total, excess = 0.0, 0.0  # `excess` is Π(1 + SINR) − 1, to spare a logarithm for each user.
    for i in range(len(floors)):
        sinr = expected_sinr(f.powers[i], floors[i], f.power, trust, leaks[f.users[i]])
        excess += sinr + excess * sinr
        if excess > 1e100:
            total, excess = total + math.log1p(excess), 0.0
    return total + math.log1p(excess)
