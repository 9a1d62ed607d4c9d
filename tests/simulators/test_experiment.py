import numpy as np
import pytest

from steer_pl.simulators import instruments
from steer_pl.simulators.experiment import Experiment
from steer_pl.simulators.rate_circuit import RateCircuit
from steer_pl.simulators.rules import RULES


@pytest.mark.parametrize("form", ["voltage", "rate"])
def test_a_noiseless_circuit_settles_at_a_root_of_its_equation(form):
    circuit = RateCircuit.draw(form, np.random.default_rng(0))
    stimulus = np.full((1, 400, circuit.input_weights.shape[1]), 0.4)
    last = circuit.respond(stimulus, np.random.default_rng(0), noise_gain=0)[0, -1]
    current = circuit.weights @ circuit.output(last) + circuit.input_weights @ stimulus[0, 0]
    np.testing.assert_allclose(last, current if form == "voltage" else 1 / (1 + 3 * np.exp(-4 * current)), atol=1e-6)


@pytest.mark.parametrize("rule", RULES)
def test_each_rule_changes_its_own_weights_and_keeps_signs(rule):
    experiment = Experiment("voltage", rule, seed=0)
    weights = experiment.run(experiment.blocks(15))[1]
    excitatory = experiment.circuit.excitatory
    recurrent, inputs = np.split(weights, [len(excitatory)], -1)
    assert (recurrent * np.where(excitatory, 1, -1) >= 0).all()
    changed, kept = (inputs, recurrent) if rule == "input_hebbian" else (recurrent, inputs)
    assert np.linalg.norm(changed[-1] - changed[0]) > 0.02
    assert not np.ptp(kept, axis=0).any()


def test_a_step_is_the_largest_change():
    experiment = Experiment("rate", "oja", seed=1)
    weights = experiment.run(experiment.blocks(12), step_at=7)[1]
    assert np.linalg.norm(np.diff(weights, axis=0), axis=(1, 2)).argmax() == 6


def test_instruments_do_what_they_say():
    rng = np.random.default_rng(0)
    activity = rng.standard_normal((200, 2, 50, 10)).astype(np.float32)
    assert (instruments.with_noise(activity, rng, 2.5) - activity).std() == pytest.approx(2.5, rel=0.02)
    assert np.isnan(instruments.with_turnover(activity, rng)).mean() == pytest.approx(0.2, abs=0.06)
    assert instruments.as_counts(activity, rng).mean() == pytest.approx(np.logaddexp(0, activity + 0.5).mean(), 0.02)
    glow = instruments.through_indicator(activity, rng)
    assert np.corrcoef(glow[:, :, 30].ravel(), glow[:, :, 31].ravel())[0, 1] > np.exp(-1 / 6) - 0.02
