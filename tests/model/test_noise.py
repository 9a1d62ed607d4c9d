"""Noise whose variance goes with something that the model predicts, against its known share."""

import numpy as np
import pytest
import torch

from steer_pl.data.stretches import Stretches
from steer_pl.model.observations.counts import Counts
from steer_pl.model.observations.noise import likeliest_growth, weighted

SAMPLES, UNITS = 9_000, 6


def stretches(activity):
    edges = np.arange(0, SAMPLES + 1, 100)
    return Stretches(activity, torch.ones(1, UNITS), torch.ones(SAMPLES, 1), edges, np.array([0, len(edges) - 1]))


@pytest.mark.parametrize("growth", [0, 0.5, 0.99])
def test_the_share_of_the_variance_that_goes_with_the_slope_is_found_and_evened_out(growth):
    generator = torch.Generator().manual_seed(0)
    relative = torch.rand(SAMPLES, UNITS, generator=generator) ** 4
    errors = torch.randn(SAMPLES, UNITS, generator=generator) * (1 - growth + growth * relative).sqrt()
    data = stretches(errors)
    found = likeliest_growth(data, errors * torch.arange(1, UNITS + 1), relative)
    assert 1 - found == pytest.approx(1 - growth, rel=0.25)
    evened, flat = errors * weighted(data, relative.clone(), found).weights, relative < 0.1
    assert float(evened[flat].std() / evened[~flat].std()) == pytest.approx(1, rel=0.1)


def test_the_variance_of_poisson_counts_goes_with_their_rate_and_that_of_added_noise_does_not():
    generator = torch.Generator().manual_seed(0)
    rates, zero = 4 * torch.rand(SAMPLES, UNITS, generator=generator), torch.full([UNITS], -2.0)
    growths = []
    for errors in (torch.poisson(rates, generator) - rates, torch.randn(rates.shape, generator=generator)):
        data = stretches(rates + errors + zero)
        growths.append(Counts().growth(data, errors, Counts().relative_variance(None, data, errors, None, zero), zero))
    assert growths[0] > 0.85 and growths[1] < 0.1
