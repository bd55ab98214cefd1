"""The antenna array: N modules of M elements, on a wall that faces along the x axis."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ma_gym.common import checks
from ma_gym.common.arrays import Bools, Floats
from ma_gym.radio.module_layout import MAX_DISTANCE_M as MAX_DISTANCE_M
from ma_gym.radio.module_layout import Centres, as_centres, grid, refuse_overlap

SPEED_OF_LIGHT = 299_792_458.0  # m/s
ISOTROPIC = "isotropic"
ELEMENT_PATTERNS = (ISOTROPIC, "tr38901")


@dataclass(frozen=True)
class ModularArray:
    """The base station's antennas. They face along x; y runs along the wall, and z points up.

    The default is the paper's line: element m of module n sits at y = (n S + m) d, with d half a
    wavelength, and with the indices n and m centred on zero.

    Antennas are ordered module by module. Within a module, and among the modules of a grid, the
    order is column by column with y rising, and up each column.

    Attributes:
        num_modules: The number of modules, N.
        module_size: The antennas in each module, M.
        module_separation: The distance between module centres in half wavelengths, S.
        carrier_hz: The carrier frequency.
        module_offsets_m: (N,) the y of each module's centre on a line, in place of `num_modules`
            and `module_separation`.
        module_rows: The rows of antennas in a module. It must divide `module_size`.
        module_centres_m: (N, 2) each module's y and z about the array's centre, in place of a line
            or a grid. The modules keep this order.
        grid_rows: The rows of a regular grid of modules. It must divide `num_modules`.
        grid_spacing_m: The distances between the grid's columns and between its rows. By default
            both are `module_separation` half wavelengths.
        height_m: The z of the array's centre.
        downtilt_deg: How far each module is turned down, about its own centre.
        element_pattern: "isotropic", or "tr38901" for the directional element of 3GPP TR 38.901.
    """

    num_modules: int = 32
    module_size: int = 4
    module_separation: float = 13
    carrier_hz: float = 15e9
    module_offsets_m: tuple[float, ...] | None = None
    module_rows: int = 1
    module_centres_m: Centres | None = None
    grid_rows: int = 1
    grid_spacing_m: tuple[float, float] | None = None
    height_m: float = 0
    downtilt_deg: float = 0
    element_pattern: str = ISOTROPIC

    def __post_init__(self) -> None:
        self._take_layout()
        modules = checks.integer("num_modules", self.num_modules, 1, checks.MAX_ANTENNAS)
        size = checks.integer("module_size", self.module_size, 1, checks.MAX_ANTENNAS)
        checks.integer("num_modules x module_size", modules * size, 1, checks.MAX_ANTENNAS)
        for name, whole in (("module_rows", "module_size"), ("grid_rows", "num_modules")):
            rows, total = getattr(self, name), getattr(self, whole)
            if total % checks.integer(name, rows, 1, checks.MAX_ANTENNAS):
                raise ValueError(f"{name} must divide {whole} ({total}); got {rows}")
        checks.number("carrier_hz", self.carrier_hz, 1e6, 1e13)
        checks.number("module_separation", self.module_separation, 0, 1e6)
        checks.number("height_m", self.height_m, -MAX_DISTANCE_M, MAX_DISTANCE_M)
        checks.number("downtilt_deg", self.downtilt_deg, -90, 90)
        checks.choice("element_pattern", self.element_pattern, ELEMENT_PATTERNS)
        self._refuse_overlap()

    def _take_layout(self) -> None:
        """Check the one setting that places the modules, and keep it as tuples."""
        grids = ["grid_rows"] * (self.grid_rows != 1)
        grids += ["grid_spacing_m"] * (self.grid_spacing_m is not None)
        lists = [n for n in ("module_offsets_m", "module_centres_m") if vars(self)[n] is not None]
        if len(ways := lists + grids[:1]) > 1:
            raise ValueError(f"{ways[0]} and {ways[1]} both place the modules. Give only one.")
        if self.grid_spacing_m is not None:
            if np.shape(self.grid_spacing_m) != (2,):
                raise ValueError("grid_spacing_m must be two distances: along y, and along z")
            steps = (checks.number("grid_spacing_m", d, 0, 1e4) for d in self.grid_spacing_m)
            vars(self).update(grid_spacing_m=tuple(steps))
        if not lists:
            return
        places: tuple[Any, ...]
        if self.module_offsets_m is None:
            places, one = as_centres(self.module_centres_m), "centre"
        else:
            limit, given = MAX_DISTANCE_M, np.ravel(self.module_offsets_m).tolist()
            offsets = (checks.number("module_offsets_m", y, -limit, limit) for y in given)
            places, one = tuple(sorted(offsets)), "offset"
        if not places or self.num_modules not in (len(places), ModularArray.num_modules):
            raise ValueError(f"{lists[0]} must list one {one} for each of num_modules")
        vars(self).update({lists[0]: places}, num_modules=len(places))

    def _refuse_overlap(self) -> None:
        if self.module_centres_m is not None or self.grid_spacing_m is not None:
            setting = "grid_spacing_m" if self.module_centres_m is None else "module_centres_m"
            refuse_overlap(self.module_yz_m, self.module_extent_m, setting)
        elif self.module_offsets_m is not None:
            if np.any(np.diff(self.module_y_m) < self.module_extent_m[0] * (1 - 1e-9)):
                raise ValueError(
                    f"module_offsets_m must be at least {self.module_extent_m[0]:.4g} m apart "
                    "(the width of a module), or the modules overlap"
                )
        else:
            width = self.module_columns * (self.num_modules > self.grid_rows)
            least = max(width, self.module_rows * (self.grid_rows > 1))
            if self.module_separation < least:
                side = "module_size" if least == self.module_size else "the side of a module"
                raise ValueError(
                    f"module_separation must be at least {side} ({least}), or the modules "
                    f"overlap; got {self.module_separation!r}"
                )

    @classmethod
    def sparse(cls, num_antennas: int, separation: float, carrier_hz: float = 15e9) -> Self:
        """Single antennas, `separation` half wavelengths apart.

        Args:
            num_antennas: How many there are.
            separation: The distance between neighbours, in half wavelengths.
            carrier_hz: The carrier frequency.
        """
        return cls(num_antennas, 1, separation, carrier_hz)

    @classmethod
    def collocated(cls, num_antennas: int = 128, carrier_hz: float = 15e9) -> Self:
        """A half-wavelength array. Each antenna is a module, so wavefronts stay spherical.

        Args:
            num_antennas: How many there are.
            carrier_hz: The carrier frequency.
        """
        return cls.sparse(num_antennas, 1, carrier_hz)

    @property
    def num_antennas(self) -> int:
        """The number of antennas, N M."""
        return int(self.num_modules * self.module_size)

    @property
    def wavelength_m(self) -> float:
        """The carrier's wavelength, λ."""
        return SPEED_OF_LIGHT / float(self.carrier_hz)

    @property
    def spacing_m(self) -> float:
        """d = λ / 2, the distance between neighbours in a module."""
        return self.wavelength_m / 2

    @property
    def module_columns(self) -> int:
        """The columns of antennas in a module."""
        return int(self.module_size // self.module_rows)

    @property
    def module_extent_m(self) -> Floats:
        """(2,) the width and the height that a module takes up, at d for each antenna."""
        return np.array([self.module_columns, self.module_rows]) * self.spacing_m

    @cached_property
    def module_yz_m(self) -> Floats:
        """(N, 2) each module's y and z about the array's centre, however they were given."""
        if self.module_centres_m is not None:
            return np.array(self.module_centres_m)
        if self.module_offsets_m is not None:
            return np.column_stack([self.module_offsets_m, np.zeros(self.num_modules)])
        indices = grid(self.num_modules // self.grid_rows, self.grid_rows)
        if self.grid_spacing_m is not None:
            return indices * self.grid_spacing_m
        return indices * self.module_separation * self.spacing_m

    @cached_property
    def module_y_m(self) -> Floats:
        """(N,) the y of each module's centre. On the paper's line it is n S d."""
        return self.module_yz_m[:, 0].copy()

    @cached_property
    def element_y_m(self) -> Floats:
        """(N M,) the y of each antenna. On the paper's line it is (n S + m) d."""
        return self.element_positions_m[:, 1].copy()

    @property
    def centre_m(self) -> Floats:
        """(3,) the x, y and z of the array's centre."""
        return np.array([0, 0, self.height_m], np.float64)

    @property
    def module_positions_m(self) -> Floats:
        """(N, 3) the x, y and z of each module's centre."""
        return np.column_stack([np.zeros(self.num_modules), self.module_yz_m]) + self.centre_m

    @property
    def element_positions_m(self) -> Floats:
        """(antennas, 3) each antenna's x (broadside), y (along the wall) and z (up)."""
        tilt = math.radians(self.downtilt_deg)
        sideways_and_up = np.array([[0, 1, 0], [math.sin(tilt), 0, math.cos(tilt)]])
        offsets = grid(self.module_columns, self.module_rows) * self.spacing_m @ sideways_and_up
        return (self.module_positions_m[:, None] + offsets).reshape(-1, 3)

    @cached_property
    def is_line(self) -> bool:
        """Whether all the antennas lie on one horizontal line."""
        return bool(self.module_rows == 1 and not np.ptp(self.module_yz_m[:, 1]))

    @cached_property
    def beyond_the_paper(self) -> str | None:
        """The setting that makes this more than a line of isotropic antennas at z = 0, if any."""
        layout = "grid_rows" if self.module_centres_m is None else "module_centres_m"
        causes = {
            "module_rows": self.module_rows > 1,
            layout: self.module_yz_m[:, 1].any(),
            "height_m": self.height_m,
            "element_pattern": self.element_pattern != ISOTROPIC,
        }
        return next((name for name, applies in causes.items() if applies), None)

    @cached_property
    def aperture_m(self) -> float:
        """Δ, the diagonal of the box around the antennas: ((N − 1) S + M − 1) d on the line."""
        return math.hypot(*np.ptp(self.element_positions_m, axis=0))

    @cached_property
    def _box_m(self) -> tuple[Floats, Floats]:
        """Two opposite corners of the box around the antennas and the array's centre."""
        points = np.vstack([self.element_positions_m, self.centre_m])
        return points.min(axis=0), points.max(axis=0)

    def obstructs(self, points: Floats) -> Bools:
        """Find the points that are behind the array, or within a wavelength of it.

        Args:
            points: (K, 2) or (K, 3) positions in metres.

        Returns:
            (K,) True where no user can stand.
        """
        points = in_three_dimensions(points)
        outside = points - np.minimum(np.maximum(points, self._box_m[0]), self._box_m[1])
        return (points[:, 0] < 0) | (np.vecdot(outside, outside) < self.wavelength_m**2)

    def check_positions(self, positions: ArrayLike, name: str = "positions") -> Floats:
        """Refuse positions where no user can stand.

        Args:
            positions: (K, 2) or (K, 3) in metres.
            name: What an error message calls them.

        Returns:
            The positions, as a new array.
        """
        points = as_positions(positions, name)
        if (misplaced := self.obstructs(points)).any():
            place = ", ".join(f"{value:g}" for value in points[misplaced.argmax()])
            (_, left, low), (_, right, high) = self._box_m
            raise ValueError(
                f"{name}: a user at ({place}) m is on top of the array, inside it or behind "
                f"it; users need x >= 0 and at least one wavelength ({self.wavelength_m:.3g} m) "
                f"from the array, which spans y from {left:.3g} to {right:.3g} m and z from "
                f"{low:.4g} to {high:.4g} m"
            )
        return points


def as_positions(positions: ArrayLike, name: str = "positions") -> Floats:
    """Return finite (K, 2) or (K, 3) coordinates as a new array."""
    expected = f"{name} must be real numbers of shape (users, 2) or (users, 3): x, y, z in metres"
    try:
        given = np.asarray(positions)
    except ValueError:
        raise ValueError(expected) from None
    if given.dtype.kind not in "iuf" or given.shape[1:] not in ((2,), (3,)) or not len(given):
        raise ValueError(f"{expected}; got {given.dtype} of shape {given.shape}")
    if not np.abs(given).max() <= MAX_DISTANCE_M:
        raise ValueError(f"{name} must be finite (no NaN) and within {MAX_DISTANCE_M:g} m")
    return np.array(given, dtype=np.float64, order="C")


def in_three_dimensions(points: Floats) -> Floats:
    """(K, 3) `points`. Those that have only x and y get z = 0."""
    return points if points.shape[1] == 3 else with_heights(points, 0)


def with_heights(points: Floats, heights_m: Floats | float) -> Floats:
    """(K, 3) the (K, 2) `points`, at one height or each at its own."""
    raised = np.empty((len(points), 3))
    raised[:, :2], raised[:, 2] = points, heights_m
    return raised


def from_polar(distance_m: ArrayLike, angle_rad: ArrayLike) -> Floats:
    """Convert distances and angles to positions.

    Args:
        distance_m: (...) the distances r from the array's centre.
        angle_rad: (...) the angles θ from the x axis, which is broadside.

    Returns:
        (..., 2) x and y in metres.
    """
    points = np.multiply(distance_m, np.exp(np.multiply(1j, angle_rad)))
    return np.asarray(points)[..., None].view(np.float64)
