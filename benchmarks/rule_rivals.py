"""Two other ways to find a local rule, written from their descriptions. Each is told what the default fit is not: the
circuit's form and curve, its resting level, and how a protocol's pulses are drawn.

descent      a polynomial in (post, pre, weight), fitted by Adam with an L1 penalty (Mehta et al. 2024)
regression   each session's own ridge estimate of the weights, regressed on the default model's named terms

Each chooses its penalty by how well it forecasts the last quarter of the sessions, and is then fitted to them all.
"""

from collections.abc import Callable
from itertools import product

import numpy as np
import torch
from torch import Tensor

from steer_pl.rules import terms
from steer_pl.rules.paces import KEPT
from steer_pl.simulators.experiment import PULSE_SAMPLES, TRIAL_SAMPLES, TRIALS

_REST, _STEPS, _RATE = 0.25, 400, 0.01
_L1, _SESSION_RIDGES, _TERM_RIDGES = (0.0, 1e-3, 1e-2), (1.0, 10.0, 100.0), (1e-4, 1e-2, 1.0)
_NAMED = np.isin(terms.TERMS, terms.OF_SENDERS + terms.INPUT)

Push = Callable[[Tensor, Tensor, Tensor], Tensor]  # from rates, stimulus and weights to the weights' next change


class Circuit:
    """Fitted to all sessions at once, by its one-step errors."""

    def __init__(self, activity: np.ndarray, stimulus: np.ndarray, rate_form: bool) -> None:
        self.states, self.stimulus, self.rate_form = torch.tensor(activity), torch.tensor(stimulus), rate_form
        self.rates, count = self.output(self.states), activity.shape[-1]
        self.features = torch.cat([self.rates, self.stimulus], -1)[:, :, :-1].flatten(1, 2)
        self.weights, self.log_step = torch.zeros(count, self.features.shape[-1]), torch.full([count], -2.0)
        self.whitening = torch.eye(count) / self.states.diff(dim=2).std()
        for _ in range(2):
            optimiser = torch.optim.LBFGS(
                [self.weights.requires_grad_(), self.log_step.requires_grad_()],
                max_iter=150,
                line_search_fn="strong_wolfe",
            )

            def closure(optimiser: torch.optim.LBFGS = optimiser) -> Tensor:
                optimiser.zero_grad()
                (loss := self.loss(self.weights) + 50 * self.weights.square().sum() / self.states.numel()).backward()
                return loss

            optimiser.step(closure)
            self.weights, self.log_step = self.weights.detach(), self.log_step.detach()
            sizes, axes = torch.linalg.eigh(self.errors(self.weights).flatten(0, 1).T.cov())
            self.whitening = axes * sizes.rsqrt()

    def output(self, states: Tensor) -> Tensor:
        return states - _REST if self.rate_form else states.tanh()

    def stepped(self, states: Tensor, current: Tensor) -> Tensor:
        target = torch.sigmoid(4 * current + np.log(_REST / (1 - _REST))) if self.rate_form else current
        return states + self.log_step.exp() * (target - states)

    def errors(self, weights: Tensor, sessions: slice = slice(None)) -> Tensor:
        before, after = (self.states[sessions, :, part].flatten(1, 2) for part in (slice(-1), slice(1, None)))
        return after - self.stepped(before, self.features[sessions] @ weights.mT)

    def loss(self, weights: Tensor, sessions: slice = slice(None)) -> Tensor:
        return (self.errors(weights, sessions) @ self.whitening).square().mean()

    def forecast(self, push: Push, weights: Tensor, protocol: np.ndarray) -> np.ndarray:
        """The change since the last session, whose weights these are, after each future one."""
        rng, path = np.random.default_rng(0), [weights + push(self.rates[-1], self.stimulus[-1], weights)]
        for amplitudes in protocol:
            pulses = rng.random((4 * TRIALS, TRIAL_SAMPLES // PULSE_SAMPLES, len(amplitudes))) < 0.5
            stimulus = torch.tensor(np.repeat(pulses, PULSE_SAMPLES, 1) * amplitudes).float()
            states = [self.states[-1, :, 0].repeat(4, 1)]
            for given in stimulus.unbind(1)[:-1]:
                states.append(self.stepped(states[-1], torch.cat([self.output(states[-1]), given], 1) @ path[-1].T))
            path.append(
                (path[-1] + push(self.output(torch.stack(states, 1)), stimulus, path[-1])).nan_to_num().clamp(-10, 10)
            )
        return (torch.stack(path[1:]) - weights).numpy()


def descent(circuit: Circuit, protocol: np.ndarray) -> np.ndarray:
    count, seen = circuit.rates.shape[-1], round(0.75 * len(circuit.rates))
    spread = circuit.rates.square().mean().sqrt()

    def moments(rates: Tensor, stimulus: Tensor) -> Tensor:
        post, pre = (one.flatten(0, 1) for one in (rates / spread, torch.cat([rates / spread, stimulus], -1)))
        return torch.stack([(post**a).T @ pre**b for a, b in product(range(3), repeat=2)]) / len(post)

    given = torch.stack([*map(moments, circuit.rates, circuit.stimulus)])
    kinds = torch.stack([torch.arange(given.shape[-1]) < count, torch.arange(given.shape[-1]) >= count]).float()

    def change(theta: Tensor, leak: Tensor, first: Tensor, own: Tensor, weights: Tensor) -> Tensor:
        plain, weighted = torch.einsum("ctk,kf,tnf->cnf", theta, kinds, own) / count / 10
        return plain + 10 * weighted * weights - leak.sigmoid() * (weights - first)

    def course(parameters: list[Tensor], sessions: int) -> Tensor:
        path = [parameters[2]]
        for own in given[: sessions - 1]:
            path.append(path[-1] + change(parameters[0], parameters[1], parameters[2], own, path[-1]))
        return torch.stack(path)

    def fit(penalty: float, sessions: int) -> list[Tensor]:
        parameters = [
            one.requires_grad_() for one in (torch.zeros(2, 9, 2), torch.tensor(-2.5), circuit.weights.clone())
        ]
        optimiser = torch.optim.Adam(
            [{"params": [one], "lr": rate * _RATE} for one, rate in zip(parameters, (0.3, 3, 0.1), strict=True)]
        )
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, _STEPS)
        for _ in range(_STEPS):
            optimiser.zero_grad()
            (
                circuit.loss(course(parameters, sessions), slice(sessions)) + penalty * parameters[0].abs().sum()
            ).backward()
            optimiser.step()
            schedule.step()
        return [one.detach() for one in parameters]

    def later_loss(penalty: float) -> float:
        return float(circuit.loss(course(fit(penalty, seen), len(given))[seen:], slice(seen, None)).nan_to_num(1e30))

    theta, leak, first = parameters = fit(min(_L1, key=later_loss), len(given))
    return circuit.forecast(
        lambda *own: change(theta, leak, first, moments(*own[:2]), own[2]), course(parameters, len(given))[-1], protocol
    )


def regression(circuit: Circuit, protocol: np.ndarray) -> np.ndarray:
    (sessions, *_, count), spread = circuit.rates.shape, circuit.rates.square().mean().sqrt()
    seen, rates = round(0.75 * sessions), circuit.rates / spread
    inhibitory = (circuit.weights[:, :count].sum(0) < 0).float()
    cells = terms.Cells(
        circuit.weights,
        inhibitory,
        rates.mean((0, 1, 2)),
        torch.stack([rates.square().mean((0, 1, 2)), rates.mean((1, 2)).square().mean(0)]),
    )

    def pushes(rates: Tensor, stimulus: Tensor) -> Tensor:
        nonlocal cells
        flat = [one.flatten(0, 1) for one in (rates / spread, rates.roll(2, 1) / spread, stimulus)]
        activity = terms.Activity(*flat, torch.full([len(flat[0])], 1 / len(flat[0])))
        found, cells = terms.term_pushes(activity, cells)[_NAMED], cells.after(activity)
        return found

    given = torch.stack([*map(pushes, circuit.rates[:-1], circuit.stimulus[:-1])])
    targets = circuit.states.flatten(0, 2)
    slope = circuit.log_step.exp() * ((4 * targets * (1 - targets)).mean(0) if circuit.rate_form else 1)
    grams, scores = (
        circuit.features.mT @ circuit.features,
        circuit.features.mT @ circuit.errors(circuit.weights) / slope,
    )
    lags = torch.arange(sessions)[:, None] - 1 - torch.arange(sessions - 1)

    def fit(ridge: float, kept: float, penalty: float, used: int) -> tuple[Tensor, Tensor]:
        own = torch.linalg.solve(grams + ridge * spread**2 * torch.eye(grams.shape[1]), scores).mT[:used]
        sums = torch.tensordot(kept ** lags.clamp(min=0) * (lags >= 0), given, 1)
        design = (sums[:used] - sums[:used].mean(0)).transpose(0, 1).flatten(1).double()
        gram = design @ design.T
        theta = torch.linalg.solve(
            gram + (penalty * gram.diagonal() + 1e-12).diag(), design @ (own - own.mean(0)).flatten().double()
        ).float()
        learned = torch.einsum("t,ktnf->knf", theta, sums)
        return theta, circuit.weights + own.mean(0) + learned - learned[:used].mean(0)

    options = product(_SESSION_RIDGES, KEPT[1:-1].tolist(), _TERM_RIDGES)
    best = min(options, key=lambda own: float(circuit.loss(fit(*own, seen)[1][seen:], slice(seen, None))))
    theta, course = fit(*best, sessions)
    return circuit.forecast(
        lambda *own: torch.tensordot(theta, pushes(*own[:2]), 1) - (1 - best[1]) * (own[2] - course[0]),
        course[-1],
        protocol,
    )


RIVALS = {"descent": descent, "regression": regression}
