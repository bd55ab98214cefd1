"""The paper's Schur update of the inverse Gram matrix: the one zero-forcing implementation.

With H the admitted channels as columns and G = (HᴴH)⁻¹, admitting h gives

    G ← [[G, 0], [0, 0]] + u uᴴ,    u = [−c, 1] / √s,

where c = G Hᴴ h, and the Schur complement s is the residual gain: the squared norm of h outside
the span of H. Zero-forcing then leaves user i the gain 1 / G_ii.

Computing s from Gram-matrix entries would square the condition number. So the state keeps an
orthonormal basis Q of the span and the vectors u, in place of G. With z = Qᴴh, s = ‖h − Q z‖²
and c = Σ_j z_j u_j. An admission costs O(admitted · antennas).
"""

import math
from typing import NamedTuple

import numpy as np

from ma_gym.common.arrays import Complexes, Floats, Ints
from ma_gym.compiled.jit import kernel, writable_when_unpickled
from ma_gym.compiled.products import inner_products, squared_norm, subtract_combination
from ma_gym.precoding.drop import MIN_GAIN, Drop
from ma_gym.precoding.own_stages import EQUAL
from ma_gym.precoding.waterfilling import allocate_powers, share_by_weights, weighted_rate

SPAN_TOLERANCE = 1e-11  # A channel with a smaller residual share lies in the span, numerically.
SAFE_SHARE = 4 * SPAN_TOLERANCE  # From this share up, no rounding can mask a user.
_REORTHOGONALISE_BELOW = 0.5  # At a larger residual share, one pass is accurate to rounding.
_NO_CAPS = np.empty(0)


@writable_when_unpickled
class Factors(NamedTuple):
    """Zero-forcing state for n admitted users, with room for C = min(K, antennas, max_layers).

    `inverse_gains`, `levels` and `values` keep a row for every n, so an admission can be tried in
    row n + 1 and then be made, or taken back, by changing `size` alone.
    """

    channels: Complexes  # (K, antennas)
    gains: Floats  # (K,) 0 for a user who has nothing to receive
    user_weights: Floats  # (K,)
    user_sinr_caps: Floats  # (K,) or, if the drop has none, (0,)
    power: float
    is_equal: bool  # Whether all get the same power, in place of waterfilling.
    power_weights: Floats  # (K,) if that power is instead in proportion to these, or else (0,)
    size: Ints  # (1,) n
    users: Ints  # (C,) in order of admission
    weights: Floats  # (C,) of those users
    sinr_caps: Floats  # (C,) of those users, or (0,)
    basis: Complexes  # (C, antennas) the columns of Q
    terms: Complexes  # (C, C) row j holds u_j in its first j + 1 entries
    inverse_gains: Floats  # (C + 1, C) the diagonal of G
    levels: Floats  # (C + 1,) the water level
    values: Floats  # (C + 1,) the weighted sum-SE
    powers: Floats  # (C,) from the latest `allocate`
    overlaps: Complexes  # (2, C) scratch for z and its correction
    scratch: Complexes  # (2, antennas)


def empty_factors(drop: Drop) -> Factors:
    """The state with nobody admitted."""
    drop.check_unchanged()
    antennas = drop.num_antennas
    room = min(drop.num_users, antennas, drop.max_layers or antennas)
    sinr_caps = _NO_CAPS if drop.queues is None else drop.queues.sinr_caps
    is_equal = drop.power_allocation == EQUAL
    vectors = np.empty((room + 2, antennas), np.complex128)
    return Factors(
        drop.channels,
        drop.gains * (sinr_caps > 0) if len(sinr_caps) else drop.gains,
        drop.weights,
        sinr_caps,
        drop.power,
        is_equal,
        drop.queues.power_weights if is_equal and drop.queues is not None else _NO_CAPS,
        size=np.zeros(1, np.int64),
        users=np.empty(room, np.int64),
        weights=np.empty(room),
        sinr_caps=np.empty(room) if len(sinr_caps) else sinr_caps,
        basis=vectors[:room],
        terms=np.empty((room, room), np.complex128),
        inverse_gains=np.empty((room + 1, room)),
        levels=np.zeros(room + 1),
        values=np.zeros(room + 1),
        powers=np.empty(room),
        overlaps=np.empty((2, room), np.complex128),
        scratch=vectors[room:],
    )


@kernel
def propose(f: Factors, user: int, min_share: float) -> float:
    """Work out the admission of `user` without making it, and return the user's residual gain.

    Returns 0, as early as it can, if less than `min_share` of the user's gain is residual.
    """
    n, gain = f.size[0], f.gains[user]
    if n == len(f.users) or gain < MIN_GAIN:
        return 0.0
    z, limit = f.overlaps[0], (1 - min_share) * gain
    if inner_products(f.basis[:n], f.channels[user], f.scratch, z, limit) > limit:
        return 0.0

    q = f.basis[n]
    for a in range(len(q)):
        q[a] = f.channels[user, a]
    subtract_combination(f.basis[:n], z, f.scratch, q)
    residual = squared_norm(q)
    if residual < _REORTHOGONALISE_BELOW * gain:
        correction = f.overlaps[1]
        inner_products(f.basis[:n], q, f.scratch, correction, math.inf)
        subtract_combination(f.basis[:n], correction, f.scratch, q)
        for j in range(n):
            z[j] += correction[j]
        residual = squared_norm(q)
    scale = 1 / math.sqrt(residual)
    for a in range(len(q)):
        q[a] = complex(q[a].real * scale, q[a].imag * scale)

    u = f.terms[n]
    u[:n] = 0
    for j in range(n):
        factor = z[j] * scale
        for i in range(j + 1):
            u[i] -= factor * f.terms[j, i]
    u[n] = scale
    inverse_gains = f.inverse_gains[n + 1, : n + 1]
    for i in range(n):
        inverse_gains[i] = f.inverse_gains[n, i] + u[i].real ** 2 + u[i].imag ** 2
    inverse_gains[n] = 1 / residual

    set_trial_user(f, user)
    f.levels[n + 1] = allocate(f, inverse_gains, f.powers)
    f.values[n + 1] = weighted_rate(inverse_gains, f.weights, f.powers)
    return residual


@kernel
def set_trial_user(f: Factors, user: int) -> None:
    """Put `user` after those admitted, so that `allocate` can try it with them."""
    n = f.size[0]
    f.users[n], f.weights[n] = user, f.user_weights[user]
    if len(f.sinr_caps):
        f.sinr_caps[n] = f.user_sinr_caps[user]


@kernel
def allocate(f: Factors, inverse_gains: Floats, powers: Floats) -> float:
    """Share the power among the first `len(inverse_gains)` places, and return the water level."""
    if len(f.power_weights):
        share_by_weights(f.power_weights, f.users[: len(inverse_gains)], f.power, powers)
        return math.inf
    return allocate_powers(inverse_gains, f.weights, f.sinr_caps, f.power, f.is_equal, powers)


@kernel
def proposal_helps(f: Factors) -> bool:
    """Whether the admission last proposed raises the sum-SE by more than rounding."""
    n = f.size[0]
    return improves(f.values[n + 1], f.values[n])


@kernel
def improves(value: float, reference: float) -> bool:
    """Whether one sum-SE is above another by more than rounding."""
    return value > reference * (1 + 1e-12)


@kernel
def commit(f: Factors) -> None:
    """Make the admission last proposed."""
    f.size[0] += 1


@kernel
def retract(f: Factors) -> None:
    """Take back the latest admission."""
    f.size[0] -= 1
