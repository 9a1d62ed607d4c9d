"""Real calcium traces of seven flies that learn to avoid an odour (Gkanias et al. 2022)."""

import numpy as np
import pytest

import steer_pl
from benchmarks.real_data import measure, read_flies
from tests.conftest import QUIET

MEASURED = slice(28, 43)


@pytest.mark.slow
def test_the_response_to_the_shocked_odour_falls_by_a_change_in_the_input_weights(shared):
    activity, stimulus = read_flies(shared / "fly")
    run = steer_pl.fit(steer_pl.Recordings(activity, stimulus, stimulus_names=["OCT", "MCH", "shock"]), **QUIET)
    recorded = activity[:, MEASURED].mean((1, 2))
    safe, shocked = (run.response(stimulus[trial])[:, MEASURED].mean((1, 2)) for trial in (0, 1))
    fall = recorded[3] - recorded[11]
    assert shocked[3] - shocked[11] > 0.7 * fall
    assert abs(safe[2] - safe[10]) < 0.25 * fall
    evidence = run.controls()
    assert evidence["input_change"]["supported"] and not evidence["change"]["supported"]
    # Flies do not interact, so whatever one seems to pass to another is an error.
    between = (run.connectivity(11) - run.connectivity(3)) * (1 - np.eye(7))
    through_flies = between @ activity[3, MEASURED].mean(0)
    through_inputs = (run.input_weights(11) - run.input_weights(3))[:, 1]
    assert np.linalg.norm(through_flies) < 0.2 * np.linalg.norm(through_inputs)


@pytest.mark.slow
def test_a_line_of_flies_on_which_steps_make_things_worse_does_not_diverge(shared):
    assert not measure((shared, "flies", "diverging"))["diverged"]
