"""Choosing the settings left null, by closed-form fits to training sessions scored on validation sessions.

The search changes one setting at a time. A change is kept only if it beats the best so far by more
than the validation sessions' own scatter, so that the model stays as plain as the data allow.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import torch

from steer_pl.data.split import Sessions
from steer_pl.inference.factorise import Factors
from steer_pl.inference.start import Starter
from steer_pl.model.settings import ModelSettings
from steer_pl.model.steer import Steer, squared_error

FIRST_GUESS: dict[str, Any] = {
    "rank": 3,
    "form": "voltage",
    "tau": None,  # estimated from the one- and two-step maps
    "saturation": 0.5,
    "centre": "zero",
    "plastic_inputs": False,
    "plastic_bias": False,
    "stimulus_products": False,
    "span": 1,
    "ridge": 1e-4,
    "shrinkage": 1.0,
}
_RANKS = (1, 2, 3, 4, 6, 8, 12, 16)
_RIDGES = (1e-12, 1e-10, 1e-8, 1e-6, 1e-5, 1e-4, 1e-3, 1e-2, 1e-1, 1.0)
_SHRINKAGES = (1.0, 10.0, 100.0)
_SPANS = (1, 4, 10)
_SATURATIONS = (0.02, 0.15, 0.25, 0.35, 0.5, 0.7, 1.0, 1.4, 2.0, 3.0)
_VALIDATION_STEPS = 20_000
_MOST_VALIDATION_SESSIONS = 100


class _Trial(NamedTuple):
    settings: ModelSettings
    factors: Factors
    errors: np.ndarray
    deviance: float
    chance_gain: float


def open_settings(settings: ModelSettings) -> list[str]:
    return [name for name in FIRST_GUESS if getattr(settings, name) is None]


def with_first_guesses(settings: ModelSettings) -> ModelSettings:
    return replace(settings, **{name: FIRST_GUESS[name] for name in open_settings(settings)})


def choices(given: dict[str, Any], model: Steer) -> str:
    """What was chosen for the settings that a config left null."""
    chosen = {name: getattr(model.settings, name) for name in FIRST_GUESS if given.get(name) is None}
    if model.settings.form == "rate":
        chosen.pop("saturation", None)
    if model.settings.start != "closed_form":
        return ""
    if model.settings.law == "polynomial":
        chosen |= {f"law {name}": value for name, value in vars(model.blueprint.law_shape).items()}
    return ", ".join(
        f"{name} {value:.3g}" if isinstance(value, float) else f"{name} {value}" for name, value in chosen.items()
    )


def choose_settings(
    settings: ModelSettings, starter: Starter, validation: Sessions, tick: Callable[[], object] = lambda: None
) -> ModelSettings:
    """`starter` must hold the training sessions only. `tick` is called after each trial fit."""
    if not open_settings(settings):
        return settings
    search = _Search(settings, starter, validation, tick)
    has_stimulus = starter.blueprint.stimuli > 0
    search.tune_nonlinearity(finely=False)
    if settings.state == "recording":
        search.attempt({"centre": "mean"}, margin=2)
        search.attempt({"form": "rate"} | ({"tau": None} if settings.tau is None else {}), margin=2, gain=0.03)
    if has_stimulus:
        search.attempt({"stimulus_products": True}, margin=2, gain=0.01)
    for _ in range(3):
        before = search.best
        search.climb("span", [span for span in _SPANS if span <= starter.source.horizon])
        search.climb("ridge", _RIDGES)
        search.climb("shrinkage", _SHRINKAGES, margin=2, gain=0.005)
        search.tune_nonlinearity(finely=True)
        search.drop_if_idle("stimulus_products", gain=0.01)
        search.choose_rank()
        # A change in the inputs can pass for a recurrent one, and the reverse, so these need clear evidence.
        search.attempt({"plastic_bias": True}, margin=2, gain=0.003, clear=True)
        if has_stimulus:
            search.attempt({"plastic_inputs": True}, margin=2, gain=0.003, clear=True)
        if search.best.settings == before.settings:
            break
    return search.best.settings


class _Search:
    def __init__(
        self, settings: ModelSettings, starter: Starter, validation: Sessions, tick: Callable[[], object]
    ) -> None:
        self.starter, self.tick, self.open = starter, tick, open_settings(settings)
        sessions = validation[:: -(-len(validation) // _MOST_VALIDATION_SESSIONS)]
        tiles = max(2, _VALIDATION_STEPS // (starter.source.horizon * len(sessions)))
        self.windows = starter.source.tiles(sessions, tiles)
        self.trials: dict[str, _Trial] = {}
        self.best = self._fit(with_first_guesses(settings), None)

    def attempt(self, changes: dict[str, Any], margin: float = 1.0, gain: float = 1e-4, clear: bool = False) -> bool:
        """With `clear`, the training sessions must gain more than each motif could by chance, too."""
        if any(name not in self.open for name in changes):
            return False
        trial = self._fit(replace(self.best.settings, **changes), self.best.factors)
        won = _beats(trial, self.best, margin, gain)
        if clear:
            won &= self.best.deviance - trial.deviance > trial.factors.post.shape[1] * trial.chance_gain
        if won:
            self.best = trial
        return won

    def climb(
        self, name: str, ladder: Sequence[Any], margin: float = 1.0, gain: float = 1e-4, value: Any = None
    ) -> None:
        """Walk along a ladder of values, either way, for as long as that helps."""
        value = value or getattr(self.best.settings, name)
        rung = int(np.argmin([abs(np.log(step / value)) for step in ladder])) if value else 0
        for direction in (1, -1):
            moved = False
            while 0 <= rung + direction < len(ladder) and self.attempt({name: ladder[rung + direction]}, margin, gain):
                rung, moved = rung + direction, True
            if moved:
                return

    def tune_nonlinearity(self, finely: bool) -> None:
        """Motifs are spent on any misfit of the leak or the saturation, so they are worth getting right."""
        if self.best.settings.form != "voltage":
            return
        self.climb("saturation", sorted({*_SATURATIONS, self.best.settings.saturation or 1}), margin=2, gain=0.002)
        for ratio in (1.15, 1.05) if finely else (1.15,):
            # A linear circuit cannot tell its leak from self-connections, so τ moves on clear evidence only.
            if self.best.settings.state == "recording":
                tau = self.best.settings.tau or float(self.starter.standardiser.tau)
                self.climb(
                    "tau",
                    [round(tau * ratio**power, 3) for power in range(-4, 5) if tau * ratio**power >= 1],
                    3,
                    0.004,
                    tau,
                )
            if finely:
                self._settle_saturation(ratio)

    def _settle_saturation(self, ratio: float) -> None:
        """The training likelihood fixes it far more sharply than validation, unless observation noise biases it."""
        for factor in (ratio, 1 / ratio) if "saturation" in self.open else ():
            for _ in range(6):
                changed = {"saturation": round((self.best.settings.saturation or 1) * factor, 3)}
                if self.starter.standardiser.cleanly_observed and self.best.settings.state == "recording":
                    trial = self._fit(replace(self.best.settings, **changed), self.best.factors)  # type: ignore[arg-type]
                    if trial.deviance > self.best.deviance - 4 or _beats(self.best, trial, 3, 0.01):
                        break
                    self.best = trial
                elif not self.attempt(changed, margin=0, gain=1e-5):
                    break

    def drop_if_idle(self, name: str, gain: float) -> None:
        """An option may have been taken only to make up for a setting that has since been mended."""
        if name in self.open and getattr(self.best.settings, name):
            plain = self._fit(replace(self.best.settings, **{name: False}), self.best.factors)  # type: ignore[arg-type]
            self.best = self.best if _beats(self.best, plain, 2, gain) else plain

    def choose_rank(self) -> None:
        """Grow the motifs from one, until two larger ranks in a row bring nothing.

        The validation sessions may not happen to use a motif, so one that is clear in the training
        sessions is kept unless they speak against it.
        """
        if "rank" not in self.open:
            return
        best = last = self._fit(replace(self.best.settings, rank=1), None)
        failures = 0
        for rank in _RANKS[1:]:
            if failures == 2 or (best.settings.hard_orthogonality and rank > len(best.factors.post)):
                break
            last = self._fit(replace(best.settings, rank=rank), last.factors)
            added = rank - best.factors.post.shape[1]
            clear = best.deviance - last.deviance > 1.25 * added * last.chance_gain
            wanted = _beats(last, best, 2, 1e-3) or (clear and not _beats(best, last, 1, 1e-3))
            best, failures = (last, 0) if wanted else (best, failures + 1)
        self.best = best

    @torch.no_grad()
    def _fit(self, settings: ModelSettings, warm: Factors | None) -> _Trial:
        if repr(settings) not in self.trials:
            model, factors, *deviances = self.starter.closed_form(settings, warm)
            data = model.standardiser(self.windows)
            errors = squared_error(data, model.cross_predict(data)).double().nan_to_num(1e30, 1e30).numpy()
            self.trials[repr(settings)] = _Trial(settings, factors, errors, *deviances)
            self.tick()
        return self.trials[repr(settings)]


def _beats(trial: _Trial, best: _Trial, margin: float, gain: float) -> bool:
    """Whether the error falls by the share `gain`, and by `margin` standard errors over sessions."""
    saved = np.log(best.errors + 1e-12) - np.log(trial.errors + 1e-12)
    scatter = saved.std(ddof=1) / np.sqrt(len(saved)) if len(saved) > 1 else 0.003
    return bool(saved.mean() > max(gain, margin * scatter) and trial.errors.sum() < best.errors.sum())
