"""A few steps of L-BFGS from zero, in coordinates in which the curvature is near 1."""

from collections.abc import Callable

import torch
from jaxtyping import Float
from torch import Tensor

Move = Float[Tensor, "size"]

_NEGLIGIBLE = 0.1  # in the log posterior, and in spreads of a parameter's posterior
_FIRST_STEP = 0.1  # of Newton's, since many parameters that each take it overshoot together


def descend(objective: Callable[[Move], Tensor], size: int, evaluations: int) -> Move:
    move = torch.zeros(size, dtype=torch.float64, requires_grad=True)
    tried: list[tuple[Move, Tensor, Move]] = []

    @torch.enable_grad()
    def closure() -> Float[Tensor, ""]:
        known = next((one for one in tried if torch.equal(one[0], move)), None)
        if known is None:
            (gradient,) = torch.autograd.grad(loss := objective(move), move)
            if not (loss.isfinite() and gradient.isfinite().all()):
                gradient, loss = torch.zeros_like(move), torch.full_like(loss, 1e30)  # the line search turns back
            tried.append(known := (move.detach().clone(), loss.detach(), gradient))
        move.grad = known[2].clone()
        return known[1]

    closure()
    # PyTorch divides its first step by the gradient's size, and would spend four evaluations on undoing that.
    first = _FIRST_STEP * max(1.0, float(tried[0][2].abs().sum()))
    optimiser = torch.optim.LBFGS([move], first, 1, evaluations, 1e-7, _NEGLIGIBLE, line_search_fn="strong_wolfe")
    optimiser.step(closure)
    if (left := evaluations - len(tried)) > 0:
        optimiser.param_groups[0].update(lr=1, max_iter=left, max_eval=left + 1)
        optimiser.step(closure)
    return move.detach()
