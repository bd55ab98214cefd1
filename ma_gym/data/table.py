"""Finding the header, the rows and the named columns of a text table, among titles and comments."""

import re
import warnings
from collections.abc import Callable, Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice, pairwise, zip_longest

import numpy as np

from ma_gym.common.arrays import Floats
from ma_gym.data.delimited import (
    SEPARATORS,
    padded_separator,
    plain_numbers,
    read_numbers,
    split_rows,
    without_grouping,
)

NONE = "none"  # Given in place of a column, it turns off the search for that quantity.

_TOTAL = re.compile(r"(grand |sub)?(totals?|sum|mean|average):?", re.IGNORECASE)
_STATISTIC = re.compile(
    r"(?<![a-z])((sub)?totals?|sum(mary)?|count|mean|average|avg|median|m(in|ax)(imum)?|std?(dev)?"
    r"|deviation|var(iance)?|iqr|q[1-3]|p(10|25|50|75|9[059])|(quar|quan|percen)tiles?|statistics)"
    r"(?![a-z\d])|^\d+ ?%$",
    re.IGNORECASE,
)
_COMMENT = re.compile(r"^[#%]\s+|^[#%](?=\w)")
_NUMBER = re.compile(r"[+\-−]?[\d.,]*\d[.,]?([eE][+-]?\d+)?|[+-]?(?i:nan|inf)")
_CLOCK_TIME = re.compile(r"\d:\d\d:\d\d")
_DECIMAL_COMMA = re.compile(r"[+\-−]?(\d+|\d*,\d+)([eE][+-]?\d+)?")
_HEADER_SEARCH_LINES = _SAMPLE_ROWS = 100
_LEFT_OUT = "left out. If they are data, remove the empty row above"
_MAX_STATISTICS = 20  # A longer run of rows with no labels is taken for data.

Columns = dict[str, list[tuple[int, str]]]  # For each quantity: the columns' indices and units.
Rows = list[tuple[int, list[str]]]  # Each row's line number and cells.


@dataclass(frozen=True)
class Table:
    """The rows under a header, each with its line number."""

    header_line: int
    separator: str
    columns: Columns
    rows: Rows
    header: list[str]

    @property
    def contents(self) -> str:
        """Its headings, or else its width, for a message."""
        if any(self.header):
            return f"The headings are {', '.join(self.header)}"
        return f"It has columns 1 to {len(self.header)}"

    @property
    def first_row(self) -> list[str]:
        """The cells right under the header, if there are any."""
        return self.rows[0][1] if self.rows else []

    def place(self, quantity: str) -> int:
        """The index of the first column that could hold `quantity`."""
        place, _ = self.columns[quantity][0]
        return place

    def column(self, quantity: str) -> tuple[int, str]:
        """The index and the unit of the one column that holds `quantity`."""
        if len(self.columns[quantity]) > 1:
            raise ValueError(f"line {self.header_line}: more than one column could be {quantity}")
        return self.columns[quantity][0]

    def numbers(self, *quantities: str) -> Floats:
        """(rows, quantities) in the file's own units."""
        places = [self.column(quantity)[0] for quantity in quantities]
        texts = [cells[place] for _, cells in self.rows for place in places]
        if (values := plain_numbers(texts, self.separator)) is None:
            lines = [line for line, _ in self.rows for _ in places]
            values = read_numbers(list(zip(lines, texts, strict=True)), self.separator)
        return np.reshape(values, (-1, len(places)))


def read_table(lines: list[str], recognise: Callable[[list[str]], Columns | None]) -> Table | None:
    """The table under a line in which `recognise` finds its columns, if there is one."""
    if (found := _find_header(lines, recognise)) is None:
        return None
    start, separator, header, columns = found
    rows = _first_numeric_lines(lines[start + 1 :])
    has_tabs = all("\t" in line.strip() for line in (lines[start], *rows))
    if has_tabs and padded_separator(rows) != separator:
        separator = "\t"  # Tabs separate the rows' cells, even if the header also has commas.
    if separator.isspace() and not _have_decimal_commas(rows, r"\s+"):
        separator = padded_separator(rows, separator) or padded_separator(rows, " ") or separator
    return _table(lines, start, separator, header, columns)


