"""The scales in sessions of spikes, under a finished model. A session's gains and baselines owe nothing to another."""

import numpy as np
import torch

from steer_pl.finishing.history import Drifts, History, Reading
from steer_pl.model.encoders import Evidence
from steer_pl.model.observations.spike_factor import in_threads
from steer_pl.model.observations.spike_trains import read_trains
from steer_pl.model.spike_reader import Peak, SpikeReader
from steer_pl.model.steer import Steer


def read_spikes(model: Steer, reading: Reading) -> tuple[Evidence, Drifts]:
    reader, count, (source, known, seen, *_) = SpikeReader(model), len(reading.intervals), reading
    skipped = count - source.recordings.sessions

    def read(session: int) -> Peak:
        (trains,) = read_trains(source.recordings, np.array([session - skipped]), reader.sources)
        if isinstance(known, History) or session not in seen:
            return reader.read_afresh(trains)
        return reader.read(trains, known[0][session].double().numpy(), known[1][session].T.double().numpy())

    peaks = in_threads(read, range(skipped, count))
    precision, information, _, drift = (torch.tensor(np.array(part)) for part in zip(*peaks, strict=True))
    evidence, drift = Evidence(precision, information), drift.mT.float()
    if isinstance(known, History):
        assert known.evidence is not None and known.drift is not None
        evidence = Evidence(*(torch.cat(pair) for pair in zip(known.evidence, evidence, strict=True)))
        drift = torch.cat([known.drift.pooled, drift])
    return evidence, Drifts(drift, drift, *torch.zeros(2, count, 0))
