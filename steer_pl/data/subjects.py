"""One subject's part of a cohort. Two subjects' channels are different cells, whatever their names."""

from dataclasses import replace

import numpy as np

from steer_pl.data.description import Description
from steer_pl.data.joining import joined
from steer_pl.data.recordings import Recordings
from steer_pl.errors import SteerError


def subject_recordings(recordings: Recordings, subject: str, like: Description | None = None) -> Recordings:
    """With the channels in which it has any value, or with those of `like`."""
    whole = recordings._description
    sessions = whole.sessions_of(subject)
    names = like.channel_names if like else _own_channels(recordings, subject)
    if not names:
        raise SteerError(f"Subject {subject} has no values that are not missing. Leave it out.")
    own = joined([(recordings, sessions)], replace(whole.of_sessions(sessions), channel_names=names))
    own._timed, own._protocol_given = recordings._timed, recordings._protocol_given
    own._features = recordings._features.iloc[sessions]
    return own


def _own_channels(recordings: Recordings, subject: str) -> list[str]:
    whole, present = recordings._description, np.zeros(recordings.channels, bool)
    for _, first, stop in recordings._trials[np.isin(recordings._trials[:, 0], whole.sessions_of(subject))]:
        present |= ~np.isnan(recordings._samples[first:stop]).all(0)
    names = [name for name, there in zip(whole.channel_names, present, strict=True) if there]
    place = {name: index for index, name in enumerate(whole.subject_channels.get(subject, []))}
    return sorted(names, key=lambda name: place.get(name, len(place)))
