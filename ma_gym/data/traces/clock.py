"""Dates and clock times in a trace, as seconds."""

import re
from collections.abc import Sequence
from contextlib import suppress
from datetime import datetime

import numpy as np

from ma_gym.common.arrays import Floats
from ma_gym.data.delimited import Cell

_DAY_S = 86_400
_CLOCK = re.compile(
    r"((?P<date>\w[\w ,./-]{4,30}?)[T ,_]+)?(?P<hours>2[0-3]|[01]?\d):(?P<minutes>[0-5]\d)"
    r"(:(?P<seconds>[0-5]\d|60)([.,](?P<fraction>\d+))?)? ?(?P<half>[AP]M)? ?(?P<zone>[A-Z]{1,5})?"
    r" ?((?P<sign>[+-])(?P<zone_hours>\d\d?):?(?P<zone_minutes>\d\d)?)?",
    re.IGNORECASE,
)
_ORDERS = ["%Y %m %d", "%Y%m%d", "%d %m %Y", "%m %d %Y", "%d.%m.%Y", "%Y.%m.%d"]
_ORDERS += ["%d %b %Y", "%b %d %Y", "%d %B %Y", "%B %d %Y"]
_REMEDY = "Write every time as in 2026-03-09 23:59:59.970 or 23:59:59.970, or as seconds."


def is_clock(text: str) -> bool:
    """Whether a cell is meant as a date or a clock time, and not as a number."""
    return bool(re.search(r"\d:\d\d|\d[-/]\w+[-/]\d", text))


def read_clock(cells: Sequence[Cell], are_gaps: bool = False) -> Floats:
    """Read a column of clock times, all with a date or all without.

    Args:
        cells: Such as "2026-03-09T23:59:59.970+01:00", "09/03/2026 11:59:59 PM" or "23:59:59.970".
        are_gaps: Whether they are durations, such as "00:00:00.016".

    Returns:
        (cells,) the durations, or else the time since the earliest, in seconds. Without dates,
        midnight is crossed wherever that brings neighbouring rows within 12 hours of each other.
    """
    dates, whole_s, fractions_s, forms = [], [], [], set()
    for line, text in cells:
        found = _CLOCK.fullmatch(text)
        # Without a date, 12:30 could be hours and minutes, or minutes and seconds.
        if not found or not (found["date"] or found["seconds"]) or (are_gaps and found["date"]):
            kind = "a gap such as 00:00:00.016." if are_gaps else f"a clock time. {_REMEDY}"
            raise ValueError(f"line {line}: {text!r} is not {kind}")
        is_utc = found["sign"] or (found["zone"] or "").upper() in ("Z", "UTC", "GMT")
        forms.add((bool(found["date"]), "UTC" if is_utc else found["zone"]))
        if len(forms) > 1:
            raise ValueError(
                f"line {line}: {text!r} differs from the times above in its zone, or in whether "
                f"it has a date. {_REMEDY}"
            )
        dates.append(found["date"])
        whole_s.append(_whole_seconds(found))
        fractions_s.append(float(f"0.{found['fraction'] or 0}"))
    if are_gaps:
        return np.add(whole_s, fractions_s)
    if dates[0]:
        times_s = _DAY_S * _days(dates, cells) + whole_s
    else:
        times_s = np.unwrap(whole_s, period=_DAY_S)
    times_s = times_s - times_s.min() + fractions_s  # Small numbers keep the nanoseconds.
    return np.round(times_s - times_s.min(), 9)


def _whole_seconds(found: re.Match[str]) -> int:
    """The whole seconds since midnight, less the zone's offset."""
    hours = int(found["hours"])
    if found["half"]:
        hours = hours % 12 + 12 * (found["half"].upper() == "PM")
    offset = 60 * int(found["zone_hours"] or 0) + int(found["zone_minutes"] or 0)
    minutes = 60 * hours + int(found["minutes"]) + (offset if found["sign"] == "-" else -offset)
    return 60 * minutes + int(found["seconds"] or 0)


def _days(dates: list[str], cells: Sequence[Cell]) -> Floats:
    """(cells,) days since the first, if all the orders of day, month and year that fit agree."""
    orders = [*_ORDERS, *(order.replace("%Y", "%y") for order in _ORDERS)]
    firsts: dict[str, int] = {}
    readings: dict[str, dict[str, int]] = {order: {} for order in orders}
    for row, date in enumerate(dates):
        if firsts.setdefault(date, row) < row:
            continue
        for order, days in readings.items():
            with suppress(ValueError):
                days[date] = datetime.strptime(re.sub("[ ,/-]+", " ", date), order).toordinal()
        if not (readings := {order: days for order, days in readings.items() if date in days}):
            raise ValueError(
                f"line {cells[row][0]}: {date!r} is not a date, or not written like the others. "
                f"{_REMEDY}"
            )
    for date, row in firsts.items():
        if len({days[date] - days[dates[0]] for days in readings.values()}) > 1:
            raise ValueError(
                f"line {cells[row][0]}: the time from {dates[0]} to {date} depends on the order of "
                f"day, month and year, which these dates leave open. {_REMEDY}"
            )
    days = next(iter(readings.values()))
    return np.array([days[date] - days[dates[0]] for date in dates], float)
