"""Finding the header and the rows of a text table, among titles, comments and empty lines."""

import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass

import numpy as np

from ma_gym.common.arrays import Floats
from ma_gym.data.delimited import SEPARATORS, read_numbers, split_rows

_SUMMARY = re.compile(r"(grand |sub)?(totals?|sum|mean|average):?", re.IGNORECASE)
_COMMENT = re.compile(r"^[#%]\s+|^[#%](?=\w)")
_NUMBER = re.compile(r"[+\-−]?[\d.,]*\d[.,]?([eE][+-]?\d+)?")
_HEADER_SEARCH_LINES = 100

Columns = dict[str, list[tuple[int, str]]]  # For each quantity: the columns' indices and units.


@dataclass(frozen=True)
class Table:
    """The rows under a header, each with its line number."""

    header_line: int
    separator: str
    columns: Columns
    rows: list[tuple[int, list[str]]]
    header: list[str]

    def column(self, quantity: str) -> tuple[int, str]:
        """The index and the unit of the one column that holds `quantity`."""
        if len(self.columns[quantity]) > 1:
            raise ValueError(f"line {self.header_line}: more than one column could be {quantity}")
        return self.columns[quantity][0]

    def numbers(self, *quantities: str) -> Floats:
        """(rows, quantities) in the file's own units."""
        places = [self.column(quantity)[0] for quantity in quantities]
        texts = [(line, cells[place]) for line, cells in self.rows for place in places]
        return np.reshape(read_numbers(texts, self.separator), (-1, len(places)))


def read_table(lines: list[str], recognise: Callable[[list[str]], Columns | None]) -> Table | None:
    """The table under a line in which `recognise` finds its columns, if there is one."""
    found = _find_header(lines, recognise)
    return None if found is None else _table(lines, *found)


def read_numbers_table(lines: list[str], units: Collection[str]) -> Table | None:
    """The table that starts where the numbers do. With no header, its headings are empty."""
    for start, line in enumerate(lines[:_HEADER_SEARCH_LINES]):
        for separator in () if line.lstrip().startswith(("#", "%")) else SEPARATORS:
            cells = next(split_rows([line], separator), (0, []))[1]
            numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
            if len(numbers) >= 2 and (separator != " " or len(numbers) >= len(cells) - 1):
                index, header = _header_above(lines[:start], separator, len(cells), units)
                if not any(header) and numbers == [str(n) for n in range(len(numbers))]:
                    index = start  # pandas heads its columns 0, 1, 2.
                return _table(lines, index, separator, header, {})
    return None


def _header_above(
    lines: list[str], separator: str, width: int, units: Collection[str]
) -> tuple[int, list[str]]:
    """The last row of `width` cells that is not one of units, with its index."""
    rows = split_rows([_COMMENT.sub("", line) for line in lines], separator)
    fitting = [(index, cells) for index, cells in rows if len(cells) == width]
    for index, cells in reversed(fitting):
        if sum(cell.strip("[]() ").lower() in units for cell in cells if cell) < 2:
            return index, cells
    return fitting[-1][0] - 1 if fitting else len(lines) - 1, [""] * width


def _table(
    lines: list[str], start: int, separator: str, header: list[str], columns: Columns
) -> Table:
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
        rows.append((line, cells + [""] * (len(header) - len(cells))))
    return Table(start + 1, separator, columns, rows, header)


def name_columns(
    header: list[str],
    names: Mapping[str, Collection[str]],
    read_cell: Callable[[str], tuple[str, str]],
    units: Collection[str],
) -> Columns:
    """Match each heading to a quantity in `names`. `read_cell` gives its word and its unit."""
    columns: Columns = {}
    for index, (word, unit) in enumerate(map(read_cell, header)):
        for quantity in (quantity for quantity in names if word in names[quantity]):
            columns.setdefault(quantity, []).append((index, unit))
    # Prefer "x" to "x speed".
    return {q: [c for c in found if c[1] in units] or found for q, found in columns.items()}


def _find_header(
    lines: list[str], recognise: Callable[[list[str]], Columns | None]
) -> tuple[int, str, list[str], Columns] | None:
    """The last line that names the columns before the numbers begin. A title may name them too."""
    found = None
    for start, line in enumerate(lines[:_HEADER_SEARCH_LINES]):
        if found and re.search(r"\d\W+\d", line):
            break
        for separator in SEPARATORS:
            bare = _COMMENT.sub("", line)
            if separator == " " and re.search("[;|,]", re.sub(r"[(\[].*?[)\]]", "", bare)):
                continue  # Its spaces are inside headings, as in "rx x;rx y".
            header = next(split_rows([bare], separator), (0, []))[1]
            if columns := recognise(header):
                found = start, separator, header, columns
                break
    return found
