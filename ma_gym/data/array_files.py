"""One numeric array out of a file of any format. Its size is checked before it is read."""

import math
import re
import shlex
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ma_gym.common.files import check_size
from ma_gym.data.formats.hdf5 import Hdf5
from ma_gym.data.formats.matlab import Matlab
from ma_gym.data.formats.numpy_files import ONLY_ARRAY, Npy, Npz
from ma_gym.data.formats.reader import MAX_ENTRIES, Reader, RefusedError, require
from ma_gym.data.formats.torch_files import Torch

MAX_FILE_BYTES = 2**34
SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5", ".pt", ".pth")

_MAX_LISTED = 40

Shapes = dict[str, tuple[int, ...] | None]  # None for a variable that is not a numeric array.


def is_array_file(path: Path) -> bool:
    """Whether the name is that of a format read here."""
    return path.suffix.lower() in SUFFIXES


def open_arrays(path: Path) -> Reader:
    """The file's list of arrays."""
    check_size(path, MAX_FILE_BYTES)
    if not is_array_file(path):
        raise ValueError(f"{path} must end in one of {', '.join(SUFFIXES)}")
    suffix = path.suffix.lower()
    with _damage_named(path):
        if suffix in (".npy", ".npz"):
            return Npz(path) if zipfile.is_zipfile(path) and suffix == ".npz" else Npy(path)
        if suffix in (".pt", ".pth"):
            return Torch(path)
        require("h5py", "scipy.io")
        import h5py

        return Hdf5(path) if suffix != ".mat" or h5py.is_hdf5(path) else Matlab(path)


def read_array(path: Path, variable: str | None, flag: str) -> tuple[NDArray[Any], str]:
    """The array called `variable`, or the only one, and a description of it for messages.

    "A,B" joins real and imaginary parts, and "H{:}" stacks cells along a new last axis. `flag` is
    what the user should set to choose among several.
    """
    reader = open_arrays(path)
    parts = _choose(reader, variable, flag)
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
    with _damage_named(path):
        arrays = [
            np.stack([reader.read(name) for name in part], -1) if stacked else reader.read(part[0])
            for part in parts
        ]
    if len(arrays) == 1:
        return arrays[0], description
    if any(map(np.iscomplexobj, arrays)):
        raise ValueError(f"{flag} {variable} joins real and imaginary parts, but one is complex")
    return arrays[0] + 1j * arrays[1], description


def listing(reader: Reader) -> str:
    """A line for each of the file's first items, numeric arrays first."""
    items = sorted(reader.entries.items(), key=lambda item: item[1] is None)
    lines = [
        f"{name}: {e.shape if e else 'not a numeric array'}" for name, e in items[:_MAX_LISTED]
    ]
    if len(items) > _MAX_LISTED:
        lines.append(f"and {len(items) - _MAX_LISTED:,} more")
    return "".join(f"\n  {line}" for line in lines)


def joinable(reader: Reader) -> list[str]:
    """Values of `--variable` that would join two arrays, or stack some."""
    entries = {name: entry for name, entry in reader.entries.items() if entry}
    found = []
    for name, entry in entries.items():
        for real, imag in (
            ("real", "imag"),
            ("Real", "Imag"),
            ("re", "im"),
            ("Re", "Im"),
            "ri",
            "RI",
        ):
            head, _, tail = name.rpartition(real)
            if real in name and not entry.is_complex and entries.get(head + imag + tail) == entry:
                found.append(f"{name},{head}{imag}{tail}")
        if name.endswith("{2}") and entries.get(f"{name[:-3]}{{1}}") == entry:
            found.append(f"{name[:-3]}{{:}}")
    return list(dict.fromkeys(found))


def _choose(reader: Reader, variable: str | None, flag: str) -> list[list[str]]:
    """The names of the arrays in each of one or two parts."""
    numeric = [name for name, entry in reader.entries.items() if entry is not None]
    if (variable is None and len(numeric) == 1) or numeric == [ONLY_ARRAY]:
        if variable is not None:
            warnings.warn(f"{flag} has no effect: {reader.path} holds one array", stacklevel=1)
        return [numeric]
    texts = [variable] if variable in numeric else re.split(r",(?![^{(]*[})])", variable or "")
    parts = [_named(reader, str(text).strip()) for text in texts]
    if len(parts) <= 2 and all(part and set(part) <= set(numeric) for part in parts):
        return parts
    problem = f"has no numeric array {variable!r}" if variable else "has no single numeric array"
    examples = "".join(f", or {flag} {shlex.quote(text)}" for text in joinable(reader)[:2])
    raise ValueError(
        f"{reader.path} {problem}. Choose one with {flag} NAME{examples}. "
        f"Cells are counted from 1. It holds:{listing(reader)}"
    )


def _named(reader: Reader, text: str) -> list[str]:
    """`text` as the reader spells it, with MATLAB's subscripts as linear indices."""
    for spelling in (text, text.lstrip("/"), text.replace(".", "/"), text.replace("/", ".")):
        if spelling in reader.entries:
            return [spelling]
    names = [""]
    for piece in re.split(r"([{(][\d\s,:]+[})])", text):
        names = [name + ending for name in names for ending in _endings(reader, name, piece)]
    return names


def _endings(reader: Reader, name: str, piece: str) -> list[str]:
    shape = reader.containers.get(name)
    if shape is None or not re.fullmatch(r"\{:\}|[{(]\s*\d+\s*(,\s*\d+\s*)*[})]", piece):
        return [piece]
    if piece == "{:}":
        return [f"{{{index + 1}}}" for index in range(math.prod(shape))]
    indices = [int(word) - 1 for word in piece[1:-1].split(",")]
    try:
        sizes = shape if len(indices) > 1 else (math.prod(shape),)
        index = int(np.ravel_multi_index(indices, sizes, order="F"))
    except (ValueError, TypeError):
        return []
    return [
        "" if piece[0] == "(" and math.prod(shape) == 1 else f"{piece[0]}{index + 1}{piece[-1]}"
    ]


@contextmanager
def _damage_named(path: Path) -> Iterator[None]:
    try:
        yield
    except (MemoryError, PermissionError, Warning):
        raise
    except RefusedError as error:
        raise ValueError(f"{path} {error}") from error
    except Exception as error:  # Each library has its own kinds of error for a damaged file.
        raise ValueError(f"{path} is damaged, or is not a {path.suffix} file: {error}") from error
