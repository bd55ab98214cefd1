"""One numeric array out of a file of any format. Its size is checked before it is read."""

import math
import re
import shlex
import warnings
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ma_gym.common.files import check_size
from ma_gym.data.delimited import refuse_unsupported
from ma_gym.data.formats.numpy_files import ONLY_ARRAY, Npy, Npz
from ma_gym.data.formats.reader import MAX_ENTRIES, Entry, Reader, RefusedError, require
from ma_gym.data.formats.torch_files import Torch

MAX_FILE_BYTES = 2**34
SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".pt", ".pth", ".nc", ".cdf")

_MAX_LISTED = 40
_MAX_TABLE_ENTRIES = 2**23  # About as many numbers as the largest text table holds.
# The words by which the names of a complex array's two halves differ.
_CARTESIAN = (
    *product(("real", "re"), ("imag", "imaginary", "im", "img")),
    ("r", "i"),
    ("i", "q"),
    ("inphase", "quadrature"),
)
_POLAR = tuple(product(("abs", "mag", "magnitude", "amp", "amplitude"), ("phase", "angle", "arg")))
# The first, second and third of the arrays in an .npz file, a list or a cell.
_NUMBERED = (("arr_0", "arr_1", "arr_2"), ("0", "1", "2"), ("{1}", "{2}", "{3}"))

Shapes = dict[str, tuple[int, ...] | None]  # None for a variable that is not a numeric array.


class Halves(NamedTuple):
    """Two real arrays, or two files, that seem to hold one complex array between them.

    Attributes:
        first: The name of the real part, or of the magnitude.
        second: The name of the imaginary part, or of the phase.
        kind: "named" or "numbered" for parts in one file, "files" for parts in two, or "polar".
    """

    first: str
    second: str
    kind: str

    @property
    def variable(self) -> str | None:
        """The value of `--variable` that joins them, if there is one."""
        return f"{self.first},{self.second}" if self.kind in ("named", "numbered") else None

    @property
    def advice(self) -> str:
        """What they are, and how to read them together."""
        both, save = f"{self.first} and {self.second} look like", "Save them as one complex array"
        if self.kind == "polar":
            return f"{both} magnitude and phase. {save}: magnitude * exp(1j * phase in radians)."
        if self.variable is None:
            return f"{both} real and imaginary parts. {save}: real + 1j * imaginary."
        flag = f"--variable {shlex.quote(self.variable)}"
        return f"{both} real and imaginary parts. Join them with {flag}"


def is_array_file(path: Path) -> bool:
    """Whether the file's suffix is one of `SUFFIXES`."""
    return path.suffix.lower() in SUFFIXES


def open_arrays(path: Path) -> Reader:
    """Open the file with the reader for its format, which lists the arrays in it."""
    check_size(path, MAX_FILE_BYTES)
    if not is_array_file(path):
        refuse_unsupported(path)
        raise ValueError(f"{path} must end in one of {', '.join(SUFFIXES)}")
    suffix = path.suffix.lower()
    with _naming_damaged_file(path):
        if suffix in (".npy", ".npz"):
            return Npz(path) if zipfile.is_zipfile(path) and suffix == ".npz" else Npy(path)
        if suffix in (".pt", ".pth"):
            return Torch(path)
        require("h5py", "scipy.io")  # They are slow to import, so their readers are imported here.
        import h5py

        from ma_gym.data.formats.hdf5 import Hdf5
        from ma_gym.data.formats.matlab import Matlab
        from ma_gym.data.formats.netcdf import NetCdf

        if suffix in (".nc", ".cdf"):
            return NetCdf(path)
        return Hdf5(path) if suffix != ".mat" or h5py.is_hdf5(path) else Matlab(path)


def vectors_as_lines(reader: Reader, fits: Callable[[list[str]], object]) -> list[str] | None:
    """Take a file's real vectors of one length, such as x, y and z, as the columns of a table.

    Args:
        reader: The file, from `open_arrays`.
        fits: Whether some names are those of the columns that are sought.

    Returns:
        The lines of a CSV file, headed by the names and units. None if there are no two such
        vectors, or if their names do not fit and the file holds other arrays too.
    """
    groups: dict[int, list[str]] = {}  # Vectors by their length, and all other arrays under 0.
    for name, entry in reader.entries.items():
        if entry:
            is_vector = not entry.is_complex and max(entry.shape) == math.prod(entry.shape)
            groups.setdefault(max(entry.shape) if is_vector else 0, []).append(name)
    for rows, names in groups.items():
        if not rows or len(names) < 2 or not (len(groups) == 1 or fits(names)):
            continue
        if rows * len(names) > _MAX_TABLE_ENTRIES:
            limit = f"the limit of a table is {_MAX_TABLE_ENTRIES:,} entries"
            raise ValueError(f"{reader.path} is too large: {limit}")
        with _naming_damaged_file(reader.path):
            values = np.column_stack([reader.read(name).ravel() for name in names])
        units = [reader.units.get(name, "") for name in names]
        header = [
            f'"{name} ({unit})"' if unit and unit != name.split("_")[-1] else f'"{name}"'
            for name, unit in zip(names, units, strict=True)
        ]
        return [",".join(map(str, row)) for row in (header, *values.tolist())]
    return None