def read_numbers_table(lines: list[str], units: Collection[str]) -> Table | None:
    """The table that starts where the numbers do. With no header, its headings are empty."""
    sample = _first_numeric_lines(lines)
    # A title may have a clock time too, so these count as numbers only if most lines have one.
    has_clocks = sum(bool(_CLOCK_TIME.search(line)) for line in sample) > len(sample) / 2
    for start, line in enumerate(lines[:_HEADER_SEARCH_LINES]):
        if (separator := _separator_of_numbers(line, has_clocks)) is None:
            continue
        rows = _first_numeric_lines(lines[start:])
        if separator.isspace():
            separator = padded_separator(rows, separator) or separator
        cells = _cells(line, separator)
        index, header = _header_above(lines[:start], separator, cells, units)
        if separator == "," and not (any(header) and "," in lines[index]):
            if any(header) and "\t" in line and _have_decimal_commas(rows, r"\s+"):
                separator = "\t"
            elif _commas_may_be_decimal(lines[:start], rows):
                _report_unclear_commas(line, start)
        _warn_of_skipped(lines[:start], separator, len(cells))
        numbers = [cell for cell in cells if _NUMBER.fullmatch(cell)]
        if not any(header) and numbers == [str(n) for n in range(len(numbers))]:
            index = start  # pandas heads its columns 0, 1, 2.
        return _table(lines, index, separator, header, {})
    return None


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
            if separator == "\t" and padded_separator([bare]):
                continue
            header = _cells(bare, separator)
            if columns := recognise(header):
                found = start, separator, header, columns
                break
    return found


def _cells(line: str, separator: str) -> list[str]:
    return next(split_rows([line], separator), (0, []))[1]


def _is_comment(line: str) -> bool:
    """Whether it starts with % or #, other than a spreadsheet's error such as #DIV/0! or #N/A."""
    return bool(re.match(r"\s*(%|#(?!N/A|[A-Z/0]+[!?]))", line))


def _is_remark(line: str, cells: list[str]) -> bool:
    """Whether a line among the rows is a comment, and not a row with a label such as #1."""
    has_numbers = any(map(_NUMBER.fullmatch, cells))
    return bool(re.match(r"\s*#(\s|$)", line)) or (_is_comment(line) and not has_numbers)


def _first_numeric_lines(lines: list[str]) -> list[str]:
    """The first lines that hold numbers."""
    rows = (line for line in lines if re.search(r"\d", line) and not _is_comment(line))
    return list(islice(rows, _SAMPLE_ROWS))


def _separator_of_numbers(line: str, has_clocks: bool) -> str | None:
    """The first separator that finds two numbers in the line, or a number and a clock time."""
    for separator in () if _is_comment(line) else SEPARATORS:
        cells = _cells(line, separator)
        if separator != ",":
            cells = [without_grouping(cell) for cell in cells]
        elif _have_decimal_commas([line], r"\s+") and any(
            " " in without_grouping(cell) for cell in cells
        ):
            continue  # In "10,25 -2,5", the commas would leave "25 -2" as a cell.
        count = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
        count += has_clocks and any(map(_CLOCK_TIME.search, cells))
        if count >= 2 and (separator != " " or count >= len(cells) - 1):
            return separator
    return None


def _have_decimal_commas(rows: list[str], between: str) -> bool:
    """Whether splitting at the pattern `between` gives a table of numbers with decimal commas."""
    table = [re.split(between, row.strip().removesuffix(",")) for row in rows]
    cells = [cell for row in table for cell in row]
    return (
        any("," in cell for cell in cells)
        and all(len(row) == len(table[0]) > 1 for row in table)
        and all(map(_DECIMAL_COMMA.fullmatch, cells))
    )


