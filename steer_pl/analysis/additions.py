"""New sessions for a run: which they are, how they join the old ones, and how well the run had forecast them."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch

from steer_pl.analysis.revision import Revision
from steer_pl.analysis.update import continued, in_unit_of, with_unrecorded_features
from steer_pl.data.description import Description
from steer_pl.data.joining import joined
from steer_pl.data.recordings import Recordings
from steer_pl.data.split import Sessions
from steer_pl.data.windows import WindowSource
from steer_pl.errors import SteerError, abridge
from steer_pl.readers.clips import channel_key, numbered
from steer_pl.runs.fitted import Fitted
from steer_pl.runs.scoring import explained_variances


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
    return in_unit_of(with_unrecorded_features(renamed, old), old)


def grown(found: Revision, given: Recordings) -> Description:
    """Of the old sessions and then the added ones."""
    old, new, added = found.old, found.only_added(), found.added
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
    return replace(
        continued(replace(old, protocol=earlier), new, given._timed),
        protocol_names=features,
        channel_names=list(dict.fromkeys(old.channel_names + new.channel_names)),
        stimulus_names=list(dict.fromkeys(old.stimulus_names + new.stimulus_names)),
    )


def in_old_terms(recordings: Recordings, added: Sessions, old: Description) -> Recordings | None:
    """Those of the `added` sessions that continue the subjects in `old`, with its columns only."""
    whole = recordings._description
    added = added[np.isin(np.array(whole.subjects)[added], old.subjects)]
    if not len(added) or not set(old.protocol_names) <= set(whole.protocol_names):
        return None
    own, features = whole.of_sessions(added), [whole.protocol_names.index(name) for name in old.protocol_names]
    names = {name: getattr(old, name) for name in ("channel_names", "stimulus_names", "protocol_names")}
    return joined([(recordings, added)], replace(own, protocol=own.protocol[:, features], **names))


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
