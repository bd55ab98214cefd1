"""Zero-forcing from the Gram matrix h_jᴴ h_k alone, for the fast paths of the selection.

It needs no channel vector, so its cost does not depend on the antennas. With z_jk = q_jᴴ h_k,
admitting user b gives one more row of a Cholesky factor,

    z_nk = (h_bᴴ h_k − Σ_j conj(z_jb) z_jk) / √s_b,

and then s_k and c_ik follow as in `precoding.candidates`. Only users who have data take part, and
they lie along the fast axis, so that all of them are tried at once.

The Gram matrix squares the condition number. So a fast path declines a subband in which a user near
the span of the others might be admitted, and a `Resource` then serves that subband.
"""

import math
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from ma_gym.common.arrays import Complexes, Floats, Ints, Observation
from ma_gym.compiled.jit import (
    allocating_kernel,
    kernel,
    vector_kernel,
    writable_when_unpickled,
)
from ma_gym.compiled.products import inner_products
from ma_gym.precoding.drop import MIN_GAIN
from ma_gym.precoding.schur import SPAN_TOLERANCE

DECLINED = -1

_LEAST_SHARE = 1e-5  # At this residual share, an inverse gain is still accurate to about 1e-10.

# The layers of `Workspace.table`.
Z_REAL, Z_IMAG, C_REAL, C_IMAG, TRIAL = range(5)
# The rows of `Workspace.rows`: what is known of each candidate,
WEIGHT, CAP, SCALE, POWER_WEIGHT, TRUST, LEAK, GAIN, RESIDUAL = range(8)
# and the results of trying it.
LEVEL, NOISE, UNSOLVED, VALUE, OWN = range(8, 13)


@writable_when_unpickled
class Workspace(NamedTuple):
    """The state of one selection, with room for C admitted users and W ≥ K candidates."""

    users: Ints  # (C,) in order of admission
    inverse_gains: Floats  # (C,) of those users, as are the next three
    weights: Floats
    caps: Floats
    powers: Floats
    trial: Floats  # (C,) the inverse gains with one candidate
    sinr: Floats  # (C,) the true SINRs of the admitted users,
    expected: Floats  # those that the base station expects,
    rates: Floats  # and the rates in bit/s/Hz.
    terms: Complexes  # (C, C) row j ends with the vector u_j of `precoding.schur`
    products: Complexes  # Scratch for the true SINRs.
    user_weights: Floats  # (K,) the priorities, as `priority.set_weights` gives them
    plan: Floats  # (4, K) as `planning.fill_plan` gives it
    candidates: Ints  # (W,) the users who may still be admitted
    rows: Floats  # (13, W)
    table: Floats  # (5, C, W) z_ik, c_ik, and i's inverse gain if k were admitted


@register_jitable
def padded(count: int) -> int:
    """`count` rounded up to whole vectors. A loop over so many candidates has no slow remainder."""
    return (count + 7) // 8 * 8


def new_workspace(num_users: int, room: int) -> Workspace:
    """For `num_users` users, of whom `room` can be admitted."""
    width = padded(num_users)
    return Workspace(
        users=np.empty(room, np.int64),
        inverse_gains=np.empty(room),
        weights=np.empty(room),
        caps=np.empty(room + 1),
        powers=np.empty(room + 1),
        trial=np.empty(room + 1),
        sinr=np.empty(room),
        expected=np.empty(room),
        rates=np.empty(room),
        terms=np.empty((room, room), np.complex128),
        products=np.empty((2 * room + 4) * padded(room), np.complex128),
        user_weights=np.empty(num_users),
        plan=np.empty((4, num_users)),
        candidates=np.empty(width, np.int64),
        rows=_aligned_ones(OWN + 1, width),
        table=_aligned_ones(TRIAL + 1, room + 1, width),
    )


def _aligned_ones(*shape: int) -> Floats:
    """It starts on a cache line of 64 bytes. A vector that lies across two loads half as fast."""
    memory = np.ones(math.prod(shape) + 8)
    return np.ndarray(shape, np.float64, memory, -memory.ctypes.data % 64)


@allocating_kernel
def gram_matrices(channels: Complexes) -> Complexes:
    """(subbands, K, K) h_jᴴ h_k, for (subbands, K, antennas) channels."""
    subbands, count, antennas = channels.shape
    grams = np.empty((subbands, count, count), np.complex128)
    scratch = np.empty((2, antennas), np.complex128)
    for b in range(subbands):
        gram = grams[b]
        for k in range(count):
            inner_products(channels[b, : k + 1], channels[b, k], scratch, gram[k], math.inf)
            for j in range(k + 1):
                gram[j, k] = gram[k, j]
                gram[k, j] = gram[j, k].conjugate()
    return grams


