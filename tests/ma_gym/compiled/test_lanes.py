"""The compiled operations on lanes are NumPy's."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from ma_gym.common.arrays import aligned_empty
from ma_gym.compiled.elementary import log
from ma_gym.compiled.jit import kernel
from ma_gym.compiled.lanes import LANES, is_below, load, maximum, minimum, padded, store


@kernel
def combine(a, b, out):
    for k in range(0, len(a), LANES):
        x, y = load(a, k), load(b, k)
        store(out[0], k, (2 - x) * y + x / 3)
        store(out[1], k, minimum(x, y) - maximum(1, y))
        store(out[2], k, is_below(x, y))
        store(out[3], k, log(x))


@given(st.integers(0, 2**32), st.integers(1, 30))
def test_each_operation(seed, count):
    a, b = 10 ** np.random.default_rng(seed).uniform(-30, 30, (2, padded(count)))
    combine(a, b, out := aligned_empty((4, len(a))))
    right = [(2 - a) * b + a / 3, np.minimum(a, b) - np.maximum(1, b), a < b, np.log(a)]
    np.testing.assert_allclose(out, right, rtol=1e-11)
    assert out.ctypes.data % 64 == 0 and 0 <= len(a) - count < LANES
