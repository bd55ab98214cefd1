"""Names for the NumPy array types used in signatures."""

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
