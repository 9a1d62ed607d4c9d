"""The fused CPU filter and its adjoint. `filtering.py` states the equations and holds the reference.

One stretch is filtered forwards and differentiated backwards while it is still in cache. Scratch rows are
zero-padded to whole vectors. Arrays are C-ordered float32 and are addressed by flat offset.
"""

import numpy as np
from jaxtyping import Float32, Int64
from numba import njit

from steer_pl.kernels.blocks import COLUMNS, Rows, add_product, compiled, tanh, zeros
from steer_pl.kernels.simd import LANES, clamp, load, load_first, splat, splat_at, sqrt, store, store_first

Samples = Float32[np.ndarray, "samples units"]
Edges = Int64[np.ndarray, "edges"]

# Rows of `constants`, in the order of `filtering.Constants`.
_STEP, _CORRECTION, _TRACE_CORRECTION, _KEPT, _SLOPE, _BEND, _KNEE, _SOFTNESS, _LEVEL = range(9)


@njit(forceinline=True)
def _row_times(out: Rows, at: int, rows: Rows, start: int, matrix: Rows, count: int) -> None:
    """One row of `out` = one of `rows` times `matrix`. Several sums run at once, to hide each other's latency."""
    width = matrix.shape[1]
    paired = width - width % (2 * COLUMNS)
    for j in range(0, paired, 2 * COLUMNS):
        a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = splat(0.0)
        for k in range(0, count, 2):
            x0, x1, own = splat_at(rows, start + k), splat_at(rows, start + k + 1), k * width + j
            a0, b0 = a0 + x0 * load(matrix, own), b0 + x0 * load(matrix, own + LANES)
            c0, d0 = c0 + x0 * load(matrix, own + 2 * LANES), d0 + x0 * load(matrix, own + 3 * LANES)
            own += width
            a1, b1 = a1 + x1 * load(matrix, own), b1 + x1 * load(matrix, own + LANES)
            c1, d1 = c1 + x1 * load(matrix, own + 2 * LANES), d1 + x1 * load(matrix, own + 3 * LANES)
        store(out, at + j, a0 + a1)
        store(out, at + j + LANES, b0 + b1)
        store(out, at + j + 2 * LANES, c0 + c1)
        store(out, at + j + 3 * LANES, d0 + d1)
    for j in range(paired, width, COLUMNS):
        a0 = a1 = b0 = b1 = splat(0.0)
        for k in range(0, count, 2):
            x0, x1, own = splat_at(rows, start + k), splat_at(rows, start + k + 1), k * width + j
            a0, b0 = a0 + x0 * load(matrix, own), b0 + x0 * load(matrix, own + LANES)
            a1, b1 = a1 + x1 * load(matrix, own + width), b1 + x1 * load(matrix, own + width + LANES)
        store(out, at + j, a0 + a1)
        store(out, at + j + LANES, b0 + b1)


@njit(forceinline=True)
def _narrow_product(rows: Rows, start: int, matrix: Rows, count: int) -> object:
    """One of `rows` times a matrix that is one vector wide."""
    a = b = c = d = splat(0.0)
    for k in range(0, count, 4):
        a = a + splat_at(rows, start + k) * load(matrix, k * LANES)
        b = b + splat_at(rows, start + k + 1) * load(matrix, (k + 1) * LANES)
        c = c + splat_at(rows, start + k + 2) * load(matrix, (k + 2) * LANES)
        d = d + splat_at(rows, start + k + 3) * load(matrix, (k + 3) * LANES)
    return (a + b) + (c + d)


@njit(forceinline=True)
def _add(array: Rows, at: int, value: object) -> None:
    store(array, at, load(array, at) + value)


