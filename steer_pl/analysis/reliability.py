"""Two controls without a verdict: whether halves of the sessions give the same motifs, and the paper's shuffle."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.optimize import linear_sum_assignment

from steer_pl.data.split import approaches, longest_lead, within
from steer_pl.data.truth import GroundTruth
from steer_pl.data.windows import WindowSource
from steer_pl.finishing.export import export
from steer_pl.finishing.tracking import track_sessions
from steer_pl.inference.fit import Fit
from steer_pl.metrics.connectivity import ChangeAgreement, norms, pearson
from steer_pl.metrics.dsa import SHORTEST, dsa
from steer_pl.model.dynamics import LowRankDynamics
from steer_pl.runs.fitted import Fitted, in_chunks

_SHUFFLES, _AGREEMENT_ROUNDS = 99, 2


@torch.no_grad()
def motif_agreement(fitted: Fitted, source: WindowSource) -> dict[str, Any]:
    """Refit the motifs to two random halves of the training sessions, and compare them.

    Motifs can trade places or mix while ΔW stays the same, so the agreement of ΔW is the one to read first.
    """
    model, seen = fitted.model, fitted.split.seen
    if not model.blueprint.generative or model.settings.encoder == "none" or len(seen) < 6:
        return {"sentence": "Motif agreement needs the default model and 6 training sessions; compare seeds instead."}
    shuffled, factors, changes = np.random.default_rng(0).permutation(seen), [], []
    probes = np.unique(np.linspace(0, len(fitted.scales) - 1, 40).astype(int))
    scaffold = copy.copy(model)
    scaffold.settings = replace(model.settings, law="none", staged=False)
    for half in (np.sort(shuffled[::2]), np.sort(shuffled[1::2])):
        if max(map(len, within(fitted.description.series, half))) < 2:
            return {"sentence": "Motif agreement needs more training sessions of each subject; compare seeds instead."}
        fit = Fit.start(scaffold, source, half, 0).rounds(_AGREEMENT_ROUNDS)
        refitted, calibration, embeddings, drift = export(fit)
        assert isinstance(refitted.dynamics, LowRankDynamics)
        factors.append(refitted.dynamics.motifs.factors())
        history = track_sessions(refitted, calibration, fitted.description, source, (embeddings, drift), half)
        scales = refitted.scales(history.pooled[probes])
        changes.append((refitted.dynamics, scales - scales.mean(0)))
    cosines = ((factors[0][0].T @ factors[1][0]) * (factors[0][1].T @ factors[1][1])).abs().numpy()
    matched = np.sort(cosines[linear_sum_assignment(cosines, maximize=True)])[::-1]
    agreement = ChangeAgreement()
    for part in in_chunks(np.arange(len(probes)), model.state.units):
        agreement.update(*(dynamics.weights(scales[part]) - dynamics.shared() for dynamics, scales in changes))
    if not np.isfinite(correlation := agreement.compute()["correlation"]):
        sentence = "Motifs cannot be compared between two halves of the training sessions, since one shows no change."
        return {"delta_w_correlation": correlation, "motif_cosines": matched.tolist(), "sentence": sentence}
    return {
        "delta_w_correlation": correlation,
        "motif_cosines": matched.tolist(),
        "sentence": f"Between two halves of the training sessions, ΔW correlates {correlation:.2f}, and the "
        f"matched motifs have cosines from {matched[-1]:.2f} to {matched[0]:.2f}.",
    }


def median_agreement(of_subjects: list[dict[str, Any]]) -> dict[str, Any]:
    values = [own["delta_w_correlation"] for own in of_subjects if np.isfinite(own.get("delta_w_correlation", np.nan))]
    if len(of_subjects) == 1 or not values:
        return of_subjects[0]
    return {
        "delta_w_correlation": (median := float(np.median(values))),
        "sentence": f"Between two halves of a subject's training sessions, ΔW correlates {median:.2f}. That is the "
        f"median over those that have enough sessions and show a change: {len(values)} of {len(of_subjects)}.",
    }


@torch.no_grad()
def shuffled_scores(fitted: Fitted, truth: GroundTruth) -> pd.DataFrame:
    """The paper's control: the same model on sessions in random order. The first row has them in their true order."""
    model, description, test = fitted.model, fitted.description, fitted.split.test
    everything = np.arange(len(fitted.scales))
    scales = model.scales(fitted.history.alone)
    paths = approaches(description, everything, longest_lead(description, test))
    sizes = []
    if truth.connectivity is not None:
        for read in (
            lambda part: model.connectivity(scales[part]),
            lambda part: torch.tensor(truth.connectivity[part]),
        ):  # type: ignore[index]
            sizes.append(torch.cat([norms(read(part))[:, 0] for part in in_chunks(everything, len(fitted.unit_names))]))

    def scores(order: np.ndarray) -> dict[str, float]:
        drive = model.law.recorded_drive(replace(description, protocol=description.protocol[order]))
        ahead = model.scales(model.law.along(fitted.history.alone[order], drive, paths))
        pairs = zip(ahead.T[:24], scales[order][paths[:, -1]].T, strict=False)
        result = {"scale_correlation": float(np.mean([pearson(*pair) for pair in pairs]))}
        if sizes:
            result["w_norm_alignment"] = pearson(sizes[0][order], sizes[1])
        if truth.parameters is not None and scales.shape[1] <= 24:
            pairs = ((c, parameter) for c in scales[order].T for parameter in truth.parameters.T)  # type: ignore[assignment]
            result["parameter_max_correlation"] = max(abs(pearson(*pair)) for pair in pairs)
            if len(test) >= SHORTEST and scales.std(0).any():
                result["dsa"] = dsa(scales[order][test].double().numpy(), truth.parameters[test])
        return result

    rng = np.random.default_rng(0)
    return pd.DataFrame([scores(everything), *(scores(description.shuffled_order(rng)) for _ in range(_SHUFFLES))])


def evaluation_shuffle(of_subjects: list[pd.DataFrame]) -> dict[str, dict[str, float]]:
    """From the mean of their `shuffled_scores`. It tells order from none, and no more."""
    summary = {}
    for name, column in pd.concat(of_subjects).groupby(level=0).mean().items() if of_subjects else ():
        value, null = float(column.iloc[0]), column.to_numpy()[1:]
        worse = null > value if name == "dsa" else null < value
        p_value = float(1 - worse.sum() / (_SHUFFLES + 1))
        summary[str(name)] = {
            "ordered": value,
            "shuffled_mean": null.mean(),
            "shuffled_sd": null.std(),
            "p_value": p_value,
        }
    return summary
