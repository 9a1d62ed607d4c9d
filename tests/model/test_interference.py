"""The rig's state in each session, against signals that were added by hand."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import steer_pl
from steer_pl.data.windows import WindowSource
from steer_pl.inference.fit import Fit
from steer_pl.model.interference import KINDS, Interference
from steer_pl.model.interference.response import Response, through
from steer_pl.model.interference.trigger import delayed
from steer_pl.model.settings import ModelSettings
from steer_pl.simulators.experiment import Experiment
from steer_pl.simulators.faults import recorded_with

SESSIONS = 8


@pytest.fixture(scope="module")
def fit():
    experiment = Experiment("voltage", "oja", 1, size=0, units=16)
    simulation = experiment.run(experiment.blocks(SESSIONS))[0]
    source = WindowSource(steer_pl.Recordings(*recorded_with(None, simulation.activity, simulation.stimulus, 0)))
    return Fit.start(ModelSettings(form="voltage", observation="gaussian"), source, np.arange(SESSIONS), 0)


@torch.no_grad()
def explained(fit, **changes):
    own, motifs = fit.estimate.observation, fit.estimate.motifs
    data, weights = replace(own.recorded, **changes), own.factored(own.means(motifs))
    found = Interference(
        data, own.network, weights, own.session_drift(), own.layout.link, own.scaffold.blueprint.stimuli
    )
    found.remove(own.layout.extent.zero, own.scaffold.ones())
    return found


def test_a_clean_recording_is_left_as_it_is(fit):
    found, recorded = explained(fit), fit.estimate.observation.recorded
    assert torch.equal(found.data.activity, recorded.activity) and torch.equal(found.data.inputs, recorded.inputs)


@torch.no_grad()
def test_the_response_to_an_added_signal_is_the_filters_own_and_can_be_undone(fit):
    own, data = fit.estimate.observation, fit.estimate.observation.recorded
    parameters = own.parameters * (torch.arange(own.parameters.shape[1]) == 0)
    network = own.layout.network(parameters, 0 * own.feedback)
    weights, drift = torch.zeros(SESSIONS, *own.baseline.shape), 0 * own.session_drift()
    signal, response = (
        torch.randn(data.activity.shape, generator=torch.Generator().manual_seed(0)),
        Response.of(network),
    )
    both = (data, replace(data, activity=data.activity + signal))
    plain, disturbed = (network.filter(weights, drift, one).record(one)[0] for one in both)
    torch.testing.assert_close(errors := response.to_errors(signal, data), disturbed - plain, atol=1e-3, rtol=0)
    torch.testing.assert_close(response.undone(errors, data, signal[data.edges[:-1]]), signal, atol=1e-3, rtol=0)


@pytest.mark.parametrize("kind", ["artefact", "trend", "shared"])
def test_a_signal_in_the_later_sessions_is_taken_out_and_named(fit, kind):
    data = fit.estimate.observation.recorded
    clock = torch.arange(len(data.activity)) % 400
    courses = {
        "artefact": 3
        * (data.inputs[:, 0] - data.inputs[data.earlier(1), 0] * (clock % 50 > 1)).relu()
        * (clock % 50 > 0),
        "trend": 3 * (clock / 400 - 0.5),
        "shared": (clock * 0.9).sin(),
    }
    later = torch.from_numpy(data.session_of_sample >= 4)
    added = torch.outer(courses[kind] * later, torch.linspace(0.5, 1.5, 16))
    found = explained(fit, activity=data.activity + added)
    assert (found.data.activity - data.activity).norm() < 0.3 * added.norm()
    assert found.sizes[4:, KINDS.index(kind)].min() > 0.2 > found.sizes[:4, KINDS.index(kind)].max()


def test_a_share_of_the_channels_mean_is_put_back_but_a_common_gain_is_left_to_the_drift(fit):
    own = fit.estimate.observation
    data, shares = own.recorded, torch.linspace(-0.3, 0.3, SESSIONS)
    each = shares[data.session_of_sample, None]
    mean = (data.activity * own.scaffold.standardiser.scale).mean(1, keepdim=True) / own.scaffold.standardiser.scale
    found = explained(fit, activity=data.activity + each * mean)
    torch.testing.assert_close(found.sizes[:, KINDS.index("reference")], shares / (1 + shares), atol=0.12, rtol=0)
    assert not explained(fit, activity=data.activity * (1 + each)).sizes[:, KINDS.index("reference")].any()


def test_what_each_channel_takes_in_beside_the_mean_is_put_back_too(fit):
    own, generator = fit.estimate.observation, torch.Generator().manual_seed(0)
    data, scale = own.recorded, own.scaffold.standardiser.scale
    each = torch.linspace(-0.2, 0.2, SESSIONS)[data.session_of_sample, None]
    even = each * (data.activity * scale).mean(1, keepdim=True) / scale
    uneven = even * (torch.rand(len(scale), generator=generator) * 2 - 1)
    left = explained(fit, activity=data.activity + even + uneven).data.activity - data.activity
    assert left.norm() < 0.85 * uneven.norm()


def test_a_mean_that_arrives_through_the_cells_own_delay_is_left_to_the_connections(fit):
    own = fit.estimate.observation
    data, scale, poles = own.recorded, own.scaffold.standardiser.scale, Response.of(own.network).free
    mean = through((data.activity * scale).mean(1, keepdim=True) / scale, poles, data) * (1 - sum(poles))
    added = torch.linspace(-0.3, 0.3, SESSIONS)[data.session_of_sample, None] * mean
    assert not explained(fit, activity=data.activity + added).sizes[:, KINDS.index("reference")].any()


def test_each_sessions_lag_is_found(fit):
    data, lags = fit.estimate.observation.recorded, torch.tensor([0, 0, 0, 0, 1, 1, 2, 3.0])
    found = explained(fit, inputs=delayed(data.inputs, data, -lags))
    torch.testing.assert_close(found.sizes[:, KINDS.index("lag")], lags, atol=0.4, rtol=0)


def test_a_noisy_channel_and_a_wild_sample_count_for_less(fit):
    activity = fit.estimate.observation.recorded.activity.clone()
    activity[-400:, 2] += torch.randn(400, generator=torch.Generator().manual_seed(0))
    activity[125, 7] += 6
    weights = explained(fit, activity=activity).data.weights
    assert weights[-400:, 2].max() < 0.5 and weights[125, 7] < 0.4 and (weights == 1).float().mean() > 0.9
