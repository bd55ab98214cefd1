"""The antenna array: N modules of M elements along the y axis, centred on the origin."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ma_gym.common import checks
from ma_gym.common.arrays import Bools, Floats

SPEED_OF_LIGHT = 299_792_458.0  # m/s
MAX_DISTANCE_M = 1e7


@dataclass(frozen=True)
class ModularArray:
    """Element m of module n sits at y = (n S + m) d, with d half a wavelength.

    The indices n and m are centred on zero, so they are half-integers when N or M is even.
    Antennas are ordered module by module, y ascending.
    """

    num_modules: int = 32
    """Number of modules, N."""
    module_size: int = 4
    """Antennas in each module, M."""
    module_separation: float = 13
    """Distance between module centres in half wavelengths, S. At least M."""
    carrier_hz: float = 15e9
    """Carrier frequency."""
    module_offsets_m: tuple[float, ...] | None = None
    """The y of each module's centre, in place of `num_modules` and `module_separation`."""

    def __post_init__(self) -> None:
        if self.module_offsets_m is not None:
            self._take_offsets(self.module_offsets_m)
        modules = checks.integer("num_modules", self.num_modules, 1, checks.MAX_ANTENNAS)
        size = checks.integer("module_size", self.module_size, 1, checks.MAX_ANTENNAS)
        checks.integer("num_modules x module_size", modules * size, 1, checks.MAX_ANTENNAS)
        checks.number("carrier_hz", self.carrier_hz, 1e6, 1e13)
        separation = checks.number("module_separation", self.module_separation, 0, 1e6)
        if self.module_offsets_m is not None:
            if np.any(np.diff(self.module_y_m) < size * self.spacing_m * (1 - 1e-9)):
                raise ValueError(
                    f"module_offsets_m must be at least {size * self.spacing_m:.4g} m apart "
                    "(module_size half wavelengths), or the modules overlap"
                )
        elif modules > 1 and separation < size:
            raise ValueError(
                f"module_separation must be at least module_size ({size}), or the modules "
                f"overlap; got {self.module_separation!r}"
            )

    def _take_offsets(self, given: Any) -> None:
        limit = MAX_DISTANCE_M
        offsets = [
            checks.number("module_offsets_m", y, -limit, limit) for y in np.ravel(given).tolist()
        ]
        if not offsets or self.num_modules not in (len(offsets), ModularArray.num_modules):
            raise ValueError("module_offsets_m must list one offset for each of num_modules")
        object.__setattr__(self, "module_offsets_m", tuple(sorted(offsets)))
        object.__setattr__(self, "num_modules", len(offsets))

    @classmethod
    def sparse(cls, num_antennas: int, separation: float, carrier_hz: float = 15e9) -> Self:
        """Single antennas, `separation` half wavelengths apart."""
        return cls(num_antennas, 1, separation, carrier_hz)

    @classmethod
    def collocated(cls, num_antennas: int = 128, carrier_hz: float = 15e9) -> Self:
        """A half-wavelength array. Each antenna is a module, so wavefronts stay spherical."""
        return cls.sparse(num_antennas, 1, carrier_hz)

    @property
    def num_antennas(self) -> int:
        """N M."""
        return int(self.num_modules * self.module_size)

    @property
    def wavelength_m(self) -> float:
        """λ."""
        return SPEED_OF_LIGHT / float(self.carrier_hz)

    @property
    def spacing_m(self) -> float:
        """d = λ / 2, the distance between neighbours in a module."""
        return self.wavelength_m / 2

    @cached_property
    def module_y_m(self) -> Floats:
        """(N,) module centres, n S d unless offsets are given."""
        if self.module_offsets_m is not None:
            return np.array(self.module_offsets_m)
        return _centred(self.num_modules) * self.module_separation * self.spacing_m

    @cached_property
    def element_y_m(self) -> Floats:
        """(N M,) antenna positions, (n S + m) d."""
        return np.add.outer(self.module_y_m, _centred(self.module_size) * self.spacing_m).ravel()

    @property
    def element_positions_m(self) -> Floats:
        """(antennas, 3) each antenna's x (broadside), y (along the line) and z (up)."""
        return np.outer(self.element_y_m, [0.0, 1.0, 0.0]) + 0.0  # Adding turns −0 into 0.

    @property
    def aperture_m(self) -> float:
        """Δ = ((N − 1) S + M − 1) d, from the first antenna to the last."""
        return float(self.element_y_m[-1] - self.element_y_m[0])

    def obstructs(self, points: Floats) -> Bools:
        """Which of (K, 2) `points` are behind the array, or within a wavelength of it."""
        x, y = points.T
        beside = y - np.clip(y, min(self.element_y_m[0], 0), max(self.element_y_m[-1], 0))
        return (x < 0) | (np.hypot(x, beside) < self.wavelength_m)

    def check_positions(self, positions: ArrayLike, name: str = "positions") -> Floats:
        """Return (K, 2) x and y in metres as a new array, or say which user cannot be there."""
        points = as_positions(positions, name)
        if (misplaced := self.obstructs(points)).any():
            x, y = points[misplaced.argmax()]
            raise ValueError(
                f"{name}: a user at ({x:g}, {y:g}) m is on top of the array or behind "
                f"it; users need x >= 0 and at least one wavelength ({self.wavelength_m:.3g} m) "
                f"from the array, which lies on the y axis from {self.element_y_m[0]:.3g} to "
                f"{self.element_y_m[-1]:.3g} m"
            )
        return points


def as_positions(positions: ArrayLike, name: str = "positions") -> Floats:
    """Return finite (K, 2) coordinates as a new array."""
    expected = f"{name} must be real numbers of shape (users, 2): x and y in metres"
    try:
        given = np.asarray(positions)
    except ValueError:
        raise ValueError(expected) from None
    if given.dtype.kind not in "iuf" or given.ndim != 2 or given.shape[1] != 2 or not len(given):
        raise ValueError(f"{expected}; got {given.dtype} of shape {given.shape}")
    if not np.abs(given).max() <= MAX_DISTANCE_M:
        raise ValueError(f"{name} must be finite (no NaN) and within {MAX_DISTANCE_M:g} m")
    return np.array(given, dtype=np.float64, order="C")


def from_polar(distance_m: ArrayLike, angle_rad: ArrayLike) -> Floats:
    """(..., 2) x and y of the points at distance r and at angle θ from the x axis."""
    points = np.multiply(distance_m, np.exp(np.multiply(1j, angle_rad)))
    return np.asarray(points)[..., None].view(np.float64)


def _centred(count: int) -> Floats:
    return np.arange(count, dtype=np.float64) - (count - 1) / 2
