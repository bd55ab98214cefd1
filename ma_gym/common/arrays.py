"""Names for the NumPy array types used in signatures, and arrays that kernels read fastest."""

import ctypes
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Bools = NDArray[np.bool_]
Bytes = NDArray[np.uint8]
Complexes = NDArray[np.complex128]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.int8]
Observation = NDArray[np.float32]
Reals = NDArray[Any]  # Of either precision.
Singles = NDArray[np.float32]

_CACHE_LINE = 64  # Bytes.


def aligned_empty(shape: tuple[int, ...], kind: type) -> NDArray[Any]:
    """As `np.empty`, but starting on a cache line. A wide load across two lines costs double."""
    size = math.prod(shape) * np.dtype(kind).itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(raw.data))  # Quicker than `raw.ctypes`.
    return np.ndarray(shape, kind, raw, -address % _CACHE_LINE)


def whole_lines(size: int) -> int:
    """So many bytes, rounded up to whole cache lines."""
    return size + -size % _CACHE_LINE
