"""Which columns of positions hold what: from their headings, and from the setting `columns`."""

import math
import re
import shlex
from itertools import permutations

from ma_gym.common import checks
from ma_gym.data.table import NONE, Columns, in_units, matching_columns, name_columns, words

LENGTHS = dict.fromkeys(("", "m", "meter", "meters", "metre", "metres"), 1.0)
LENGTHS |= {"km": 1e3, "cm": 1e-2, "mm": 1e-3, "ft": 0.3048, "feet": 0.3048}
# "¡" is what the degree sign of a file saved on an old Mac decodes to.
ANGLES = dict.fromkeys(("deg", "degree", "degrees", "°", "º", "¡"), math.pi / 180)
ANGLES |= dict.fromkeys(("rad", "radian", "radians"), 1.0)
UNITS = LENGTHS | ANGLES
GEOGRAPHIC = (
    "these are latitudes and longitudes, in degrees. Positions must be in metres: project them, "
    "for example to UTM with pyproj, and give the station's place there with --station-m X Y."
)

_QUANTITIES = ("x", "y", "z", "distance", "angle", "drop", "snapshot")
_COORDINATE_PAIRS = ({"x", "y"}, {"distance", "angle"})
_NAMES = {
    "x": ("x",),
    "y": ("y",),
    "z": ("z", "height"),
    "distance": ("distance", "dist", "r", "range", "radius"),
    "angle": ("angle", "theta", "θ", "azimuth"),
    "drop": ("drop",),
}
_IGNORED_WORDS = {"pos", "position", "coord", "coordinate", "user", "ue", "in", "id"}
_INDEX_WORDS = {"id", "index", "idx", "number", "num", "no", "nr"}
_HEIGHTS = {"z", "height", "alt", "altitude", "elevation"}
_GEOGRAPHIC = {"lat", "latitude", "lon", "lng", "long", "longitude"}
_USERS = {"user", "ue", "rx", "receiver", "node"}
_GROUPS = {
    "snapshot": {"frame", "time", "t", "timestamp", "step", "timestep", "slot", "snapshot"},
    "drop": {
        "episode",
        "run",
        "trial",
        "realization",
        "realisation",
        "sample",
        "scene",
        "topology",
        "batch",
    },
}


def parse_columns(text: str | None) -> dict[str, str]:
    """Each quantity's heading or number, from "rx_x,rx_y" or "x=2,y=3,drop=frame"."""
    chosen: dict[str, str] = {}
    if text is not None and not isinstance(text, str):
        raise ValueError(f"columns must be text such as rx_x,rx_y or x=2,y=3; got {text!r}")
    for index, item in enumerate(text.split(",") if text is not None else ()):
        quantity, _, column = (part.strip() for part in item.rpartition("="))
        quantity = quantity.lower() or "xyz"[index : index + 1]
        if not column or not quantity or quantity in chosen:
            raise ValueError(
                f"columns must be x, y and perhaps z, as in rx_x,rx_y; or pairs such as "
                f"x=2,y=3,drop=frame, each quantity once; got {text!r}"
            )
        chosen[checks.choice("a quantity in columns", quantity, _QUANTITIES)] = column
    used = [column.casefold() for column in chosen.values() if column != NONE]
    if len(set(used)) < len(used):
        raise ValueError(f"columns names one column twice: {text}")
    return chosen


def find_columns(header: list[str], chosen: dict[str, str]) -> Columns | None:
    """Find the `chosen` columns, and the others by heading. None if they give no position."""
    columns = name_columns(header, _NAMES, _word_and_unit, UNITS)
    columns["drop"] = in_units(columns.get("drop", []), ("", *_INDEX_WORDS))
    for pair, other in permutations(_COORDINATE_PAIRS):
        if pair & set(chosen):
            columns = {q: found for q, found in columns.items() if q not in other}
    for quantity, column in chosen.items():
        places = [] if column == NONE else matching_columns(header, column)
        if not places and column != NONE:
            return None
        columns[quantity] = [(place, _unit(header[place])) for place in places]
    taken = {place for quantity in chosen for place, _ in columns[quantity]}
    for quantity in columns.keys() - chosen.keys():
        columns[quantity] = [(p, unit) for p, unit in columns[quantity] if p not in taken]
    columns = {quantity: found for quantity, found in columns.items() if found}
    return columns if any(pair <= set(columns) for pair in _COORDINATE_PAIRS) else None


def is_geographic(heading: str) -> bool:
    """Whether it is a latitude or a longitude."""
    return bool(_GEOGRAPHIC & set(words(heading)))


def is_height(heading: str) -> bool:
    """Whether it could be some height."""
    return bool(_HEIGHTS & set(words(heading)))


def is_user(heading: str) -> bool:
    """Whether it says which user a row is about."""
    found = set(words(re.sub(r"(?i)(?<=[a-z])id$", " id", heading)))
    return bool(found & {*_USERS, "id"}) and found <= _USERS | _INDEX_WORDS


def group_kind(heading: str) -> str | None:
    """Return "snapshot" or "drop" if the heading suggests that the column numbers those."""
    found = set(words(heading)) - _INDEX_WORDS - {"s", "ms"}
    return next((kind for kind, names in _GROUPS.items() if found and found <= names), None)


def coordinate_sets(header: list[str]) -> list[list[int]]:
    """The x, y and perhaps z columns of each thing that the header locates, such as tx and rx."""
    sets: dict[tuple[str, ...], dict[str, int]] = {}
    for place, heading in enumerate(header):
        found = words(heading)
        if axes := [word for word in found if word in ("x", "y", "z")]:
            rest = tuple(word for word in found if word != axes[-1] and word not in LENGTHS)
            sets.setdefault(rest, {}).setdefault(axes[-1], place)
    return [
        [found[axis] for axis in "xyz" if axis in found]
        for found in sets.values()
        if {"x", "y"} <= set(found) and _unit(header[found["x"]]) in LENGTHS
    ]


def columns_flag(header: list[str], chosen: dict[str, str], **places: int | str) -> str:
    """Write the flag that adds some columns to those that are chosen already.

    Args:
        header: The headings. A column is named by its heading if that is plain, and else by number.
        chosen: From `parse_columns`.
        **places: For each quantity, the index of its column, or "none".

    Returns:
        The flag and its value, quoted for a shell.
    """
    plain = all(
        re.fullmatch(r"[^\W\d][^,=]*", header[p]) and matching_columns(header, header[p]) == [p]
        for p in places.values()
        if isinstance(p, int)
    )
    pairs = chosen | {
        quantity: p if isinstance(p, str) else header[p] if plain else str(p + 1)
        for quantity, p in places.items()
    }
    is_short = "".join(pairs) in ("xy", "xyz")
    items = (column if is_short else f"{quantity}={column}" for quantity, column in pairs.items())
    return f"--columns {shlex.quote(','.join(items))}"


def _unit(heading: str) -> str:
    """The unit of a column that the user chose: the text in brackets, or a known last word."""
    if bracketed := re.search(r"[(\[]\s*(.*?)\s*[)\]]", heading):
        return bracketed[1].lower()
    found = words(heading)
    return found[-1] if found[1:] and found[-1] in (*UNITS, "in", "mi", "yd") else ""


def _word_and_unit(cell: str) -> tuple[str, str]:
    found = [word for word in words(cell) if word not in _IGNORED_WORDS]
    unit = "in" if re.search(r"\Win\W*$|_in$", cell.lower()) else " ".join(found[1:])
    return "".join(found[:1]), unit
