"""What a trace's header leaves unsaid, and a guess at it. A guess is shown, and never played."""

import re
import shlex
from contextlib import suppress

import numpy as np

from ma_gym.common.arrays import Floats
from ma_gym.data.column_choice import matching_columns, words
from ma_gym.data.delimited import read_numbers
from ma_gym.data.table import Table
from ma_gym.data.traces.headings import KEYS, SIZES, TIMES, UNITS

_SAMPLE_ROWS = 200
_LEAST_USUAL_SIZE = 100  # A column of smaller numbers with no heading is unlikely to hold sizes.
# Patterns for the words of a heading that suggest a quantity.
_USER = r"\b(user|ue|rnti|imsi|dst|dest|destination|client|receiver|flow|stream|station|device)"
_TIME, _GAP = r"time|\b(t|ts|pts|arrival)\b", r"next|gap|interval|inter ?arrival|delta|\biat\b"
_SIZE = r"size|\blen(gth)?\b|byte|\b[km]?bits?\b"


def missing_pieces(table: Table, chosen: dict[str, str]) -> dict[str, str]:
    """Find what neither the header nor `trace_columns` says.

    Args:
        table: The trace, with the columns that were found.
        chosen: From `parse_trace_columns`.

    Returns:
        For each of "user", "time" and "size" that is unclear, the question that is open.
    """
    columns, missing = table.columns, {}
    times = columns.get("time") or columns.get("gap", [])
    if len(columns.get("user", [])) > 1:
        missing["user"] = "which column holds the user"
    elif "user" not in columns | chosen and (place := _likely_user(table)) is not None:
        missing["user"] = f"whether {table.header[place]} tells users apart"
    if len(times) != 1:
        missing["time"] = "which column holds the time or the gap"
    elif times[0][1] not in TIMES:
        missing["time"] = f"what {table.header[times[0][0]]} counts, and in which unit of time"
    if len(sizes := columns.get("size", [])) != 1:
        missing["size"] = "which column holds the size"
    elif sizes[0][1] not in SIZES:
        missing["size"] = f"whether {table.header[sizes[0][0]]} is in bits or bytes"
    return missing


def guess_columns(table: Table, chosen: dict[str, str]) -> tuple[str, bool]:
    """Guess the missing pieces from the headings and the first rows.

    Args:
        table: The trace, with the columns that were found.
        chosen: From `parse_trace_columns`.

    Returns:
        A value for `trace_columns`, with N for a column that cannot be guessed; and whether the
        table looks like a trace at all.
    """
    missing, guess, is_likely = missing_pieces(table, chosen), {}, True
    known = [found for q, found in table.columns.items() if q.replace("gap", "time") not in missing]
    numbers = _numeric_columns(table)
    free = [place for place in numbers if all(place != found[0][0] for found in known)]
    if "user" in missing:
        guess["user"] = (
            table.columns["user"][0][0] if "user" in table.columns else _likely_user(table)
        )

    def hints(place: int, pattern: str) -> bool:
        return bool(re.search(pattern, " ".join(words(table.header[place]))))

    def is_whole(place: int) -> bool:
        return bool((numbers[place] % 1 == 0).all())

    def rises(place: int) -> bool:
        return bool((np.diff(numbers[place]) >= 0).all() and np.ptp(numbers[place]) > 0)

    if "size" in missing and free:
        size = max(
            free, key=lambda p: (hints(p, _SIZE), is_whole(p), not rises(p), max(numbers[p]))
        )
        free.remove(size)
        guess[_key(table.header[size], "size", "bytes")] = size
        is_large = is_whole(size) and np.median(numbers[size]) >= _LEAST_USUAL_SIZE
        is_likely = hints(size, _SIZE) or bool(is_large)
    elif "size" in missing:
        guess["bytes"] = None
    if "time" in missing and free:
        time = max(free, key=lambda p: (hints(p, f"{_TIME}|{_GAP}"), not is_whole(p), rises(p)))
        is_gap = hints(time, _GAP) or not (hints(time, _TIME) or rises(time))
        quantity = "gap" if is_gap else "time"
        guess[_key(table.header[time], quantity, f"{quantity}_s")] = time
        is_short = numbers[time].min() >= 0 and np.median(numbers[time]) < 1
        is_likely &= hints(time, f"{_TIME}|{_GAP}") or rises(time) or bool(is_short)
    elif "time" in missing:
        guess["time_s"] = None
    kept = {k: v for k, v in chosen.items() if KEYS[k][0].replace("gap", "time") not in missing}
    ordered = sorted(guess.items(), key=lambda item: item[1] or 0)
    pairs = kept | {key: _name(table.header, place) for key, place in ordered}
    text = ",".join(f"{key}={column}" for key, column in pairs.items())
    return text, is_likely and None not in guess.values()


def explain(table: Table, chosen: dict[str, str]) -> str:
    """The missing pieces in words, with the `trace_columns` that would supply them."""
    missing, (guess, _) = missing_pieces(table, chosen), guess_columns(table, chosen)
    advice = f"Say so with trace_columns, probably --trace-columns {shlex.quote(guess)}"
    if "size" in missing and (in_bits := re.sub(r"\bbytes=", "bits=", guess)) != guess:
        advice += f" (or {shlex.quote(in_bits)} if the sizes are in bits)"
    if "user" in missing:
        advice += ". With user=none, all the rows are one stream"
    elif not any(table.header) and len(table.header) > 2 and "user" not in chosen:
        advice += ". If column N tells users apart, add user=N"
    return f"no header says {', or '.join(missing.values())}. {advice}."


def _likely_user(table: Table) -> int | None:
    """The first column whose heading suggests users, and which has more than one value."""
    taken = {place for found in table.columns.values() for place, _ in found}
    for place, heading in enumerate(table.header):
        suggests = place not in taken and re.search(_USER, " ".join(words(heading)))
        if suggests and len({cells[place] for _, cells in table.rows}) > 1:
            return place
    return None


def _numeric_columns(table: Table) -> dict[int, Floats]:
    """The first values of each column that holds numbers."""
    numbers = {}
    for place in range(len(table.header)):
        cells = [(line, row[place]) for line, row in table.rows[:_SAMPLE_ROWS]]
        with suppress(ValueError):
            numbers[place] = np.array(read_numbers(cells, table.separator))
    return numbers


def _key(heading: str, quantity: str, default: str) -> str:
    """The key of `trace_columns` for a quantity, in the unit that the heading mentions, if any."""
    family = SIZES if quantity == "size" else TIMES
    scales = [family[word] for word in words(heading) if word in family]
    keys = (key for key, (q, unit) in KEYS.items() if q == quantity and UNITS[unit] in scales)
    return next(keys, default)


def _name(header: list[str], place: int | None) -> str:
    """A column's heading if that is plain, and else its number."""
    if place is None:
        return "N"
    is_plain = re.fullmatch(r"[^\W\d][\w.()\[\]]*", header[place])
    return (
        header[place]
        if is_plain and matching_columns(header, header[place]) == [place]
        else str(place + 1)
    )
