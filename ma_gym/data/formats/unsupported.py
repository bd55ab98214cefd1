"""Formats that are not read, or not under another suffix, so that a refusal can name them."""

import os
import re
from pathlib import Path

_SAMPLE_BYTES = 4096
_SIGNATURES = {
    (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"): "a workbook or an archive. Save the table as CSV",
    (b"\x1f\x8b",): "compressed with gzip. Unpack it first",
    (b"CDF\x01", b"CDF\x02"): "NetCDF. Give it the suffix .nc",
    (b"\x89HDF",): "HDF5. Give it the suffix .h5",
}
_SUFFIXES = dict.fromkeys((".json", ".jsonl", ".ndjson", ".geojson"), "JSON")
_SUFFIXES |= {".yaml": "YAML", ".yml": "YAML", ".xml": "XML"}
# How the first and the last line look. A table's title may look like the first alone.
_ENDS = {
    "JSON": (r'\s*(\{|\[\s*([\[{"]|-?[\d.]+\s*,|$))', r'[\]}],?\s*$|"\s*:'),
    "XML": (r"\s*<[?!\w]", r">\s*$"),
}
# A dash or a key, unless a table's row of numbers follows it.
_YAML = re.compile(r"""\s*(---|\.\.\.|%YAML|(-|[\w"' ./-]{1,80}:)(\s|$))(?![-\d.,;\s]*\d\s+-?\d)""")


def refuse_unsupported(path: Path) -> None:
    """Refuse a file whose suffix or content shows that it is not a text table.

    Args:
        path: A file that has none of the suffixes of array files.
    """
    with path.open("rb") as file:
        head = file.read(_SAMPLE_BYTES)
        file.seek(max(file.seek(0, os.SEEK_END) - _SAMPLE_BYTES, 0))
        tail = file.read()
    for signatures, problem in _SIGNATURES.items():
        if head.startswith(signatures):
            raise ValueError(f"{path} is {problem}.")
    if name := _SUFFIXES.get(path.suffix.lower()) or _markup(_lines(head), _lines(tail)[-1]):
        raise ValueError(
            f"{path} is {name}, which is not read. Save a trace or positions as CSV, with a header "
            "and one row for each frame or user. Save channels with numpy.save."
        )


def _lines(sample: bytes) -> list[str]:
    """The ASCII of the lines that are not comments, whatever the encoding."""
    lines = sample.replace(b"\0", b"").decode("ascii", "ignore").splitlines()
    return [line for line in lines if line.strip()[:1] not in ("", "#")] or [""]


def _markup(lines: list[str], last: str) -> str | None:
    for name, (opening, closing) in _ENDS.items():
        if re.match(opening, lines[0]) and re.search(closing, last):
            return name
    is_mostly_yaml = sum(bool(_YAML.match(line)) for line in lines) > len(lines) / 2
    return "YAML" if is_mostly_yaml and _YAML.match(last) else None
