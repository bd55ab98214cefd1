"""Text tables as people save them: any common encoding, separator and way of writing numbers."""

import codecs
import csv
import os
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

from ma_gym.common.files import check_size

MAX_TEXT_BYTES = 2**27
SEPARATORS = ("\t", ";", "|", ",", " ")

_BOMS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")

# What shows that a file is not a text table, so that a refusal can name its format.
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

Cell = tuple[int, str]  # A line number and the text.


def read_lines(path: Path) -> list[str]:
    """The file's lines. Text that is not Unicode is read as cp1252, which keeps its numbers."""
    check_size(path, MAX_TEXT_BYTES)
    refuse_unsupported(path)
    raw = path.read_bytes()
    encoding = next((name for bom, name in _BOMS.items() if raw.startswith(bom)), "utf-8-sig")
    if encoding == "utf-8-sig" and raw[:200].count(0) > len(raw[:200]) / 4:
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    return re.split(r"\r\n|\r|\n", re.sub("[\ufeff\u200b\x1a]", "", text))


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
    if name := _SUFFIXES.get(path.suffix.lower()) or _markup(head, tail):
        raise ValueError(
            f"{path} is {name}, which is not read. Save a trace or positions as CSV, with a header "
            "and one row for each frame or user. Save channels with numpy.save."
        )


def _ascii_lines(sample: bytes) -> list[str]:
    """The ASCII of the lines that are not comments, whatever the encoding."""
    lines = sample.replace(b"\0", b"").decode("ascii", "ignore").splitlines()
    return [line for line in lines if line.strip()[:1] not in ("", "#")] or [""]


def _markup(head: bytes, tail: bytes) -> str | None:
    lines, last = _ascii_lines(head), _ascii_lines(tail)[-1]
    for name, (opening, closing) in _ENDS.items():
        if re.match(opening, lines[0]) and re.search(closing, last):
            return name
    is_mostly_yaml = sum(bool(_YAML.match(line)) for line in lines) > len(lines) / 2
    return "YAML" if is_mostly_yaml and _YAML.match(last) else None


def split_rows(lines: Sequence[str], separator: str) -> Iterator[tuple[int, list[str]]]:
    """Each row that is not empty, with its line's index in `lines`."""
    if separator == " ":  # Keep a unit in brackets with the word before it.
        lines = [" ".join(line.split()).replace(" (", "(").replace(" [", "[") for line in lines]
    elif separator != "\t":  # The reader passes over spaces before a quote, but not over tabs.
        lines = [line.replace("\t", " ") for line in lines]
    reader = csv.reader((f"{line}\n" for line in lines), delimiter=separator, skipinitialspace=True)
    try:
        for row in reader:
            cells = list(map(str.strip, row))
            if any(cells):
                yield reader.line_num - 1, cells
    except csv.Error as error:
        raise ValueError(f"the text is not a table: {error}") from None


def padded_separator(lines: Sequence[str], blank: str = "\t") -> str | None:
    """Find the separator if tabs or spaces are only padding around it, as in "1.5, 2".

    Args:
        lines: Rows of one table.
        blank: A tab to look at the tabs alone, or a space to look at both.

    Returns:
        The semicolon, bar or comma. None if there are no such blanks, or some separate cells.
    """
    text, pattern = "\n".join(map(str.strip, lines)), "\t" if blank == "\t" else "[ \t]"
    for mark in ";|," if re.search(pattern, text) else "":
        if not re.search(pattern, mark.join(p.strip(" \t") for p in text.split(mark))):
            return mark
    return None


def without_grouping(text: str) -> str:
    """A number without the spaces or apostrophes that mark its thousands.

    Args:
        text: One cell.

    Returns:
        The cell, with "1 200.5" as "1200.5".
    """
    return re.sub(r"(?<=\d)[\s'’](?=\d{3})", "", text)


def plain_numbers(texts: Sequence[str], separator: str) -> list[float] | None:
    """A fast `read_numbers` for the usual case: numbers with no thousands marks.

    Args:
        texts: The cells.
        separator: The table's. With semicolons, a comma marks decimals.

    Returns:
        The values, or None if any cell needs a closer look.
    """
    joined = "".join(texts)
    if separator == ";" and "." not in joined:
        joined, texts = joined.replace(",", "."), [text.replace(",", ".") for text in texts]
    with suppress(ValueError):
        return list(map(float, texts)) if re.fullmatch(r"[0-9.eE+-]*", joined) else None
    return None


def read_numbers(cells: Sequence[Cell], separator: str) -> list[float]:
    """The cells' values. The decimal mark is the one that fits them all."""
    texts = [without_grouping(text.replace("−", "-")) for _, text in cells]
    readings = {mark: [_number(text, mark) for text in texts] for mark in ".,"}
    fitting = [mark for mark, values in readings.items() if None not in values]
    if not fitting:
        values = min(readings.values(), key=lambda values: values.count(None))
        line, text = cells[values.index(None)]
        raise ValueError(f"line {line}: {text!r} is not a number, or not written like the others")
    if len(fitting) == 2 and any("," in text for text in texts):
        # Every comma could be either mark. Files with semicolons come from decimal-comma locales.
        if separator != ";" or any("." in text for text in texts):
            line, text = next(cell for cell in cells if "," in cell[1])
            raise ValueError(
                f"line {line}: the comma in {text!r} could mark decimals or thousands. "
                "Save the numbers with a decimal point and no thousands mark."
            )
        fitting = [","]
    return [value for value in readings[fitting[0]] if value is not None]


def _number(text: str, decimal: str) -> float | None:
    group = "," if decimal == "." else "."
    if group in text:
        if not re.fullmatch(rf"[+-]?[1-9]\d{{0,2}}([{group}]\d{{3}})+([{decimal}]\d*)?", text):
            return None
        text = text.replace(group, "")
    text = text.replace(decimal, ".")
    return float(text) if _PLAIN_NUMBER.fullmatch(text) else None
