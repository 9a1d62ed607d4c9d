"""Recordings in a model's own units."""

import numpy as np
import torch

from steer_pl.data.split import Sessions
from steer_pl.data.stretches import Stretches
from steer_pl.data.tiling import running_total
from steer_pl.data.windows import Windows, WindowSource
from steer_pl.errors import SteerError
from steer_pl.model.settings import Blueprint, ModelSettings
from steer_pl.model.steer import Steer

_SAMPLE_STEPS = 16_000
_VALUES_PER_CHUNK = 1 << 22


def blueprint_for(settings: ModelSettings, source: WindowSource) -> Blueprint:
    recordings, description = source.recordings, source.description
    sizes = recordings.channels, recordings.stimulus_channels, description.protocol.shape[1], len(description.series)
    return Blueprint(settings, *sizes)


def sample_windows(source: WindowSource, sessions: Sessions, seed: int) -> Windows:
    spread = sessions[np.linspace(0, len(sessions) - 1, min(len(sessions), 400)).round().astype(int)]
    count = -(-_SAMPLE_STEPS // (source.horizon * len(spread)))
    sample = source.at(spread, np.random.default_rng(seed).random((len(spread), count)))
    if not sample.activity.diff(dim=-2).nan_to_num().any():
        raise SteerError("No channel varies within the training sessions, so there is nothing to fit. Check the data.")
    return sample


def scaled_model(blueprint: Blueprint, sample: Windows, seed: int, alike: bool = False) -> Steer:
    """A new model whose units are those of the sample. With `alike`, all channels share one."""
    torch.manual_seed(seed)
    model = Steer(blueprint)
    model.standardiser.fit(sample, by_noise=not model.latent, alike=alike)
    return model


def read_stretches(model: Steer, source: WindowSource, sessions: Sessions, samples_each: int) -> Stretches:
    pieces = [source.stretches(session, samples_each) for session in sessions]
    flat = [piece for own in pieces for piece in own]
    rows, standardiser, subject = np.concatenate(flat), model.standardiser, torch.zeros(1, dtype=torch.long)
    signal, inputs = torch.empty(len(rows), model.state.units), torch.empty(len(rows), standardiser.inputs)
    step = _VALUES_PER_CHUNK // model.blueprint.channels  # since the channels may be many more than the units
    for part in (slice(start, start + step) for start in range(0, len(rows), step)):
        activity, stimulus = source.rows(rows[part])
        signal[part] = model.state.encode((activity - standardiser.mean) / standardiser.scale, subject)
        inputs[part] = standardiser.read_stimulus(stimulus)
    weights = (~signal.isnan()).float() if signal.sum().isnan() else torch.ones(1, signal.shape[1])
    edges, first_stretch = (running_total(np.array([len(one) for one in parts])) for parts in (flat, pieces))
    return Stretches(signal.nan_to_num_(), weights, inputs, edges, first_stretch)
