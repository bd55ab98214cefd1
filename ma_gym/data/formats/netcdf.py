"""Classic NetCDF. SciPy maps the file into memory, so only the array that is read is copied."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.io import netcdf_file

from ma_gym.data.formats.reader import Reader, RefusedError

_MAX_HEADER_BYTES = 2**22


class NetCdf(Reader):
    """Packed numbers are scaled as their attributes say, and missing ones become NaN."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with _opened(path) as file:
            for name in file.variables:
                is_text = file.variables[name].typecode() == "c"
                self.add(name, () if is_text else file.variables[name].shape)
                unit = getattr(file.variables[name], "units", b"")
                if isinstance(unit, bytes) and unit not in (b"", b"1"):
                    self.units[name] = unit.decode(errors="replace").partition(" since ")[0].strip()

    def read(self, name: str) -> NDArray[Any]:
        with _opened(self.path) as file:
            values = file.variables[name][:]
        return np.ma.filled(values.astype(np.float64), np.nan)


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
        if stream.read(4) in (b"\x89HDF", b"CDF\x05"):
            raise RefusedError(
                "is NetCDF-4 or CDF-5, and only classic NetCDF is read. Save it again with "
                "xarray's to_netcdf(format='NETCDF3_64BIT'), or save its arrays with numpy.savez."
            )
        stream.seek(0)
        with _File(stream, mmap=True, maskandscale=True) as file:
            yield file