def read_array(path: Path, variable: str | None, flag: str) -> tuple[NDArray[Any], str]:
    """The array of `read_variable`, and its description."""
    return read_variable(open_arrays(path), variable, flag)[:2]


def read_variable(
    reader: Reader, variable: str | None, flag: str, is_real: bool = False
) -> tuple[NDArray[Any], str, Halves | None]:
    """Read one array, and notice if it is only half of a complex one.

    Args:
        reader: The file, from `open_arrays`.
        variable: The array's name, or None for the only one. "A,B" joins real and imaginary parts,
            and "H{:}" stacks cells along a new last axis.
        flag: What the user should set to choose among several arrays.
        is_real: Whether real numbers are sought, so that no complex array is suggested.

    Returns:
        The array, its description, and the pair of which it is one half, if there is one.
    """
    path, parts = reader.path, _choose(reader, variable, flag, is_real)
    names = [name for part in parts for name in part]
    shape, *others = {entry.shape for name in names if (entry := reader.entries[name])}
    stacked = "{:}" in (variable or "")
    title = variable if len(names) > 1 else names[0]
    description = f"{title} {(*shape, len(parts[0])) if stacked else shape} in {path}"
    if others or len(parts[0]) != len(parts[-1]):
        raise ValueError(
            f"The arrays {variable} in {path} differ in shape. It holds:{listing(reader)}"
        )
    if math.prod(shape) * len(parts[0]) > MAX_ENTRIES:
        raise ValueError(f"{description} is too large: the limit is {MAX_ENTRIES:,} entries")
    with _naming_damaged_file(path):
        arrays = [
            np.stack([reader.read(name) for name in part], -1) if stacked else reader.read(part[0])
            for part in parts
        ]
    known = {} if np.iscomplexobj(arrays[0]) else halves(reader)
    pair = known.get(parts[0][0])
    if len(arrays) == 1:
        is_whole = pair is None or {pair.first, pair.second} <= set(names)
        return arrays[0], description, None if is_whole else known.get(variable or "", pair)
    if any(map(np.iscomplexobj, arrays)):
        raise ValueError(f"{flag} {variable} joins real and imaginary parts, but one is complex")
    if pair and pair.kind == "polar":
        raise ValueError(f"{flag} {variable} joins real and imaginary parts, but {pair.advice}")
    if pair and pair.kind == "named" and (pair.first, pair.second) != (parts[0][0], parts[1][0]):
        taken = f"{flag} {variable} is read as the real and then the imaginary part"
        warnings.warn(f"{taken}, but {pair.advice}", stacklevel=1)
    return arrays[0] + 1j * arrays[1], description, None


def listing(reader: Reader) -> str:
    """A line for each of the file's first items, numeric arrays first."""
    items = sorted(reader.entries.items(), key=lambda item: item[1] is None)
    notes = {
        name: f", half of {p.first} and {p.second}"
        for name, p in halves(reader).items()
        if p.kind != "numbered"
    }
    lines = [
        f"{name}: {e.shape if e else 'not a numeric array'}{notes.get(name, '')}"
        for name, e in items[:_MAX_LISTED]
    ]
    if len(items) > _MAX_LISTED:
        lines.append(f"and {len(items) - _MAX_LISTED:,} more")
    return "".join(f"\n  {line}" for line in lines)


def joined_entries(reader: Reader) -> dict[str, Entry]:
    """The whole arrays that joining two parts or stacking cells would give, without halves.

    Args:
        reader: The file, from `open_arrays`.

    Returns:
        Each array's shape and type by its value of `--variable`, with stacks of cells first.
    """
    entries, known, found = _stacked_cells(reader) | reader.entries, halves(reader), {}
    for name, entry in entries.items():
        if entry and name in known and (variable := known[name].variable):
            found[variable] = Entry(entry.shape, True)
        elif entry and name not in known and name not in reader.entries:
            found[name] = entry
    return found


def halves(reader: Reader) -> dict[str, Halves]:
    """The real arrays whose names and shapes say that they are half of a complex one.

    Args:
        reader: The file, from `open_arrays`.

    Returns:
        The pair that each such array belongs to, by the array's name.
    """
    entries = _stacked_cells(reader) | reader.entries
    real = {name: entry for name, entry in entries.items() if entry and not entry.is_complex}
    pairs = [
        Halves(name, other, kind)
        for kind, words in (("named", _CARTESIAN), ("polar", _POLAR))
        for name in real
        for other in _partner_names(name, words)
        if real.get(other) == real[name]
    ]
    for (name, entry), (first, second, third) in product(real.items(), _NUMBERED):
        head = name.removesuffix(first)
        is_first = head != name and (head[-1:] in ("", "/") or first == "{1}")
        # An array with an axis of length 2 may hold both parts itself.
        has_parts = 2 in entry.shape and len(entry.shape) < 5
        is_pair = real.get(head + second) == entry and head + third not in entries
        if is_first and is_pair and not has_parts:
            pairs.append(Halves(name, head + second, "numbered"))
    found = {name: pair for pair in reversed(pairs) for name in (pair.first, pair.second)}
    if len(real) == 1 and (pair := _halves_in_two_files(reader.path)):
        return dict.fromkeys(real, pair)
    return found


