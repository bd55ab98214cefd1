"""Classic NetCDF, and the attribute conventions that it shares with NetCDF-4, which is HDF5.

SciPy maps the file into memory, so only the array that is read is copied.
"""

import io
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.io import netcdf_file

from ma_gym.data.formats.reader import Reader, RefusedError

_MAX_HEADER_BYTES = 2**22
# What stands where nothing was written, if there is no _FillValue. In a byte, any value is data.
_DEFAULT_FILLS: dict[str, float] = {"i2": 1 - 2**15, "i4": 1 - 2**31, "i8": 2 - 2**63}
_DEFAULT_FILLS |= {"u2": 2**16 - 1, "u4": 2**32 - 1, "u8": 2**64 - 2}
_DEFAULT_FILLS |= dict.fromkeys(("f4", "f8"), 9.969209968386869e36)


class NetCdf(Reader):
    """Packed numbers are scaled as their attributes say, and missing ones become NaN."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with _opened(path) as file:
            for name in file.variables:
                is_text = file.variables[name].typecode() == "c"
                self.add(name, () if is_text else file.variables[name].shape)
                self.units[name] = stated_unit(file.variables[name]._attributes)

    def read(self, name: str) -> NDArray[Any]:
        with _opened(self.path) as file:
            stored, attributes = file.variables[name][:].copy(), file.variables[name]._attributes
        return unpacked(stored, attributes, has_default_fill=True)


def unpacked(
    stored: NDArray[Any], attributes: Mapping[str, Any], has_default_fill: bool
) -> NDArray[Any]:
    """Apply the attribute conventions of the NetCDF User's Guide to a variable.

    Args:
        stored: The numbers as they are in the file, of any shape.
        attributes: The variable's attributes. Missing values and valid ranges are in stored units.
        has_default_fill: Whether NetCDF wrote the file, so that its default fill values apply.

    Returns:
        `stored` × `scale_factor` + `add_offset`, with NaN for each value that is missing.
    """
    fill = _DEFAULT_FILLS.get(stored.dtype.str[1:], np.nan) if has_default_fill else np.nan
    is_unsigned = stored.dtype.kind == "i" and text_of(attributes, "_Unsigned").lower() == "true"
    if is_unsigned:
        stored = stored.view(stored.dtype.str.replace("i", "u"))

    def stated(name: str, *default: float) -> NDArray[Any]:
        """An attribute's numbers, signed and rounded as the data are. Some files have text."""
        numbers = np.ravel(attributes.get(name, default))
        if is_unsigned and numbers.dtype.kind == "i":
            return numbers.astype(stored.dtype)
        if stored.dtype.kind == "f" or numbers.dtype.kind in "SUO":
            with np.errstate(over="ignore"):
                return numbers.astype(stored.dtype if stored.dtype.kind == "f" else float)
        return numbers

    is_missing = np.zeros(stored.shape, bool)
    for mark in (*stated("_FillValue", fill), *stated("missing_value")):
        is_missing |= stored == mark
    low, high = stated("valid_range", *stated("valid_min", -np.inf), *stated("valid_max", np.inf))
    is_missing |= (stored.real < low) | (stored.real > high)
    if not is_missing.any() and not {"scale_factor", "add_offset"} & set(attributes):
        return stored
    scale = np.asarray(attributes.get("scale_factor", 1), float)
    offset = np.asarray(attributes.get("add_offset", 0), float)
    return np.where(is_missing, np.nan, stored * scale + offset)


def stated_unit(attributes: Mapping[str, Any]) -> str:
    """The unit in a variable's attributes, without the start of a time. Empty if it has none."""
    unit = text_of(attributes, "units").partition(" since ")[0].strip()
    return "" if unit == "1" else unit


def text_of(attributes: Mapping[str, Any], name: str) -> str:
    """An attribute's text, which may be stored as bytes or in a list. Empty if it has none."""
    text = next(iter(np.ravel(attributes.get(name, ""))), "")
    text = text.decode(errors="replace") if isinstance(text, bytes) else text
    return text if isinstance(text, str) else ""


class _Header(io.FileIO):
    """The file as SciPy reads its header. A damaged length cannot ask for gigabytes."""

    def read(self, size: int | None = -1) -> bytes:
        if size is None or not 0 <= size <= _MAX_HEADER_BYTES - self.tell():
            raise ValueError(f"its header would take over {_MAX_HEADER_BYTES // 2**20} MB")
        return super().read(size)


class _File(netcdf_file):
    def _read_gatt_array(self) -> None:
        """Skip the file's attributes, as SciPy would let one called `mode` replace its own."""
        self._read_att_array()


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    with _Header(path) as stream:
        if (signature := stream.read(4)) == b"\x89HDF":
            raise RefusedError("is NetCDF-4, which is read as HDF5. Give it the suffix .h5.")
        if signature == b"CDF\x05":
            raise RefusedError("is CDF-5, which is not read. Save its arrays with numpy.savez.")
        stream.seek(0)
        with _File(stream, mmap=True) as file:
            yield file
