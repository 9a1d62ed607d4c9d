"""What was understood of some recordings, for `steer-pl inspect`."""

from typing import Any

import numpy as np

from steer_pl.data.dataset import SessionData
from steer_pl.data.description import varied
from steer_pl.data.recordings import Recordings
from steer_pl.data.split import ONE_SESSION, too_few_to_score
from steer_pl.data.tiling import Tiling
from steer_pl.errors import SteerError, abridge


def summarise(data: SessionData) -> dict[str, Any]:
    recordings = data.contents[0]
    description, (owners, starts, stops) = recordings._description, recordings._segments.T
    samples = np.bincount(owners, stops - starts, recordings.sessions).astype(int)
    stretches = np.bincount(owners, minlength=recordings.sessions)
    several, cautions, own_channels = len(description.series) > 1, [], {}
    for name in description.subject_names:
        own = recordings.subject(name) if several else recordings
        own_channels[name] = own.channel_names
        cautions += [f"Subject {name}: " * several + doubt for doubt in _cautions_about_channels(own)]
    if max(map(len, own_channels.values())) > np.median(stops - starts if len(stops) else 0):
        cautions.append(
            "There are more channels than samples in a stretch. Check that the axes are right (--data.read.axes)."
        )
    of_subjects = {name: description.of_sessions(description.sessions_of(name)) for name in own_channels}
    split, seen = None, np.arange(recordings.sessions)
    try:
        seen = data.split.seen
        cautions += [f"Subject {name}: " * several + note for name, own in data.screened.notes.items() for note in own]
        horizon = Tiling(recordings, data.horizon, data.lag, seen).horizon
        splits = {name: data.split_of(one) for name, one in of_subjects.items()}
        split = {part: sum(len(getattr(one, part)) for one in splits.values()) for part in vars(data.split)}
        split["horizon"] = horizon
        if max(map(len, description.series)) < 2:
            raise SteerError(ONE_SESSION)
        for name in (name for name, one in splits.items() if not one.test.size):
            lacking = f"A fit will give no law and no scores: {too_few_to_score(of_subjects[name])}."
            cautions.append(f"Subject {name}: " * several + lacking)
    except SteerError as error:
        cautions.append(f"This cannot be fitted as it is. {error}")
    if not description.protocol_names:
        cautions.append("There is no stimulus or protocol, so the law can only describe drift.")
    elif not varied(description.total_doses()[seen]).any():
        default = "" if recordings._protocol_given else " It is the mean stimulus, unless you give one."
        cautions.append(f"The protocol never varies in the training sessions, so its effect is unknown.{default}")
    columns = (
        description.session_names,
        description.subjects,
        description.groups,
        description.times.tolist(),
        samples.tolist(),
        stretches.tolist(),
        description.protocol.tolist(),
    )
    keys = ("session", "subject", "group", "time", "samples", "stretches", "protocol")
    return {
        "sessions": recordings.sessions,
        "channels": recordings.channels,
        "stimulus_channels": recordings.stimulus_channels,
        "subjects": len(description.series),
        "samples": int(samples.sum()),
        "sample_rate": description.sample_rate,
        "units": description.units,
        "simulated": description.simulated,
        "channel_names": description.channel_names,
        "subject_channels": own_channels,
        "time_unit": description.time_unit,
        "stimulations": recordings.stimulations.to_dict("records"),
        "stimulus_names": description.stimulus_names,
        "protocol_names": description.protocol_names,
        "protocol_given": recordings._protocol_given,
        "session_table": [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)],
        "split": split,
        "fingerprint": recordings._fingerprint,
        "warnings": cautions,
    }


def _cautions_about_channels(recordings: Recordings) -> list[str]:
    missing, (low, high) = np.zeros(recordings.channels), np.full((2, recordings.channels), np.nan)
    for rows in recordings._passes():
        values = recordings._samples[rows].astype(np.float32, copy=False)
        missing += np.isnan(values).sum(0)
        low, high = np.fmin(low, np.fmin.reduce(values)), np.fmax(high, np.fmax.reduce(values))
    names, cautions = np.array(recordings.channel_names), []
    if missing.any():
        share = missing.sum() / recordings._samples.size
        cautions.append(
            f"{100 * share:.3g}% of the values are missing and are masked, in {abridge(names[missing > 0])}."
        )
    if not (high > low).all():
        cautions.append(f"These channels never vary: {abridge(names[~(high > low)])}.")
    return cautions
