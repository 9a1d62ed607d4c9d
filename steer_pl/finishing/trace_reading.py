"""The scales and the drift in sessions of traces, under a finished model.

A session's likelihood is linearised where the causal filter puts it, a few times over.
"""

import numpy as np
import torch

from steer_pl.data.split import Sessions
from steer_pl.finishing.history import Drifts, History, Reading
from steer_pl.inference.smoother import Smoother
from steer_pl.model.encoders import Embeddings, Evidence
from steer_pl.model.observations.rig import Rig
from steer_pl.model.reading import read_stretches
from steer_pl.model.steer import Steer
from steer_pl.model.trace_reader import PerMode, TraceReader

_LINEARISATIONS = 4
_FEWEST_SAMPLES = 4_000  # of a long session, however many share `most_samples`
_VALUES_PER_CHUNK = 1 << 20


def read_traces(model: Steer, reading: Reading) -> tuple[Evidence, Drifts]:
    (source, known, seen, series, intervals, expected), rig = reading, model.observation
    assert rig is not None
    count, size, units = len(intervals), model.embedding_size, model.state.units
    skipped, each = count - source.recordings.sessions, max(_FEWEST_SAMPLES, model.settings.most_samples // count)
    evidence = Evidence(torch.zeros(count, size, size).double(), torch.zeros(count, size).double())
    of_drift = torch.zeros(2, count, 2 * units)

    def readers(sessions: Sessions) -> list[tuple[Sessions, TraceReader]]:
        samples = sum(map(len, source.stretches(sessions[0] - skipped, each)))
        chunks = np.array_split(sessions, min(len(sessions), 1 + len(sessions) * samples * units // _VALUES_PER_CHUNK))
        return [(part, TraceReader(model, read_stretches(model, source, part - skipped, each))) for part in chunks]

    def read_drift(part: Sessions, reader: TraceReader, embeddings: Embeddings, amounts: PerMode) -> None:
        precision, score = reader.drift(embeddings[part], rig.drift(amounts[part]))
        of_drift[:, part] = torch.stack([precision, precision * amounts[part] + score])

    if isinstance(known, History):
        assert known.evidence is not None and known.drift is not None
        evidence.precision[:skipped], evidence.information[:skipped] = known.evidence
        of_drift[:, :skipped] = torch.stack([known.drift.precision, known.drift.information])
        new = np.arange(skipped, count)
    else:
        amounts = (known[1].flatten(1).double() @ torch.linalg.pinv(rig.drift_modes.double())).float()
        for part, reader in readers(seen):
            reader.mend(known[0][part], known[1][part])
            evidence.precision[part], evidence.information[part] = reader.slow(known[0][part], known[1][part])
            read_drift(part, reader, known[0], amounts)
        new = np.setdiff1d(np.arange(count), seen)

    if len(new):
        parts, embeddings = readers(new), expected(evidence)
        for one in series:  # a long free run could start far off, so each starts from the last known session
            latest = np.maximum.accumulate(np.where(np.isin(one, new), 0, np.arange(len(one))))
            embeddings[one] = embeddings[one[latest]]
        for index in range(_LINEARISATIONS):
            drift = rig.drift(amounts := _drift_states(rig, of_drift, reading)[1])
            for part, reader in parts:
                if not index % 2:
                    reader.mend(embeddings[part], drift[part])
                evidence.precision[part], evidence.information[part] = reader.slow(embeddings[part], drift[part])
            embeddings = expected(evidence)
            for part, reader in parts:
                read_drift(part, reader, embeddings, amounts)
    causal, _, pooled = _drift_states(rig, of_drift, reading)
    return evidence, Drifts(rig.drift(causal), rig.drift(pooled), *of_drift)


def _drift_states(rig: Rig, evidence: torch.Tensor, reading: Reading) -> torch.Tensor:
    """Each mode's lasting amount given the sessions so far, the same with its fluctuation, and that given all."""
    order, (step, fluctuation) = np.concatenate(reading.series), rig.drift_noise.tolist()
    kept, noise = np.ones(len(order)), step * np.roll(reading.intervals[order], 1)
    for one in reading.series:
        kept[order == one[0]], noise[order == one[0]] = 0, step * len(one)
    precision, information = evidence[:, order].mT.reshape(2, -1, 1, 1).double().numpy()
    kept, noise = (np.tile(part, evidence.shape[2])[:, None] for part in (kept, noise))
    smoother = Smoother(kept, noise, precision, fluctuation)
    causal = smoother.filtered(information[..., 0])[0][..., None]
    states = np.stack([causal, smoother.with_fluctuation(causal, information), smoother.smoothed(information)])
    return torch.from_numpy(states.reshape(3, -1, len(order))).mT[:, order.argsort()].float()
