"""What a trace's header leaves unsaid, and a guess at it. A guess is shown, and never played."""

import re
import shlex
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ma_gym.common.arrays import Floats
from ma_gym.data.delimited import read_numbers
from ma_gym.data.table import NONE, Table, in_units, matching_columns, words
from ma_gym.data.traces.clock import is_clock
from ma_gym.data.traces.headings import KEYS, SIZES, TIMES, UNITS, piece_of

_SAMPLE_ROWS = 200
_LEAST_USUAL_SIZE = 100  # A column of smaller numbers with no heading is unlikely to hold sizes.
# Patterns for the words of a heading that suggest a quantity.
_USER = r"\b(user|ue|rnti|imsi|dst|dest|destination|client|receiver|flow|stream|station|device)"
_TIME, _GAP = r"time|\b(t|ts|pts|arrival)\b", r"next|gap|interval|inter ?arrival|delta|\biat\b"
_OTHER_UNIT = r"\b(h|min|(minute|hour|day|slot|tti|tick)s?)\b"
_SIZE = r"size|\blen(gth)?\b|byte|\b[km]?bits?\b"


class _Column(NamedTuple):
    """The words of a column's heading, and its first numbers."""

    place: int
    words: list[str]
    values: Floats

    def hints(self, pattern: str) -> bool:
        return bool(re.search(pattern, " ".join(self.words)))

    @property
    def is_whole(self) -> bool:
        return bool((self.values == np.floor(self.values)).all())

    @property
    def rises(self) -> bool:
        values = self.values
        return bool((values[1:] >= values[:-1]).all() and values[-1] > values[0])


def missing_pieces(table: Table, chosen: dict[str, str]) -> dict[str, str]:
    """Find what neither the header nor `trace_columns` says.

    Args:
        table: The trace, with the columns that were found.
        chosen: From `parse_trace_columns`.

    Returns:
        For each of "user", "time" and "size" that is unclear, the question that is open.
    """
    columns, missing = table.columns, {}
    times, sizes = columns.get("time") or columns.get("gap", []), columns.get("size", [])
    if len(columns.get("user", [])) > 1:
        missing["user"] = "which column holds the user"
    elif "user" not in columns | chosen and (place := _likely_user(table)) is not None:
        missing["user"] = f"whether {table.header[place]} tells users apart"
    if len(times) != 1:
        missing["time"] = "which column holds the time or the gap"
    elif not in_units(times, TIMES):
        missing["time"] = f"what {table.header[times[0][0]]} counts, and in which unit of time"
    if len(sizes) != 1:
        missing["size"] = "which column holds the size"
    elif not in_units(sizes, SIZES):
        missing["size"] = f"whether {table.header[table.place('size')]} is in bits or bytes"
    return missing


def guess_columns(table: Table, chosen: dict[str, str]) -> tuple[str | None, bool]:
    """Guess the missing pieces from the headings and the first rows.

    Args:
        table: The trace, with the columns that were found.
        chosen: From `parse_trace_columns`.

    Returns:
        A value for `trace_columns`, or None if a column or its unit cannot be guessed; and whether
        the table looks like a trace at all.
    """
    missing, header = missing_pieces(table, chosen), table.header
    known = {q: found[0] for q, found in table.columns.items() if piece_of(q) not in missing}
    places = {_key(quantity, unit): place for quantity, (place, unit) in known.items()}
    guesses: dict[str, int] = {}
    if "user" in missing and (user := _likely_user(table)) is not None:
        guesses["user"] = user
    free = [c for c in _numeric_columns(table) if c.place not in (places | guesses).values()]
    is_likely = True
    for piece, guess in (("size", _guess_size), ("time", _guess_time)):
        if piece not in missing:
            continue
        if not free:
            return None, False
        key, column, is_plausible = guess(free)
        if key is None:
            return None, is_likely and is_plausible
        guesses[key], is_likely = column.place, is_likely and is_plausible
        free = [other for other in free if other is not column]
    if guesses and not all(_is_plain(header, place) for place in (places | guesses).values()):
        guesses, header = places | guesses, [str(place + 1) for place in range(len(header))]
    pairs = {key: column for key, column in chosen.items() if column == NONE or key in places}
    pairs |= {key: header[guesses[key]] for key in sorted(guesses, key=guesses.__getitem__)}
    return ",".join(f"{key}={column}" for key, column in pairs.items()), is_likely


