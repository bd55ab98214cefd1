"""The user's positions: read from any format, and moved into the array's frame."""

import math
import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ma_gym.common import checks
from ma_gym.common.arrays import Floats
from ma_gym.common.text import counted
from ma_gym.data import suggestions
from ma_gym.data.array_files import (
    is_array_file,
    open_arrays,
    read_variable,
    resolve_names,
    vectors_as_lines,
)
from ma_gym.data.formats.reader import Reader
from ma_gym.data.layout import complete_users, left_out, position_layout
from ma_gym.data.position_headings import LENGTHS, find_columns, parse_columns
from ma_gym.data.position_table import Points, read_points
from ma_gym.data.table import NONE, index_of
from ma_gym.radio.geometry import as_positions

_FAR_CLUSTER_RATIO = 3  # Warn above this ratio of the users' distance to their spread.
_MIN_CLUSTER_USERS = 8


class Station(NamedTuple):
    """Where the array stands in the positions' own frame, and the direction that it faces."""

    place_m: tuple[float, ...] | None = None
    facing_deg: float = 0
    keeps_heights: bool = False  # Whether z stays a third coordinate.

    @classmethod
    def of(cls, place_m: Any, facing_deg: float, keeps_heights: bool = False) -> "Station":
        """Check the settings `station_m` and `facing_deg`, and make a station of them."""
        facing = checks.number("facing_deg", facing_deg, -360, 360)
        if place_m is None:
            return cls(None, facing, keeps_heights)
        if np.shape(place_m) not in ((2,), (3,)):
            raise ValueError(f"station_m must be X Y, or X Y Z; got {place_m!r}")
        place = tuple(checks.number("station_m", value, -1e9, 1e9) for value in place_m)
        return cls(place, facing, keeps_heights)

    def to_array_frame(self, points: Floats) -> Floats:
        """Convert (..., 2 or 3) points to positions in the array's frame.

        Unless it keeps heights, they are (..., 2). A user at the height z above a line of antennas
        has the same distances to all of them as one at √(x² + z²) in their plane.
        """
        place, angle = self.place_m or (0, 0), math.radians(self.facing_deg)
        east, north = points[..., 0] - place[0], points[..., 1] - place[1]
        cos, sin = round(math.cos(angle), 15), round(math.sin(angle), 15)
        x, y = cos * east + sin * north, cos * north - sin * east
        if self.keeps_heights:
            return np.concatenate([np.stack([x, y], axis=-1), points[..., 2:]], axis=-1)
        if len(place) == 3:
            heights = points[..., 2] if points.shape[-1] == 3 else 0
            x = np.where(x < 0, -1, 1) * np.hypot(x, heights - place[2])
        return np.stack([x, y], axis=-1)


class PositionSet(NamedTuple):
    """`positions` is (drops × snapshots, users, 2 or 3) in the array's frame; `points` as read."""

    positions: Floats
    points: Points
    summary: str
    is_kept: NDArray[np.bool_]  # For each user in the source, whether the other two have it.


def read_position_set(
    source: Path | NDArray[Any],
    variable: str | None,
    axes: str | None,
    angle_unit: str | None,
    prefix: str,
    columns: str | None = None,
    station: Station | None = None,
    paired: tuple[int, int] | None = None,
    skip_missing: bool = False,
) -> PositionSet:
    """`prefix` starts the flags' names in messages. `paired` is the channels' (drops, users)."""
    chosen, station = parse_columns(columns), station or Station()
    reader = open_arrays(source) if isinstance(source, Path) and is_array_file(source) else None
    lines = None
    if reader and not variable and not axes:
        lines = vectors_as_lines(reader, partial(find_columns, chosen=chosen))
    if isinstance(source, Path) and (lines or not reader):
        if variable or axes:
            warnings.warn(
                f"{prefix}variable and {prefix}axes have no effect on a CSV file", stacklevel=1
            )
        has_station, keeps_nan = station.place_m is not None, skip_missing or bool(lines)
        points = read_points(source, angle_unit, chosen, has_station, lines, keeps_nan)
    else:
        if reader:
            array, name = _array_in_metres(reader, variable, f"{prefix}variable")
        else:
            array = np.asarray(source)
            name = f"positions {array.shape}"
            if array.ndim in (2, 3) and array.shape[-1] in (2, 3) and not axes and not chosen:
                axes = "drops," * (array.ndim - 2) + "users," + "xyz"[: array.shape[-1]]
        if angle_unit is not None:
            warnings.warn("angle_unit has no effect on an array of x and y", stacklevel=1)
        axes = axes or _unambiguous_axes(array, bool(chosen), paired, f"{prefix}axes", name)
        points = _from_array(array, axes, chosen, f"{prefix}axes", name)
    is_kept = complete_users(points.values, points.snapshots, skip_missing, points.origin)
    points = points._replace(values=points.values[:, is_kept])
    relative = station.to_array_frame(points.values)
    flat = as_positions(relative.reshape(-1, relative.shape[2]), points.origin)
    positions = flat.reshape(relative.shape)
    _warn_of_frame(points, positions, station)
    summary = _summary(points, positions, station) + left_out(is_kept)
    return PositionSet(positions, points, summary, is_kept)


