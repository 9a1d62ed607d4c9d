"""More channels than the network may have units."""

import numpy as np
import pytest
import torch

import steer_pl
from steer_pl.metrics.connectivity import norms, pearson
from steer_pl.model.pooling import fit_pools
from steer_pl.model.settings import Blueprint, ModelSettings
from steer_pl.model.standardise import Standardised
from steer_pl.model.state import PooledState
from steer_pl.simulators.experiment import Experiment
from steer_pl.simulators.instruments import with_noise
from tests.conftest import QUIET
from tests.networks import LinearLaw, anti_hebbian, blocks


def pooled(activity, pools):
    state = PooledState(Blueprint(ModelSettings(), activity.shape[-1], 0, 0, pools=pools))
    fit_pools(state, Standardised(activity, torch.ones_like(activity), activity[..., :0], torch.zeros(1)))
    return state


def test_channels_that_share_a_signal_share_a_pool_which_outlasts_the_loss_of_some():
    torch.manual_seed(0)
    source = torch.randperm(20) % 4
    signals = torch.randn(1, 50, 40, 4).cumsum(2)
    state = pooled(signals[..., source] + torch.randn(1, 50, 40, 20), 4)
    assert torch.equal(state.pool[:, None] == state.pool, source[:, None] == source)
    whole = signals[..., source]
    torch.testing.assert_close(state.decode(state.encode(whole), None), whole, atol=0.5, rtol=0.05)
    fewer = torch.where((source == 0) | (torch.arange(20) == int((source == 1).nonzero()[0])), torch.nan, whole)
    lost = state.encode(fewer).isnan()
    assert lost.flatten(0, 2).any(0).sum() == 1
    torch.testing.assert_close(state.encode(fewer)[~lost], state.encode(whole)[~lost])


def test_channels_with_little_in_common_are_pooled_with_a_warning():
    torch.manual_seed(0)
    with pytest.warns(steer_pl.SteerWarning, match="40 channels.*most_units"):
        pooled(torch.randn(1, 200, 40, 40).cumsum(2), 4)


def test_the_norms_of_large_matrices_are_numpys():
    matrices = torch.randn(2, 220, 220) * torch.tensor([1, 0])[:, None, None]
    expected = [[np.linalg.norm(one, kind) for kind in (2, "fro")] for one in matrices.numpy()]
    np.testing.assert_allclose(norms(matrices), expected, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::steer_pl.SteerWarning")
def test_every_question_to_a_pooled_run_is_answered_over_the_channels(cli):
    network = LinearLaw(units=60)
    arrays, weights = network.run(blocks(network.rng, 40, 2))
    arrays["activity"][5:9, :, :20] = np.nan
    run = steer_pl.fit(steer_pl.Recordings(**arrays), most_units=16, **QUIET)
    change, true = run.change(), weights[-1] - weights[0]
    assert pearson(change.estimate, true) > 0.85 and ((change.lower < true) & (true < change.upper)).mean() > 0.8
    assert run.input_weights().shape == (40, 60, 2) and run.excitability().shape == (40, 60)
    assert run.response(np.ones((5, 2))).shape == (40, 5, 60)
    design = run.design(-change.estimate, 10)
    assert pearson(design.forecast.change().estimate[-1], -true) > 0.8 and design.probability > 0.5
    assert run.controls()["change"]["supported"] and run.report(groups="site").is_file()
    assert "to channel_" in str(run.explain()) and run.pathways()["change_upper"].notna().all()
    np.savez("more.npz", **network.run(blocks(network.rng, 2, 2))[0])
    cli("update", run.path, "--data.path=more.npz", "--run_dir=later")
    assert steer_pl.load("later").connectivity().shape == (42, 60, 60)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::steer_pl.SteerWarning")
@pytest.mark.parametrize("size", [1, 0])
def test_pools_show_the_local_rule_of_their_cells_and_none_where_there_is_none(size):
    experiment = Experiment("voltage", "covariance", 1, units=80, size=size)
    simulation, weights = experiment.run(experiment.blocks(16))
    activity = with_noise(simulation.activity, np.random.default_rng(0), 0.25)
    recordings = steer_pl.Recordings(activity, simulation.stimulus, protocol=simulation.protocol)
    run = steer_pl.fit(recordings, most_units=14, form="voltage", observation="gaussian", **QUIET)
    assert run.rule().supported == bool(size)
    if size:
        true = (experiment.replayed(protocol := experiment.extremes(10))[-1] - weights[-1])[:, :80]
        change = run.forecast(protocol).change()
        assert np.square(change.estimate[-1] - true).sum() < 0.6 * np.square(true).sum()
        assert ((change.lower[-1] < true) & (true < change.upper[-1])).mean() > 0.7
        design = run.design(true, 10, min=0.2, max=1.5)
        assert pearson(experiment.replayed(design.protocol.to_numpy())[-1, :, :80] - weights[-1, :, :80], true) > 0.8
        assert run.report().is_file()


@pytest.mark.slow
@pytest.mark.long
def test_the_change_among_three_hundred_channels_that_each_follow_their_own_mixture_of_inputs():
    arrays = anti_hebbian(seed=0, sessions=50, units=300, steps=300, rate=0.03 * 24 / 300)
    np.savez("circuit.npz", **arrays)
    assert steer_pl.fit("circuit.npz", **QUIET).metrics["test/delta_w_correlation"] >= 0.85