@compiled
def run(
    sessions: Int64[np.ndarray, "own"],
    form: tuple[bool, bool],
    data: tuple[Samples, Samples, Float32[np.ndarray, "samples inputs"], Edges, Edges],
    precision: Float32[np.ndarray, "units units"],
    axes: Float32[np.ndarray, "units axes"],
    parameters: tuple[np.ndarray, np.ndarray, np.ndarray],
    gradients: tuple[np.ndarray, np.ndarray, np.ndarray],
    losses: np.ndarray,
    records: tuple[Samples, Samples],
) -> None:
    """Fill `losses`, and whichever of `gradients` and `records` (errors, states) are not empty.

    An empty `precision` leaves the losses out.
    """
    rate_form, direct = form
    activity, sample_weights, inputs, edges, first_stretch = data
    weights, constants, starts = parameters
    d_weights, d_constants, d_starts = gradients
    features, units = weights.shape[1:]
    width, stride = -(-units // COLUMNS) * COLUMNS, -(-features // 4) * 4
    fed_back = axes.shape[1]
    longest, drives = np.diff(edges).max() + 4, inputs.shape[1]
    looped = -(-(units + fed_back) // COLUMNS) * COLUMNS
    weight_stride = units if len(sample_weights) > 1 else 0
    states, traces, targets = zeros(longest, width), zeros(longest, width), zeros(longest, width)
    errors, weighted, adjoint = zeros(longest, width), zeros(longest, width), zeros(longest, width)
    rows, carried = zeros(longest, stride), zeros(3, width)
    forward, d_forward, backward = zeros(stride, width), zeros(stride, width), zeros(units + 1, looped)
    own, d_own, metric = zeros(9, width), zeros(9, width), zeros(units, width)
    for i in range(len(precision)):
        for j in range(units):
            metric[i, j] = precision[i, j]
    onto_axes, from_axes, d_features = zeros(units + 3, LANES), zeros(fed_back + 1, width), zeros(2, looped)
    for i in range(units):
        for j in range(fed_back):
            onto_axes[i, j] = from_axes[j, i] = axes[i, j]
    zero, one, huge, tiny = splat(0.0), splat(1.0), splat(1e30), splat(1e-12)

    for session in sessions:
        for j in range(0, units, LANES):
            for i in range(features):
                store(forward, i * width + j, load_first(weights, (session * features + i) * units + j, units - j))
                store(d_forward, i * width + j, zero)
            for i in range(9):
                store(own, i * width + j, load_first(constants, (session * 9 + i) * units + j, units - j))
                store(d_own, i * width + j, zero)
        for i in range(units + fed_back):
            for j in range(units):
                backward[j, i] = forward[i, j]
        loss = 0.0
        for stretch in range(first_stretch[session], first_stretch[session + 1]):
            begin, length = edges[stretch], edges[stretch + 1] - edges[stretch]
            for j in range(0, units, LANES):
                store(states, j, load_first(starts, 2 * stretch * units + j, units - j))
                store(traces, j, load_first(starts, (2 * stretch + 1) * units + j, units - j))
            for t in range(1, length):
                for j in range(0, drives, LANES):
                    drive = load_first(inputs, (begin + t) * drives + j, drives - j)
                    store_first(rows, t * stride + units + fed_back + j, drives - j, drive)
            for t in range(1, length):
                for j in range(0, units, LANES):
                    state = load(states, (t - 1) * width + j)
                    store_first(rows, t * stride + j, units - j, state if rate_form else tanh(state))
                store_first(
                    rows, t * stride + units, fed_back, _narrow_product(errors, (t - 1) * width, onto_axes, units)
                )
                _row_times(targets, t * width, rows, t * stride, forward, features)
                for j in range(0, units, LANES):
                    at, rest = t * width + j, units - j
                    target, state = load(targets, at), load(states, at - width)
                    if rate_form:
                        target = tanh(target)
                        store(targets, at, target)
                    state = state + load(own, _STEP * width + j) * (target - state)
                    trace, expected = state, load(own, _SLOPE * width + j) * state
                    if not direct:
                        trace = state + load(own, _KEPT * width + j) * (load(traces, at - width) - state)
                        past_knee = trace - load(own, _KNEE * width + j)
                        root = sqrt(past_knee * past_knee + load(own, _SOFTNESS * width + j) + tiny)
                        expected = load(own, _SLOPE * width + j) * trace + load(own, _BEND * width + j) * root
                    error = load_first(activity, (begin + t) * units + j, rest) - load(own, _LEVEL * width + j)
                    weight = load_first(sample_weights, (begin + t) * weight_stride + j, rest)
                    error = (error - expected) * clamp(weight * huge, zero, one)
                    store(states, at, state + load(own, _CORRECTION * width + j) * error)
                    if not direct:
                        store(traces, at, trace + load(own, _TRACE_CORRECTION * width + j) * error)
                    store(errors, at, error)
                    store(weighted, at, error * weight)
                    store(adjoint, at, zero)
            scored, total = length if len(precision) else 0, zero
            add_product(adjoint, weighted, (0, width, 1), metric, (1, scored), (0, units), (0, units))
            for t in range(1, scored):
                for j in range(0, units, LANES):
                    total = total + load(adjoint, t * width + j) * load(weighted, t * width + j)
            store(carried, 0, total)
            for j in range(LANES):
                loss += carried[0, j] / 2
            for t in range(length if len(records[0]) else 0):
                for j in range(0, units, LANES):
                    store_first(records[0], (begin + t) * units + j, units - j, load(errors, t * width + j))
                    store_first(records[1], (begin + t) * units + j, units - j, load(states, t * width + j))
            if not len(d_weights):
                continue

            # `carried` holds the state's gradient, the trace's, and the error's. `adjoint` becomes the current's.
            for at in range(0, 3 * width, LANES):
                store(carried, at, zero)
            for t in range(length - 1, 0, -1):
                for j in range(0, units, LANES):
                    at = t * width + j
                    d_state, d_trace, error = load(carried, j), load(carried, width + j), load(errors, at)
                    gain, trace_gain = load(own, _CORRECTION * width + j), load(own, _TRACE_CORRECTION * width + j)
                    state = trace = load(states, at) - gain * error
                    _add(d_own, _CORRECTION * width + j, d_state * error)
                    weight = load_first(sample_weights, (begin + t) * weight_stride + j, units - j)
                    d_error = load(adjoint, at) * weight + gain * d_state + trace_gain * d_trace
                    d_error = d_error + load(carried, 2 * width + j)
                    d_expected = (zero - d_error) * clamp(weight * huge, zero, one)
                    _add(d_own, _LEVEL * width + j, d_expected)
                    d_through, d_earlier = d_expected * load(own, _SLOPE * width + j), zero
                    if not direct:
                        trace = load(traces, at) - trace_gain * error
                        _add(d_own, _TRACE_CORRECTION * width + j, d_trace * error)
                        past_knee = trace - load(own, _KNEE * width + j)
                        root = sqrt(past_knee * past_knee + load(own, _SOFTNESS * width + j) + tiny)
                        d_square = d_expected * load(own, _BEND * width + j) / root
                        _add(d_own, _BEND * width + j, d_expected * root)
                        _add(d_own, _KNEE * width + j, zero - d_square * past_knee)
                        _add(d_own, _SOFTNESS * width + j, splat(0.5) * d_square)
                        d_through = d_through + d_trace + d_square * past_knee
                        _add(d_own, _KEPT * width + j, d_through * (load(traces, at - width) - state))
                        d_earlier = d_through * load(own, _KEPT * width + j)
                    _add(d_own, _SLOPE * width + j, d_expected * trace)
                    d_state, target = d_state + d_through - d_earlier, load(targets, at)
                    _add(d_own, _STEP * width + j, d_state * (target - load(states, at - width)))
                    d_target = d_state * load(own, _STEP * width + j)
                    store(carried, j, d_state - d_target)
                    store(carried, width + j, d_earlier)
                    store(adjoint, at, d_target * (one - target * target) if rate_form else d_target)
                _row_times(d_features, 0, adjoint, t * width, backward, units)
                _row_times(carried, 2 * width, d_features, units, from_axes, fed_back)
                for j in range(0, units, LANES):
                    through, feature = load(d_features, j), load_first(rows, t * stride + j, units - j)
                    _add(carried, j, through if rate_form else through * (one - feature * feature))
            for first in range(1, length, 64):
                some = (first, min(first + 64, length))
                add_product(d_forward, rows, (0, 1, stride), adjoint, (0, features), some, (0, units))
            for j in range(0, units, LANES):
                store_first(d_starts, 2 * stretch * units + j, units - j, load(carried, j))
                store_first(d_starts, (2 * stretch + 1) * units + j, units - j, load(carried, width + j))
        losses[session] = loss
        for j in range(0, units if len(d_weights) else 0, LANES):
            for i in range(features):
                store_first(d_weights, (session * features + i) * units + j, units - j, load(d_forward, i * width + j))
            for i in range(9):
                store_first(d_constants, (session * 9 + i) * units + j, units - j, load(d_own, i * width + j))


@compiled
def pass_through(values: Float32[np.ndarray, "samples n"], edges: Edges, poles: tuple[float, float]) -> None:
    """In place, and anew in each stretch: v[t] ← v[t] + poles[0] v[t-1] + poles[1] v[t-2], with v[0] = 0."""
    n, first, second = values.shape[1], splat(poles[0]), splat(poles[1])
    for stretch in range(len(edges) - 1):
        for j in range(0, n, LANES):
            last = earlier = splat(0.0)
            store_first(values, edges[stretch] * n + j, n - j, last)
            for t in range(edges[stretch] + 1, edges[stretch + 1]):
                # The small term keeps a silent input from decaying into denormal numbers, which are slow.
                now = load_first(values, t * n + j, n - j) + first * last + second * earlier + splat(1e-12)
                last, earlier = now, last
                store_first(values, t * n + j, n - j, now)
