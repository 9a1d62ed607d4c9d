"""What the fused kernels are built from. Arrays are C-ordered float32 and are addressed by flat offset."""

from typing import Any

import numpy as np
from jaxtyping import Float32
from numba import njit

from steer_pl._compiling import cached_njit
from steer_pl.kernels.simd import LANES, clamp, load, splat, splat_at, store

COLUMNS = 2 * LANES

Rows = Float32[np.ndarray, "rows width"]

compiled = cached_njit(nogil=True, error_model="numpy")


@njit(forceinline=True)
def tanh(x: Any) -> Any:
    """Lambert's continued fraction for tanh(x/2), cut off, then the double-angle formula. Error < 4e-7."""
    half = clamp(x, splat(-9.0), splat(9.0)) * splat(0.5)
    s = half * half
    top = half * (((splat(36.0) * s + splat(6930.0)) * s + splat(270270.0)) * s + splat(2027025.0))
    bottom = (((s + splat(630.0)) * s + splat(51975.0)) * s + splat(945945.0)) * s + splat(2027025.0)
    return splat(2.0) * top * bottom / (top * top + bottom * bottom)


@njit(forceinline=True)
def add_product(
    out: Rows,
    left: Rows,
    left_at: tuple[int, int, int],
    right: Rows,
    rows: tuple[int, int],
    inner: tuple[int, int],
    columns: tuple[int, int],
) -> None:
    """out[i, j] += Σ_k left[i, k] right[k, j], where `left_at` is left's offset and its steps in i and k."""
    width = out.shape[1]
    origin, row_step, inner_step = left_at
    for j in range(columns[0], columns[1], COLUMNS):
        for i in range(rows[0], rows[1], 4):
            o0 = i * width + j
            o1, o2, o3 = o0 + width, o0 + 2 * width, o0 + 3 * width
            a0, a1, a2, a3 = load(out, o0), load(out, o1), load(out, o2), load(out, o3)
            b0, b1 = load(out, o0 + LANES), load(out, o1 + LANES)
            b2, b3 = load(out, o2 + LANES), load(out, o3 + LANES)
            for k in range(inner[0], inner[1]):
                a, b = load(right, k * width + j), load(right, k * width + j + LANES)
                at = origin + i * row_step + k * inner_step
                x0, x1 = splat_at(left, at), splat_at(left, at + row_step)
                x2, x3 = splat_at(left, at + 2 * row_step), splat_at(left, at + 3 * row_step)
                a0, a1, a2, a3 = a0 + x0 * a, a1 + x1 * a, a2 + x2 * a, a3 + x3 * a
                b0, b1, b2, b3 = b0 + x0 * b, b1 + x1 * b, b2 + x2 * b, b3 + x3 * b
            for at, a, b in ((o0, a0, b0), (o1, a1, b1), (o2, a2, b2), (o3, a3, b3)):
                store(out, at, a)
                store(out, at + LANES, b)


@njit(forceinline=True)
def zeros(rows: int, width: int) -> Rows:
    """Aligned to a cache line: a vector that straddles two costs two loads."""
    memory = np.zeros(rows * width + 16, np.float32)
    skip = (-np.int64(memory.ctypes.data) % 64) // 4
    return memory[skip : skip + rows * width].reshape(rows, width)
