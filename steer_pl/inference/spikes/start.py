"""Where a fit to spike times begins: a network that never changes, fitted to a few sessions."""

import warnings
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from steer_pl.data.split import Sessions
from steer_pl.data.windows import WindowSource
from steer_pl.errors import SteerError, SteerWarning
from steer_pl.inference.estimate import Estimate
from steer_pl.inference.problem import Problem
from steer_pl.inference.spikes.observation import USUAL_PROFILE, SpikeObservation, trains_of
from steer_pl.model.observations.spike_factor import SessionReader
from steer_pl.model.observations.spike_trains import companions, log_rates, usual_sources
from steer_pl.model.point_process import Columns, PointProcess
from steer_pl.model.reading import blueprint_for
from steer_pl.model.settings import ModelSettings
from steer_pl.model.steer import Steer

_MOST_CURVATURE, _SCANS_HELD = 750_000_000, 16  # entries; 40 sessions of 265 units have as many
_START_SPIKES, _START_STEPS = 100_000, 7


def spike_scaffold(settings: ModelSettings, source: WindowSource, sessions: Sessions, seed: int) -> Steer | None:
    """None if there are no spike times, or if the settings or their number rule the point process out."""
    recordings, wanted = source.recordings, settings.observation == "spikes"
    coupled = recordings._spikes is not None and len(np.unique(recordings._spikes.channels)) > 1
    if wanted and not coupled:
        raise SteerError(
            "model.observation spikes needs spike times of two units or more, and pulses as their only stimulus. Give "
            "those, and leave data.read.bin_seconds unset."
        )
    usual = settings.observation == "auto" and settings.state == "recording" and settings.shared_weights
    if not (coupled and (wanted or usual)):
        return None
    sources = usual_sources(recordings, sessions)
    units, features = recordings.channels, Columns(recordings.channels, len(sources)).size
    if max(recordings.sessions * units**2, _SCANS_HELD * features**2) * units > _MOST_CURVATURE:
        size = f"{recordings} would need more than {_MOST_CURVATURE * 4e-9:g} GB for the point process"
        if wanted:
            raise SteerError(
                f"{size}. Choose fewer units with --data.read.channels, or set model.observation to counts."
            )
        warnings.warn(f"{size}, so its counts are modelled instead.", SteerWarning, stacklevel=1)
        return None
    reason = "model.observation asked for it" if wanted else "the recordings are spike times"
    unused: dict[str, Any] = dict.fromkeys(
        ("plastic_inputs", "plastic_bias", "stimulus_products", "per_subject"), False
    )
    blueprint = blueprint_for(replace(settings, observation="spikes", **unused), source)
    torch.manual_seed(seed)
    scaffold = Steer(replace(blueprint, generative=True, observation_reason=reason, sources=len(sources)))
    assert isinstance(scaffold.dynamics, PointProcess)
    scaffold.standardiser.mean.zero_()  # with scales of 1, counts stay counts
    scaffold.dynamics.sources.copy_(torch.from_numpy(sources))
    return scaffold


def start_spikes(
    scaffold: Steer, source: WindowSource, order: Sessions, problem: Problem, device: torch.device
) -> Estimate:
    if device.type != "cpu":
        warnings.warn(
            f"The likelihood of spike times runs on the CPU, and not on {device}.", SteerWarning, stacklevel=1
        )
    trains, dynamics = trains_of(scaffold, source, order), scaffold.dynamics
    assert isinstance(dynamics, PointProcess)
    dynamics.companions.copy_(torch.from_numpy(companions(trains)))
    dynamics.rest.copy_(torch.from_numpy(log_rates(trains)))
    reader, units = SessionReader(dynamics), dynamics.units
    theta, drift = np.zeros((units, reader.columns.size)), np.array([reader.first_drift(one) for one in trains])
    theta[:, reader.columns.constant] = reader.rest
    own = SpikeObservation(
        scaffold, problem, trains, theta, USUAL_PROFILE, np.zeros((units, units)), drift, reader.prior
    )

    count = min(len(trains), 2 + int(len(trains) * _START_SPIKES // own.values))
    some = np.linspace(0, len(trains) - 1, count).round().astype(int)
    few = replace(own, trains=[trains[session] for session in some], drift=drift[some])
    for _ in range(_START_STEPS):
        few.step([], None)
        if count < len(trains):  # a few sessions say too little of how the gains vary
            few.drift_prior = reader.prior
    drift[some] = few.drift
    estimate = Estimate(replace(few, trains=trains, drift=drift, unused=[]))
    estimate.observation.step([], None)
    estimate.update()
    return estimate
