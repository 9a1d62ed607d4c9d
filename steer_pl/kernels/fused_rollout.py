"""The fused CPU rollout and its adjoint. `rollout.py` states the equation and holds the reference.

All weights sit in one square block M = [[W₀, A], [Bᵀ, 0]], zero-padded to whole vectors. A step
multiplies the row [features | c ⊙ Bᵀfeatures] by Mᵀ, the adjoint multiplies by M, and one more
product gives every weight's gradient. Windows go through TILE at a time, so that they stay in cache.
"""

import numpy as np
from jaxtyping import Float32
from numba import prange

from steer_pl._compiling import cached_njit
from steer_pl.kernels.blocks import COLUMNS, add_product, compiled, tanh, zeros
from steer_pl.kernels.simd import LANES, load, load_first, splat, store, store_first

TILE = 16

Block = Float32[np.ndarray, "width width"]
PerUnit = Float32[np.ndarray, "batch horizon units"]
PerMotif = Float32[np.ndarray, "batch horizon rank"]


@compiled
def _forward(
    block_transposed: Block,
    has_base: bool,
    rate_form: bool,
    step: float,
    start: Float32[np.ndarray, "batch units"],
    drive: PerUnit,
    scales: Float32[np.ndarray, "batch rank"],
    states: PerUnit,
    targets: PerUnit,
    overlaps: PerMotif,
) -> None:
    """Fill `states`, and for the adjoint `overlaps` (Bᵀfeatures) and, in rate form, `targets` (the tanh)."""
    batch, horizon, units = drive.shape
    rank, width = scales.shape[1], len(block_transposed)
    first_column = 0 if has_base else units // COLUMNS * COLUMNS
    features, current = zeros(TILE, width), zeros(TILE, width)
    alpha, zero, left = splat(step), splat(0.0), (0, width, 1)
    for tile in range(0, batch, TILE):
        size = min(TILE, batch - tile)
        for b in range(size):
            for j in range(0, units, LANES):
                state = load_first(start, (tile + b) * units + j, units - j)
                store(features, b * width + j, state if rate_form else tanh(state))
        for t in range(horizon):
            for at in range(0, TILE * width, LANES):
                store(current, at, zero)
            add_product(current, features, left, block_transposed, (0, size), (0, units), (first_column, width))
            for b in range(size):
                for r in range(0, rank, LANES):
                    at = b * width + units + r
                    overlap = load_first(current, at, rank - r)
                    store_first(overlaps, ((tile + b) * horizon + t) * rank + r, rank - r, overlap)
                    scale = load_first(scales, (tile + b) * rank + r, rank - r)
                    store_first(features, at, rank - r, overlap * scale)
            add_product(current, features, left, block_transposed, (0, size), (units, units + rank), (0, units))
            for b in range(size):
                row = ((tile + b) * horizon + t) * units
                for j in range(0, units, LANES):
                    rest = units - j
                    if t:
                        state = load_first(states, row - units + j, rest)
                    else:
                        state = load_first(start, (tile + b) * units + j, rest)
                    target = load(current, b * width + j) + load_first(drive, row + j, rest)
                    if rate_form:
                        target = tanh(target)
                        store_first(targets, row + j, rest, target)
                    state = state + alpha * (target - state)
                    store_first(states, row + j, rest, state)
                    store(features, b * width + j, state if rate_form else tanh(state))


