"""Positions from a CSV file with columns x and y, or distance and angle."""

import math
import re
import warnings
from pathlib import Path

from ma_gym.common.arrays import Floats
from ma_gym.data.delimited import read_lines
from ma_gym.data.table import Columns, name_columns, read_table
from ma_gym.radio.geometry import from_polar

_NAMES = {
    "x": ("x",),
    "y": ("y",),
    "z": ("z", "height"),
    "distance": ("distance", "dist", "r", "range", "radius"),
    "angle": ("angle", "theta", "θ", "azimuth"),
    "drop": ("drop",),
}
_FILLERS = {"pos", "position", "coord", "coordinate", "user", "ue", "in", "id"}
_LENGTHS = dict.fromkeys(("", "m", "meter", "meters", "metre", "metres"), 1.0)
_LENGTHS |= {"km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "feet": 0.3048}
# "¡" is what the degree sign of a file saved on an old Mac decodes to.
_ANGLES = dict.fromkeys(("deg", "degree", "degrees", "°", "º", "¡"), math.pi / 180)
_ANGLES |= dict.fromkeys(("rad", "radian", "radians"), 1.0)


def read_positions(path: Path, angle_unit: str | None) -> Floats:
    """(drops, users, 2) in metres. Lines above the header and other columns are passed over."""
    lines = read_lines(path)
    try:
        return _parse(lines, angle_unit)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _parse(lines: list[str], angle_unit: str | None) -> Floats:
    table = read_table(lines, _columns)
    if table is None:
        raise ValueError(
            "no header says whether the columns are x and y, or distance and angle. "
            "Add a line such as 'x,y' or 'distance_m,angle_deg' above the numbers."
        )
    columns, rows = table.columns, table.rows
    if not rows:
        raise ValueError("there are no positions under the header")
    pair = ("x", "y") if {"x", "y"} <= set(columns) else ("distance", "angle")
    values = table.numbers(*pair)
    values *= [_scale(quantity, table.column(quantity)[1], angle_unit) for quantity in pair]
    if pair[0] == "distance" and values[:, 0].min() < 0:
        raise ValueError(f"line {rows[values[:, 0].argmin()][0]}: a distance cannot be negative")
    points = values if pair[0] == "x" else from_polar(*values.T)
    if "z" in columns:
        warnings.warn("The positions' heights are ignored: the model is a plane.", stacklevel=1)

    drops: dict[str, list[int]] = {}
    place = table.column("drop")[0] if "drop" in columns else None
    for index, (_, cells) in enumerate(rows):
        drops.setdefault("" if place is None else cells[place], []).append(index)
    if len(sizes := {len(members) for members in drops.values()}) > 1:
        raise ValueError(f"every drop needs the same number of users; they have {sorted(sizes)}")
    return points[list(drops.values())]


def _columns(header: list[str]) -> Columns | None:
    columns = name_columns(header, _NAMES, _word_and_unit, _LENGTHS | _ANGLES)
    return columns if {"x", "y"} <= set(columns) or {"distance", "angle"} <= set(columns) else None


def _word_and_unit(cell: str) -> tuple[str, str]:
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=^[XYxyr])(?=[A-Z][a-z])", " ", cell).lower()
    words = [word for word in re.findall(r"[°º¡]|[^\W_º]+", text) if word not in _FILLERS]
    unit = "in" if re.search(r"\Win\W*$|_in$", text) else " ".join(words[1:])
    return "".join(words[:1]), unit


def _scale(quantity: str, unit: str, angle_unit: str | None) -> float:
    if quantity != "angle":
        if unit not in _LENGTHS:
            raise ValueError(f"the unit of {quantity} must be m, km, cm, mm or ft; got {unit!r}")
        return _LENGTHS[unit]
    stated = {_ANGLES.get(name) for name in (unit, angle_unit) if name}
    if len(stated) != 1 or (scale := stated.pop()) is None:
        raise ValueError(
            "the angle needs one unit: name the column angle_deg or angle_rad, "
            "or give --angle-unit deg or rad"
        )
    return scale
