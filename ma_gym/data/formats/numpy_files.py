"""NumPy's .npy and .npz. Nothing is unpickled."""

import zipfile
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from ma_gym.data.formats.reader import Reader

ONLY_ARRAY = "the array"  # The name given to a file's single, unnamed array.


class Npy(Reader):
    """A .npy file, which holds one array."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with path.open("rb") as file:
            self.add(ONLY_ARRAY, *_header(file))

    def read(self, name: str) -> NDArray[Any]:
        return np.load(self.path, allow_pickle=False)


class Npz(Reader):
    """A .npz file, which is a zip archive of .npy files."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with zipfile.ZipFile(path) as archive:
            members = [name for name in archive.namelist() if name.endswith(".npy")]
            self.enter(len(members), 0)
            for name in members:
                self.add(name.removesuffix(".npy"), *_header(archive.open(name)))

    def read(self, name: str) -> NDArray[Any]:
        with np.load(self.path, allow_pickle=False) as archive:
            return archive[f"{name}.npy"]


def _header(file: IO[bytes]) -> tuple[tuple[int, ...], bool]:
    old = np.lib.format.read_magic(file) == (1, 0)
    read = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(file)
    return shape if dtype.kind in "iufc" else (), dtype.kind == "c"
