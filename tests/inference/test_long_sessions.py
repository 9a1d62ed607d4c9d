"""Longer sessions of one simulated circuit must give a better answer."""

import numpy as np
import pytest
import torch

import steer_pl
from steer_pl.data.windows import WindowSource
from steer_pl.inference.fit import Fit
from steer_pl.model.settings import ModelSettings
from steer_pl.simulators.bcm import BcmNetwork, alternating_protocol


def started(sessions, steps, units, **settings):
    simulation = BcmNetwork(2, units, steps).run(alternating_protocol(sessions))
    recordings = steer_pl.Recordings(simulation.activity, simulation.stimulus, protocol=simulation.protocol)
    settings = ModelSettings(form="voltage", observation="gaussian", **settings)
    return Fit.start(settings, WindowSource(recordings), np.arange(sessions), 0), simulation.truth.connectivity


@pytest.mark.slow
@torch.no_grad()
def test_more_rounds_on_long_sessions_leave_the_curve_and_the_change_as_they_truly_are():
    fit, true = started(sessions=60, steps=2000, units=50)
    for _ in range(5):
        fit.converged = False
        fit.rounds(1)
    own = fit.estimate.observation
    network, scale = own.network, own.scaffold.standardiser.scale
    inferred = (own.weights(fit.estimate.motifs)[..., :50] * (scale / network.step)[:, None] / scale).numpy()
    change, true_change = (weights - weights.mean(0) for weights in (inferred, true))
    assert float((network.gain / scale).mean()) == pytest.approx(1, abs=0.35)  # the simulator's is plain tanh
    assert np.corrcoef(change.ravel(), true_change.ravel())[0, 1] > 0.93
    assert np.linalg.norm(change) == pytest.approx(np.linalg.norm(true_change), rel=0.3)  # the prior shrinks it


@pytest.mark.parametrize(("settings", "read"), [({}, 8 * 30_000), ({"most_samples": 8_000}, 8_000)])
def test_a_fit_reads_all_of_long_sessions_unless_it_is_told_not_to(settings, read):
    fit, _ = started(sessions=8, steps=30_000, units=5, **settings)
    assert len(fit.estimate.observation.data.activity) == pytest.approx(read, rel=0.05)


@torch.no_grad()
def test_the_curvature_of_a_long_session_stays_positive_where_the_inputs_are_collinear():
    """Two levels of a stimulus make its products redundant, and 30,000 samples give rounding time to add up."""
    fit, _ = started(sessions=2, steps=30_000, units=5)
    grams = fit.estimate.observation.quadratic(fit.estimate.motifs).grams
    sizes = np.sqrt(grams.diagonal(0, 1, 2), dtype=float)
    least = np.linalg.eigvalsh(grams / sizes[:, None] / sizes[..., None])[:, 0]
    assert (least > 0).all() and (least < 1e-5).all()
