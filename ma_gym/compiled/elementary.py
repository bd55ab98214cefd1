"""Sine, cosine and logarithm as polynomials, because calls to libm stop a loop vectorising."""

import math
from typing import Any

import numpy as np
from numba.extending import overload

from ma_gym.compiled.jit import kernel, vector_kernel

# Taylor coefficients in x², highest power first. At |x| = π/2 the next term is below 2e-17.
_SINE = tuple((-1) ** n / math.factorial(2 * n + 1) for n in range(10, -1, -1))
_COSINE = tuple((-1) ** n / math.factorial(2 * n) for n in range(10, -1, -1))
_ARTANH = tuple(1 / (2 * n + 1) for n in range(6, -1, -1))
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))


@kernel
def phasor(turns: float) -> tuple[float, float]:
    """The real and imaginary parts of exp(2πj · turns), to within 1e-15."""
    half = math.pi * (turns - np.rint(turns))
    square = half * half
    sine, cosine = half * horner(_SINE, square), horner(_COSINE, square)
    return (cosine - sine) * (cosine + sine), 2 * sine * cosine


@kernel
def log(value: float) -> float:
    """The natural logarithm of a positive, normal number, within 2e-12 relative."""
    mantissa, exponent = _split(value)
    ratio = (mantissa - 1) / (mantissa + 1)
    return 2 * ratio * horner(_ARTANH, ratio * ratio) + exponent * math.log(2)


@vector_kernel
def horner(coefficients: tuple[float, ...], x: float) -> float:
    """A polynomial at `x`. Its coefficients have the highest power first."""
    total = coefficients[0] * x + coefficients[1]
    for n in range(2, len(coefficients)):
        total = total * x + coefficients[n]
    return total


def _split(value: float) -> tuple[float, float]:
    """Write `value` as mantissa · 2^exponent, with the mantissa in [√½, √2)."""
    exponent = np.frexp(value * math.sqrt(2))[1] - 1
    return np.ldexp(value, -exponent), exponent


@overload(_split, strict=False)
def _bitwise_split(value: Any) -> Any:
    """The compiled form of `_split`."""

    def split(value: Any) -> Any:
        bits = np.float64(value).view(np.int64)
        exponent = (bits - _SQRT_HALF_BITS) >> 52
        return np.int64(bits - (exponent << 52)).view(np.float64), float(np.int32(exponent))

    return split
