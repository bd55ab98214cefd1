"""A trace from a text table or an array."""

import os
import re
import warnings
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import compress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ma_gym.common.arrays import Floats
from ma_gym.data.array_files import is_array_file, open_arrays, vectors_as_lines
from ma_gym.data.delimited import read_lines
from ma_gym.data.own import Source, load_once
from ma_gym.data.table import Columns, Table, in_units, is_number, read_numbers_table, read_table
from ma_gym.data.traces import advice
from ma_gym.data.traces.clock import is_clock, read_clock
from ma_gym.data.traces.headings import (
    KEYS,
    SIZES,
    TIMES,
    UNITS,
    date_columns,
    find_columns,
    parse_trace_columns,
    unit_of,
)
from ma_gym.data.traces.rows import kept_rows
from ma_gym.data.traces.trace import Trace, user_numbers

MAX_ROWS = 2_000_000
FILES_KEPT = 16  # So that variations can draw from many traces, and read each once.

_NUMERIC_LABEL = re.compile(r"[+\-−]?\d{1,15}([.,]\d*)?([eE][+-]?\d+)?")  # Floats hold 15 digits.
_NO_LABEL = re.compile(r"(?i:nan|inf|n/a|null)?|NA|#N/A|#[A-Z/0]+[!?]")
_DATE = re.compile(r"\d{1,4}([-/.])\w+\1\d{1,4}")
_UNCLEAR_SIZE = re.compile(r"[1-9]\d{0,2}[.,]\d{3}")


def load_trace(source: Source, columns: str | None = None, rows: str | None = None) -> Trace:
    """Call `read_trace`, but only once for a file that has not changed."""
    parse_trace_columns(columns)
    if not isinstance(rows, str | None):
        raise ValueError(f"trace_rows must be text such as direction=down; got {rows!r}")
    if isinstance(source, str | os.PathLike):
        source = Path(source).expanduser().absolute()
    return load_once(read_trace, source, columns, rows, keep=FILES_KEPT)


def read_trace(
    source: Path | NDArray[Any], columns: str | None = None, rows: str | None = None
) -> Trace:
    """Read the rows of a trace, with its own times.

    Args:
        source: A text table, or an array file with a vector for each column; or a (frames, 3) array
            of user, seconds and bits; or, for one stream, a (frames, 2) array of seconds and bits.
        columns: The setting `trace_columns`, for a table.
        rows: The setting `trace_rows`, for a table.

    Returns:
        One frame for each row that has any bits.
    """
    if not isinstance(source, Path):
        return _from_array(source).checked()
    chosen = parse_trace_columns(columns)
    lines = _lines(source, chosen)
    _check_length(str(source), sum(map(bool, lines)) - 1)
    try:
        table = _table(lines, chosen)
        is_kept = kept_rows(table, rows)
        if advice.missing_pieces(table, chosen):
            guess, _ = advice.guess_columns(table, chosen)
            if fault := guess and _fault(lines, guess, rows):
                problem = advice.explain(table, chosen, None)
                raise ValueError(f"{problem} The likeliest columns cannot be read: {fault}")
            raise ValueError(advice.explain(table, chosen, guess))
        trace = _from_table(f"{source}: line", table, is_kept)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    return trace.checked()


def recognise_trace(path: Path, rows: str | None = None) -> str | None:
    """Judge whether a file is a trace.

    Args:
        path: Any file.
        rows: The setting `trace_rows`.

    Returns:
        A guess at the `trace_columns` that it needs, which is empty if it needs none or if no guess
        can be read. None if it does not look like a trace.
    """
    with suppress(ValueError), warnings.catch_warnings(action="ignore"):
        lines = _lines(path, {})
        guess, is_likely = advice.guess_columns(_table(lines, {}), {})
        if is_likely:
            return guess if guess and not _fault(lines, guess, rows) else ""
    return None