@compiled
def _backward(
    block: Block,
    has_base: bool,
    rate_form: bool,
    step: float,
    start: Float32[np.ndarray, "batch units"],
    scales: Float32[np.ndarray, "batch rank"],
    states: PerUnit,
    targets: PerUnit,
    overlaps: PerMotif,
    d_states: PerUnit,
    d_start: Float32[np.ndarray, "batch units"],
    d_drive: PerUnit,
    d_scales: Float32[np.ndarray, "batch rank"],
    d_block: Block,
) -> float:
    """Fill `d_drive` and `d_block`, add to the zeroed `d_start` and `d_scales`, and return the step's gradient."""
    batch, horizon, units = states.shape
    rank, width = scales.shape[1], len(block)
    first_column = 0 if has_base else units // COLUMNS * COLUMNS
    features, d_current = zeros(TILE * horizon, width), zeros(TILE * horizon, width)
    d_features, d_step = zeros(TILE, width), zeros(1, LANES)
    for at in range(0, width * width, LANES):
        store(d_block, at, splat(0.0))
    alpha, zero, one = splat(step), splat(0.0), splat(1.0)
    for tile in range(0, batch, TILE):
        size = min(TILE, batch - tile)
        for t in range(horizon - 1, -1, -1):
            d_alpha = zero
            for b in range(size):
                row, own, kept = (
                    ((tile + b) * horizon + t) * units,
                    (tile + b) * units,
                    (t * size + b) * width,
                )
                for j in range(0, units, LANES):
                    rest = units - j
                    state = load_first(states, row - units + j, rest) if t else load_first(start, own + j, rest)
                    d_state = load_first(d_start, own + j, rest) + load_first(d_states, row + j, rest)
                    d_alpha = d_alpha + d_state * (load_first(states, row + j, rest) - state)
                    d_target = alpha * d_state
                    store_first(d_start, own + j, rest, d_state - d_target)
                    if rate_form:
                        target = load_first(targets, row + j, rest)
                        d_target = d_target * (one - target * target)
                    store_first(d_drive, row + j, rest, d_target)
                    store(d_current, kept + j, d_target)
                    store(features, kept + j, state if rate_form else tanh(state))
            store(d_step, 0, load(d_step, 0) + d_alpha)
            for at in range(0, TILE * width, LANES):
                store(d_features, at, zero)
            left = (t * size * width, width, 1)
            add_product(d_features, d_current, left, block, (0, size), (0, units), (first_column, width))
            for b in range(size):
                for r in range(0, rank, LANES):
                    rest, own, kept = rank - r, (tile + b) * rank + r, (t * size + b) * width + units + r
                    overlap = load_first(overlaps, ((tile + b) * horizon + t) * rank + r, rest)
                    scale = load_first(scales, own, rest)
                    d_scaled = load_first(d_features, b * width + units + r, rest)
                    store_first(d_scales, own, rest, load_first(d_scales, own, rest) + d_scaled * overlap)
                    store_first(d_current, kept, rest, d_scaled * scale)
                    store_first(features, kept, rest, overlap * scale)
            add_product(d_features, d_current, left, block, (0, size), (units, units + rank), (0, units))
            for b in range(size):
                for j in range(0, units, LANES):
                    rest, own = units - j, (tile + b) * units + j
                    through = load(d_features, b * width + j)
                    if not rate_form:
                        feature = load(features, (t * size + b) * width + j)
                        through = through * (one - feature * feature)
                    store_first(d_start, own, rest, load_first(d_start, own, rest) + through)
        transposed = (0, 1, width)
        for first in range(0, size * horizon, 64):
            some = (first, min(first + 64, size * horizon))
            add_product(d_block, d_current, transposed, features, (0, units + rank), some, (first_column, width))
            below = (units // 4 * 4, units + rank)
            add_product(d_block, d_current, transposed, features, below, some, (0, first_column))
    return d_step.sum() / step


@compiled
def pack(
    post: Float32[np.ndarray, "units rank"],
    pre: Float32[np.ndarray, "units rank"],
    base: Float32[np.ndarray, "units_or_0 units"],
) -> tuple[Block, Block]:
    """M and Mᵀ."""
    units, rank = post.shape
    width = -(-(units + rank) // COLUMNS) * COLUMNS
    block, transposed = zeros(width, width), zeros(width, width)
    for i in range(units):
        for j in range(len(base)):
            block[i, j] = transposed[j, i] = base[i, j]
        for r in range(rank):
            block[i, units + r] = transposed[units + r, i] = post[i, r]
            block[units + r, i] = transposed[i, units + r] = pre[i, r]
    return block, transposed


@cached_njit(parallel=True)
def forward(parts: int, block: Block, options: tuple[bool, bool, float], *arrays: np.ndarray) -> None:
    """`_forward` on slices of the batch, a thread each."""
    start, drive, scales, states, targets, overlaps = arrays
    has_base, rate_form, step = options
    size = -(-len(start) // parts)
    for part in prange(parts):
        own = slice(np.int64(part) * size, np.int64(part + 1) * size)
        outputs = states[own], targets[own], overlaps[own]
        _forward(block, has_base, rate_form, step, start[own], drive[own], scales[own], *outputs)


@cached_njit(parallel=True)
def backward(
    parts: int, block: Block, options: tuple[bool, bool, float], *arrays: np.ndarray
) -> tuple[Float32[np.ndarray, "parts width width"], Float32[np.ndarray, "parts"]]:
    """`_backward` on slices of the batch, a thread each."""
    start, scales, states, targets, overlaps, d_states, d_start, d_drive, d_scales = arrays
    has_base, rate_form, step = options
    size = -(-len(start) // parts)
    d_block, d_step = np.empty((parts, len(block), len(block)), np.float32), np.empty(parts, np.float32)
    for part in prange(parts):
        own = slice(np.int64(part) * size, np.int64(part + 1) * size)
        saved = start[own], scales[own], states[own], targets[own], overlaps[own]
        gradients = d_states[own], d_start[own], d_drive[own], d_scales[own]
        d_step[part] = _backward(block, has_base, rate_form, step, *(saved + gradients + (d_block[part],)))
    return d_block, d_step
