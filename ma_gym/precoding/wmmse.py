"""Weighted minimum mean-square error: linear precoders for all users, at a local optimum.

Each iteration takes the receivers u_k and the weights w_k = 1 + SINR_k of the present beams, and
then v_k = (Σ_j w_j |u_j|² (h_j h_jᴴ + I / P))⁻¹ h_k u_k w_k, scaled to the power P. Each of the
three is optimal given the other two, so the sum-SE never falls.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from ma_gym.common.arrays import Complexes, Floats
from ma_gym.link.rates import SHANNON
from ma_gym.precoding.drop import MIN_GAIN, Drop
from ma_gym.precoding.solution import Solution

MAX_USERS = 5000  # Every user's response to every beam is kept.

_OTHERS_SNR = 1e-2  # A beam of zero stays zero, so those outside the start get a faint one.
_NEGLIGIBLE_SINR = 1e-12  # Of the largest. Such a user does not come back.


def iterate(drop: Drop, start: Solution) -> Iterator[Solution]:
    """The solution before the first iteration and after each, without end."""
    if drop.num_users > MAX_USERS:
        raise ValueError(f"wmmse takes at most {MAX_USERS:,} users; got {drop.num_users:,}")
    users = np.flatnonzero(drop.gains >= MIN_GAIN)
    faint = np.minimum(_OTHERS_SNR / drop.gains[users], _OTHERS_SNR * drop.power / len(users))
    beams = drop.channels[users].T * np.sqrt(faint / drop.gains[users])
    served = start.powers > 0
    places = np.searchsorted(users, start.users[served])
    beams[:, places] = start.precoders[:, served] * np.sqrt(start.powers[served])
    while True:
        beams *= np.sqrt(drop.power) / np.linalg.norm(beams)
        norms = np.linalg.norm(beams, axis=0)
        yield (found := Solution.received(drop.channels, users, beams / norms, norms**2, SHANNON))
        kept = found.rates > _NEGLIGIBLE_SINR * found.rates.max()
        users = users[kept]
        beams = _improved(drop.channels[users], beams[:, kept], 1 + found.sinr[kept], drop.power)


def wmmse(
    drop: Drop, start: Solution, tolerance: float = 1e-6, max_iterations: int = 1000
) -> Solution:
    """Iterate from `start` until the sum-SE gains less than `tolerance` of itself."""
    if not len(start.users):
        return start
    best, before = start, 0.0
    for solution in islice(iterate(drop, start), max_iterations + 1):
        best = max(best, solution, key=lambda found: found.sum_se)
        if solution.sum_se < before * (1 + tolerance):
            break
        before = solution.sum_se
    return best


def _improved(channels: Complexes, beams: Complexes, weights: Floats, power: float) -> Complexes:
    responses = channels.conj() @ beams
    receivers = responses.diagonal() / (1 + np.sum(np.abs(responses) ** 2, axis=1))
    scaled = channels.T * (np.sqrt(weights) * np.abs(receivers))  # S, with S Sᴴ = Σ w |u|² h hᴴ
    loading, (antennas, count) = np.sum(weights * np.abs(receivers) ** 2) / power, scaled.shape
    if count < antennas:  # The same matrix, from the smaller system.
        system = scaled.conj().T @ scaled + loading * np.eye(count)
        columns = np.linalg.solve(system, scaled.conj().T).conj().T
    else:
        columns = np.linalg.solve(scaled @ scaled.conj().T + loading * np.eye(antennas), scaled)
    return np.asarray(columns * np.sqrt(weights) * np.exp(1j * np.angle(receivers)))
