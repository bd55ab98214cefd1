"""Complex matrix-vector products, where nearly all the time of a step goes.

A complex vector is read as a real one of twice the length. The real part of hᴴv is then the real
dot product h · v, and the imaginary part is h · (−j v), so no loop has to pull numbers apart.
Four rows are taken at a time, to share the loads of the vector.
"""

import numpy as np

from ma_gym.common.arrays import Complexes, Floats
from ma_gym.compiled.jit import allocating_kernel, vector_kernel


@vector_kernel
def squared_norm(vector: Complexes) -> float:
    """‖v‖²."""
    parts = vector.view(np.float64)
    total = 0.0
    for i in range(len(parts)):
        total += parts[i] * parts[i]
    return total


@allocating_kernel
def squared_norms(rows: Complexes) -> Floats:
    """‖row‖² of every row."""
    norms = np.empty(len(rows))
    for j in range(len(rows)):
        norms[j] = squared_norm(rows[j])
    return norms


@vector_kernel
def inner_product(row: Complexes, vector: Complexes) -> complex:
    """rowᴴ v."""
    real = imag = 0.0
    for i in range(len(row)):
        real += row[i].real * vector[i].real + row[i].imag * vector[i].imag
        imag += row[i].real * vector[i].imag - row[i].imag * vector[i].real
    return complex(real, imag)


@vector_kernel
def inner_products(
    rows: Complexes, vector: Complexes, scratch: Complexes, out: Complexes, limit: float
) -> float:
    """Set out[j] = rows[j]ᴴ v and return Σ|out[j]|², giving up once that passes `limit`."""
    for i in range(len(vector)):
        scratch[0, i] = complex(vector[i].imag, -vector[i].real)
    v, w, h = vector.view(np.float64), scratch[0].view(np.float64), rows.view(np.float64)
    last, quarter, energy = len(rows) - 1, (len(rows) + 3) // 4, 0.0
    # Four long streams come from main memory twice as fast as four neighbouring rows do.
    for a in range(quarter):
        b, c, d = min(a + quarter, last), min(a + 2 * quarter, last), min(a + 3 * quarter, last)
        av = aw = bv = bw = cv = cw = dv = dw = 0.0
        for i in range(len(v)):
            av, aw = av + h[a, i] * v[i], aw + h[a, i] * w[i]
            bv, bw = bv + h[b, i] * v[i], bw + h[b, i] * w[i]
            cv, cw = cv + h[c, i] * v[i], cw + h[c, i] * w[i]
            dv, dw = dv + h[d, i] * v[i], dw + h[d, i] * w[i]
        out[a], out[b] = complex(av, aw), complex(bv, bw)
        out[c], out[d] = complex(cv, cw), complex(dv, dw)
        for j in range(a, len(rows), quarter):
            energy += out[j].real ** 2 + out[j].imag ** 2
        if energy > limit:
            break
    return energy


@vector_kernel
def subtract_combination(
    rows: Complexes, factors: Complexes, scratch: Complexes, vector: Complexes
) -> None:
    """v −= Σ factors[j] rows[j]."""
    by_real, by_imag = scratch[0].view(np.float64), scratch[1].view(np.float64)
    for i in range(len(by_real)):
        by_real[i], by_imag[i] = 0, 0
    h, last = rows.view(np.float64), len(rows) - 1
    for a in range(0, len(rows), 4):
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        p, q = factors[a], factors[b] if b > a else 0j
        r, s = factors[c] if c > b else 0j, factors[d] if d > c else 0j
        for i in range(len(by_real)):
            ha, hb, hc, hd = h[a, i], h[b, i], h[c, i], h[d, i]
            by_real[i] += p.real * ha + q.real * hb + r.real * hc + s.real * hd
            by_imag[i] += p.imag * ha + q.imag * hb + r.imag * hc + s.imag * hd
    for i in range(len(vector)):
        vector[i] -= scratch[0, i] + complex(-scratch[1, i].imag, scratch[1, i].real)
