"""The terms, against the simulators' own rules and against counting."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from steer_pl.rules import pairs, terms
from steer_pl.rules.replay import Stimuli
from steer_pl.rules.textbook import MEANINGS, priors
from steer_pl.simulators.rate_circuit import RateCircuit
from steer_pl.simulators.rules import RULES, Experience


def excitatory(**own):
    return own | {terms.inhibitory(name): -value for name, value in own.items()}


SPELLED = {
    "bcm": {"post² × pre": 1, "threshold × post × pre": -1},
    "oja": {"post × pre": 1, "post² × weight": -1},
    "covariance": {"post × pre": 1, "mean post × mean pre": -1},
    "scaling": excitatory(**{"usual post × weight": 1, "post × weight": -1}),
    "inhibitory": {terms.inhibitory("post × pre"): -1, terms.inhibitory("usual post × pre"): 1},
    "input_hebbian": {"post × stimulus": 1},
    "heterosynaptic": excitatory(**{"post × pre": 1, "post × all senders": -1}),
}


@pytest.mark.parametrize("rule", SPELLED)
def test_named_terms_spell_the_textbook_rules(rule):
    rng = np.random.default_rng(0)
    circuit = RateCircuit.draw("voltage", rng, 8, 2)
    seen = Experience(rng.standard_normal((1, 30, 8)), rng.random((1, 30, 2)), rng.random(8), rng.random(8))
    rates, stimulus, usual, power = (torch.tensor(part).float() for part in seen)
    weights = torch.tensor(np.hstack([circuit.weights, circuit.input_weights])).float()
    inhibitory, responses = torch.tensor(~circuit.excitatory).float(), torch.ones(terms.STIMULUS_GROUPS, 8)
    cells = terms.Cells(weights, inhibitory, usual, responses, power.expand(2, -1))
    pushes = terms.term_pushes(terms.Activity(rates[0], rates[0], stimulus[0], torch.full([30], 1 / 30)), cells)
    found = sum(value * pushes[terms.TERMS.index(name)] for name, value in SPELLED[rule].items())
    np.testing.assert_allclose(found, RULES[rule](circuit, seen), atol=1e-5)


@given(st.lists(st.tuples(st.integers(0, 200), st.integers(0, 2)), min_size=1, max_size=30, unique=True))
def test_pairs_of_spikes_are_weighted_by_their_lags(spikes):
    ticks, units = np.array(sorted(spikes)).T
    expected = np.zeros((2 * len(pairs.DECAYS), 3, 3))
    for post, pre in np.ndindex(len(ticks), len(ticks)):
        expected[:, units[post], units[pre]] += pairs.window_terms(ticks[[post]] - ticks[pre])[0]
    np.testing.assert_allclose(pairs.pair_pushes(ticks, units, 3, 1e12)[: len(expected)], expected, atol=1e-6)


def test_independent_spikes_have_no_pairs_beyond_chance():
    ticks, units = np.nonzero(np.random.default_rng(0).random((400_000, 2)) < 0.05)
    excess = pairs.pair_pushes(ticks, units, 2, 400.0)[: len(pairs.DECAYS), 0, 1]
    assert (np.abs(excess) < 0.05 * 400_000 * 0.05**2 * pairs.DECAYS).all()


@pytest.mark.parametrize("names", [terms.TERMS, pairs.TERMS])
def test_every_rule_has_a_meaning(names):
    assert {one.rule for one in priors(np.eye(len(names)), names is pairs.TERMS)} <= set(MEANINGS)


@given(st.integers(0, 1000))
def test_two_protocols_show_that_each_amplitude_is_its_own_feature(seed):
    rng = np.random.default_rng(seed)
    protocol, duty = np.repeat([[0.3, 1.2, 0.7], [1.4, 0.5, 0.9]], 4, 0), rng.uniform(0.3, 0.7, (8, 3))
    slopes = Stimuli(protocol, duty * 2 * protocol, duty * 4 * protocol**2).amplitude_slopes()
    np.testing.assert_allclose(slopes, np.vstack([np.zeros(3), 2 * np.eye(3)]), atol=1e-9)