def _fault(lines: list[str], columns: str, rows: str | None) -> str | None:
    """Why the lines cannot be read with this `trace_columns` and `trace_rows`. None if they can."""
    try:
        with warnings.catch_warnings(action="ignore"):
            chosen = parse_trace_columns(columns)
            if missing := advice.missing_pieces(table := _table(lines, chosen), chosen):
                return f"they do not say {', or '.join(missing.values())}."
            _from_table("line", table, kept_rows(table, rows)).checked()
    except ValueError as error:
        return str(error)
    return None


def _lines(path: Path, chosen: dict[str, str]) -> list[str]:
    if not is_array_file(path):
        return read_lines(path)
    lines = vectors_as_lines(open_arrays(path), lambda h: find_columns(h, chosen).get("size"))
    if lines is None:
        raise ValueError(
            f"{path} has no vectors of times and sizes. Save a trace as CSV, or as vectors of one "
            "length with names such as time_s and bytes."
        )
    return lines


def _check_length(name: str, count: int) -> None:
    if count > MAX_ROWS:
        raise ValueError(f"{name} has {count:,} rows; the limit of a trace is {MAX_ROWS:,}")


def _from_array(rows: NDArray[Any]) -> Trace:
    if rows.dtype.kind not in "iuf" or rows.shape[1:] not in ((2,), (3,)) or not len(rows):
        raise ValueError(
            "trace must be a CSV file, or numbers of shape (frames, 3): user, time in seconds and "
            f"bits; or (frames, 2), with no user; got {rows.dtype} of shape {rows.shape}"
        )
    _check_length("trace", len(rows))
    times_s, bits = rows[:, -2:].astype(np.float64).T
    is_stream = rows.shape[1] == 2
    labels = np.zeros(len(rows)) if is_stream else rows[:, 0]
    users = user_numbers(labels)
    trace = Trace("trace: row", np.arange(len(rows)), users, times_s, bits, is_stream)
    trace.refuse(~np.isfinite(labels), labels, "a user must be a finite number; got {}")
    return trace


def _table(lines: list[str], chosen: dict[str, str]) -> Table:
    """The rows, with the columns that the header and `chosen` name."""
    table = None
    if not any(map(is_number, chosen.values())):
        with_users, any_trace = (partial(_recognise, chosen, flag) for flag in (True, False))
        table = read_table(lines, with_users) or read_table(lines, any_trace)
    table = table or read_numbers_table(lines, UNITS)
    if table is None:
        raise ValueError("no row has a time and a size, as two numbers")
    table = replace(table, columns=find_columns(table.header, chosen))
    for key, column in chosen.items():
        if table.columns.get(KEYS[key][0]) == []:
            raise ValueError(
                f"there is no column {column}, which trace_columns names. {table.contents}."
            )
    places = [table.place(quantity) for quantity in table.columns]
    if len(set(places)) < len(places):
        raise ValueError("trace_columns names one column twice")
    table = _with_units(table, {KEYS[key][0] for key in chosen})
    if not table.rows:
        raise ValueError("there are no frames under the header")
    return table


def _recognise(chosen: dict[str, str], needs_user: bool, header: list[str]) -> Columns | None:
    """A title may mention a time and a size. So a header also needs a user, or the size's unit."""
    columns = find_columns(header, chosen)
    sizes, times = columns.get("size", []), columns.get("time") or columns.get("gap")
    is_sure = columns.get("user") if needs_user else in_units(sizes, SIZES)
    return columns if sizes and times and is_sure and all(columns.values()) else None


