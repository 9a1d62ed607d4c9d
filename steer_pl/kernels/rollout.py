"""Euler rollouts of the fast dynamics, with W = W₀ + A diag(c) Bᵀ never formed.

    voltage form   h ← h + α (-h + W tanh(h) + d)
    rate form      h ← h + α (-h + tanh(W h + d))

`step` is α = 1/τ, `drive` is d, `post` is A, `pre` is B, `base` is W₀ and `scales` is c.
"""

from collections.abc import Callable
from functools import cache
from types import ModuleType
from typing import Any

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

State = Float[Tensor, "batch units"]
Trajectory = Float[Tensor, "batch horizon units"]


def euler(
    state: State, drive: Trajectory, step: Float[Tensor, ""], recur: Callable[[State], State], rate_form: bool
) -> Trajectory:
    """The plain loop, for any map `recur` from features to recurrent input."""
    states = []
    for current in drive.unbind(-2):
        target = torch.tanh(recur(state) + current) if rate_form else recur(torch.tanh(state)) + current
        state = state + step * (target - state)
        states.append(state)
    return torch.stack(states, -2)


def rollout(
    state: State,
    drive: Trajectory,
    scales: Float[Tensor, "batch rank"],
    post: Float[Tensor, "units rank"],
    pre: Float[Tensor, "units rank"],
    base: Float[Tensor, "units units"] | None,
    step: Float[Tensor, ""],
    *,
    rate_form: bool = False,
    fused: bool = True,
) -> Trajectory:
    """The states after each step. The fused kernel serves float32 on the CPU; the plain loop, all else."""
    tensors = (state, drive, scales, post, pre, step)
    if fused and all(tensor.is_cpu and tensor.dtype == torch.float32 for tensor in tensors):
        return _FusedRollout.apply(state, drive, scales, post, pre, base, step, rate_form)

    def recur(features: State) -> State:
        change = (features @ pre * scales) @ post.T
        return change if base is None else torch.addmm(change, features, base.T)

    return euler(state, drive, step, recur, rate_form)


class _FusedRollout(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, *inputs: Any) -> Trajectory:
        state, drive, scales, post, pre, base, step, rate_form = inputs
        (batch, horizon, units), rank = drive.shape, post.shape[1]
        shapes = (
            state.shape,
            scales.shape,
            post.shape,
            pre.shape,
            (units, units) if base is None else base.shape,
        )
        if shapes != ((batch, units), (batch, rank), (units, rank), (units, rank), (units, units)):
            raise ValueError(f"{shapes} do not suit a drive of {drive.shape}")  # the kernel checks no bounds
        dense = np.empty((0, units), np.float32) if base is None else _array(base)
        ctx.block, transposed = _kernel().pack(_array(post), _array(pre), dense)
        ctx.options = (base is not None, bool(rate_form), float(step))
        ctx.targets = np.empty((batch, horizon if rate_form else 0, units), np.float32)
        ctx.overlaps = np.empty((batch, horizon, rank), np.float32)
        states = torch.empty(batch, horizon, units)
        arrays = (*map(_array, (state, drive, scales, states)), ctx.targets, ctx.overlaps)
        _kernel().forward(_threads(), transposed, ctx.options, *arrays)
        ctx.save_for_backward(state, scales, states)
        return states

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, d_states: Trajectory) -> tuple[Tensor | None, ...]:
        state, scales, states = map(_array, ctx.saved_tensors)
        gradients = (np.zeros_like(state), np.empty_like(states), np.zeros_like(scales))
        arrays = (state, scales, states, ctx.targets, ctx.overlaps, _array(d_states), *gradients)
        d_blocks, d_steps = _kernel().backward(_threads(), ctx.block, ctx.options, *arrays)
        d_block = d_blocks.sum(0)
        units = slice(state.shape[1])
        motifs = slice(units.stop, units.stop + scales.shape[1])
        d_factors = map(torch.from_numpy, (*gradients, d_block[units, motifs], d_block[motifs, units].T))
        d_base = torch.from_numpy(d_block[units, units]) if ctx.options[0] else None
        return *d_factors, d_base, torch.from_numpy(np.asarray(d_steps.sum())), None


def _array(tensor: Tensor) -> np.ndarray:
    return np.ascontiguousarray(tensor.numpy(force=True))


def _threads() -> int:
    """Hold the kernel to the threads that PyTorch was given."""
    import numba

    threads = torch.get_num_threads()
    if numba.get_num_threads() != threads:
        numba.set_num_threads(min(threads, numba.config.NUMBA_NUM_THREADS))  # type: ignore[attr-defined]
    return threads


@cache
def _kernel() -> ModuleType:
    """Imported on first use: Numba is slow to import, and reading a run does not need it."""
    import numba

    from steer_pl.kernels import fused_rollout as kernel

    threads = torch.get_num_threads()
    numba.get_num_threads()  # starts Numba's pool, which resets the OpenMP count that PyTorch shares
    torch.set_num_threads(threads)
    return kernel
