"""L-BFGS for one round's objective, in whose coordinates the curvature is near 1."""

from collections.abc import Callable

import torch
from torch import Tensor, nn

_NEGLIGIBLE = 0.1  # in the log posterior, and in spreads of a parameter's posterior
_FIRST_STEP = 0.1  # of Newton's, since many parameters that each take it overshoot together


class WhitenedLBFGS(torch.optim.LBFGS):
    """Each step is a descent of its own, since each round has new coordinates."""

    def __init__(self, evaluations: int) -> None:
        super().__init__([nn.Parameter(torch.zeros(0))], tolerance_change=_NEGLIGIBLE, line_search_fn="strong_wolfe")
        self.evaluations = evaluations

    @property
    def move(self) -> Tensor:
        return self.param_groups[0]["params"][0]

    def restart(self, size: int) -> None:
        """At zero, in so many coordinates."""
        self.param_groups[0]["params"][0] = nn.Parameter(torch.zeros(size, dtype=torch.float64))
        self._params, self._numel_cache = self.param_groups[0]["params"], None

    def step(self, closure: Callable[[], Tensor]) -> Tensor:  # type: ignore[override]
        move, tried = self.move, []  # type: ignore[var-annotated]

        @torch.enable_grad()
        def evaluate() -> Tensor:
            known = next((one for one in tried if torch.equal(one[0], move)), None)
            if known is None:
                move.grad = None
                loss, gradient = closure().detach(), move.grad
                assert gradient is not None
                if not (loss.isfinite() and gradient.isfinite().all()):
                    gradient, loss = torch.zeros_like(move), torch.full_like(loss, 1e30)  # the line search turns back
                tried.append(known := (move.detach().clone(), loss, gradient))
            move.grad = known[2].clone()
            return known[1]

        start = evaluate()
        # PyTorch divides its first step by the gradient's size, and would spend four evaluations on undoing that.
        first = _FIRST_STEP * max(1.0, float(tried[0][2].abs().sum()))
        self.param_groups[0].update(lr=first, max_iter=1, max_eval=self.evaluations)
        super().step(evaluate)
        if (left := self.evaluations - len(tried)) > 0:
            self.param_groups[0].update(lr=1, max_iter=left, max_eval=left + 1)
            super().step(evaluate)
        self.state.clear()
        move.grad = None
        return start


def descend(objective: Callable[[Tensor], Tensor], size: int, evaluations: int) -> Tensor:
    """Outside a Trainer, for the short fits of the start and of the controls."""
    optimiser = WhitenedLBFGS(evaluations)
    optimiser.restart(size)

    def closure() -> Tensor:
        (loss := objective(optimiser.move)).backward()
        return loss

    if size:
        optimiser.step(closure)
    return optimiser.move.detach()
