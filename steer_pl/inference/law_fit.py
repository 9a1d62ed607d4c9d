"""Fitting a polynomial law over many steps, in closed form.

Iterating z ← z + Δt (-leak z + Θ f) from a series' first session gives z^k = decayed start + Θ Φ^k,
where Φ is f passed through the leak. That is linear in Θ, and differences no noisy estimate. Each
session is weighted by its evidence. Where f holds z, it takes the smoothed estimate.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product

import numpy as np
import torch
from jaxtyping import Float, Int
from torch import Tensor

from steer_pl.data.split import Sessions
from steer_pl.inference.smoothing import misfit
from steer_pl.model.encoders import Embeddings, Evidence
from steer_pl.model.laws import MEMBERS, Law, PolynomialLaw, count_terms, substeps
from steer_pl.model.settings import LawShape

_FOLDS, _PIECES_PER_FOLD = 5, 4
_LONGEST_RUN = 120
_MOST_COEFFICIENTS = 700
_LEAKS = (0.0, 0.003, 0.01, 0.02, 0.035, 0.06, 0.1, 0.2, 0.4)
_REQUIRED_GAIN = 0.06
_GAIN_FOR_MEMORY = 0.3  # more, since it is the best of dozens of tries
_FORWARD_SHARE = 0.65
_STEPS_PER_COUPLED_MOTIF = 20


@dataclass(frozen=True)
class FreeRuns:
    """Stretches of sessions to forecast: each row is an anchor, then its successors, padded with the last."""

    sessions: Int[np.ndarray, "runs steps+1"]
    fold: Int[np.ndarray, "runs"]

    @property
    def real(self) -> Tensor:
        return torch.from_numpy(np.diff(self.sessions) != 0)


@dataclass(frozen=True)
class LawData:
    """The sessions that a law may learn from. Tensors have a row for every session; only `series` are read."""

    series: list[Sessions]
    evidence: Evidence
    smoothed: Embeddings

    @cached_property
    def steps(self) -> tuple[Sessions, Sessions]:
        """The session before and the session after every slow step."""
        return np.concatenate([one[:-1] for one in self.series]), np.concatenate([one[1:] for one in self.series])

    @cached_property
    def pieces(self) -> list[Int[np.ndarray, "steps"]]:
        """Consecutive steps, the units of resampling."""
        count = len(self.steps[0])
        return np.array_split(np.arange(count), min(count, _FOLDS * _PIECES_PER_FOLD))

    @cached_property
    def fold_of_piece(self) -> Int[np.ndarray, "pieces"]:
        return np.arange(len(self.pieces)) * min(_FOLDS, len(self.pieces)) // len(self.pieces)

    @cached_property
    def free_runs(self) -> FreeRuns:
        """From the start of each piece, and of each series, to the end of its fold."""
        before, after = self.steps
        fold = np.repeat(self.fold_of_piece, [len(piece) for piece in self.pieces])
        breaks = np.flatnonzero((before[1:] != after[:-1]) | (np.diff(fold) != 0)) + 1
        starts = np.union1d([piece[0] for piece in self.pieces], breaks).astype(int)
        stops = np.append(breaks, len(before))[np.searchsorted(breaks, starts, side="right")]
        steps = np.minimum(starts[:, None] + np.arange(min(_LONGEST_RUN, (stops - starts).max())), stops[:, None] - 1)
        return FreeRuns(np.column_stack([before[starts], after[steps]]), fold[starts])


class LawFit:
    """One law's normal equations, by piece, so that any weighting of the pieces is one solve."""

    def __init__(self, law: PolynomialLaw, data: LawData, drive: Float[Tensor, "sessions drive"]) -> None:
        self.law, self.data, self.drive = law, data, drive
        before, after = data.steps
        rows, z = drive[before].double(), data.smoothed
        count = substeps(rows)
        kept = (1 - law.shape.leak * rows[:, -1:] / count) ** count
        gained = (1 - kept) / law.shape.leak if law.shape.leak else rows[:, -1:]
        midway = torch.lerp(z[before], z[after], (count - 1) / (2 * count))
        pushes = torch.cat([torch.zeros_like(midway), gained * law.terms(midway, rows)], 1).numpy()
        size, decay = z.shape[1], kept.numpy()
        state = np.zeros(pushes.shape[1])
        for step, session in enumerate(before):
            if step == 0 or session != after[step - 1]:
                state = np.concatenate([z[session].numpy(), np.zeros(len(state) - size)])
            state = pushes[step] = decay[step] * state + pushes[step]
        decayed, filtered = torch.from_numpy(pushes).split([size, pushes.shape[1] - size], 1)

        precision = data.evidence.precision[after]
        information = data.evidence.information[after] - (precision @ decayed[..., None])[..., 0]
        terms = filtered.shape[1]
        normals, rights = [], []
        for piece in data.pieces:
            weighted = (filtered[piece, :, None] * precision[piece].flatten(1)[:, None]).flatten(1)
            normal = (filtered[piece].T @ weighted).view(terms, terms, size, size)
            normals.append(normal.permute(0, 2, 1, 3).reshape(terms * size, terms * size))
            rights.append((filtered[piece].T @ information[piece]).flatten())
        self.normal, self.right = torch.stack(normals), torch.stack(rights)
        diagonal = self.normal.sum(0).diagonal()
        # Terms are all of order one, so one penalty suits them: that of a typical term.
        self.penalty = law.shape.ridge * diagonal.mean().nan_to_num() + 1e-12

    def solve(self, weights: Float[np.ndarray, "fits pieces"]) -> Float[Tensor, "fits terms embedding"]:
        identity = torch.eye(self.right.shape[1], dtype=torch.float64)
        solved = [
            torch.linalg.solve(
                (row @ self.normal.flatten(1)).view_as(identity) + self.penalty * identity, row @ self.right
            )
            for row in torch.from_numpy(weights).double()
        ]
        return torch.stack(solved).view(len(weights), *self.law.coefficients.shape).float()

    @torch.no_grad()
    def out_of_fold(self) -> Float[Tensor, "runs steps embedding"]:
        """Each free run, under the law fitted without its fold."""
        runs, folds = self.data.free_runs, self.data.fold_of_piece
        fitted = self.solve(folds != np.arange(folds.max() + 1)[:, None])
        return free_run(self.law, self.data, self.drive, coefficients=fitted[runs.fold])

    @torch.no_grad()
    def forward_error(self) -> float:
        """Fit the earlier pieces and run freely through the rest, as a forecast of the future must."""
        (before, after), pieces = self.data.steps, self.data.pieces
        known = max(1, round(_FORWARD_SHARE * len(pieces)))
        coefficients, error = self.solve(np.arange(len(pieces))[None] < known)[0], 0.0
        rest = np.arange(pieces[known - 1][-1] + 1, len(before))
        for steps in np.split(rest, np.flatnonzero(before[rest[1:]] != after[rest[:-1]]) + 1) if rest.size else ():
            start, targets = self.data.smoothed[before[steps[0]]].float(), after[steps]
            path = self.law.run(start, self.drive[before[steps]], coefficients=coefficients)
            error += float(misfit(Evidence(*(part[targets] for part in self.data.evidence)), path).sum())
        return error if np.isfinite(error) else np.inf

    @torch.no_grad()
    def assign(self, rng: np.random.Generator | None = None) -> None:
        """Set the law's coefficients and, given `rng`, its members by a Bayesian block bootstrap."""
        pieces = len(self.data.pieces)
        self.law.coefficients.copy_(self.solve(np.ones((1, pieces)))[0])
        if rng is not None:
            self.law.members.copy_(self.solve(pieces * rng.dirichlet(np.ones(pieces), MEMBERS)))


