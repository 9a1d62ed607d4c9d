"""Which fits the figures need. Each is a sweep's job, with tags that say where it belongs."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from itertools import product
from pathlib import Path
from typing import Any

from steer_pl.workflows.sweep import Job

SIMULATED = ("bcm", "bcm_protocols", "lorenz", "task_learning")
PUBLISHED = ("bcm", "lorenz", "task_learning")
CULTURES = {"bic": 6, "mix0": 4}
OURS, PAPER = "STEER, our defaults", "STEER, as published"
PLAIN_BASELINES = {
    "static RNN": "baselines/static",
    "per-session ridge": "baselines/ridge",
    "ridge and CP": "baselines/ridge_cp",
}
TRAINED_BASELINES = {
    "hierarchical PLRNN": "baselines/plrnn",
    "MD-SSM full-rank": "baselines/mdssm",
    "MD-SSM low-rank": "baselines/mdssm_low_rank",
}
MODELS = (OURS, PAPER, *TRAINED_BASELINES, *PLAIN_BASELINES)
FIRST_SEED = 100  # every preset was chosen on lower ones

_DATASETS, _DATASETS_OF_CLAIMS = 3, 5
_RATE = "model.learning_rate"
# As many trials, and as long, as in a sweep of a published architecture.
_TUNED: dict[str, tuple[float, ...]] = {_RATE: (0.002, 0.006, 0.02), "model.rank": (2, 4, 8)}
_TUNING_EPOCHS = 6

# The published architectures are swept at a share of their epochs, or the sweeps alone would take hours.
_SWEPT_EPOCHS = {"bcm": 6, "lorenz": 10, "task_learning": 6, "pd_dbs": 6}
_SWEEPS: dict[tuple[str, str], dict[str, tuple[Any, ...]]] = {
    ("lorenz", PAPER): {
        "rank": (1, 2, 5),
        "hidden_size": (12, 56),
        "lambda_slow": (0.001, 0.1),
        "learning_rate": (0.005, 0.04),
    },
    ("bcm", PAPER): {
        "rank": (1, 4),
        "lambda_slow": (0.05, 5.0),
        "learning_rate": (0.002, 0.02),
        "forecast_sessions": (1, 10),
    },
    ("task_learning", PAPER): {"rank": (3, 12), "lambda_slow": (0.001, 0.1), "learning_rate": (0.001, 0.02)},
    ("pd_dbs", PAPER): {"rank": (8, 48), "hidden_size": (50, 100), "lambda_slow": (0.0001, 0.01)},
    ("lorenz", OURS): {"rank": (1, 2, 5), "hidden_size": (16, 32)},
    ("bcm", OURS): {"rank": (1, 4)},
    ("task_learning", OURS): {"rank": (3, 7)},
}
_QUICK_DATA: dict[str, dict[str, int]] = {
    "bcm": {"sessions": 120, "units": 20},
    "bcm_protocols": {"sessions": 200, "units": 20},
    "lorenz": {"sessions": 50, "steps": 1000},
    "task_learning": {"sessions": 30},
}


@dataclass(frozen=True)
class Fit:
    job: Job
    benchmark: str
    model: str
    study: str = "main"
    tags: dict[str, Any] = field(default_factory=dict)

    def gentler(self) -> "Fit":
        """With the next lower of the tuned learning rates, if there is one."""
        rate = self.job.settings.get(_RATE, 0)
        lower = [one for one in _TUNED[_RATE] if one < rate]
        if self.study != "main" or not lower:
            return self
        return replace(self, job=replace(self.job, settings=self.job.settings | {_RATE: max(lower)}))


@dataclass(frozen=True)
class Plan:
    quick: bool
    cultures: Path | None
    rats: Path | None

    def seeds(self, count: int = _DATASETS) -> range:
        """Each seed is another dataset, and another start of the model."""
        return range(FIRST_SEED, FIRST_SEED + (1 if self.quick else count))

    @property
    def compared(self) -> list[str]:
        """The benchmarks on which every model is fitted."""
        return list(PUBLISHED) if self.quick else [*SIMULATED, *(CULTURES if self.cultures else ())]

    def first_round(self) -> list[Fit]:
        """All but the trained baselines' full fits, which wait for their settings."""
        return [*self._main(), *self._tuning(), *self._controls(), *self._sweeps(), *self._observation()]

    def second_round(self, tuned: dict[tuple[str, str], dict[str, Any]]) -> list[Fit]:
        return [self._fit(*pair, seed, settings) for pair, settings in tuned.items() for seed in self.seeds()]

    def _main(self) -> Iterator[Fit]:
        for benchmark in dict.fromkeys([*SIMULATED, *self.compared]):
            yield from (self._fit(benchmark, OURS, seed) for seed in self.seeds())
        for benchmark in self.compared:
            yield from (self._fit(benchmark, model, seed) for model in PLAIN_BASELINES for seed in self.seeds())
        for benchmark in [*PUBLISHED, *["pd_dbs"] * bool(self.rats)]:
            yield from (self._fit(benchmark, PAPER, seed) for seed in self.seeds())
        for benchmark in PUBLISHED:
            yield from (self._fit(benchmark, PAPER, seed, study="claims") for seed in self.seeds(_DATASETS_OF_CLAIMS))
        for condition, count in CULTURES.items() if self.cultures else ():
            yield from (self._fit(condition, OURS, seed, study="cultures") for seed in self.seeds(count))

    def _tuning(self) -> Iterator[Fit]:
        grid = [dict(zip(_TUNED, values, strict=True)) for values in product(*_TUNED.values())]
        for benchmark, model, tried in product(self.compared, TRAINED_BASELINES, grid[: 1 if self.quick else None]):
            shorter = tried | {"trainer.max_epochs": _TUNING_EPOCHS}
            yield self._fit(benchmark, model, FIRST_SEED, shorter, "tuning", tried=tried)

    def _controls(self) -> Iterator[Fit]:
        for model in (OURS, PAPER):
            for seed in self.seeds():
                yield self._fit("bcm", model, seed, {"data.shuffle_seed": seed}, "shuffled")
                yield self._fit("bcm", model, seed, {"model.staged": True}, "staged")
        yield from (
            self._fit("task_learning", PAPER, seed, {"data.shuffle_seed": seed}, "shuffled") for seed in self.seeds()
        )

    def _sweeps(self) -> Iterator[Fit]:
        for (benchmark, model), grid in _SWEEPS.items():
            if benchmark == "pd_dbs" and not self.rats:
                continue
            shorter = {"trainer.max_epochs": _SWEPT_EPOCHS[benchmark]} if model == PAPER and not self.quick else {}
            yield self._fit(benchmark, model, FIRST_SEED, shorter, "sweep", setting="preset")
            for name, values in list(grid.items())[: 1 if self.quick else None]:
                for value in values[: 1 if self.quick else None]:
                    # The paper ties λ_smooth to λ_slow, except on BCM.
                    tied = {"model.lambda_smooth": value} if name == "lambda_slow" and benchmark != "bcm" else {}
                    settings = shorter | tied | {f"model.{name}": value}
                    yield self._fit(benchmark, model, FIRST_SEED, settings, "sweep", setting=name, value=value)

    def _observation(self) -> Iterator[Fit]:
        for name, values in {"observation_noise": (0.1, 0.3, 1.0), "observed_fraction": (0.5, 0.2)}.items():
            for value in values[: 1 if self.quick else None]:
                yield self._fit(
                    "bcm", OURS, FIRST_SEED, {f"data.{name}": value}, "observation", setting=name, value=value
                )

    def _fit(
        self,
        benchmark: str,
        model: str,
        seed: int,
        settings: dict[str, Any] | None = None,
        study: str = "main",
        **tags: Any,
    ) -> Fit:
        config, data = f"paper/{benchmark}" if model == PAPER else benchmark, dict[str, Any](seed=seed)
        if benchmark == "pd_dbs":
            data = {"path": str(self.rats)}
        elif benchmark in CULTURES:
            tags["culture"] = culture = seed - FIRST_SEED + 1
            config, data = "mea", {"path": str(self.cultures), "condition": benchmark, "culture": culture}
        chosen = {f"data.{name}": value for name, value in data.items()} | (settings or {})
        if self.quick:
            chosen |= {f"data.{name}": value for name, value in _QUICK_DATA.get(benchmark, {}).items()}
            chosen |= {"trainer.max_epochs": 0 if "ridge" in model else 1}
        overlay = (PLAIN_BASELINES | TRAINED_BASELINES).get(model)
        scores_only = model != OURS and benchmark != "pd_dbs"  # no figure reads the refit of any other
        return Fit(Job(config, seed, chosen, overlay, scores_only), benchmark, model, study, tags)
