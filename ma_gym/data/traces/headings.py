"""Which columns of a trace hold what: from its headings, and from the setting `trace_columns`."""

import re

from ma_gym.data.table import NONE, Columns, in_units, matching_columns, name_columns, words

TIMES = dict.fromkeys(("", "s", "sec", "secs", "second", "seconds"), 1.0)
TIMES |= dict.fromkeys(("ms", "msec", "millisecond", "milliseconds"), 1e-3)
TIMES |= dict.fromkeys(("us", "µs", "μs", "usec", "microseconds"), 1e-6) | {"ns": 1e-9}
SIZES = {
    prefix + unit + plural: scale * bits
    for prefix, scale in (("", 1), ("k", 1e3), ("m", 1e6))
    for unit, bits in (("bit", 1), ("byte", 8))
    for plural in ("", "s")
}
UNITS = TIMES | SIZES
# The keys of `trace_columns`, each with its quantity and its unit.
KEYS = {"user": ("user", "")}
KEYS |= {f"{q}_{unit}": (q, unit) for q in ("time", "gap") for unit in ("s", "ms", "us", "ns")}
KEYS |= {unit: ("size", unit) for unit in SIZES if unit.endswith("s")}

_NAMES = {
    "user": ("user", "users", "ue", "userid", "ueid"),
    "time": ("time", "times", "t", "timestamp", "arrival"),
    "gap": ("gap", "gaps"),
    "size": ("size", "length", *SIZES),
}
_FILLERS = {"frame", "packet", "file", "id", "index", "number", "num", "no", "of", "in"}


def parse_trace_columns(text: str | None) -> dict[str, str]:
    """Check the setting `trace_columns`.

    Args:
        text: Such as "bytes=1,gap_s=2", or None.

    Returns:
        The heading or the number that is given for each of `KEYS`.
    """
    if text is None:
        return {}
    pairs = [item.partition("=") for item in str(text).split(",")]
    chosen = {key.strip().lower(): column.strip() for key, _, column in pairs}
    if not isinstance(text, str) or not all(chosen.values()) or not chosen.keys() <= KEYS.keys():
        raise ValueError(
            "trace_columns must be text such as bytes=1,gap_s=2 or user=rnti,bytes=packetSize, "
            f"with keys out of {', '.join(KEYS)}; got {text!r}"
        )
    if len({piece_of(KEYS[key][0]) for key in chosen}) < len(pairs):
        raise ValueError(
            f"trace_columns may name one user, one size, and one time or gap; got {text!r}"
        )
    return chosen


def find_columns(header: list[str], chosen: dict[str, str]) -> Columns:
    """Find the `chosen` columns, and the others by their headings.

    Args:
        header: The headings, which may be empty.
        chosen: From `parse_trace_columns`.

    Returns:
        The candidates for the user, the size, and the time or else the gap. A quantity that is
        chosen and not found has none, and one that is neither is left out.
    """
    named = {
        KEYS[key][0]: [(place, KEYS[key][1]) for place in matching_columns(header, column)]
        for key, column in chosen.items()
    }
    taken = {place for found in named.values() for place, _ in found}
    others = ["" if place in taken else heading for place, heading in enumerate(header)]
    columns = name_columns(others, _NAMES, _word_and_unit, UNITS)
    if "size" in columns:  # Prefer "bits" to a "length" with no unit.
        columns["size"] = in_units(columns["size"], SIZES) or columns["size"]
    if not columns.keys() & {"time", "gap"} and (dated := date_columns(others)):
        columns["time"] = [(place, "") for place in dated]
    columns |= named
    columns.pop("time" if "gap" in named or "time" not in columns else "gap", None)
    if chosen.get("user") == NONE:
        del columns["user"]
    return columns


def date_columns(header: list[str]) -> list[int]:
    """The columns with a heading such as "Date" or "date_time"."""
    return [p for p, text in enumerate(header) if "".join(words(text)) in ("date", "datetime")]


def piece_of(quantity: str) -> str:
    """Which of "user", "time" and "size" a quantity supplies. Gaps supply the time."""
    return "time" if quantity == "gap" else quantity


def unit_of(heading: str) -> str:
    """What a heading such as "Arrival time (ms)" has in the place of a unit."""
    return _word_and_unit(heading)[1]


def _word_and_unit(cell: str) -> tuple[str, str]:
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", cell).lower()
    words = [word for word in re.findall(r"[^\W_]+", text) if word not in _FILLERS] or [""]
    if words[:2] == ["arrival", "time"]:
        del words[0]
    return words[0], " ".join(words if words[0] in SIZES else words[1:])
