"""The law in words: short equations, time constants, fixed points and each motif's leading channels."""

from collections import Counter
from dataclasses import dataclass, field
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from scipy.optimize import root
from torch import Tensor

from steer_pl.analysis.findings import effects_of_features
from steer_pl.analysis.future import never_varied, require_law, training_protocol
from steer_pl.errors import abridge
from steer_pl.model.dynamics import LowRankDynamics
from steer_pl.model.laws import PolynomialLaw, jacobian
from steer_pl.runs.fitted import Fitted

_POINTS = 1500
_MOST_TERMS = 7
_MOST_CANDIDATES = 3000
_ENOUGH_AGREEMENT = 0.995
_LEADING = 4
_CAVEAT = (
    "These are best guesses at the largest effects. A feature that is not named may still have one, and features that "
    "varied together can stand in for each other. The time constants below show how unsure the fading is."
)
_POWERS = {1: "", 2: "²", 3: "³"}


class Equation(NamedTuple):
    text: str
    agreement: float  # R² against the full law


class FixedPoint(NamedTuple):
    protocol: str
    scales: list[float] | None  # None if the circuit drifts for ever
    stable: bool
    time_constants: list[float]


@dataclass(frozen=True)
class Explanation:
    """`str()` gives it as text. Time constants are in sessions, slowest first; a negative one is growth."""

    equations: list[Equation]
    time_constants: list[float]
    fixed_points: list[FixedPoint]
    motifs: list[str]
    notes: list[str]
    time_constant_bands: list[tuple[float, float]] = field(default_factory=list)  # 90%, if the run has a posterior
    sentences: list[str] = field(default_factory=list)

    def __str__(self) -> str:
        lines = [*self.sentences, *[_CAVEAT, ""] * bool(self.sentences)]
        lines += [
            "Change per session in the scale c of each motif (R² compares it with the full law, not with the data)"
        ]
        lines += [f"  {equation.text}   [R² {equation.agreement:.3f}]" for equation in self.equations]
        lines += ["", f"Time constants, in sessions: {_spelled(self.time_constants)}"]
        if bands := [" to ".join(_spelled([end]) for end in band) for band in self.time_constant_bands]:
            lines.append(f"Their 90% bands: {abridge(bands, 16)}")
        lines += ["", "Fixed points"]
        for point in self.fixed_points:
            if point.scales is None:
                lines.append(f"  {point.protocol}: none; the scales keep drifting or stay where they are")
            else:
                scales = ", ".join(f"{value:.3g}" for value in point.scales)
                lines.append(f"  {point.protocol}: c = ({scales}), {'stable' if point.stable else 'unstable'}")
        lines += ["", "Motifs, by their leading channels", *(f"  {motif}" for motif in self.motifs)]
        return "\n".join([*lines, *([""] if self.notes else []), *self.notes])


@torch.no_grad()
def explain(fitted: Fitted) -> Explanation:
    require_law(fitted)
    description, protocol = fitted.description, training_protocol(fitted)
    points = [_fixed_point(fitted, "mean protocol" if protocol.size else "no protocol", protocol.mean(0))]
    if len(never_varied(fitted)) < protocol.shape[1]:
        points.append(_fixed_point(fitted, "no stimulation", np.zeros(protocol.shape[1])))
    notes = ["The data are simulated."] * description.simulated
    notes += ["The state is latent: motifs join latent units, not recorded channels."] * fitted.model.latent
    if never_varied(fitted):
        notes.append(f"{abridge(never_varied(fitted))} never varied in training, so the effect is unknown.")
    if fitted.model.law.memory:
        notes.append(f"past(x) is the running mean of x over about {fitted.model.law.memory:g} earlier sessions.")
    if float(fitted.model.law.typical_interval) != 1:
        notes.append(f"A session here is the typical interval, {fitted.model.law.typical_interval:.3g} in your times.")
    return Explanation(
        _equations(fitted),
        points[0].time_constants,
        points,
        _motifs(fitted),
        notes,
        _time_constant_bands(fitted),
        effects_of_features(fitted),
    )


