"""The law as short equations. A term is given only if the data determine it."""

from collections import Counter
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float

from steer_pl.finishing.uncertainty import ONE_SIDED
from steer_pl.model.laws import PolynomialLaw
from steer_pl.runs.fitted import Fitted

_POINTS = 1500
_MOST_TERMS = 7
_MOST_CANDIDATES = 3000
# R² against the full law: at which no more terms are added, and below which an equation would misstate it.
_ENOUGH_AGREEMENT, _LEAST_AGREEMENT = 0.995, 0.8
_POWERS = {1: "", 2: "²", 3: "³"}

Library = Float[np.ndarray, "points terms"]
Term = tuple[int, ...]  # the variables that it multiplies


class Equation(NamedTuple):
    text: str
    agreement: float  # R² against the full law


@torch.no_grad()
def equations(fitted: Fitted) -> list[Equation | None]:
    """One for each motif, or None where the data do not determine it.

    They are fitted where the states and the features' values that were seen are paired at random, so effects part.
    """
    model, law, rng = fitted.model, fitted.model.law, np.random.default_rng(0)
    embedding, drive = fitted.history.pooled[rng.choice(fitted.seen, _POINTS)], fitted.doses
    drive = drive.gather(0, torch.from_numpy(rng.choice(len(drive), (_POINTS, drive.shape[1]))))
    embedding = embedding + 0.3 * embedding.std(0) * torch.from_numpy(rng.standard_normal(embedding.shape)).float()
    drive[:, -1] = 1
    scales = model.scales(embedding).double().numpy()
    changes = model.scales(law(embedding, drive)).double().numpy() - scales
    drawn, uncertainty = changes[None], fitted.calibration.uncertainty
    if isinstance(law, PolynomialLaw):
        drawn = (
            np.array([model.scales(law(embedding, drive, coefficients=one)).numpy() for one in law.members]) - scales
        )

    varied = np.flatnonzero(law.protocol_gain.numpy())
    names, gain = fitted.description.protocol_names, law.protocol_gain.double().numpy()
    variables = [(names[i], drive[:, i].double().numpy() / gain[i]) for i in varied]
    variables += [(f"c{i + 1}", column) for i, column in enumerate(scales.T)]
    for i in varied if law.memory else ():
        trace = drive[:, law.features + i].double().numpy() / gain[i] ** law.memory_power
        variables.append((f"past({names[i]}{_POWERS[law.memory_power]})", trace))
    degree = max(law.shape.degree, law.shape.coupling_degree + 1) if isinstance(law, PolynomialLaw) else 1
    terms, library = _candidates([values for _, values in variables], len(varied), degree)

    def spelled(term: Term, weight: float) -> str:
        factors = "·".join(variables[i][0] + _POWERS[power] for i, power in Counter(term).items())
        return f"{'-' if weight < 0 else '+'} {abs(weight):.3g} {factors}".strip()

    found: list[Equation | None] = []
    for motif, change in enumerate(changes.T):
        if change.std() <= (rounding := 1e-6 * np.abs(scales[:, motif]).max()):
            found.append(Equation(f"Δc{motif + 1} = {change.mean() * (abs(change.mean()) > rounding):.3g}", 1.0))
            continue
        allowed = np.flatnonzero(_beyond_straight(library, terms, change, drawn[..., motif]))
        chosen = allowed[_sparse_terms(library[:, allowed], change)].tolist()
        if uncertainty is not None and uncertainty.leaks[motif].prod() <= 0:  # the law's members share one leak
            chosen = [index for index in chosen if terms[index] != (len(varied) + motif,)]
        chosen = _determined(library, chosen, change, drawn[..., motif])
        weights, agreement = _least_squares(library[:, chosen], change)
        right = " ".join(spelled(terms[i], weight) for i, weight in zip(chosen, weights, strict=True))
        found.append(
            Equation(f"Δc{motif + 1} = {right.removeprefix('+ ')}", agreement)
            if agreement >= _LEAST_AGREEMENT
            else None
        )
    return found


