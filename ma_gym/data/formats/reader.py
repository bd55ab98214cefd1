"""What every format's reader offers, and the limits that they share."""

import importlib
import math
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, NamedTuple

from numpy.typing import NDArray

MAX_ENTRIES = 2**27  # 2 GB as complex numbers.
MAX_UNPACKED_BYTES = 17 * MAX_ENTRIES  # For data that can only be read as a whole.
MAX_ARRAYS = 200_000
MAX_DEPTH = 100


class RefusedError(ValueError):
    """The file is not damaged, but is refused. The caller puts its name before the message."""


class Entry(NamedTuple):
    """A numeric array, before it is read."""

    shape: tuple[int, ...]
    is_complex: bool


class Reader(ABC):
    """The contents of one file. A subclass's constructor calls `add` for every item in it.

    Attributes:
        entries: The items, by the names that `--variable` takes. None if not a numeric array.
        containers: The shapes of MATLAB's cell and struct arrays.
        units: The units that the file states for its arrays.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self.entries: dict[str, Entry | None] = {}
        self.containers: dict[str, tuple[int, ...]] = {}
        self.units: dict[str, str] = {}
        self._single_numbers: dict[str, bool] = {}  # Whether each is complex.
        self._visits = 0

    @abstractmethod
    def read(self, name: str) -> NDArray[Any]:
        """Read one of the numeric `entries`."""

    def add(self, name: str, shape: tuple[int, ...] = (), is_complex: bool = False) -> None:
        """List an item. It counts as a numeric array only if it holds more than one number."""
        self.entries[name] = Entry(tuple(shape), is_complex) if math.prod(shape) > 1 else None
        if shape and math.prod(shape) == 1:
            self._single_numbers[name] = is_complex

    def cells(self, name: str) -> list[str]:
        """The names "H{1}", "H{2}" and so on of the cells of one of the `containers`."""
        return [f"{name}{{{index + 1}}}" for index in range(math.prod(self.containers[name]))]

    def join_cells(self, name: str) -> None:
        """If each cell of a cell array holds a single number, list them as one array instead."""
        shape, cells = self.containers[name], self.cells(name)
        if len(cells) > 1 and all(cell in self._single_numbers for cell in cells):
            for cell in cells:
                del self.entries[cell]
            self.add(name, shape, any(self._single_numbers[cell] for cell in cells))

    def enter(self, children: int, depth: int) -> None:
        """Call this before going into a group, a cell or a struct."""
        self._visits += children
        if self._visits > MAX_ARRAYS or depth > MAX_DEPTH:
            raise RefusedError(
                f"holds too much: the limits are {MAX_ARRAYS:,} items, nested {MAX_DEPTH} deep"
            )


def require(*libraries: str) -> None:
    """Import the libraries first, so that a failed import is not reported as a damaged file."""
    for name in libraries:
        try:
            importlib.import_module(name)
        except Exception as error:
            raise RefusedError(
                f"needs {name}, which cannot be imported ({error}). "
                f"Run: pip install --upgrade {name.split('.')[0]}"
            ) from error


def check_unpacked(size: int, what: str) -> None:
    """Refuse what would take too much memory once it is decompressed."""
    if size > MAX_UNPACKED_BYTES:
        limit = MAX_UNPACKED_BYTES // 2**20
        raise RefusedError(f"is too large: {what} takes over {limit:,} MB when it is unpacked")
