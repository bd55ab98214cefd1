"""Names for the NumPy array types used in signatures, and arrays for fast kernels."""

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

_LINE_BYTES = 64


def aligned_empty(shape: tuple[int, ...], dtype: type = np.float64) -> NDArray[Any]:
    """`np.empty`, starting on a cache line. A vector that lies across two loads half as fast."""
    memory = np.empty(math.prod(shape) * np.dtype(dtype).itemsize + _LINE_BYTES, np.uint8)
    return np.ndarray(shape, dtype, memory, -memory.ctypes.data % _LINE_BYTES)
