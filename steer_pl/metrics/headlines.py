"""The scores that people read first, each with what it means and its floors."""

import math
from typing import Any, NamedTuple

_EV_FLOORS = {"frozen": "test/ev_frozen", "persistence": "test/ev_persistence"}
_HEADLINES: dict[str, tuple[str, dict[str, str | float]]] = {
    "test/ev_inferred": ("Explained variance, scales inferred", {**_EV_FLOORS}),
    "test/ev_forecast": ("Explained variance, scales forecast", {**_EV_FLOORS}),
    "test/w_norm_alignment": (
        "‖W‖₂ alignment with the truth",
        {"straight line": "test/w_norm_alignment_line"},
    ),
    "test/delta_w_correlation": ("ΔW correlation with the truth", {"unrelated": 0.0}),
    "test/forecast_skill": ("Skill of the free-running forecast", {"no change": 0.0}),
    "test/dsa": (
        "DSA (lower is better)",
        {"shuffled": "test/dsa_shuffle", "random walks": "test/dsa_random_walk"},
    ),
    "test/parameter_r2": ("R² of the leading slow parameter", {"held-out mean": 0.0}),
    "test/band_coverage": ("Held-out scales within the forecast's band", {"nominal": 0.9}),
}

VERDICTS = {True: "supported", False: "not supported", None: "cannot tell"}

SHORT_NAMES = {
    "test/ev_inferred": "EV, inferred",
    "test/ev_forecast": "EV, forecast",
    "test/w_norm_alignment": "‖W‖₂ alignment",
    "test/dsa": "DSA (lower is better)",
    "test/delta_w_correlation": "ΔW correlation",
    "test/forecast_skill": "forecast skill",
    "test/scale_correlation": "r of c and its forecast",
    "test/parameter_max_correlation": "greatest r of c and a true parameter",
    "fit/parameters": "parameters",
    "fit/seconds": "seconds to fit",
}


class Headline(NamedTuple):
    key: str
    meaning: str
    value: str
    floors: str


def shown(value: float | None) -> str:
    if value is None or not math.isfinite(value):
        return "n/a"
    return f"{value:.4f}" if isinstance(value, float) and abs(value) < 1000 else f"{value:.4g}"


def headlines(metrics: dict[str, Any]) -> list[Headline]:
    rows = []
    for key, (meaning, floors) in _HEADLINES.items():
        if key in metrics:
            values = {name: metrics.get(floor) if isinstance(floor, str) else floor for name, floor in floors.items()}
            rows.append(
                Headline(key, meaning, shown(metrics[key]), ", ".join(f"{n} {shown(v)}" for n, v in values.items()))
            )
    return rows
