"""The law in words: short equations, time constants, fixed points and each motif's leading channels."""

from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from scipy.optimize import root
from torch import Tensor

from steer_pl.analysis.equations import Equation, equations
from steer_pl.analysis.findings import effects_of_features, kinds_found, time_scale
from steer_pl.analysis.future import never_varied, require_law, training_protocol
from steer_pl.analysis.rule import Rule
from steer_pl.errors import abridge
from steer_pl.model.dynamics import LowRankDynamics
from steer_pl.model.laws import PolynomialLaw, jacobian
from steer_pl.runs.fitted import Fitted

_LEADING = 4
_CAVEAT = (
    "These are best guesses at the largest effects. A feature that is not named may still have one, and features that "
    "varied together can stand in for each other. The time constants below show how unsure the fading is."
)


class FixedPoint(NamedTuple):
    protocol: str
    scales: list[float] | None  # None if the circuit drifts for ever
    stable: bool
    time_constants: list[float]


@dataclass(frozen=True)
class Explanation:
    """`str()` gives it as text. Time constants are in `time_unit`, slowest first; a negative one is growth.

    A motif whose equation the data do not determine has none, and the notes say so.
    """

    equations: list[Equation]
    time_constants: list[float]
    fixed_points: list[FixedPoint]
    motifs: list[str]
    notes: list[str]
    time_constant_bands: list[tuple[float, float]] = field(default_factory=list)  # 90%, if the run has a posterior
    sentences: list[str] = field(default_factory=list)
    time_unit: str = "sessions"
    rule: Rule | None = None  # the local one, if it was looked for

    def __str__(self) -> str:
        parts = [str(self.rule)] * bool(self.rule) + [self.of_motifs] * bool(self.motifs)
        return "\n\nThe motifs' law, which describes the same change by the protocol:\n".join(parts)

    @property
    def of_motifs(self) -> str:
        lines = [*self.sentences, *[_CAVEAT, ""] * bool(self.sentences)]
        if self.equations:
            lines.append(
                "Change per session in the scale c of each motif (R² compares it with the full law, not with the data)"
            )
            lines += [*(f"  {equation.text}   [R² {equation.agreement:.3f}]" for equation in self.equations), ""]
        lines.append(f"Time constants, in {self.time_unit}: {_spelled(self.time_constants)}")
        if bands := [" to ".join(_spelled([end]) for end in band) for band in self.time_constant_bands]:
            lines.append(f"Their 90% bands: {abridge(bands, 16)}")
        # Where a change may never fade, the data do not determine where it ends.
        settles = bool(self.equations) and bool(np.isfinite(self.time_constant_bands).all())
        lines += ["", "Fixed points"] * settles
        for point in self.fixed_points if settles else ():
            if point.scales is None:
                lines.append(f"  {point.protocol}: none; the scales keep drifting or stay where they are")
            else:
                scales = ", ".join(f"{value:.3g}" for value in point.scales)
                lines.append(f"  {point.protocol}: c = ({scales}), {'stable' if point.stable else 'unstable'}")
        lines += ["", "Motifs, by their leading channels", *(f"  {motif}" for motif in self.motifs)]
        return "\n".join([*lines, *([""] if self.notes else []), *self.notes])


@torch.no_grad()
def explain(fitted: Fitted, rule: Rule | None = None) -> Explanation:
    require_law(fitted)
    if not fitted.has_law:
        return Explanation([], [], [], [], [], rule=rule)
    fitted = replace(fitted, learner=None)  # all that follows is of the motifs, and of this subject's protocols
    protocol, (interval, unit) = training_protocol(fitted), time_scale(fitted)
    points = [_fixed_point(fitted, "mean protocol" if protocol.size else "no protocol", protocol.mean(0))]
    if len(never_varied(fitted)) < protocol.shape[1]:
        points.append(_fixed_point(fitted, "no stimulation", np.zeros(protocol.shape[1])))
    points = [point._replace(time_constants=[interval * tau for tau in point.time_constants]) for point in points]
    found = equations(fitted) if kinds_found(fitted) else []
    return Explanation(
        [equation for equation in found if equation],
        points[0].time_constants,
        points,
        _motifs(fitted),
        _notes(fitted, [f"c{motif + 1}" for motif, equation in enumerate(found) if not equation]),
        [(interval * low, interval * high) for low, high in _time_constant_bands(fitted)],
        effects_of_features(fitted),
        unit,
        rule,
    )


def _notes(fitted: Fitted, undetermined: list[str]) -> list[str]:
    description, law, constant = fitted.description, fitted.model.law, never_varied(fitted)
    notes = ["The data are simulated."] * description.simulated
    notes += ["The state is latent: motifs join latent units, not recorded channels."] * fitted.model.latent
    if undetermined:
        notes.append(f"No equation is given for {abridge(undetermined, 16)}: the data do not determine its main terms.")
    if constant:
        notes.append(f"{abridge(constant)} never varied in training, so the effect is unknown.")
    for name, values in zip(description.protocol_names, training_protocol(fitted).T, strict=True):
        if name not in constant and len(levels := np.unique(values)) == 2:
            notes.append(f"{name} was only ever {levels[0]:g} or {levels[1]:g}, so what other values do is unknown.")
    if law.memory:
        notes.append(f"past(x) is the running mean of x over about {law.memory:g} earlier sessions.")
    if float(law.typical_interval) != 1:
        unit = description.time_unit or "in your times"
        notes.append(f"A session here is the typical interval, {law.typical_interval:.3g} {unit}.")
    return notes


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
    law, uncertainty = fitted.model.law, fitted.calibration.uncertainty
    if uncertainty is None or not isinstance(law, PolynomialLaw):
        return []
    slowest_first = law.coefficients[-len(uncertainty.leaks) :].diagonal().argsort(descending=True)
    leaks = uncertainty.leaks[slowest_first].double().flip(1)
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