def _commas_may_be_decimal(above: list[str], rows: list[str]) -> bool:
    """Whether the spacing, or a header with half as many cells, suggests decimal commas."""
    if any(_have_decimal_commas(rows, between) for between in (r",?\s+", r"\s*,\s+|\s+,")):
        return True
    widths = {2 * len(_cells(line, mark)) for line in above[-1:] for mark in ",;\t"} - {2}
    pairs = r"[+\-−]?\d+,\d+"
    return bool(rows) and all(
        re.fullmatch(f"{pairs}(,{pairs})+", row.strip()) and row.count(",") + 1 in widths
        for row in rows
    )


def _report_unclear_commas(line: str, index: int) -> None:
    """Warn of the line, or refuse it if it has tabs, which make decimal commas more likely."""
    message = (
        f"line {index + 1}: the commas in {line.strip()!r} could mark decimals or separate "
        "columns. Use decimal points, or separate the columns with semicolons, or give every "
        "column a heading."
    )
    if "\t" in line.strip():
        raise ValueError(message)
    warnings.warn(f"{message} Every comma is taken to separate columns.", stacklevel=1)


def _warn_of_skipped(lines: list[str], separator: str, width: int) -> None:
    """Warn of skipped lines that may be rows, as one bad number makes a row look like a title."""
    for index, line in enumerate(lines):
        cells = [] if _is_comment(line) else _cells(line, separator)
        if len(cells) == width and any(map(_NUMBER.fullmatch, cells)):
            warnings.warn(
                f"line {index + 1}: {line.strip()!r} is not read as a row, as it has fewer than "
                "two numbers. If it is a row, correct it. If it is a title, start it with #.",
                stacklevel=1,
            )


def _header_above(
    lines: list[str], separator: str, first_row: list[str], units: Collection[str]
) -> tuple[int, list[str]]:
    """The index and cells of the last line as wide as `first_row`, other than a row of units."""
    lines, width = [_COMMENT.sub("", line) for line in lines], len(first_row)
    # A header may have another separator than its rows. Its units then tell it from a title.
    for mark in dict.fromkeys((separator, *SEPARATORS)):
        fitting = [
            (index, (cells + [""] * width)[:width])
            for index, cells in split_rows(lines, mark)
            if not any(cells[width:] + first_row[len(cells) :])
            and (mark in (separator, "\t") or sum(_ends_in_unit(cell, units) for cell in cells) > 1)
        ]
        if fitting:
            break
    for index, cells in reversed(fitting):
        if sum(cell.strip("[]() ").lower() in units for cell in cells if cell) < 2:
            return index, cells
    return fitting[-1][0] - 1 if fitting else len(lines) - 1, [""] * width


def _ends_in_unit(heading: str, units: Collection[str]) -> bool:
    words = re.findall(r"[^\W_]+", heading.lower())
    return len(words) > 1 and words[-1] in units


def _table(
    lines: list[str], start: int, separator: str, header: list[str], columns: Columns
) -> Table:
    rows = [
        (start + index + 2, cells)
        for index, cells in split_rows(lines[start + 1 :], separator)
        if cells != header
        and not (cells[0][:1] in "#%" and _is_remark(lines[start + index + 1], cells))
    ]
    rows, width = _without_statistics(rows, lines, separator), len(header)
    text = "\n".join(lines).lower()  # One search of it is quicker than one of every cell.
    may_have_totals = any(word in text for word in ("total", "sum", "mean", "average"))
    is_numbered = any(_NUMBER.fullmatch(cells[0]) for _, cells in rows[:_SAMPLE_ROWS])
    for line, cells in rows:
        label = cells[0]
        is_labelled = is_numbered and not _NUMBER.fullmatch(label) and _STATISTIC.search(label)
        if is_labelled or (may_have_totals and any(map(_TOTAL.fullmatch, cells))):
            raise ValueError(f"line {line} looks like a total or another statistic. Remove it.")
        if len(cells) > width and any(cells[width:]):
            first = "header" if any(header) else "first row"
            raise ValueError(
                f"line {line} has {len(cells)} cells but the {first} has {width}. "
                "If commas mark decimals, separate the columns with semicolons."
            )
        cells += [""] * (width - len(cells))
    return Table(start + 1, separator, columns, rows, header)