def _array_in_metres(reader: Reader, variable: str | None, flag: str) -> tuple[NDArray[Any], str]:
    array, name, _ = read_variable(reader, variable, flag, is_real=True)
    keys = resolve_names(reader, variable.strip()) if variable else []
    key = next(iter(keys + [key for key, entry in reader.entries.items() if entry]))
    if (unit := reader.units.get(key, "").lower()) not in LENGTHS:
        raise ValueError(f"The unit of {name} must be m, km, cm, mm or ft; got {unit!r}")
    return array * LENGTHS[unit] if unit else array, name


def _unambiguous_axes(
    array: NDArray[Any], has_columns: bool, paired: tuple[int, int] | None, flag: str, name: str
) -> str:
    """Return the axes if only one order makes sense. Otherwise ask the user for them."""
    shape = array.shape
    last = "columns" if has_columns else {2: "xy", 3: "xyz"}.get(shape[-1] if shape else 0)
    if len(shape) == 2 and has_columns:
        return "users,columns"
    if len(shape) == 2 and shape.count(2) == 1:
        return "users,xy" if shape[1] == 2 else "xy,users"
    if len(shape) == 2 and shape.count(3) == 1:
        first = array[:, 0] if shape[1] == 3 else array[0]
        if not (np.diff(first) == 1).all():  # A column that counts up may be user numbers.
            return "users,xyz" if shape[1] == 3 else "xyz,users"
    if last and paired and shape[:-1] == paired and paired[0] != paired[1]:
        return f"drops,users,{last}"
    raise ValueError(
        f"The order of the axes of {name} is not clear. Give it with {flag}. If there are other "
        "columns than x, y and z, call their axis columns, and pick as in --columns 2,3 (counted "
        f"from 1).{suggestions.as_lines(suggestions.for_positions(shape, flag))}"
    )


def _from_array(
    array: NDArray[Any], axes: str, chosen: dict[str, str], flag: str, name: str
) -> Points:
    if array.dtype.kind not in "iuf" or not array.size:
        raise ValueError(f"{name} must be real numbers: x and y in metres; got {array.dtype}")
    layout = position_layout(array.shape, axes, flag, name)
    values = layout.arrange(array).astype(np.float64)
    chosen = {quantity: column for quantity, column in chosen.items() if column != NONE}
    if chosen or layout.last == "columns":
        needed = "xyz" if len(chosen) > 2 else "xy"
        places = [index_of(chosen.get(axis, ""), values.shape[2]) for axis in needed]
        if None in places or len(places) < len(chosen):
            raise ValueError(f"For {name}, give x, y and perhaps z by number, as in --columns 2,3")
        numbers = ", ".join(chosen[axis] for axis in "xyz" if axis in chosen)
        name = f"columns {numbers} (counted from 1) of {name}"
        values = values[..., np.array(places)]
    return Points(values, layout.size("snapshots"), name)


def _warn_of_frame(points: Points, positions: Floats, station: Station) -> None:
    has_heights, has_height = points.values.shape[2] == 3, len(station.place_m or ()) == 3
    if has_heights and not has_height and not station.keeps_heights:
        advice = "To use them, give the station's too: --station-m X Y Z. Or add --use-heights."
        warnings.warn(f"The positions' heights are ignored. {advice}", stacklevel=1)
    if has_height and not has_heights and not station.keeps_heights:
        warnings.warn("The positions have no heights, so the users stand at z = 0.", stacklevel=1)
    flat = positions[..., :2].reshape(-1, 2)
    nearest, extent = np.hypot(*flat.T).min(), np.hypot(*np.ptp(flat, axis=0))
    is_far_cluster = len(flat) >= _MIN_CLUSTER_USERS and nearest > _FAR_CLUSTER_RATIO * extent
    if station.place_m is None and is_far_cluster:
        warnings.warn(
            f"All users are within {extent:.3g} m of each other, and {nearest:.4g} m or more from "
            "the origin, where the array is. If it stands elsewhere, add --station-m X Y. "
            "Latitudes and longitudes must be projected to metres first.",
            stacklevel=1,
        )


def _summary(points: Points, positions: Floats, station: Station) -> str:
    entries, users, _ = positions.shape
    sizes = {"drop": entries // points.snapshots, "snapshot": points.snapshots, "user": users}
    distances = np.hypot(positions[..., 0], positions[..., 1])
    place = "the origin (see --station-m)"
    if station.place_m is not None:
        place = f"({', '.join(f'{value:.10g}' for value in station.place_m)})"
    heights = ""
    if positions.shape[2] == 3:
        z = positions[..., 2]
        heights = f" Their heights are {z.min():g} to {z.max():g} m."
    return (
        f"Positions: {points.origin}: {counted(sizes)}; {distances.min():.1f} to "
        f"{distances.max():.1f} m from the array, which is at {place} and faces "
        f"{station.facing_deg:g}°; {np.sum(positions[..., 0] < 0):,} behind it.{heights}"
    )
