"""The paper's interference analysis, I(j, k) = |a_jᴴ a_k| / (M N), with its misprints corrected.

`j` and `k` are positions: x and y in metres, of shape (..., 2). They broadcast against each other.
The formulas hold for a line of isotropic antennas at the users' height, and refuse any other array.
Only `exact` and `rayleigh_distance` also take planar arrays, and `exact` positions with heights.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import diric, fresnel

from ma_gym.common import checks
from ma_gym.common.arrays import Complexes, Floats
from ma_gym.precoding.drop import MIN_GAIN, Drop
from ma_gym.precoding.sinr import compute_sinr
from ma_gym.radio.channels import CHANNEL_MODELS, line_of_sight
from ma_gym.radio.geometry import ISOTROPIC, ModularArray, from_polar, in_three_dimensions

__all__ = [
    "common_angle_approximation",
    "common_angle_distance",
    "common_angle_gain",
    "exact",
    "far_field",
    "fresnel_approximation",
    "from_polar",
    "general_approximation",
    "inter_module",
    "intra_module",
    "mrt_rates",
    "rayleigh_distance",
]


def exact(
    array: ModularArray, j: ArrayLike, k: ArrayLike, channel_model: str = "modular"
) -> Floats:
    """I(j, k), from the array response vectors of a built-in `channel_model`.

    Args:
        array: The antennas, in any layout. They must be isotropic.
        j: (..., 2) or (..., 3) the position of the first user, in metres.
        k: That of the second. It broadcasts against `j`.
        channel_model: "modular", "spherical", "exact" or "planar".

    Returns:
        (...) the normalised interference, from 0 to about 1.
    """
    checks.choice("channel_model", channel_model, CHANNEL_MODELS)
    if array.element_pattern != ISOTROPIC:
        raise ValueError("I(j, k) is defined for isotropic antennas, not for an element_pattern")

    def response(positions: ArrayLike) -> Complexes:
        given = np.asarray(positions)
        if given.shape[-1:] not in ((2,), (3,)):
            raise ValueError(f"positions must have shape (..., 2) or (..., 3); got {given.shape}")
        points = array.check_positions(given.reshape(-1, given.shape[-1]))
        ranges = np.linalg.norm(in_three_dimensions(points) - array.centre_m, axis=1, keepdims=True)
        return (ranges * line_of_sight(array, points, channel_model)).reshape(*given.shape[:-1], -1)

    return np.abs(np.vecdot(response(j), response(k))) / array.num_antennas


def inter_module(array: ModularArray, j: ArrayLike, k: ArrayLike) -> Floats:
    """|q_jᴴ q_k| / N: the factor that comes from the distances to the modules.

    Args:
        array: The antennas: a line, at the users' height.
        j: (..., 2) x and y of the first user, in metres.
        k: (..., 2) those of the second. They broadcast against `j`.

    Returns:
        (...) values from 0 to 1.
    """
    q_j, q_k = (
        np.exp(
            -2j * np.pi * _seen_from(_points(array, p), array.module_y_m)[0] / array.wavelength_m
        )
        for p in (j, k)
    )
    return np.abs(np.vecdot(q_j, q_k)) / array.num_modules


def intra_module(array: ModularArray, j: ArrayLike, k: ArrayLike) -> Floats:
    """|b(θ_jn)ᴴ b(θ_kn)| / M: the factor within each module n.

    Args:
        array: The antennas: a line, at the users' height.
        j: (..., 2) x and y of the first user, in metres.
        k: (..., 2) those of the second. They broadcast against `j`.

    Returns:
        (..., N) values from 0 to 1.
    """
    return np.abs(_beam(array.module_size, _sine_gap(array, j, k, array.module_y_m)))


def general_approximation(
    array: ModularArray, j: ArrayLike, k: ArrayLike, coherent: bool = False
) -> Floats:
    """The inter-module factor times the mean of the intra-module factors.

    The paper calls its two forms bounds, but the exact value often exceeds them.

    Args:
        array: The antennas: a line, at the users' height.
        j: (..., 2) x and y of the first user, in metres.
        k: (..., 2) those of the second. They broadcast against `j`.
        coherent: Whether to take the magnitude after the mean, and not before it.

    Returns:
        (...) values from 0 to 1.
    """
    beams = _beam(array.module_size, _sine_gap(array, j, k, array.module_y_m))
    return inter_module(array, j, k) * np.abs((beams if coherent else np.abs(beams)).mean(axis=-1))


def common_angle_approximation(array: ModularArray, j: ArrayLike, k: ArrayLike) -> Floats:
    """I(j, k) if every module saw a user at the same angle, θ_n = θ.

    Args:
        array: The antennas: a line, at the users' height.
        j: (..., 2) x and y of the first user, in metres.
        k: (..., 2) those of the second. They broadcast against `j`.

    Returns:
        (...) values from 0 to 1.
    """
    beam = _beam(array.module_size, _sine_gap(array, j, k, 0.0)[..., 0])
    return inter_module(array, j, k) * np.abs(beam)


def fresnel_approximation(
    array: ModularArray, j: ArrayLike, k: ArrayLike, j_is_far: bool = False
) -> Floats:
    """Proposition 1: the inter-module factor as |F(t⁺) − F(t⁻)| / √(2a), t± = b/√(2a) ± √(a/2).

    The sum over modules is taken for an integral, which holds while |a| is well below N.

    Args:
        array: The antennas: an evenly spaced line, at the users' height.
        j: (..., 2) x and y of the first user, in metres.
        k: (..., 2) those of the second. They broadcast against `j`.
        j_is_far: Whether to use the near-far form, in which j's wavefront is planar.

    Returns:
        (...) values from 0 to 1.
    """
    count, span = array.num_modules, array.num_modules * _separation(array)
    (r_j, sine_j), (r_k, sine_k) = (_seen_from(_points(array, p), 0.0) for p in (j, k))
    curvature = (1 - sine_k**2) / r_k - (0 if j_is_far else (1 - sine_j**2) / r_j)
    a = np.abs(curvature) * (span * array.spacing_m) ** 2 / array.wavelength_m  # Its sign is moot.
    b = (span * (sine_j - sine_k) + count) % (2 * count) - count  # Wrapped, for the grating lobes.
    flat = a < 1e-6  # The limit a → 0, where the quotient loses its digits.
    root = np.sqrt(2 * np.where(flat, 1, a))
    difference = np.subtract(fresnel(b / root + root / 2), fresnel(b / root - root / 2))
    return np.where(flat, np.abs(np.sinc(b / 2)), np.hypot(*difference) / root)[..., 0]


def far_field(array: ModularArray, j: ArrayLike, k: ArrayLike) -> Floats:
    """The inter-module factor of plane waves: |sin(π/2 N S Δ) / (N sin(π/2 S Δ))|.

    Δ is sin θ_k − sin θ_j.

    Args:
        array: The antennas: a line, at the users' height.
        j: (..., 2) x and y of the first user, in metres.
        k: (..., 2) those of the second. They broadcast against `j`.

    Returns:
        (...) values from 0 to 1.
    """
    gap = _sine_gap(array, j, k, 0.0)[..., 0]
    return np.abs(_beam(array.num_modules, _separation(array) * gap))


def common_angle_gain(array: ModularArray, positions: ArrayLike) -> Floats:
    """The least |b(θ)ᴴ b(θ_n)| / M of any module: 1 where the common angle is exact.

    Args:
        array: The antennas: a line, at the users' height.
        positions: (..., 2) x and y in metres.

    Returns:
        (...) values from 0 to 1.
    """
    points = _points(array, positions)
    gaps = _seen_from(points, array.module_y_m)[1] - _seen_from(points, 0.0)[1]
    return np.abs(_beam(array.module_size, gaps)).min(axis=-1)


def common_angle_distance(array: ModularArray) -> float:
    """Proposition 2: (N − 1) S d / 2ε with ε = 0.36 / M, where that gain is about 0.95.

    Args:
        array: The antennas: a line, at the users' height.

    Returns:
        The distance in metres.
    """
    _require_line(array)
    return float(np.abs(array.module_y_m).max()) / (2 * 0.18 / array.module_size)


def rayleigh_distance(array: ModularArray) -> float:
    """The usual edge of the near field, 2 Δ² / λ.

    Args:
        array: The antennas, in any layout. Δ is their aperture.

    Returns:
        The distance in metres.
    """
    return 2 * array.aperture_m**2 / array.wavelength_m


def mrt_rates(drop: Drop) -> Floats:
    """The rates when all users are served, by maximum-ratio beams of equal power.

    Args:
        drop: The channels and the power budget.

    Returns:
        (K,) rates in bit/s/Hz.
    """
    precoders = drop.channels.T / np.sqrt(np.maximum(drop.gains, MIN_GAIN))
    powers = np.full(drop.num_users, drop.power / drop.num_users)
    return drop.rates(compute_sinr(drop.channels, precoders, powers))


def _separation(array: ModularArray) -> float:
    _require_line(array)
    for name in ("module_offsets_m", "module_centres_m"):
        if getattr(array, name) is not None:
            raise ValueError(f"This formula needs evenly spaced modules, not {name}")
    if array.grid_spacing_m is not None:
        return array.grid_spacing_m[0] / array.spacing_m
    return array.module_separation


def _require_line(array: ModularArray) -> None:
    if setting := array.beyond_the_paper:
        raise ValueError(
            "This formula holds only for a line of isotropic antennas at the users' height, and "
            f"the array has {setting} = {getattr(array, setting)!r}"
        )


def _points(array: ModularArray, positions: ArrayLike) -> Floats:
    _require_line(array)
    given = np.asarray(positions)
    if given.shape[-1:] != (2,):
        raise ValueError(f"positions must have shape (..., 2); got {given.shape}")
    return array.check_positions(given.reshape(-1, 2)).reshape(given.shape)


def _seen_from(points: Floats, y_m: Floats | float) -> tuple[Floats, Floats]:
    """(..., n) the distance and the sine of the angle, from each of n places on the array."""
    beside = points[..., 1:] - y_m
    distance = np.hypot(points[..., :1], beside)
    return distance, beside / distance


def _sine_gap(array: ModularArray, j: ArrayLike, k: ArrayLike, y_m: Floats | float) -> Floats:
    return _seen_from(_points(array, k), y_m)[1] - _seen_from(_points(array, j), y_m)[1]


def _beam(count: int, gap: Floats) -> Floats:
    """The mean of exp(jπ m gap) over `count` centred indices m: a Dirichlet kernel."""
    return diric(np.pi * gap, count)
