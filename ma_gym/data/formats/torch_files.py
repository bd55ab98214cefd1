"""Tensors saved by `torch.save`, alone or in dicts and lists. No code is run."""

import pickle
import zipfile
from pathlib import Path
from typing import Any

from numpy.typing import NDArray

from ma_gym.data.formats.numpy_files import ONLY_ARRAY
from ma_gym.data.formats.reader import Reader, RefusedError, check_unpacked, require


class Torch(Reader):
    """A tensor inside is named by its keys and indices, as in `train/0`."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        with path.open("rb") as file:
            if file.read(1) == pickle.PROTO:
                raise RefusedError(
                    "is a bare pickle, whose size cannot be checked. Save it again with torch.save."
                )
        with zipfile.ZipFile(path) as archive:
            check_unpacked(sum(member.file_size for member in archive.infolist()), "it")
        require("torch")
        import torch

        try:
            content = torch.load(path, map_location="cpu", weights_only=True)
        except pickle.UnpicklingError:
            raise RefusedError(
                "holds other objects than tensors, and loading those could run code. "
                "Save only tensors in it, or use numpy.save."
            ) from None
        self._tensors: dict[str, Any] = {}
        self._walk(content, "", 0)

    def read(self, name: str) -> NDArray[Any]:
        tensor = self._tensors[name].detach().resolve_conj().resolve_neg()
        return (tensor.cdouble() if tensor.is_complex() else tensor.double()).numpy()

    def _walk(self, item: Any, name: str, depth: int) -> None:
        import torch

        if isinstance(item, dict | list | tuple):
            self.enter(len(item), depth)
            for key, child in item.items() if isinstance(item, dict) else enumerate(item):
                self._walk(child, f"{name}/{key}" if name else str(key), depth + 1)
        elif torch.is_tensor(item) and item.layout == torch.strided and item.dtype != torch.bool:
            self._tensors[name or ONLY_ARRAY] = item
            self.add(name or ONLY_ARRAY, tuple(item.shape), item.is_complex())
        else:
            self.add(name or ONLY_ARRAY)