@allocating_kernel
def mean_correlations(grams: Complexes) -> Observation:
    """(K, K) the `Drop.correlations` of each subband, averaged."""
    subbands, count, _ = grams.shape
    squares, scales = np.zeros((count, count), np.float32), np.empty(count)
    for gram in grams:
        for k in range(count):
            scales[k] = 1 / max(gram[k, k].real, MIN_GAIN)
        for j in range(count):
            for k in range(count):
                square = (gram[j, k].real ** 2 + gram[j, k].imag ** 2) * scales[j] * scales[k]
                squares[j, k] = min(squares[j, k] + square / subbands, 1.0)
    return squares


@kernel
def list_candidates(w: Workspace, gram: Complexes, weights: Floats, caps: Floats) -> int:
    """Start with nobody admitted, and return the number of users whose weight is above 0."""
    rows, count = w.rows, 0
    for k in range(len(weights)):
        if weights[k] > 0:
            w.candidates[count], rows[WEIGHT, count], rows[CAP, count] = k, weights[k], caps[k]
            rows[GAIN, count] = rows[RESIDUAL, count] = gram[k, k].real
            count += 1
    for place in range(count, padded(count)):  # Harmless values for the padding.
        _move(w, 0, place, 0)
    return count


@kernel
def is_near_span(w: Workspace, place: int) -> bool:
    """Whether admitting this candidate would lose too much accuracy."""
    return w.rows[RESIDUAL, place] < _LEAST_SHARE * w.rows[GAIN, place]


@vector_kernel
def admit(w: Workspace, gram: Complexes, n: int, count: int, best: int) -> int:
    """Admit the candidate in the place `best`, and return how many candidates are left."""
    rows, table, width = w.rows, w.table, padded(count)
    user, place, scale = w.candidates[best], np.uint64(best), 1 / math.sqrt(rows[RESIDUAL, best])
    w.users[n], w.weights[n], w.caps[n] = user, rows[WEIGHT, best], rows[CAP, best]
    w.inverse_gains[n] = 1 / rows[RESIDUAL, best]
    for i in range(n):
        square = table[C_REAL, i, best] ** 2 + table[C_IMAG, i, best] ** 2
        w.inverse_gains[i] += square * w.inverse_gains[n]
    new_real, new_imag = table[Z_REAL, n], table[Z_IMAG, n]
    for k in range(width):
        product = gram[user, np.uint64(w.candidates[k])]
        new_real[k], new_imag[k] = product.real, product.imag
    for j in range(n):
        real, imag = table[Z_REAL, j], table[Z_IMAG, j]
        _subtract_product(real[place], -imag[place], real, imag, new_real[:width], new_imag)
    for k in range(width):
        x, y = new_real[k] * scale, new_imag[k] * scale
        new_real[k], new_imag[k] = x, y
        table[C_REAL, n, k], table[C_IMAG, n, k] = x * scale, y * scale
        rows[RESIDUAL, k] -= x * x + y * y
    for i in range(n):
        real, imag = table[C_REAL, i, :width], table[C_IMAG, i]
        _subtract_product(real[place] * scale, imag[place] * scale, new_real, new_imag, real, imag)
    rows[RESIDUAL, best] = 0
    for k in range(count - 1, -1, -1):  # Take out the users who now lie in the span.
        if rows[RESIDUAL, k] <= 2 * SPAN_TOLERANCE * rows[GAIN, k]:
            count -= 1
            _move(w, count, k, n + 1)
    for k in range(count, padded(count)):
        rows[RESIDUAL, k] = 1
    return count


@vector_kernel
def _subtract_product(a: float, b: float, p: Floats, q: Floats, x: Floats, y: Floats) -> None:
    """x + jy −= (a + jb) (p + jq), over the length of `x`."""
    for k in range(len(x)):
        real, imag = p[k], q[k]
        x[k], y[k] = x[k] - (a * real - b * imag), y[k] - (a * imag + b * real)


@kernel
def _move(w: Workspace, source: int, target: int, n: int) -> None:
    """Copy one candidate's entries to another place, with `n` users admitted."""
    w.candidates[target] = w.candidates[source]
    for row in range(RESIDUAL + 1):
        w.rows[row, target] = w.rows[row, source]
    for layer in range(TRIAL):
        for i in range(n):
            w.table[layer, i, target] = w.table[layer, i, source]
