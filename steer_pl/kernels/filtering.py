"""A rollout that is corrected by a share of each error: the innovations form of a state-space model.

    x ← x + α (-x + Θ [tanh x; Vᵀe; u])    or, in rate form,   x ← x + α (-x + tanh(Θ [x; Vᵀe; u]))
    c ← x + γ (c - x)                    the indicator's trace; γ = 0 without one
    e = y - (p c + q √((c - m)² + w) + o)
    x ← x + K e,   c ← c + K_c e

K corrects each unit by its own error. Vᵀe, the last errors along a few axes, corrects what units share.
Without either it is a free rollout, and K = 1 takes each sample for the state. A session's loss is ½ Σ ẽᵀ Λ ẽ, where
ẽ is the error times the sample's weight. A weight of zero marks a missing sample, which corrects nothing.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.data.stretches import Stretches

MOST_AXES = 8
PerUnit = Float[Tensor, "#sessions #units"]
Samples = Float[Tensor, "samples units"]
Losses = Float[Tensor, "sessions"]


class Constants(NamedTuple):
    step: PerUnit  # α
    correction: PerUnit  # K
    trace_correction: PerUnit  # K_c
    kept: PerUnit  # γ
    slope: PerUnit  # p
    bend: PerUnit  # q
    knee: PerUnit  # m
    softness: PerUnit  # w
    level: PerUnit  # o


class Filter(NamedTuple):
    weights: Float[Tensor, "sessions features units"]  # Θᵀ
    constants: Float[Tensor, "sessions 9 units"]
    starts: Float[Tensor, "stretches 2 units"]  # x and c at each stretch's first sample
    axes: Float[Tensor, "units axes"]  # V
    rate_form: bool
    fused: bool = True
    direct: bool = False  # whether γ and q count as zero, which spares the work of an indicator

    def losses(self, data: Stretches, precision: Float[Tensor, "units units"]) -> Losses:
        if self._is_compiled_for(data):
            return _FusedLosses.apply(*self, data, precision)
        weighted = plain(self, data)[0] * data.on_device[1]
        each = ((weighted @ precision.to(weighted)) * weighted).sum(1).cpu().double() / 2
        return each.new_zeros(data.sessions).index_add(0, torch.from_numpy(data.session_of_sample), each)

    @torch.no_grad()
    def record(self, data: Stretches) -> tuple[Samples, Samples]:
        """Each sample's error, and the state after its correction."""
        if not self._is_compiled_for(data):
            errors, states = plain(self, data)
            return errors.cpu(), states.cpu()
        records = torch.empty_like(data.activity), torch.empty_like(data.activity)
        _run(self, data, torch.zeros(0, 0), records=records)
        return records

    def _is_compiled_for(self, data: Stretches) -> bool:
        return self.fused and data.device.type == "cpu"


def plain(model: Filter, data: Stretches) -> tuple[Samples, Samples]:
    """On the data's device, with all stretches in step. One that has ended runs on over its last sample, and is left
    out afterwards."""
    owner, edges, device = data.session_of_stretch, torch.from_numpy(data.edges), data.device
    (activity, sample_weights, inputs), axes = data.on_device, model.axes.to(device)
    weights, own = model.weights.to(device)[owner], Constants(*model.constants.to(device)[owner].unbind(1))
    if model.direct:
        own = own._replace(kept=0 * own.kept, bend=0 * own.bend)
    rows = edges[:-1, None] + torch.arange(int(edges.diff().max()))
    state, trace = model.starts.to(device).unbind(1)
    errors, states, seen = [torch.zeros_like(state)], [state], sample_weights.expand_as(activity) > 0
    for row in rows.minimum(edges[1:, None] - 1).T[1:].to(device):
        features = torch.cat([state if model.rate_form else state.tanh(), errors[-1] @ axes, inputs[row]], 1)
        current = (features[:, None] @ weights)[:, 0]
        state = state + own.step * ((current.tanh() if model.rate_form else current) - state)
        trace = state + own.kept * (trace - state)
        expected = own.slope * trace + own.bend * ((trace - own.knee) ** 2 + own.softness).sqrt() + own.level
        errors.append((activity[row] - expected) * seen[row])
        state, trace = state + own.correction * errors[-1], trace + own.trace_correction * errors[-1]
        states.append(state)
    real = (rows < edges[1:, None]).flatten().nonzero()[:, 0].to(device)
    return torch.stack(errors, 1).flatten(0, 1)[real], torch.stack(states, 1).flatten(0, 1)[real]


class _FusedLosses(torch.autograd.Function):
    """The gradient comes with the loss, so nothing the size of the recording is kept for a backward pass."""

    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Losses:
        *fields, data, precision = inputs
        ctx.gradients = tuple(torch.empty(p.shape) for p in fields[:3]) if any(ctx.needs_input_grad) else ()
        ctx.owner = data.session_of_stretch
        return _run(Filter(*fields), data, precision, gradients=ctx.gradients)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, d_losses: Losses) -> tuple[Tensor | None, ...]:
        share, (weights, constants, starts) = d_losses.float()[:, None, None], ctx.gradients
        return weights * share, constants * share, starts * share[ctx.owner], *6 * [None]


def _run(
    model: Filter,
    data: Stretches,
    precision: Float[Tensor, "units units"],
    gradients: tuple[Tensor, ...] = (),
    records: tuple[Tensor, ...] = (),
) -> Losses:
    from steer_pl.kernels.fused_filter import run  # Numba is slow to import, and reading a run does not need it

    units, inputs = data.activity.shape[1], model.axes.shape[1] + data.inputs.shape[1]
    wanted = (data.sessions, units + inputs, units), (data.sessions, 9, units), (len(data.edges) - 1, 2, units)
    if (shapes := tuple(part.shape for part in model[:3])) != wanted:  # type: ignore[attr-defined]
        raise ValueError(f"{shapes} should be {wanted}")  # the kernel checks no bounds

    if len(model.axes) != units or model.axes.shape[1] > MOST_AXES:
        raise ValueError(f"{model.axes.shape} should be {units} by at most {MOST_AXES}")

    def arrays(*tensors: Tensor) -> tuple[np.ndarray, ...]:
        return tuple(np.ascontiguousarray(tensor.numpy(force=True), np.float32) for tensor in tensors)

    losses = np.empty(data.sessions)
    arguments: tuple[Any, ...] = (
        (model.rate_form, model.direct),
        (*arrays(data.activity, data.weights, data.inputs), data.edges, data.first_stretch),
        *arrays(precision, model.axes),
        arrays(model.weights, model.constants, model.starts),
        arrays(*gradients or 3 * [torch.empty(0, 0, 0)]),
        losses,
        arrays(*records or 2 * [torch.empty(0, 0)]),
    )
    own, *others = np.array_split(np.arange(data.sessions), torch.get_num_threads())
    with ThreadPoolExecutor() as pool:
        running = [pool.submit(run, part, *arguments) for part in others]
        run(own, *arguments)
        for part in running:
            part.result()
    return torch.from_numpy(losses)