def _without_statistics(rows: Rows, lines: list[str], separator: str) -> Rows:
    """Leave out each block of rows that follows an empty row, if it shows itself as statistics."""
    starts = [
        index
        for index, ((above, _), (line, _)) in enumerate(pairwise(rows), start=1)
        if line > above + 1 and not all(re.search(r"[\w#%]", t) for t in lines[above : line - 1])
    ]
    kept = rows[: starts[0]] if starts else rows
    is_spaced = starts[:2] == [1, 2]  # An empty row after every row sets nothing apart.
    for first, end in pairwise([*starts, len(rows)]):
        block = rows[first:end]
        if not is_spaced and _is_labelled(block, kept[-1][1]):
            _warn_of_statistics(block, _LEFT_OUT)
        else:
            kept += block
    tail = kept[starts[0] :] if starts else []
    if not 0 < len(tail) <= min(_MAX_STATISTICS, (len(kept) - 1) // 2):
        # No empty row sets the last rows apart, so only their labels can raise a doubt.
        ending = kept[-_MAX_STATISTICS:]
        tail = [row for row in ending if _names_statistic(row[1], kept[0][1])]
        tail = tail if len(tail) > 1 and tail == ending[-len(tail) :] else []
    elif _summarises(tail, kept[: starts[0]], separator):
        _warn_of_statistics(tail, _LEFT_OUT)
        return kept[: starts[0]]
    if tail:
        _warn_of_statistics(tail, "read as data, so remove them if they are not data")
    return kept


def _summarises(tail: Rows, above: Rows, separator: str) -> bool:
    """Whether `tail` holds the sums, or the minima and the maxima, of two columns above it."""
    count, rows = 0, above + tail
    for place in range(min(len(cells) for _, cells in rows)):
        with suppress(ValueError):
            values = read_numbers([(line, cells[place]) for line, cells in rows], separator)
            data, last = np.split(np.array(values), [len(above)])
            low, high, total = (np.isclose(last, f(data), 1e-9, 0).any() for f in (min, max, sum))
            count += len(set(data)) > 2 and bool(total or (low and high))
    return count >= 2


def _names_statistic(cells: list[str], usual: list[str]) -> bool:
    """Whether a cell names a statistic, in a column where the row `usual` has no such word."""
    pairs = zip_longest(cells, usual, fillvalue="")
    return any(_STATISTIC.search(cell) and not _STATISTIC.search(other) for cell, other in pairs)


def _is_labelled(rows: Rows, usual: list[str]) -> bool:
    """Whether each row names another statistic, or lacks the digits that `usual` starts with."""
    labels, has_digits = set(), re.compile(r"[+\-−.]*\d").match
    for _, cells in rows:
        lacks_digits = has_digits(usual[0]) and not has_digits(cells[0])
        if not (_names_statistic(cells, usual) or lacks_digits):
            return False
        labels.add(tuple(cell for cell in cells if not _NUMBER.fullmatch(cell)))
    return len(labels) == len(rows)


def _warn_of_statistics(rows: Rows, outcome: str) -> None:
    (first, cells), (last, _) = rows[0], rows[-1]
    place = f"line {first}" + f" to line {last}" * (last > first)
    warnings.warn(
        f"{place}: the rows from {' '.join(cells).strip()!r} on may be statistics or notes. "
        f"They are {outcome}.",
        stacklevel=1,
    )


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
    return {q: in_units(found, units) or found for q, found in columns.items()}


def in_units(found: list[tuple[int, str]], units: Collection[str]) -> list[tuple[int, str]]:
    """Those of a quantity's columns whose unit is one of `units`."""
    return [(place, unit) for place, unit in found if unit in units]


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
