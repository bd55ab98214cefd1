"""A yardstick above the heuristics: ZFS, then local search."""

import math

import numpy as np

from baselines.scheduler import Scheduler
from baselines.zfs import admit_best
from ma_gym import ZeroForcing
from ma_gym.common.arrays import Complexes
from ma_gym.compiled.jit import allocating_kernel
from ma_gym.precoding.candidates import Candidates, current_candidates, deflate, withdraw
from ma_gym.precoding.schur import SPAN_TOLERANCE, Factors, improves
from ma_gym.precoding.waterfilling import allocate_powers, gain_bound, weighted_rate


class Swap(Scheduler):
    """Run ZFS, then add, drop or swap one user at a time until no such move helps.

    Users admitted before it takes over stay, since an episode cannot take them back.
    """

    any_order = True

    def extend(self, zf: ZeroForcing) -> None:
        descend(zf, len(zf))


def descend(zf: ZeroForcing, fixed: int) -> None:
    """Make the best move while one helps. The first `fixed` users stay."""
    f = zf.factors
    candidates = current_candidates(f)
    while True:
        admit_best(f, candidates)
        inverse = zf.inverse_gram()
        place, newcomer = _best_move(f, candidates, inverse, fixed)
        if place < 0:
            return
        before, tail = zf.sum_se, zf.users[place:].tolist()
        withdraw(f, candidates, inverse, place)
        _readmit(zf, place, tail[1:] + [newcomer] * (newcomer >= 0))
        if not improves(zf.sum_se, before):  # The gain was only rounding.
            _readmit(zf, place, tail)
            return
        if newcomer >= 0:
            deflate(f, candidates, len(zf) - 1)


def _readmit(zf: ZeroForcing, keep: int, users: list[int]) -> None:
    zf.clear(keep)
    for user in users:
        zf.admit(user)


@allocating_kernel
def _best_move(f: Factors, c: Candidates, inverse: Complexes, fixed: int) -> tuple[int, int]:
    """The place in the schedule to vacate and the user to bring in; −1 for none.

    Removing user i undoes a Schur update. With t_j = G_ji / G_ii, G_jj falls by |t_j|² G_ii,
    c_jk falls by t_j c_ik, and the residual gain of k rises by |c_ik|² / G_ii.
    """
    n = f.size[0]
    outside = f.gains > 0
    for i in range(n):
        outside[f.users[i]] = False
    reduced, inverse_gains, weights, powers = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    others, ties = np.empty(n, np.int64), np.empty(n, np.complex128)
    sinr_caps = np.empty_like(f.sinr_caps)
    move, highest = (-1, -1), f.values[n]
    for i in range(fixed, n):
        own = f.inverse_gains[n, i]
        for m in range(n - 1):
            j = others[m] = m + (m >= i)
            ties[m], weights[m] = inverse[j, i] / own, f.weights[j]
            reduced[m] = f.inverse_gains[n, j] - (ties[m].real ** 2 + ties[m].imag ** 2) * own
            if len(sinr_caps):
                sinr_caps[m] = f.sinr_caps[j]
        level = (
            allocate_powers(reduced[: n - 1], weights, sinr_caps, f.power, f.is_equal, powers)
            if n > 1
            else math.inf
        )
        without = weighted_rate(reduced[: n - 1], weights, powers)
        if improves(without, highest):
            move, highest = (i, -1), without
        for k in range(len(outside)):
            link = complex(c.coefficients[0, i, k], c.coefficients[1, i, k])
            residual = c.residuals[k] + (link.real**2 + link.imag**2) / own
            if not outside[k] or residual <= 1e3 * SPAN_TOLERANCE * f.gains[k]:
                continue
            if without + gain_bound(residual, f.user_weights[k], level) <= highest:
                continue
            inverse_gains[n - 1], weights[n - 1] = 1 / residual, f.user_weights[k]
            if len(sinr_caps):
                sinr_caps[n - 1] = f.user_sinr_caps[k]
            for m in range(n - 1):
                j = others[m]
                new = complex(c.coefficients[0, j, k], c.coefficients[1, j, k]) - ties[m] * link
                inverse_gains[m] = reduced[m] + (new.real**2 + new.imag**2) * inverse_gains[n - 1]
            allocate_powers(inverse_gains, weights, sinr_caps, f.power, f.is_equal, powers)
            value = weighted_rate(inverse_gains, weights, powers)
            if improves(value, highest):
                move, highest = (i, k), value
    return move
