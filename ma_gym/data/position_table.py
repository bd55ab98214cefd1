"""Positions from a CSV file with columns x and y, or distance and angle."""

import math
import re
import warnings
from pathlib import Path

import numpy as np

from ma_gym.common.arrays import Floats
from ma_gym.data.delimited import SEPARATORS, read_lines, read_numbers, split_rows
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
_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average):?", re.IGNORECASE)
_HEADER_SEARCH_LINES = 100

Columns = dict[str, list[tuple[int, str]]]  # For each quantity: the columns' indices and units.


def read_positions(path: Path, angle_unit: str | None) -> Floats:
    """(drops, users, 2) in metres. Lines above the header and other columns are passed over."""
    lines = read_lines(path)
    try:
        return _parse(lines, angle_unit)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _parse(lines: list[str], angle_unit: str | None) -> Floats:
    start, separator, header, columns = _find_header(lines)
    pair = ("x", "y") if {"x", "y"} <= set(columns) else ("distance", "angle")
    for quantity in (*pair, "drop"):
        if len(columns.get(quantity, ())) > 1:
            raise ValueError(f"line {start + 1}: more than one column could be {quantity}")
    rows = []
    for index, cells in split_rows(lines[start + 1 :], separator):
        line = start + index + 2
        if cells == header or re.match(r"\s*#(\s|$)", lines[line - 1]):
            continue
        if any(_SUMMARY.fullmatch(cell) for cell in cells):
            raise ValueError(f"line {line} looks like a total, not a user. Remove it.")
        if any(cells[len(header) :]):
            raise ValueError(
                f"line {line} has {len(cells)} cells but the header has {len(header)}. "
                "If commas mark decimals, separate the columns with semicolons."
            )
        rows.append((line, cells + [""] * len(header)))
    if not rows:
        raise ValueError("there are no positions under the header")

    places, units = zip(*(columns[quantity][0] for quantity in pair), strict=True)
    texts = [(line, cells[place]) for line, cells in rows for place in places]
    values = np.reshape(read_numbers(texts, separator), (-1, 2))
    values *= [
        _scale(quantity, unit, angle_unit) for quantity, unit in zip(pair, units, strict=True)
    ]
    if pair[0] == "distance" and values[:, 0].min() < 0:
        raise ValueError(f"line {rows[values[:, 0].argmin()][0]}: a distance cannot be negative")
    points = values if pair[0] == "x" else from_polar(*values.T)
    if "z" in columns:
        warnings.warn("The positions' heights are ignored: the model is a plane.", stacklevel=1)

    drops: dict[str, list[int]] = {}
    for index, (_, cells) in enumerate(rows):
        drops.setdefault(cells[columns["drop"][0][0]] if "drop" in columns else "", []).append(
            index
        )
    if len(sizes := {len(members) for members in drops.values()}) > 1:
        raise ValueError(f"every drop needs the same number of users; they have {sorted(sizes)}")
    return points[list(drops.values())]


def _find_header(lines: list[str]) -> tuple[int, str, list[str], Columns]:
    """The last line that names the columns before the numbers begin. A title may name them too."""
    found = None
    for start, line in enumerate(lines[:_HEADER_SEARCH_LINES]):
        if found and re.search(r"\d\W+\d", line):
            break
        for separator in SEPARATORS:
            header = next(
                split_rows([re.sub(r"^[#%]\s+|^[#%](?=\w)", "", line)], separator), (0, [])
            )[1]
            columns = _columns(header)
            if {"x", "y"} <= set(columns) or {"distance", "angle"} <= set(columns):
                found = start, separator, header, columns
                break
    if found is None:
        raise ValueError(
            "no header says whether the columns are x and y, or distance and angle. "
            "Add a line such as 'x,y' or 'distance_m,angle_deg' above the numbers."
        )
    return found


def _columns(header: list[str]) -> Columns:
    columns: Columns = {}
    for index, cell in enumerate(header):
        text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=^[XYxyr])(?=[A-Z][a-z])", " ", cell).lower()
        words = [word for word in re.findall(r"[°º¡]|[^\W_º]+", text) if word not in _FILLERS]
        unit = "in" if re.search(r"\Win\W*$|_in$", text) else " ".join(words[1:])
        for quantity, names in _NAMES.items():
            if words and words[0] in names:
                columns.setdefault(quantity, []).append((index, unit))
    for quantity, candidates in columns.items():  # Prefer "x" to "x speed".
        columns[quantity] = [c for c in candidates if c[1] in _LENGTHS | _ANGLES] or candidates
    return columns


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