def _halves_in_two_files(path: Path) -> Halves | None:
    for kind, words in (("files", _CARTESIAN), ("polar", _POLAR)):
        for order in (1, -1):
            for stem in _partner_names(path.stem, tuple(pair[::order] for pair in words)):
                if (other := path.with_stem(stem)).is_file():
                    first, second = (path.name, other.name)[::order]
                    return Halves(first, second, kind)
    return None


def _partner_names(name: str, words: tuple[tuple[str, ...], ...]) -> Iterator[str]:
    """`name` with the first word of a pair replaced by the second, in each place and case."""
    lower = name.lower()
    for old, new in (pair for pair in words if pair[0] in lower):
        for match in re.finditer(old, name, re.IGNORECASE):
            for spelling in (new, new.title(), new.upper()):
                if spelling[0].isupper() == match[0][0].isupper():
                    yield name[: match.start()] + spelling + name[match.end() :]


def _stacked_cells(reader: Reader) -> dict[str, Entry]:
    """What "H{:}" would give, for each cell array whose cells are alike."""
    found = {}
    for name in reader.containers:
        cells = [reader.entries.get(cell) for cell in reader.cells(name)]
        first = cells[0] if len(cells) > 1 else None
        if first and all(cell and cell.shape == first.shape for cell in cells):
            found[f"{name}{{:}}"] = Entry((*first.shape, len(cells)), first.is_complex)
    return found


def _choose(reader: Reader, variable: str | None, flag: str, is_real: bool) -> list[list[str]]:
    """The names of the arrays to read: one list, or two for real and imaginary parts."""
    numeric = [name for name, entry in reader.entries.items() if entry is not None]
    # Cells of single numbers beside one plain array are likely to be its parameters.
    plain = [name for name in numeric if name not in reader.containers] or numeric
    if (variable is None and len(plain) == 1) or numeric == [ONLY_ARRAY]:
        if variable is not None:
            warnings.warn(f"{flag} has no effect: {reader.path} holds one array", stacklevel=1)
        return [plain]
    texts = [variable] if variable in numeric else re.split(r",(?![^{(]*[})])", variable or "")
    parts = [resolve_names(reader, str(text).strip()) for text in texts]
    if len(parts) <= 2 and all(part and set(part) <= set(numeric) for part in parts):
        return parts
    problem = f"has no numeric array {variable!r}" if variable else "has no single numeric array"
    joined = [text for text, e in joined_entries(reader).items() if not (is_real and e.is_complex)]
    examples = "".join(f", or {flag} {shlex.quote(text)}" for text in joined[:2])
    raise ValueError(
        f"{reader.path} {problem}. Choose one with {flag} NAME{examples}. "
        f"Cells are counted from 1. It holds:{listing(reader)}"
    )


def resolve_names(reader: Reader, text: str) -> list[str]:
    """The reader's names for `text`. MATLAB's subscripts become linear indices."""
    for spelling in (text, text.lstrip("/"), text.replace(".", "/"), text.replace("/", ".")):
        if spelling in reader.entries:
            return [spelling]
    names = [""]
    for piece in re.split(r"([{(][\d\s,:]+[})])", text):
        names = [longer for name in names for longer in _extended(reader, name, piece)]
    return names


def _extended(reader: Reader, name: str, piece: str) -> list[str]:
    """The names that `name` followed by `piece` stands for. A piece may be a subscript."""
    shape = reader.containers.get(name)
    if shape is None or not re.fullmatch(r"\{:\}|[{(]\s*\d+\s*(,\s*\d+\s*)*[})]", piece):
        return [name + piece]
    if piece == "{:}":
        return reader.cells(name)
    indices = [int(word) - 1 for word in piece[1:-1].split(",")]
    try:
        sizes = shape if len(indices) > 1 else (math.prod(shape),)
        index = int(np.ravel_multi_index(indices, sizes, order="F"))
    except (ValueError, TypeError):
        return []
    is_single_struct = piece[0] == "(" and math.prod(shape) == 1
    return [name if is_single_struct else f"{name}{piece[0]}{index + 1}{piece[-1]}"]


@contextmanager
def _naming_damaged_file(path: Path) -> Iterator[None]:
    try:
        yield
    except (MemoryError, PermissionError, Warning):
        raise
    except RefusedError as error:
        raise ValueError(f"{path} {error}") from error
    except Exception as error:  # Each library has its own kinds of error for a damaged file.
        raise ValueError(f"{path} is damaged, or is not a {path.suffix} file: {error}") from error