def _with_units(table: Table, chosen: set[str]) -> Table:
    """Move any row of units into the columns. The units of `chosen` quantities take precedence."""
    cells = [cell.strip("[]() ").lower() for cell in table.first_row]
    if any(cell in UNITS for cell in cells if cell) and not re.search(r"\d", "".join(cells)):
        table = replace(table, rows=table.rows[1:])
    else:
        cells = [""] * len(table.header)
    columns = {
        q: [(p, unit or cells[p]) for p, unit in found] for q, found in table.columns.items()
    }
    for quantity in columns.keys() - {"user"}:
        place, unit = columns[quantity][0]
        if quantity != "size" and table.rows and is_clock(table.first_row[place]):
            columns[quantity][0] = place, "s"  # A clock has its own units, whatever the heading.
            continue
        for stated in {unit_of(table.header[place]), cells[place]} - {""}:
            if unit not in UNITS or UNITS.get(stated, UNITS[unit]) == UNITS[unit]:
                continue
            clash = f"column {place + 1} is said to be in both {unit} and {stated}"
            if quantity not in chosen:
                raise ValueError(f"{clash}. Choose with trace_columns.")
            warnings.warn(f"The trace's {clash}. trace_columns decides: {unit}.", stacklevel=1)
    return replace(table, columns=columns)


def _from_table(name: str, whole: Table, is_kept: NDArray[np.bool_]) -> Trace:
    table = replace(whole, rows=list(compress(whole.rows, is_kept)))
    clock = "time" if "time" in table.columns else "gap"
    labels, times, sizes = _values(table, clock)
    (_, time_unit), (size, size_unit) = table.column(clock), table.column("size")
    for row in np.flatnonzero(sizes < 1000).tolist() if SIZES[size_unit] <= 8 else ():
        line, cells = table.rows[row]
        if _UNCLEAR_SIZE.fullmatch(cells[size]):  # A count of bits is seldom a fraction.
            raise ValueError(
                f"line {line}: the mark in {cells[size]!r} could be for decimals or thousands. "
                "Save the sizes as whole numbers, with no thousands mark."
            )
    lines = np.array([line for line, _ in whole.rows])
    times_s, bits, total_s = times * TIMES[time_unit], sizes * SIZES[size_unit], None
    if clock == "gap":
        gaps = times if is_kept.all() else _values(whole, clock)[1]  # Rows left out take time too.
        if (bad := ~np.isfinite(gaps) | (gaps < 0)).any():
            raise ValueError(f"line {lines[bad][0]}: a gap must be 0 or more; got {gaps[bad][0]:g}")
        ends_s = (gaps * TIMES[time_unit]).cumsum()
        times_s, total_s = np.append(0, ends_s[:-1])[is_kept], float(ends_s[-1])
    users, is_stream, left_out = user_numbers(labels), "user" not in table.columns, np.sum(~is_kept)
    return Trace(name, lines[is_kept], users, times_s, bits, is_stream, total_s, int(left_out))


def _values(table: Table, clock: str) -> tuple[Floats, Floats, Floats]:
    """(rows,) users, times or gaps, and sizes. Names of users are numbered as they first come."""
    found, numeric = {"user": np.zeros(len(table.rows))}, [clock, "size"]
    if "user" in table.columns:
        place, _ = table.column("user")
        labels = [cells[place] for _, cells in table.rows]
        numbers = {label: number for number, label in enumerate(dict.fromkeys(labels))}
        for label in filter(_NO_LABEL.fullmatch, numbers):
            line, _ = table.rows[labels.index(label)]
            raise ValueError(f"line {line}: the user is missing; got {label!r}")
        if all(map(_NUMERIC_LABEL.fullmatch, numbers)):
            numeric.insert(0, "user")
        else:
            found["user"] = np.array([numbers[label] for label in labels], float)
    place, first = table.column(clock)[0], table.first_row
    if is_clock(first[place]):
        places = [place]
        if clock == "time" and re.match(r"\d+:", first[place]):  # The date may have its own column.
            beside = [place - 1] if place > 0 and _DATE.fullmatch(first[place - 1]) else []
            dates = [p for p in date_columns(table.header) + beside if p != place]
            places = [*dates[:1], place]
        cells = [(line, " ".join(row[p] for p in places)) for line, row in table.rows]
        found[clock] = read_clock(cells, clock == "gap")
        numeric.remove(clock)
    found |= dict(zip(numeric, table.numbers(*numeric).T, strict=True))
    return found["user"], found[clock], found["size"]