def _candidates(variables: list[np.ndarray], features: int, degree: int) -> tuple[list[Term], Library]:
    """Monomials of the features, alone or times another variable. Of those that the doses given cannot tell apart, as
    with x and x³ where x was only 0 or 1, the simplest stands for all."""
    terms: list[Term] = [(), *((i,) for i in range(len(variables)))]
    for order in range(2, degree + 1):
        if features ** (order - 1) * len(variables) <= _MOST_CANDIDATES:
            stems = combinations_with_replacement(range(features), order - 1)
            terms += [(*stem, last) for stem in stems for last in range(stem[-1], len(variables))]
    library = np.column_stack([np.prod([np.ones(_POINTS), *(variables[i] for i in term)], 0) for term in terms])
    unit, basis, distinct = library / (np.linalg.norm(library, axis=0) + 1e-300), np.zeros((_POINTS, 0)), list[int]()
    for index, column in enumerate(unit.T):
        if (size := np.linalg.norm(rest := column - basis @ (basis.T @ column))) > 1e-5:
            basis, distinct = np.column_stack([basis, rest / size]), [*distinct, index]
    return [terms[index] for index in distinct], library[:, distinct]


def _beyond_straight(
    library: Library, terms: list[Term], target: Float[np.ndarray, "points"], drawn: Float[np.ndarray, "members points"]
) -> Bool[np.ndarray, "terms"]:
    """The straight terms, and the powers and products that surely add to them. Others only stand in for those."""
    straight = np.array([len(term) < 2 for term in terms])
    basis = np.linalg.qr(library[:, straight])[0]
    curved = library - basis @ (basis.T @ library)
    return straight | (np.abs(target @ curved) > ONE_SIDED * (drawn @ curved).std(0))


def _sparse_terms(library: Library, target: Float[np.ndarray, "points"]) -> list[int]:
    """Add the term that helps most until the fit is close, then drop those that no longer help."""
    unit = library / np.linalg.norm(library, axis=0)

    def agreement(chosen: list[int]) -> float:
        return _least_squares(library[:, chosen], target)[1]

    chosen = [0]
    while len(chosen) < min(2 * _MOST_TERMS, unit.shape[1]) and agreement(chosen) < 1 - 1e-6:
        basis = np.linalg.qr(unit[:, chosen])[0]
        rest = unit - basis @ (basis.T @ unit)
        chosen.append(int(((target @ rest) ** 2 / ((rest**2).sum(0) + 1e-12)).argmax()))
    chosen = sorted(set(chosen))
    while len(chosen) > 1:
        fewer = max(([i for i in chosen if i != dropped] for dropped in chosen), key=agreement)
        if len(chosen) <= _MOST_TERMS and agreement(fewer) < _ENOUGH_AGREEMENT:
            break
        chosen = fewer
    return chosen


def _determined(
    library: Library, chosen: list[int], target: Float[np.ndarray, "points"], drawn: Float[np.ndarray, "members points"]
) -> list[int]:
    """Drop the least sure term, until each one's 90% band leaves out zero. The constant only sets the level."""
    chosen = list(chosen) or [0]
    while True:
        weights, spreads = (
            _least_squares(library[:, chosen], target)[0],
            _least_squares(library[:, chosen], drawn.T)[0].std(1),
        )
        sureness = np.where(chosen, np.abs(weights) / (spreads + 1e-300), np.inf)
        if sureness.min() > ONE_SIDED:
            return chosen
        chosen.pop(int(sureness.argmin()))
        chosen = chosen or [0]


def _least_squares(columns: Library, target: np.ndarray) -> tuple[np.ndarray, float]:
    """The weights, and R²."""
    norms = np.linalg.norm(columns, axis=0)
    weights = (np.linalg.lstsq(columns / norms, target, rcond=None)[0].T / norms).T
    return weights, float(1 - np.mean((target - columns @ weights) ** 2) / target.var())