def free_run(
    law: Law, data: LawData, drive: Float[Tensor, "sessions drive"], **options: Tensor
) -> Float[Tensor, "runs steps embedding"]:
    sessions = data.free_runs.sessions
    return law.run(data.smoothed[sessions[:, 0]].float(), drive[sessions[:, :-1]], **options)


def choose_shape(
    data: LawData, features: int, drives: dict[tuple[float, int], Float[Tensor, "sessions drive"]]
) -> LawShape:
    """The law whose out-of-fold free runs err least. More terms must earn their place.

    `drives` has the drive for each memory and power to try, (0, 1) among them.
    """
    size, runs = data.smoothed.shape[1], data.free_runs
    targets = Evidence(*(part[runs.sessions[:, 1:]] for part in data.evidence))
    floor = misfit(targets, data.smoothed[runs.sessions[:, 1:]])
    errors: dict[LawShape, float] = {}

    def fitted(shape: LawShape) -> LawFit:
        return LawFit(PolynomialLaw(features, size, shape), data, drives[shape.memory, shape.memory_power])

    def error(shape: LawShape) -> float:
        if shape not in errors:
            terms = count_terms(features, size, shape)
            errors[shape] = np.inf
            if terms * size <= _MOST_COEFFICIENTS and terms <= max(1, len(data.steps[0]) / 2):
                excess = (misfit(targets, fitted(shape).out_of_fold()) - floor)[runs.real].mean()
                # The noise of one session is added, so that gains far below it count for nothing.
                errors[shape] = float(excess.nan_to_num(np.inf, np.inf).clamp(min=0)) + 0.1 * size
        return errors[shape]

    def tuned(shape: LawShape, name: str, values: tuple[object, ...]) -> LawShape:
        return min((replace(shape, **{name: value}) for value in values), key=error)  # type: ignore[arg-type]

    def remembering(shape: LawShape) -> LawShape:
        """Memory, ridge and leak trade against each other, so one at a time would stop short of the best."""
        for _ in range(2):
            kinds = product(drives, (1e-5, 1e-4, 1e-3))
            shape = min((replace(shape, memory=m, memory_power=p, ridge=r) for (m, p), r in kinds), key=error)
            shape = tuned(shape, "leak", (shape.leak, 0.7 * shape.leak, 1.4 * shape.leak))
        return shape

    def better(best: LawShape, rival: LawShape, gain: float = _REQUIRED_GAIN) -> LawShape:
        richer = count_terms(features, size, rival) >= count_terms(features, size, best)
        return rival if error(rival) < (1 - gain * richer) * error(best) else best

    def with_memory_if_earned(best: LawShape) -> LawShape:
        if best.degree <= 0:
            return best
        return better(best, remembering(best), _REQUIRED_GAIN if best.memory else _GAIN_FOR_MEMORY)

    varied = bool(drives[0.0, 1][data.steps[0], :features].any())
    uneven = bool((drives[0.0, 1][data.steps[0], -1] - 1).abs().max() > 0.05)
    best = LawShape()
    for degree in range(4 if varied else 1):
        shape = tuned(LawShape(degree=degree), "leak", _LEAKS)
        if degree and uneven:
            shape = better(shape, tuned(replace(shape, dose_per_time=True), "leak", _LEAKS))
        best = better(best, tuned(shape, "ridge", (1e-5, 1e-3, 1e-1)))
    best = with_memory_if_earned(best)
    if best.memory and best.degree < 3:
        best = better(best, remembering(replace(best, degree=3)), 2 * _REQUIRED_GAIN)  # about twice the terms
    can_couple = size <= max(4, len(data.steps[0]) / _STEPS_PER_COUPLED_MOTIF)
    # Memory and high degrees can stand in for feedback, so feedback is tried without them too.
    coupled = [
        LawShape(degree=degree, coupling_degree=0, dose_per_time=best.dose_per_time)
        for degree in range(min(1, max(0, best.degree)), max(0, best.degree) + 1)
    ]
    coupled += [
        replace(best, degree=max(0, best.degree), coupling_degree=c) for c in range(min(2, max(0, best.degree)) + 1)
    ]
    for shape in coupled if can_couple else ():
        shape = tuned(shape, "leak", (best.leak, 0.02, 0.1, 0.4))
        shape = better(best, tuned(shape, "ridge", (1e-5, 1e-4, 1e-3, 1e-2)))
        # Feedback can mimic any smooth path between known sessions, and then run wild beyond them.
        if shape != best and fitted(shape).forward_error() <= min(
            fitted(rival).forward_error() for rival in (best, LawShape())
        ):
            best = shape
    best = with_memory_if_earned(best)
    return tuned(best, "leak", (best.leak, 0.8 * best.leak, 1.2 * best.leak))
