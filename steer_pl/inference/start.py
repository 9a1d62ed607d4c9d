"""Which observation suits the recordings, and its closed-form start."""

import torch

from steer_pl.data.split import Sessions
from steer_pl.data.windows import WindowSource
from steer_pl.inference.estimate import Estimate
from steer_pl.inference.observation import Observation
from steer_pl.inference.problem import Problem
from steer_pl.inference.spikes.observation import SpikeObservation
from steer_pl.inference.spikes.start import spike_scaffold, start_spikes
from steer_pl.inference.traces.observation import TraceObservation
from steer_pl.inference.traces.start import start_traces, trace_scaffold
from steer_pl.model.settings import ModelSettings
from steer_pl.model.steer import Steer


def observation_of(model: Steer) -> type[Observation]:
    return SpikeObservation if model.spiking else TraceObservation


@torch.no_grad()
def scaffold_for(settings: ModelSettings, source: WindowSource, sessions: Sessions, seed: int) -> Steer:
    """A model that has only its sizes and its scaling. Spike times get the point process, where they can."""
    return spike_scaffold(settings, source, sessions, seed) or trace_scaffold(settings, source, sessions, seed)


@torch.no_grad()
def start(scaffold: Steer, source: WindowSource, order: Sessions, problem: Problem, device: torch.device) -> Estimate:
    return (start_spikes if scaffold.spiking else start_traces)(scaffold, source, order, problem, device)
