"""Packets from a CSV file with columns user, time and bits."""

import re
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ma_gym.common.arrays import Floats, Ints
from ma_gym.data.delimited import read_lines
from ma_gym.data.table import Columns, Table, name_columns, read_table

MAX_ROWS = 2_000_000
MAX_BITS = 1e15

_TIMES = dict.fromkeys(("", "s", "sec", "secs", "second", "seconds"), 1.0)
_TIMES |= dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3)
_TIMES |= dict.fromkeys(("us", "µs", "μs", "usec", "microseconds"), 1e-6) | {"ns": 1e-9}
_SIZES = {
    prefix + unit + plural: scale * bits
    for prefix, scale in (("", 1), ("k", 1e3), ("m", 1e6))
    for unit, bits in (("bit", 1), ("byte", 8))
    for plural in ("", "s")
}
_NAMES = {
    "user": ("user", "users", "ue", "userid", "ueid"),
    "time": ("time", "times", "t", "timestamp", "arrival"),
    "size": ("size", "length", *_SIZES),
}
_FILLERS = {"frame", "packet", "file", "id", "index", "number", "num", "no", "of", "in"}


@dataclass(frozen=True, eq=False)
class Trace:
    """One entry a frame. Each user's times are in order."""

    name: str
    places: Ints  # Where each frame stands in the file or the array, for messages.
    users: Ints
    times_s: Floats
    bits: Floats

    def refuse(self, bad: NDArray[np.bool_], values: NDArray[Any], problem: str) -> None:
        """Name the first frame that is `bad`. Its value goes in place of {} in `problem`."""
        if bad.any():
            first = bad.argmax()
            reason = problem.replace("{}", f"{values[first]:.15g}")
            raise ValueError(f"{self.name} {self.places[first]}: {reason}")


def read_trace(source: Path | NDArray[Any]) -> Trace:
    """A CSV file, or a (frames, 3) array of user, time in seconds and bits."""
    if not isinstance(source, Path):
        if source.dtype.kind not in "iuf" or source.shape[1:] != (3,) or not len(source):
            raise ValueError(
                "trace must be a CSV file, or numbers of shape (frames, 3): user, time in seconds "
                f"and bits; got {source.dtype} of shape {source.shape}"
            )
        _check_length("trace", len(source))
        return _checked("trace: row", np.arange(len(source)), source.astype(np.float64))
    lines = read_lines(source)
    _check_length(str(source), sum(map(bool, lines)) - 1)
    try:
        table = read_table(lines, _columns)
        if table is None:
            raise ValueError(
                "no header names the user, the time and the size. "
                "Add a line such as 'user,time_s,bits' above the numbers."
            )
        values = _values(table)
    except ValueError as error:
        raise ValueError(f"{source}: {error}") from None
    return _checked(f"{source}: line", np.array([line for line, _ in table.rows]), values)


def _check_length(name: str, count: int) -> None:
    if count > MAX_ROWS:
        raise ValueError(f"{name} has {count:,} rows; the limit of a trace is {MAX_ROWS:,}")


def _values(table: Table) -> Floats:
    """(frames, 3) user, seconds and bits."""
    if not table.rows:
        raise ValueError("there are no frames under the header")
    (user, _), (_, time_unit), (size, size_unit) = map(table.column, _NAMES)
    if time_unit not in _TIMES:
        raise ValueError(f"the unit of time must be s, ms, us or ns; got {time_unit!r}")
    if size_unit not in _SIZES:
        raise ValueError("the size needs its unit spelled out: name the column bits or bytes")
    for line, cells in table.rows:
        if not re.match(r"[+\-−]?\d", cells[user]):
            raise ValueError(f"line {line}: unknown user {cells[user]!r}. Number the users from 0.")
    values = table.numbers(*_NAMES)
    for (line, cells), value in zip(table.rows, values[:, 2].tolist(), strict=True):
        grouped = _SIZES[size_unit] <= 8 and re.fullmatch(r"[1-9]\d{0,2}[.,]\d{3}", cells[size])
        if grouped and value < 1000:  # Read as a fraction, which a count of bits seldom is.
            raise ValueError(
                f"line {line}: the mark in {cells[size]!r} could be for decimals or thousands. "
                "Save the sizes as whole numbers, with no thousands mark."
            )
    return values * [1, _TIMES[time_unit], _SIZES[size_unit]]


def _checked(name: str, places: Ints, values: Floats) -> Trace:
    users, times, bits = values.T
    whole = (users >= 0) & (users < 2**53) & (users == np.floor(users))
    trace = Trace(name, places, np.where(whole, users, 0).astype(np.int64), times, bits)
    trace.refuse(~whole, users, "unknown user {}. Number the users from 0.")
    trace.refuse(bits < 0, bits, "a size cannot be negative; got {} bits")
    trace.refuse(~(bits <= MAX_BITS), bits, f"a size must be at most {MAX_BITS:g} bits; got {{}}")
    trace.refuse(~(times >= 0), times, "a time must be 0 or later; got {} s")
    order, early = np.argsort(users, kind="stable"), np.zeros(len(users), bool)
    early[order[1:]] = (np.diff(users[order]) == 0) & (times[order[1:]] < times[order[:-1]])
    trace.refuse(early, times, "times are out of order: {} s is before this user's last frame")
    if not (kept := bits > 0).any():
        raise ValueError(f"{name} {places[0]}: this frame and all that follow have no bits")
    if not kept.all():
        warnings.warn(f"Frames of 0 bits are passed over: {np.sum(~kept):,}.", stacklevel=1)
    return Trace(name, places[kept], trace.users[kept], times[kept], bits[kept])


def _columns(header: list[str]) -> Columns | None:
    columns = name_columns(header, _NAMES, _word_and_unit, _TIMES | _SIZES)
    if "size" in columns:  # Prefer "bits" to a "length" with no unit.
        columns["size"] = [c for c in columns["size"] if c[1] in _SIZES] or columns["size"]
    return columns if len(columns) == len(_NAMES) else None


def _word_and_unit(cell: str) -> tuple[str, str]:
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", cell).lower()
    words = [word for word in re.findall(r"[^\W_]+", text) if word not in _FILLERS] or [""]
    if words[:2] == ["arrival", "time"]:
        del words[0]
    return words[0], " ".join(words[words[0] not in _SIZES :])
