"""MATLAB's files up to v7. SciPy reads them, but lists only the top level.

So the headers are walked here, as "MAT-File Format" describes them. That names the arrays in cells
and structs, and gives their sizes before anything is decompressed into memory.
"""

import math
import struct
import zlib
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray
from scipy.io import loadmat, matlab

from ma_gym.data.formats.reader import MAX_UNPACKED_BYTES, Reader, check_unpacked

_HEADER_BYTES, _CHUNK_BYTES = 128, 2**20
_MATRIX, _COMPRESSED = 14, 15  # Types of element.
_CELL, _STRUCT, _NUMBERS, _OPAQUE = 1, 2, range(6, 16), 17  # Classes of array.
_COMPLEX, _LOGICAL = 0x800, 0x200  # Flags.

Route = tuple[str | int, ...]  # A variable, and then linear indices and fields.


class Matlab(Reader):
    """Arrays are named as in MATLAB: `H{2}`, `sim.H`, `runs(3).H`."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._routes: dict[str, Route] = {}
        self._sizes: dict[str | int, int] = {}  # The bytes of each variable when it is unpacked.
        self._loaded: dict[Any, Any] = {}
        with path.open("rb") as file:
            if matlab.matfile_version(file)[0] > 0:
                self._variables(file)
                return
        for name, shape, kind in matlab.whosmat(path):  # Version 4 has only plain matrices.
            self._routes[name] = (name,)
            self.add(name, shape if kind == "double" else (), is_complex=True)

    def read(self, name: str) -> NDArray[Any]:
        variable, *steps = self._routes[name]
        if variable not in self._loaded:
            check_unpacked(self._sizes.get(variable, 0), str(variable))
            self._loaded = loadmat(self.path, variable_names=[variable])
        item = self._loaded[variable]
        for step in steps:
            item = item[step if isinstance(step, str) else np.unravel_index(step, item.shape, "F")]
        if item.dtype == object:  # Cells of single numbers.
            return np.reshape([cell.item() for cell in item.flat], item.shape)
        return item

    def _variables(self, file: IO[bytes]) -> None:
        file.seek(_HEADER_BYTES - 2)
        order, end = "<" if file.read(2) == b"IM" else ">", self.path.stat().st_size
        while (start := file.tell()) < end:
            kind, size = struct.unpack(f"{order}II", file.read(8))
            if start + 8 + size > end:
                raise ValueError("it ends in the middle of a variable")
            if kind != _COMPRESSED:
                file.seek(start)
            self._array(_Stream(file, order, kind == _COMPRESSED), "", (), math.inf)
            file.seek(start + 8 + size)

    def _array(self, stream: "_Stream", name: str, route: Route, limit: float) -> None:
        """Walk one array, which must end by the position `limit`."""
        kind, size = stream.numbers("II")
        end = stream.position + size
        if kind != _MATRIX or end > limit:
            raise ValueError("an array does not fit where it stands")
        if size == 0:
            self.add(name)
            return
        flags = stream.integers()[0]
        array_class = flags & 0xFF
        shape = () if array_class == _OPAQUE else stream.integers()
        own_name, is_variable = stream.element().decode("latin-1"), not route
        if is_variable:
            name, route, self._sizes[own_name] = own_name, (own_name,), size
        if array_class in (_CELL, _STRUCT):
            if is_variable and size > MAX_UNPACKED_BYTES:  # Even to list it would take long.
                self.add(f"{name} (too large: the limit is {MAX_UNPACKED_BYTES // 2**20:,} MB)")
                return
            self.containers[name] = shape
            self._container(stream, name, route, array_class == _STRUCT, end)
            self._routes[name] = route
            self.join_cells(name)
        elif array_class in _NUMBERS and not flags & _LOGICAL and name:
            kind, size = stream.numbers("II")
            if not kind >> 16 and stream.position + size > end:
                raise ValueError(f"the numbers of {name} do not fit where they stand")
            self._routes[name] = route
            self.add(name, shape, bool(flags & _COMPLEX))
        elif name:
            self.add(name)
        if not is_variable:
            stream.skip(end - stream.position)

    def _container(
        self, stream: "_Stream", name: str, route: Route, is_struct: bool, end: int
    ) -> None:
        count, fields = math.prod(self.containers[name]), [""]
        if is_struct:
            (length,), text = stream.integers(), stream.element().decode("latin-1")
            fields = [text[i : i + length].split("\0")[0] for i in range(0, len(text), length or 1)]
        self.enter(count * max(len(fields), 1), len(route) // 2)
        for index in range(count):
            for field in fields:
                if is_struct:
                    place = f"{name}({index + 1}).{field}" if count > 1 else f"{name}.{field}"
                    self._array(stream, place, (*route, index, field), end)
                else:
                    self._array(stream, f"{name}{{{index + 1}}}", (*route, index), end)


class _Stream:
    """The bytes of one variable, decompressed a chunk at a time."""

    def __init__(self, file: IO[bytes], order: str, is_compressed: bool) -> None:
        self._file, self._order, self.position = file, order, 0
        self._inflater = zlib.decompressobj() if is_compressed else None

    def numbers(self, layout: str) -> tuple[int, ...]:
        return struct.unpack(self._order + layout, self._read(struct.calcsize(layout)))

    def integers(self) -> tuple[int, ...]:
        content = self.element()
        return struct.unpack(f"{self._order}{len(content) // 4}I", content)

    def element(self) -> bytes:
        """Read one element of a header. Up to 4 bytes of data are packed into its 8-byte tag."""
        (kind,) = self.numbers("I")
        if small := kind >> 16:
            return self._read(4)[:small]
        (size,) = self.numbers("I")
        if size > _CHUNK_BYTES:
            raise ValueError("the header of an array is far too long")
        return self._read(size + -size % 8)[:size]

    def skip(self, size: int) -> None:
        for start in range(0, size, _CHUNK_BYTES):
            self._read(min(size - start, _CHUNK_BYTES))

    def _read(self, size: int) -> bytes:
        content, inflater = b"", self._inflater
        while missing := size - len(content):
            if inflater is None:
                source = more = self._file.read(missing)
            else:
                source = b"" if inflater.eof else inflater.unconsumed_tail or self._file.read(2**14)
                more = inflater.decompress(source, missing)
            if not source and not more:
                raise ValueError("it ends in the middle of an array")
            content += more
        self.position += size
        return content
