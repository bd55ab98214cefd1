"""Which rows of a trace are played: the setting `trace_rows`, and the two directions of a link."""

import re
import shlex
from collections import Counter
from itertools import compress

import numpy as np
from numpy.typing import NDArray

from ma_gym.data.table import Table, matching_columns, words

_OPPOSITES = {"down": "up", "downlink": "uplink", "dl": "ul"}
_ADDRESS = r"(ip |ipv6 |eth )?({})( ip| addr| address)?"
_MAX_DIRECTIONS = 3  # Down, up and unknown. A "direction" with more values is something else.


def kept_rows(table: Table, text: str | None) -> NDArray[np.bool_]:
    """Apply the setting `trace_rows`, and refuse a trace that would still play both directions.

    Args:
        table: The trace.
        text: Such as "direction=down", or None. A row is kept if it has, in each column that is
            named, one of the values that are given for that column.

    Returns:
        (rows,) whether each is kept.
    """
    wanted: dict[int, set[str]] = {}
    for item in [] if text is None else text.split(","):
        column, _, value = (part.strip() for part in item.partition("="))
        if not value or len(places := matching_columns(table.header, column)) != 1:
            raise ValueError(
                "trace_rows must pair columns with values, as in direction=down; "
                f"got {item!r}. {table.contents}."
            )
        found = Counter(cells[places[0]] for _, cells in table.rows)
        spellings = {cell for cell in found if _plain(cell) == _plain(value)}
        if not spellings:
            raise ValueError(f"no row has the {item} of trace_rows. There are {_listed(found)}.")
        wanted.setdefault(places[0], set()).update(spellings)
    is_kept = np.ones(len(table.rows), bool)
    for place, values in wanted.items():
        is_kept &= [cells[place] in values for _, cells in table.rows]
    if not is_kept.any():
        raise ValueError(f"no row has all that trace_rows asks for: {text}")
    rows = [cells for _, cells in compress(table.rows, is_kept)]
    _refuse_both_directions(table, rows, wanted, text)
    return is_kept


def _refuse_both_directions(
    table: Table, rows: list[list[str]], wanted: dict[int, set[str]], text: str | None
) -> None:
    """A column of directions shows them, and so does an address that both sends and receives."""
    headings = [" ".join(words(heading)) for heading in table.header]
    receivers = {
        cells[place]
        for place, heading in enumerate(headings)
        if re.fullmatch(_ADDRESS.format("dst|dest|destination"), heading)
        for cells in rows
    }
    for place, heading in enumerate(headings):
        is_direction = re.search(r"\bdir(ection)?\b", heading)
        is_source = re.fullmatch(_ADDRESS.format("src|source"), heading)
        if place in wanted or not (is_direction or is_source or rows[0][place].isalpha()):
            continue
        found = Counter(cells[place] for cells in rows)
        values = set(map(_plain, found))
        down = next((down for down, up in _OPPOSITES.items() if {down, up} <= values), None)
        if (
            down
            or (is_direction and 1 < len(values) <= _MAX_DIRECTIONS)
            or (is_source and len(values) > 1 and receivers & found.keys())
        ):
            column = table.header[place] or str(place + 1)
            flag = shlex.quote(f"{text + ',' if text else ''}{column}={down or 'VALUE'}")
            raise ValueError(
                f"the column {column} shows both directions: {_listed(found)}. Only the downlink "
                f"is scheduled. Choose its rows with --trace-rows {flag}"
            )


def _plain(cell: str) -> str:
    """In lower case, and with a whole number as it would be typed."""
    return cell.casefold().removesuffix(".0")


def _listed(found: Counter[str]) -> str:
    commonest = (f"{value!r} in {count:,} rows" for value, count in found.most_common(5))
    return ", ".join(commonest) + ", and others" * (len(found) > 5)