def _equations(fitted: Fitted) -> list[Equation]:
    """Fitted where states and protocols that were seen are paired at random, so that their effects part."""
    model, law, rng = fitted.model, fitted.model.law, np.random.default_rng(0)
    states, driven = rng.choice(fitted.seen, (2, _POINTS))
    embedding, drive = fitted.history.pooled[states], fitted.drive[driven].clone()
    embedding = embedding + 0.3 * embedding.std(0) * torch.from_numpy(rng.standard_normal(embedding.shape)).float()
    drive[:, -1] = 1
    scales = model.scales(embedding).double().numpy()
    changes = model.scales(law(embedding, drive)).double().numpy() - scales

    varied = np.flatnonzero(law.protocol_gain.numpy())
    names, gain = fitted.description.protocol_names, law.protocol_gain.double().numpy()
    protocol = [(names[i], drive[:, i].numpy() / gain[i]) for i in varied]
    others = [(f"c{i + 1}", column) for i, column in enumerate(scales.T)]
    if law.memory:
        others += [
            (
                f"past({names[i]}{_POWERS[law.memory_power]})",
                drive[:, law.features + i].numpy() / gain[i] ** law.memory_power,
            )
            for i in varied
        ]
    degree = max(law.shape.degree, law.shape.coupling_degree + 1) if isinstance(law, PolynomialLaw) else 1
    variables = [*protocol, *others]
    terms: list[tuple[int, ...]] = [(), *((i,) for i in range(len(variables)))]
    for order in range(2, degree + 1):
        if len(protocol) ** (order - 1) * len(variables) <= _MOST_CANDIDATES:
            stems = combinations_with_replacement(range(len(protocol)), order - 1)
            terms += [(*stem, last) for stem in stems for last in range(stem[-1], len(variables))]
    library = np.column_stack([np.prod([np.ones(_POINTS), *(variables[i][1] for i in term)], 0) for term in terms])

    def spelled(term: tuple[int, ...], weight: float) -> str:
        factors = "·".join(variables[i][0] + _POWERS[power] for i, power in Counter(term).items())
        return f"{'-' if weight < 0 else '+'} {abs(weight):.3g} {factors}".strip()

    equations = []
    for motif, change in enumerate(changes.T):
        chosen, weights, agreement = _sparse_fit(library, change, np.abs(scales[:, motif]).max())
        right = " ".join(spelled(terms[i], weight) for i, weight in zip(chosen, weights, strict=True))
        equations.append(Equation(f"Δc{motif + 1} = {right.removeprefix('+ ') or 0}", agreement))
    return equations


def _sparse_fit(
    library: Float[np.ndarray, "points terms"], target: Float[np.ndarray, "points"], size: float
) -> tuple[list[int], Float[np.ndarray, "chosen"], float]:
    """Add the term that helps most until the fit is close, then drop those that no longer help."""
    if target.std() <= 1e-6 * size:  # no more than rounding
        return ([0], target.mean(keepdims=True), 1.0) if abs(target.mean()) > 1e-6 * size else ([], np.zeros(0), 1.0)
    norms = np.linalg.norm(library, axis=0) + 1e-300
    unit = library / norms

    def fit(chosen: list[int]) -> tuple[np.ndarray, float]:
        weights = np.linalg.lstsq(unit[:, chosen], target, rcond=None)[0]
        return weights / norms[chosen], 1 - np.mean((target - unit[:, chosen] @ weights) ** 2) / target.var()

    chosen = [0]
    while len(chosen) < min(2 * _MOST_TERMS, unit.shape[1]) and fit(chosen)[1] < 1 - 1e-6:
        basis = np.linalg.qr(unit[:, chosen])[0]
        rest = unit - basis @ (basis.T @ unit)
        chosen.append(int(((target @ rest) ** 2 / ((rest**2).sum(0) + 1e-12)).argmax()))
    chosen = sorted(set(chosen))
    while len(chosen) > 1:
        fewer = max(([i for i in chosen if i != dropped] for dropped in chosen), key=lambda rest: fit(rest)[1])
        if len(chosen) <= _MOST_TERMS and fit(fewer)[1] < _ENOUGH_AGREEMENT:
            break
        chosen = fewer
    weights, agreement = fit(chosen)
    return chosen, weights, float(agreement)


