"""New sessions for a run: which they are, how they join the old ones, and how well the run had forecast them."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from steer_pl.analysis.update import continued, with_unrecorded_features
from steer_pl.data.description import Description
from steer_pl.data.joining import joined
from steer_pl.data.recordings import Recordings
from steer_pl.data.split import Sessions
from steer_pl.data.windows import WindowSource
from steer_pl.errors import SteerError, abridge
from steer_pl.readers.clips import channel_key, numbered
from steer_pl.runs.fitted import Fitted
from steer_pl.runs.scoring import explained_variances
from steer_pl.runs.stored import StoredRun


def named_alike(given: Recordings, old: Description) -> Recordings:
    """With the run's spellings. Columns without names go by position, if their number is the run's."""
    new = given._description
    names: dict[str, Any] = {}
    if new.sample_rate and old.sample_rate and abs(new.sample_rate / old.sample_rate - 1) > 0.01:
        raise SteerError(f"its sessions are at {new.sample_rate:g} Hz. Resample them to {old.sample_rate:g} Hz.")
    for kind in ("channel", "stimulus", "protocol"):
        known, own = getattr(old, f"{kind}_names"), getattr(new, f"{kind}_names")
        spellings, unnamed = {channel_key(name): name for name in known}, numbered(kind, len(own))
        if kind == "channel" and len(old.series) > 1 and known == numbered(kind, len(known)):
            unnamed = []  # subjects differ in their number
        if own == unnamed and own and len(own) != len(known):
            raise SteerError(
                f"it has {len(own)} {kind} columns without names, and the run has {len(known)}. Name them in both, or "
                "give the same number, with NaN for a missing channel."
            )
        names[f"{kind}_names"] = known if own == unnamed and own else [spellings.get(channel_key(n), n) for n in own]
    if not (set(names["channel_names"]) & set(old.channel_names) or set(new.subjects) - {"", *old.subjects}):
        raise SteerError(f"none of its channels is among the run's ({abridge(old.channel_names)}). Name them alike.")
    if len(old.series) == 1 and not any(new.subjects):
        new = new.all_of(old.subjects[0])
    if any(old.subjects) and not all(new.subjects):
        raise SteerError(f"it does not say whose its sessions are. Give their subject: {abridge(old.subject_names)}.")
    renamed = copy.copy(given)
    renamed._description = replace(new, **names)
    return with_unrecorded_features(renamed, old)


def old_sessions_in(given: Recordings, run: StoredRun, lag: int) -> Sessions | None:
    """Where each of the run's sessions is, if all are there. Sessions that are merely numbered alike do not count."""
    old, new = run.description, given._description
    places = {key: index for index, key in enumerate(zip(new.subjects, new.session_names, strict=True))}
    found = np.array([places.get(key, -1) for key in zip(old.subjects, old.session_names, strict=True)])
    if found.min() < 0:
        return None
    for circuit in run.circuits:
        session, kept = np.array([int(circuit.example["session"])]), circuit.example["data"]
        own = joined([(given, found[circuit.places(old)[session]])], circuit.fitted.description.of_sessions(session))
        seen = WindowSource(own, run.horizon, lag).tiles(0 * session).activity[0, : len(kept)]
        seen = seen[..., circuit.example["channels"]]
        if seen.shape != kept.shape or not torch.allclose(seen, kept, 1e-4, 1e-6, equal_nan=True):
            return None
    return found


def grown(old: Description, given: Recordings, added: Sessions, whole: bool) -> Description:
    """Of the old sessions and then the `added` ones. With `whole`, the names and times in `given` already fit."""
    new = given._description.of_sessions(added)
    protocol = pd.DataFrame(new.protocol, columns=new.protocol_names)
    features = old.protocol_names
    if not given._protocol_given and (given._events is not None or given._spikes is not None):
        # A site or a kind of pair that is new was never used before.
        features = features + [
            name for name in protocol if name.startswith(("rate_", "pairs_")) and name not in features
        ]
        protocol = given._features.iloc[added].reindex(columns=features, fill_value=0)
    if sorted(protocol) != sorted(features):
        raise SteerError(
            f"its protocol has {abridge(protocol) or 'no features'}, and the run's has {abridge(features) or 'none'}. "
            "Give the same features, or fit all the sessions afresh."
        )
    earlier = np.pad(old.protocol, ((0, 0), (0, len(features) - len(old.protocol_names))))
    new = replace(new, protocol=protocol[features].to_numpy(float))
    description = continued(
        replace(old, protocol=earlier), new, timed=whole or given._timed, numbered=False if whole else None
    )
    return replace(
        description,
        stimulations=given._description.stimulations if whole else description.stimulations,
        protocol_names=features,
        channel_names=list(dict.fromkeys(old.channel_names + new.channel_names)),
        stimulus_names=list(dict.fromkeys(old.stimulus_names + new.stimulus_names)),
    )


def in_old_terms(recordings: Recordings, known: int, old: Description) -> Recordings | None:
    """The sessions after the first `known` that are of the subjects in `old`, with its columns only."""
    whole = recordings._description
    added = np.array([k for k in range(known, len(whole.times)) if whole.subjects[k] in old.subjects], int)
    if not len(added):
        return None
    own = whole.of_sessions(added)
    names = {name: getattr(old, name) for name in ("channel_names", "stimulus_names", "protocol_names")}
    return joined([(recordings, added)], replace(own, protocol=own.protocol[:, : len(old.protocol_names)], **names))


@torch.no_grad()
def score_forecast(before: Fitted, after: Fitted, source: WindowSource) -> dict[str, Any]:
    """`after` is the same model once it has read the sessions of `source`. The forecast owes them nothing.

    The skill is 1 for a perfect forecast of their slow states, and 0 for one as good as "no change".
    """
    known, model = len(before.scales), before.model
    ahead, last = after.history.causal.clone(), np.arange(len(after.scales))
    for series in after.description.series:
        anchor, later = series[series < known][-1], series[series >= known]
        last[later] = anchor
        if after.ruled:
            ahead[later] = after.along(np.column_stack(np.broadcast_arrays(anchor, later)))
        elif len(later):
            ahead[later] = model.law.run(before.history.causal[anchor], after.drive[[anchor, *later[:-1]]])
    frozen, drift = before.history.causal[last[known:]], before.drift(last[known:])
    source.subject_index = after.description.subject_index[known:]
    states = {"forecast": (ahead[known:], drift), "frozen": (frozen, drift)}
    scores = explained_variances(model, source, np.arange(len(frozen)), states, None)

    def error(state: torch.Tensor) -> float:
        miss, evidence = (state - after.history.alone[known:]).double(), after.history.evidence
        return float(
            (miss * (miss if evidence is None else (evidence.precision[known:] @ miss[..., None])[..., 0])).sum()
        )

    return scores | {"skill": 1 - error(ahead[known:]) / (error(frozen) + 1e-30)}
