"""Grouped subjects: whether motif scales follow functional connectivity, and whether groups change unequally."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float

from steer_pl.analysis.alignment import (
    Rows,
    distance_agreement,
    left_out_skill,
    principal_path,
    procrustes,
    step_cosines,
)
from steer_pl.analysis.group_tests import group_sentences, group_tests, same_step
from steer_pl.analysis.verdicts.claims import ALPHA
from steer_pl.data.dataset import SessionData
from steer_pl.data.windows import WindowSource
from steer_pl.errors import SteerError
from steer_pl.runs.fitted import Fitted
from steer_pl.runs.stored import StoredRun

_SHUFFLES = 499
_MOST_SAMPLES = 100_000  # of a session


@dataclass(frozen=True)
class Cohort:
    trajectories: pd.DataFrame  # a row per session: FC and aligned scales in three dimensions
    steps: pd.DataFrame  # a row per step between sessions: cosines and magnitudes
    group_tests: pd.DataFrame
    summary: dict[str, Any]


def analyse_cohort(run: StoredRun, data: SessionData, until: str | None = None) -> Cohort:
    """Groups are compared on the step that ends at session `until`; by default, the last that most subjects took."""
    description = run.description
    series = [one for one in description.series if len(one) >= 3]
    if len(series) < 2:
        raise SteerError("It needs at least 2 subjects of 3 sessions each.")
    found: dict[str, tuple[Rows, Rows]] = {}
    for circuit in run.circuits:
        rows, known = _scales_and_connectivity(circuit.fitted, circuit.data(data).source), circuit.fitted.description
        found |= {
            name: (rows[0][one], rows[1][one]) for name, one in zip(known.subject_names, known.series, strict=True)
        }
    scales, edges = zip(*(found[description.subjects[one[0]]] for one in series), strict=True)
    # An edge counts for a subject if both its channels were there in all of that subject's sessions.
    own_edges = [rows[:, np.isfinite(rows).all(0)] for rows in edges]
    for one, own in zip(series, own_edges, strict=True):
        if not own.size:
            raise SteerError(
                f"It needs two channels that vary in all sessions, and subject {description.subjects[one[0]]} has none."
            )
    interval = np.median(np.concatenate([np.diff(description.times[one]) for one in series]))
    rng, trajectories, steps, nulls = np.random.default_rng(0), [], [], []
    for one, own_scales, own in zip(series, scales, own_edges, strict=True):
        names = np.array(description.session_names)[one]
        elapsed = np.round((description.times[one] - description.times[one[0]]) / interval)
        labels = {"subject": description.subjects[one[0]], "group": description.groups[one[0]] or "all"}
        fc, path = principal_path(own), principal_path(own_scales, z_scored=True)
        transform = procrustes(path, fc)
        shuffled = [rng.permutation(path) for _ in range(_SHUFFLES)]
        refitted = np.array([step_cosines(draw @ procrustes(draw, fc), fc) for draw in shuffled])
        nulls.append(refitted.mean(1))
        coordinates = {
            f"{kind}_{axis + 1}": x[:, axis] for kind, x in (("fc", fc), ("c", path @ transform)) for axis in range(3)
        }
        trajectories.append(pd.DataFrame(labels | {"session": names} | coordinates))
        sizes = {"delta_fc": fc, "delta_c_aligned": path @ transform, "delta_c": own_scales}
        columns = {
            "from": names[:-1],
            "to": names[1:],
            "began": elapsed[:-1],
            "ended": elapsed[1:],
            "cosine": step_cosines(path @ transform, fc),
            "cosine_paper_shuffle": np.mean([step_cosines(draw @ transform, fc) for draw in shuffled], 0),
            "cosine_valid_null": refitted.mean(0),
        }
        steps.append(
            pd.DataFrame(labels | columns | {k: np.linalg.norm(np.diff(x, axis=0), axis=1) for k, x in sizes.items()})
        )
    table = pd.concat(steps, ignore_index=True)
    means = table.groupby("subject")[["cosine", "cosine_paper_shuffle", "cosine_valid_null"]].mean().mean()
    summary: dict[str, Any] = means.to_dict() | {"cosine_p_value": _p_value(means["cosine"], np.mean(nulls, 0))}
    # Only a model that all subjects share has motifs and channels in common.
    common = np.isfinite(np.concatenate(edges)).all(0) if len(run.circuits) == 1 else slice(0)
    summary |= judge_alignment(list(scales), own_edges, [rows[:, common] for rows in edges])
    table["compared"] = same_step(table, until)
    compared = table[table["compared"]]
    summary["until"] = compared["to"].iloc[0] if compared["to"].nunique() == 1 else "the last session in common"
    step = f"lacking the step from {compared['from'].iloc[0]} to {compared['to'].iloc[0]}"
    left_out = {
        name: step if name in set(table["subject"]) else "having fewer than 3 sessions"
        for name in description.subject_names
        if name not in set(compared["subject"])
    }
    tests = group_tests(compared, summary["until"])
    summary |= {
        "subjects": len(series),
        "left_out": left_out,
        "simulated": description.simulated,
        "sentences": _sentences(summary) + group_sentences(tests, left_out),
    }
    return Cohort(pd.concat(trajectories, ignore_index=True), table, tests, summary)


def judge_alignment(scales: list[Rows], own_edges: list[Rows], common_edges: list[Rows]) -> dict[str, Any]:
    """Each statistic against sessions permuted within subjects, with a Bonferroni correction for having two."""
    statistics: dict[str, tuple[Callable[[list[Rows], list[Rows]], float], list[Rows]]] = {
        "distance_agreement": (distance_agreement, own_edges)
    }
    if common_edges[0].size and len(scales) >= 3:
        stacked = np.concatenate([rows - rows.mean(0) for rows in common_edges])
        axes = np.linalg.svd(stacked, full_matrices=False)[2]  # as many as there are sessions lose nothing
        statistics["left_out_skill"] = left_out_skill, [rows @ axes.T for rows in common_edges]
    rng, result = np.random.default_rng(0), {}
    for name, (statistic, connectivity) in statistics.items():
        null = [statistic([rng.permutation(rows) for rows in scales], connectivity) for _ in range(_SHUFFLES)]
        result[name] = statistic(scales, connectivity)
        result[f"{name}_p_value"] = _p_value(result[name], np.array(null))
    # Beating the null is not enough: a statistic below zero is no agreement.
    p_value = min([1.0, *(len(statistics) * result[f"{name}_p_value"] for name in statistics if result[name] > 0)])
    return result | {"aligned": p_value <= ALPHA, "p_value": p_value}


def _p_value(observed: float, null: Float[np.ndarray, "draws"]) -> float:
    return float((1 + (null >= observed - 1e-12).sum()) / (1 + len(null)))


@torch.no_grad()
def _scales_and_connectivity(fitted: Fitted, source: WindowSource) -> tuple[Rows, Rows]:
    """From separate halves of each session, since sampling noise that they shared would pass for alignment."""
    model, scales, edges = fitted.model, [], []
    for session in range(len(fitted.scales)):
        windows = source.tiles(np.array([session]), _MOST_SAMPLES // source.horizon)
        half = windows.activity.shape[1] // 2
        embedding = fitted.embed(np.array([session]), model.standardiser(windows).part(slice(0, half)))
        scales.append(model.scales(embedding)[0].double().numpy())
        correlation = pd.DataFrame(windows.activity[0, half:].flatten(0, 1).numpy()).corr().to_numpy()
        edges.append(np.arctanh(correlation[np.triu_indices(len(correlation), 1)].clip(-0.9999, 0.9999)))
    return np.array(scales), np.array(edges)


def _sentences(summary: dict[str, Any]) -> list[str]:
    skill = f", R² {summary['left_out_skill']:.2f} for a left-out subject" if "left_out_skill" in summary else ""
    verdict = "follow" if summary["aligned"] else "were not shown to follow"
    return [
        f"The motif scales {verdict} functional connectivity (distances correlate "
        f"{summary['distance_agreement']:.2f}{skill}; p = {summary['p_value']:.2g}).",
        f"The paper's cosine is {summary['cosine']:.2f}. Its shuffle gives {summary['cosine_paper_shuffle']:.2f}, but "
        f"the valid null, refitted in each shuffle, gives {summary['cosine_valid_null']:.2f} (p = "
        f"{summary['cosine_p_value']:.2g}).",
    ]
