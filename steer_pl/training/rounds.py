"""The generative model's optimiser, in the shape that Lightning steps and checkpoints."""

from typing import Any

import torch

from steer_pl.inference.starting import Fit


class Rounds(torch.optim.Optimizer):
    """A step is one round of the fit. Its state is the posterior, whose size changes with the number of motifs."""

    def __init__(self, fit: Fit) -> None:
        super().__init__([torch.zeros(1, requires_grad=True)], {})
        self.fit = fit

    def step(self, closure: Any = None) -> float:  # type: ignore[override]
        if closure is not None:  # Lightning runs its hooks in it
            closure()
        return self.fit.round()

    def state_dict(self) -> dict[str, Any]:
        return self.fit.state()

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.fit.restore(state_dict)
