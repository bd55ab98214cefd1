"""The setting `columns`: which column of a table or an array holds which quantity."""

import re

from ma_gym.common import checks

QUANTITIES = ("x", "y", "z", "distance", "angle", "drop", "snapshot")
NONE = "none"  # Given in place of a column, it turns off the search for that quantity.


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
        chosen[checks.choice("a quantity in columns", quantity, QUANTITIES)] = column
    used = [column.casefold() for column in chosen.values() if column != NONE]
    if len(set(used)) < len(used):
        raise ValueError(f"columns names one column twice: {text}")
    return chosen


def is_number(column: str) -> bool:
    """Whether a column is given by its number, and not by its heading."""
    return bool(re.fullmatch(r"-?\d+", column))


def index_of(column: str, count: int) -> int | None:
    """The index of a column that is given by its number, among `count`. None for a heading."""
    if not is_number(column):
        return None
    if not 1 <= int(column) <= count:
        raise ValueError(f"columns are counted from 1, and there are {count}; got {column}")
    return int(column) - 1
