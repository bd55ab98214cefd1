"""A safetensors file with a versioned, checksummed JSON record inside. Nothing is unpickled."""

import hashlib
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from ma_gym.common.files import check_size, write_atomically

MAX_BYTES = 256 * 2**20

Tensors = dict[str, NDArray[Any]]


def write_tensors(path: Path, tensors: Mapping[str, NDArray[Any]], record: dict[str, Any]) -> None:
    """Replace `path` atomically."""
    arrays = {name: np.array(array, order="C") for name, array in tensors.items()}
    content = {"record": record, "sha256": _digest(arrays, record)}
    write_atomically(path, save(arrays, metadata={"content": json.dumps(content)}))


def read_tensors(path: Path) -> tuple[Tensors, dict[str, Any]]:
    """The arrays and the record, exactly as they were written, or an error."""
    check_size(path, MAX_BYTES)
    try:
        with safe_open(path, framework="numpy") as file:
            tensors = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
            content = json.loads(file.metadata()["content"])
        record = dict(content["record"])
        intact = content["sha256"] == _digest(tensors, record)
    except (SafetensorError, KeyError, TypeError, ValueError, RecursionError) as error:
        raise ValueError(f"{path} is damaged or truncated: {error}") from None
    if not intact:
        raise ValueError(f"{path} is damaged: its contents do not match their checksum")
    return tensors, record


def _digest(tensors: Tensors, record: dict[str, Any]) -> str:
    digest = hashlib.sha256(json.dumps(record, sort_keys=True).encode())
    for name, array in sorted(tensors.items()):
        digest.update(f"{name} {array.dtype} {array.shape}".encode() + array.tobytes())
    return digest.hexdigest()
