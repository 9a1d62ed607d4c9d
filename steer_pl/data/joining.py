"""Sessions taken from several recordings, as one."""

import numpy as np
import pandas as pd

from steer_pl.data.description import Description
from steer_pl.data.flat import Flat, segments_of
from steer_pl.data.recordings import Recordings
from steer_pl.data.spikes import TICKS_PER_ROW, Spikes
from steer_pl.data.split import Sessions


def joined(parts: list[tuple[Recordings, Sessions]], description: Description) -> Recordings:
    """`description` is of the result, and its names choose the columns. An absent channel is missing, and an absent
    stimulus is zero."""
    samples, stimuli, owners, events, spikes, session, row = [], [], [], [], [], 0, 0
    for recordings, sessions in parts:
        known = recordings._description
        channels = pd.Index(known.channel_names).get_indexer(description.channel_names)
        sites = pd.Index(known.stimulus_names).get_indexer(description.stimulus_names)
        places = pd.Index(description.channel_names).get_indexer(known.channel_names).astype(np.int32)
        for own in sessions:
            for _, first, stop in recordings._trials[recordings._trials[:, 0] == own].tolist():
                samples.append(_columns(recordings._samples[first:stop], channels, np.nan))
                stimuli.append(_columns(recordings._stimulus[first:stop], sites, 0))
                if (table := recordings._events) is not None:
                    table = table[
                        table["time"].between(first, stop, "left") & table["site"].isin(description.stimulus_names)
                    ]
                    events.append(table.assign(time=table["time"] + (row - first)))
                if (fired := recordings._spikes) is not None:
                    span = slice(*np.searchsorted(fired.ticks, np.array([first, stop]) * TICKS_PER_ROW))
                    ticks, units = fired.ticks[span] + (row - first) * TICKS_PER_ROW, places[fired.channels[span]]
                    spikes.append(Spikes(ticks[units >= 0], units[units >= 0], fired.blank))
                owners.append(session)
                row += stop - first
            session += 1
    segments = segments_of(owners, [len(trial) for trial in samples])
    times = Spikes.joined(spikes, spikes[0].blank) if len(spikes) == len(samples) else None
    result = Recordings(
        Flat(np.concatenate(samples), segments, times), Flat(np.concatenate(stimuli), segments), **vars(description)
    )
    result._events = pd.concat(events, ignore_index=True) if events else None
    return result


def _columns(values: np.ndarray, columns: np.ndarray, absent: float) -> np.ndarray:
    """The index -1 gives a column of `absent`."""
    taken = np.full((len(values), len(columns)), absent, np.float32)
    taken[:, columns >= 0] = values[:, columns[columns >= 0]]
    return taken
