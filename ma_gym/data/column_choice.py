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


def words(heading: str) -> list[str]:
    """The heading's words in lower case, split at punctuation and at capital letters."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=^[XYxyr])(?=[A-Z][a-z])", " ", heading).lower()
    return re.findall(r"[°º¡]|[^\W_º]+", text)


def matching_columns(header: list[str], column: str) -> list[int]:
    """Find a column that the user has named.

    Args:
        header: The headings.
        column: A number from 1, or a heading in any letter case, with or without its unit.

    Returns:
        The indices of the columns that match it best.
    """
    if is_number(column):
        number = int(column)
        return [] if number > len(header) else [index_of(column, len(header)) or 0]
    bare = [re.sub(r"\s*[(\[].*", "", heading) for heading in header]
    exact, loose = (
        [i for i, h in enumerate(names) if words(h) == words(column)] for names in (header, bare)
    )
    letters = "".join(words(column))
    return exact or loose or [i for i, h in enumerate(bare) if "".join(words(h)) == letters]
