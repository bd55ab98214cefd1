"""HDF5 with its groups, MATLAB's v7.3 with its cells and structs, and NetCDF-4."""

import math
import warnings
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from numpy.typing import NDArray

from ma_gym.data.formats.netcdf import stated_unit, text_of, unpacked
from ma_gym.data.formats.reader import Reader, check_unpacked

_NUMBERS = {"double", "single"} | {f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)}
_PARTS = (("real", "imag"), ("re", "im"), ("r", "i"))
_ONLY_A_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


class Hdf5(Reader):
    """MATLAB stores the axes in reverse, so arrays that are marked as MATLAB's are transposed."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with path.open("rb") as file:
            self._has_header = file.read(6) == b"MATLAB"
        self._references: dict[str, Any] = {}
        with h5py.File(path, "r") as file:
            self._add_group(file, "", 0)

    def read(self, name: str) -> NDArray[Any]:
        with h5py.File(self.path, "r") as file:
            item = file[self._references[name]]
            check_unpacked(math.prod(item.chunks or ()) * item.dtype.itemsize, f"a chunk of {name}")
            stored = item[()].T if self._is_matlab(item) else item[()]
            if self.path.suffix.lower() == ".mat" and not self._is_matlab(item):
                advice = f"so the axes of {name} are in the order stored: {item.shape}"
                warnings.warn(f"{self.path} is plain HDF5 and not MATLAB's, {advice}", stacklevel=1)
            if stored.dtype == object:  # Cells of single numbers.
                numbers = [_with_parts_joined(file[cell][()]).item() for cell in stored.flat]
                return np.reshape(numbers, stored.shape)
            is_netcdf = "_NCProperties" in file.attrs or "DIMENSION_LIST" in item.attrs
            return unpacked(_with_parts_joined(stored), item.attrs, is_netcdf)

    def _is_matlab(self, item: Any) -> bool:
        return self._has_header or "MATLAB_class" in item.attrs

    def _add_item(self, item: Any, name: str, depth: int) -> None:
        kind = _matlab_class(item)
        if text_of(item.attrs, "NAME").startswith(_ONLY_A_DIMENSION):
            return
        if isinstance(item, h5py.Group) and kind in (None, "struct"):
            self._add_group(item, name, depth)
        elif not _is_local_dataset(item) or "MATLAB_empty" in item.attrs or item.shape is None:
            self.add(name)
        elif kind == "cell":
            self.containers[name], self._references[name] = item.shape[::-1], item.ref
            for index, child in enumerate(self._children(item, depth), start=1):
                self._add_item(child, f"{name}{{{index}}}", depth + 1)
            self.join_cells(name)
        elif (item.dtype.kind in "iufc" or _part_fields(item.dtype)) and kind in (None, *_NUMBERS):
            self._references[name], self.units[name] = item.ref, stated_unit(item.attrs)
            shape = item.shape[::-1] if self._is_matlab(item) else item.shape
            self.add(name, shape, item.dtype.kind not in "iuf")
        else:
            self.add(name)

    def _add_group(self, group: Any, name: str, depth: int) -> None:
        self.enter(len(group), depth)
        if is_struct := _matlab_class(group) == "struct":
            self.containers[name] = (1, 1)
        for key in (key for key in group if not key.startswith("#")):
            path = f"{name}{'.' if is_struct else '/'}{key}" if name else key
            if not isinstance(group.get(key, getlink=True), h5py.HardLink):
                self.add(path)  # Other links are not followed, as they could lead to other files.
            elif is_struct and _is_struct_array_field(field := group[key]):
                self.containers[name] = field.shape[::-1]
                for index, child in enumerate(self._children(field, depth), start=1):
                    place = f"{name}({index}).{key}" if field.size > 1 else path
                    self._add_item(child, place, depth + 1)
            else:
                self._add_item(group[key], path, depth + 1)

    def _children(self, references: Any, depth: int) -> Any:
        """The items that `references` point to, in the order of MATLAB's linear indices."""
        self.enter(max(references.size, math.prod(references.chunks or ())), depth)
        return (references.file[reference] for reference in references[()].ravel())


def _matlab_class(item: Any) -> str | None:
    kind = item.attrs.get("MATLAB_class")
    return None if kind is None else np.bytes_(kind).decode()


def _is_local_dataset(item: Any) -> bool:
    """Whether it is a dataset stored in this file. External and virtual ones read other files."""
    return isinstance(item, h5py.Dataset) and not item.external and not item.is_virtual


def _is_struct_array_field(item: Any) -> bool:
    """A struct array keeps each field as references, with no class of their own."""
    return _is_local_dataset(item) and item.dtype.kind == "O" and _matlab_class(item) is None


def _with_parts_joined(stored: NDArray[Any]) -> NDArray[Any]:
    parts = _part_fields(stored.dtype)
    return stored[parts[0]] + 1j * stored[parts[1]] if parts else stored


def _part_fields(dtype: np.dtype[Any]) -> tuple[str, str] | None:
    """The fields that hold the real and the imaginary part, if there are just those."""
    names = {name.lower(): name for name in dtype.names or () if dtype[name].kind in "iuf"}
    for real, imag in _PARTS:
        if len(dtype.names or ()) == 2 and {real, imag} == set(names):
            return names[real], names[imag]
    return None
