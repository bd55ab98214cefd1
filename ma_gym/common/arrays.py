"""Names for the NumPy array types used in signatures, and arrays that kernels read fastest."""

import ctypes
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

Bools = NDArray[np.bool_]
Complexes = NDArray[np.complex128]
Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.int8]
Observation = NDArray[np.float32]
Reals = NDArray[np.floating]

_CACHE_LINE = 64  # Bytes.


def aligned_empty(shape: tuple[int, ...], kind: type) -> NDArray[Any]:
    """As `np.empty`, but starting on a cache line. A wide load across two lines costs double."""
    size = math.prod(shape) * np.dtype(kind).itemsize
    raw = np.empty(size + _CACHE_LINE, np.uint8)
    address = ctypes.addressof(ctypes.c_char.from_buffer(raw))  # Quicker than `raw.ctypes`.
    return np.ndarray(shape, kind, raw, -address % _CACHE_LINE)