def _fixed_point(fitted: Fitted, label: str, protocol: Float[np.ndarray, "features"]) -> FixedPoint:
    law = fitted.model.law
    scaled = torch.from_numpy(protocol).float() * law.protocol_gain
    drive = torch.cat([scaled, scaled**law.memory_power, torch.ones(1)])[None]
    middle = fitted.history.pooled[fitted.seen].mean(0)

    def step(embedding: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z = torch.from_numpy(embedding).float()[None]
        return (law(z, drive) - z)[0].double().numpy(), (
            jacobian(law, z, drive)[0] - torch.eye(z.shape[1])
        ).double().numpy()

    found = root(step, middle.double().numpy(), jac=True, method="lm").x
    change, slope = step(found)
    exists = np.abs(change).max() < 1e-4 and np.linalg.svd(slope, compute_uv=False)[-1] > 1e-5
    place = torch.from_numpy(found).float() if exists else middle
    constants = _time_constants(jacobian(law, place[None], drive)[0])
    scales = fitted.model.scales(place).tolist() if exists else None
    return FixedPoint(label, scales, bool(exists and min(constants) > 0), constants)


def _time_constants(slope: Float[Tensor, "embedding embedding"]) -> list[float]:
    moduli = sorted(torch.linalg.eigvals(slope.double()).abs().clamp(min=1e-12).tolist(), reverse=True)
    return [np.inf if abs(modulus - 1) < 1e-5 else float(-1 / np.log(modulus)) for modulus in moduli]


def _time_constant_bands(fitted: Fitted) -> list[tuple[float, float]]:
    """In the order of the time constants. A leak that may be zero or less leaves a band without an upper end."""
    law, doubts = fitted.model.law, fitted.calibration.doubts
    if doubts is None or not isinstance(law, PolynomialLaw):
        return []
    leaks = doubts.leaks[law.coefficients[-len(doubts.leaks) :].diagonal().argsort(descending=True)].double().flip(1)
    return [(low, high) for low, high in torch.where(leaks > 0, -1 / torch.log1p(-leaks), np.inf).tolist()]


def _spelled(constants: list[float]) -> str:
    words = ("no decay" if np.isinf(tau) else f"{abs(tau):.3g}" + " (growing)" * (tau < 0) for tau in constants)
    return abridge(words, 16)


def _motifs(fitted: Fitted) -> list[str]:
    """Channels are ranked in the model's units, so that a channel's gain does not decide its place."""
    dynamics, names = fitted.model.dynamics, fitted.unit_names
    if not isinstance(dynamics, LowRankDynamics):
        return []
    post, pre = fitted.model.factors()
    stimuli = fitted.description.stimulus_names
    sources = [
        *names,
        *stimuli,
        *["stimulus product"] * (len(pre) - len(names) - len(stimuli) - 1),
        "excitability",
    ]

    def leading(factor: Float[Tensor, "features"], labels: list[str]) -> str:
        return ", ".join(f"{labels[i]} {factor[i]:+.2f}" for i in factor.abs().argsort(descending=True)[:_LEADING])

    lines = []
    for motif, (a, b) in enumerate(zip(post.T, pre.T, strict=True)):
        line = f"c{motif + 1}: to {leading(a, names)}; from {leading(b, sources)}"
        if len(dynamics.motifs.reach) > dynamics.units:
            recurrent, inputs, bias = (part.square().sum() for part in (b[: len(names)], b[len(names) : -1], b[-1]))
            line += f" ({recurrent:.0%} recurrent, {inputs:.0%} input, {bias:.0%} excitability)"
        lines.append(line)
    return lines
