"""One numeric array out of a .npy, .npz or MATLAB file. Its size is checked before it is read."""

import importlib
import math
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ma_gym.common.files import check_size

MAX_FILE_BYTES = 2**34
MAX_ENTRIES = 2**27  # 2 GB as complex numbers.

_MATLAB_NUMBERS = {"double", "single"} | {f"{u}int{n}" for u in ("", "u") for n in (8, 16, 32, 64)}

Shapes = dict[str, tuple[int, ...] | None]  # None for a variable that is not a numeric array.


def is_array_file(path: Path) -> bool:
    """Whether the name is that of a format read here."""
    return path.suffix.lower() in (".npy", ".npz", ".mat")


def read_array(path: Path, variable: str | None, flag: str) -> tuple[NDArray[Any], str]:
    """The array called `variable`, or the only one, and a description of it for messages.

    `flag` is what the user should set to choose among several.
    """
    check_size(path, MAX_FILE_BYTES)
    if not is_array_file(path):
        raise ValueError(f"{path} must be a .npy, .npz or .mat file")
    if path.suffix.lower() == ".mat":
        _require("h5py", "scipy.io")
    with _damage_named(path):
        reader = _reader(path)
        shapes = reader.shapes()
    numeric = {name: shape for name, shape in shapes.items() if shape is not None}
    if (variable is None and len(numeric) == 1) or (isinstance(reader, _Npy) and numeric):
        variable = next(iter(numeric))
    if variable not in numeric:
        found = "".join(f"\n  {n}: {s or 'not a numeric array'}" for n, s in shapes.items())
        problem = (
            f"has no numeric array {variable!r}" if variable else "has no single numeric array"
        )
        raise ValueError(f"{path} {problem}. Choose one with {flag} NAME. It holds:{found}")
    description = f"{variable} {numeric[variable]} in {path}"
    if math.prod(numeric[variable]) > MAX_ENTRIES:
        raise ValueError(f"{description} is too large: the limit is {MAX_ENTRIES:,} entries")
    with _damage_named(path):
        return reader.read(variable), description


def _require(*libraries: str) -> None:
    """A library that is broken must not be taken for a file that is."""
    for name in libraries:
        try:
            importlib.import_module(name)
        except Exception as error:
            raise ValueError(
                f"Reading this file needs {name}, which cannot be imported ({error}). "
                f"Run: pip install --upgrade {name.split('.')[0]}"
            ) from error


@contextmanager
def _damage_named(path: Path) -> Iterator[None]:
    try:
        yield
    except (MemoryError, PermissionError):
        raise
    except Exception as error:  # Each library has its own kinds of error for a damaged file.
        raise ValueError(f"{path} is damaged, or is not a {path.suffix} file: {error}") from error


def _reader(path: Path) -> "_Npy | _Npz | _Matlab | _Matlab73":
    if path.suffix.lower() != ".mat":
        return (
            _Npz(path) if zipfile.is_zipfile(path) and path.suffix.lower() == ".npz" else _Npy(path)
        )
    import h5py

    return _Matlab73(path) if h5py.is_hdf5(path) else _Matlab(path)


def _npy_shape(file: IO[bytes]) -> tuple[int, ...] | None:
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape if dtype.kind in "iufc" and math.prod(shape) > 1 else None


class _Npy:
    def __init__(self, path: Path) -> None:
        self.path = path

    def shapes(self) -> Shapes:
        with self.path.open("rb") as file:
            return {"the array": _npy_shape(file)}

    def read(self, name: str) -> NDArray[Any]:
        return np.load(self.path, allow_pickle=False)


class _Npz:
    def __init__(self, path: Path) -> None:
        self.path = path

    def shapes(self) -> Shapes:
        with zipfile.ZipFile(self.path) as archive:
            members = [name for name in archive.namelist() if name.endswith(".npy")]
            return {name.removesuffix(".npy"): _npy_shape(archive.open(name)) for name in members}

    def read(self, name: str) -> NDArray[Any]:
        with np.load(self.path, allow_pickle=False) as archive:
            return archive[f"{name}.npy"]


class _Matlab:
    def __init__(self, path: Path) -> None:
        self.path = path

    def shapes(self) -> Shapes:
        from scipy.io import whosmat

        return {
            name: shape if kind in _MATLAB_NUMBERS and math.prod(shape) > 1 else None
            for name, shape, kind in whosmat(self.path)
        }

    def read(self, name: str) -> NDArray[Any]:
        from scipy.io import loadmat

        return loadmat(self.path, variable_names=[name])[name]


class _Matlab73:
    """An HDF5 file. It lists the axes in reverse, and keeps complex numbers as two fields."""

    def __init__(self, path: Path) -> None:
        self.path = path

    def shapes(self) -> Shapes:
        import h5py

        def shape(file: Any, name: str) -> tuple[int, ...] | None:
            # Links and external storage would read other files.
            item = file[name] if isinstance(file.get(name, getlink=True), h5py.HardLink) else None
            if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
                return None
            kind = np.bytes_(item.attrs.get("MATLAB_class", b"double")).decode()
            numeric = item.dtype.kind in "iufc" or item.dtype.names == ("real", "imag")
            usable = numeric and kind in _MATLAB_NUMBERS and "MATLAB_empty" not in item.attrs
            return item.shape[::-1] if usable and item.size > 1 else None

        with h5py.File(self.path, "r") as file:
            return {name: shape(file, name) for name in file if not name.startswith("#")}

    def read(self, name: str) -> NDArray[Any]:
        import h5py

        with h5py.File(self.path, "r") as file:
            stored = file[name][()].T
        return stored["real"] + 1j * stored["imag"] if stored.dtype.names else stored