def explain(table: Table, chosen: dict[str, str], guess: str | None) -> str:
    """The missing pieces in words, with any `guess` at the `trace_columns` that supplies them."""
    missing, advice = missing_pieces(table, chosen), "Say so with trace_columns"
    if guess is None:
        advice += f", which pairs columns with keys out of {', '.join(KEYS)}. {table.contents}"
    else:
        advice += f". A guess, to be checked with its units: --trace-columns {shlex.quote(guess)}"
        if "size" in missing and (in_bits := re.sub(r"\b(k?)bytes=", r"\1bits=", guess)) != guess:
            advice += f" (or {shlex.quote(in_bits)} if the sizes are in bits)"
    if "user" in missing:
        advice += ". With user=none, all the rows are one stream"
    elif not any(table.header) and len(table.header) > 2 and "user" not in chosen:
        advice += ". If column N tells users apart, add user=N"
    return f"no header says {', or '.join(missing.values())}. {advice}."


def _likely_user(table: Table) -> int | None:
    """The first column whose heading suggests users, and which has more than one value."""
    if "user" in table.columns:
        return table.place("user")
    taken = {place for found in table.columns.values() for place, _ in found}
    for place, heading in enumerate(table.header):
        suggests = place not in taken and re.search(_USER, " ".join(words(heading)))
        if suggests and len({cells[place] for _, cells in table.rows}) > 1:
            return place
    return None


def _numeric_columns(table: Table) -> Iterator[_Column]:
    for place, heading in enumerate(table.header):
        cells = [(line, row[place]) for line, row in table.rows[:_SAMPLE_ROWS]]
        if ":" in cells[0][1] and is_clock(cells[0][1]):  # Stand in for it with times that rise.
            yield _Column(place, [*words(heading), "time"], np.arange(len(cells)) / 2)
        with suppress(ValueError):
            yield _Column(place, words(heading), np.array(read_numbers(cells, table.separator)))


def _guess_size(columns: list[_Column]) -> tuple[str | None, _Column, bool]:
    """The key and the column, and whether it is plausible. Sizes are large whole numbers."""
    size = max(columns, key=lambda c: (c.hints(_SIZE), c.is_whole, not c.rises, c.values.max()))
    spelled = (re.sub(r"^([km])b$", r"\1bytes", word) for word in size.words)
    unit = next((word for word in spelled if word in SIZES), "bytes")
    is_large = size.is_whole and size.values.mean() >= _LEAST_USUAL_SIZE
    return _key("size", unit), size, size.hints(_SIZE) or is_large


def _guess_time(columns: list[_Column]) -> tuple[str | None, _Column, bool]:
    """As `_guess_size`. Times rise, and gaps are short. A unit that has no key gives None."""
    time = max(columns, key=lambda c: (c.hints(f"{_TIME}|{_GAP}"), not c.is_whole, c.rises))
    is_time = time.hints(_TIME) or time.rises
    unit = next((word for word in time.words if word in TIMES), "s")
    is_short = time.values.min() >= 0 and time.values.mean() < 1
    key = _key("time" if is_time and not time.hints(_GAP) else "gap", unit)
    return None if time.hints(_OTHER_UNIT) else key, time, is_time or time.hints(_GAP) or is_short


def _key(quantity: str, unit: str) -> str:
    """The key of `trace_columns` for a quantity in a unit, however that is spelled."""
    keys = [key for key in KEYS if KEYS[key][0] == quantity]
    return next((key for key in keys if UNITS[KEYS[key][1]] == UNITS.get(unit)), keys[0])


def _is_plain(header: list[str], place: int) -> bool:
    """Whether a column's heading is one word that names it alone, and not part of a sentence."""
    if not re.fullmatch(r"[^\W\d][\w.]*( ?[(\[]\w+[)\]])?", header[place]):
        return False
    return matching_columns(header, header[place]) == [place]
