import json
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import ortho_group, pearsonr
from sklearn.metrics import r2_score

from steer_pl.metrics.connectivity import ChangeAgreement, NormAlignment
from steer_pl.metrics.dsa import dsa, least_angle
from steer_pl.metrics.explained_variance import ExplainedVariance
from tests.metrics.make_dsa_cases import pair

SEEDS = st.integers(0, 10_000)


@pytest.mark.parametrize(
    ("seed", "expected"), list(enumerate(json.loads(Path(__file__).with_name("dsa_cases.json").read_text())))
)
def test_dsa_agrees_with_dsa_metric(seed, expected):
    assert dsa(*pair(seed)) == pytest.approx(expected, abs=0.01)


@given(SEEDS, st.integers(2, 3))
def test_an_operator_is_at_no_angle_to_itself_turned_or_reflected(seed, rank):
    operator, turn = (
        np.eye(rank) + 0.2 * np.random.default_rng(seed).standard_normal((rank, rank)),
        ortho_group.rvs(rank, random_state=seed),
    )
    assert least_angle(operator, (turn @ operator @ turn.T)[None])[0] < 0.02


@given(SEEDS, st.integers(1, 5))
def test_explained_variance_pools_as_scikit_learn_does_and_skips_the_missing(seed, batches):
    target, noise = torch.tensor(np.random.default_rng(seed).standard_normal((2, 40, 3)) * [1, 5, 0.1] + [0, 9, 2])
    metric = ExplainedVariance(3)
    for rows in torch.arange(40).chunk(batches):
        metric.update((target + noise)[rows], target[rows])
    metric.update(torch.ones(2, 3), torch.full((2, 3), torch.nan))
    expected = r2_score(target.numpy(), (target + noise).numpy(), multioutput="variance_weighted")
    assert metric.compute() == pytest.approx(expected)


@given(SEEDS)
def test_connectivity_scores_agree_with_scipy(seed):
    true, noise = torch.tensor(np.random.default_rng(seed).standard_normal((2, 12, 4, 4)))
    inferred, alignment, agreement = true + noise + 1, NormAlignment(), ChangeAgreement()
    for rows in torch.arange(12).chunk(3):
        alignment.update(inferred[rows], true[rows], rows.double(), rows > 6)
        agreement.update(inferred[rows], true[rows])
    sizes = [np.linalg.norm(matrices, 2, axis=(1, 2)) for matrices in (inferred, true)]
    assert alignment.compute()["w_norm_alignment"] == pytest.approx(pearsonr(*sizes)[0])
    assert agreement.compute()["correlation"] == pytest.approx(pearsonr(inferred.flatten(), true.flatten())[0])
    assert agreement.compute()["skill"] == pytest.approx(1 - (inferred - true).square().sum() / true.square().sum())
