import functools
import json
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pytest
from sklearn.linear_model import Ridge

from steer_pl import SteerError
from steer_pl.datasets import mea


def rolling_ridge(recordings):
    """Its EV on the last 40 sessions, each from a fit to five sessions that end five before it."""
    responses, pulses = (
        part.reshape(100, 256, -1).astype(float) for part in (recordings._samples, recordings._stimulus)
    )
    predicted = [
        Ridge().fit(np.vstack(pulses[k - 9 : k - 4]), np.vstack(responses[k - 9 : k - 4])).predict(pulses[k])
        for k in range(60, 100)
    ]
    return 1 - np.square(predicted - responses[60:]).mean() / responses[60:].var((0, 1)).mean()


@pytest.mark.slow
def test_a_real_culture_is_forecast_as_well_as_by_a_rolling_ridge(cli, shared):
    brief = ["--model.local_rule=false", "--trainer.max_epochs=2", "--tracking.mode=disabled"]
    cli("fit", "--config=mea", f"--data.path={shared / 'mea'}", "--run_dir=run", *brief)
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert metrics["test/ev_forecast"] > rolling_ridge(mea.Mea(shared / "mea").read()[0]) - 0.005
    assert metrics["test/ev_inferred"] > metrics["test/ev_frozen"] and not metrics["simulated"]


def test_the_cultures_are_a_cohort_in_which_each_has_its_own_recordings(shared):
    cohort, second = (mea.Mea(shared / "mea", "mix0", culture).read()[0] for culture in (None, 2))
    assert len(set(cohort.subjects)) == 4
    np.testing.assert_array_equal(cohort.subject("culture 2").activity[99], second.activity[99])


def test_a_download_is_checked_against_its_checksum(shared, monkeypatch):
    server = ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(SimpleHTTPRequestHandler, directory=shared / "mea")
    )
    threading.Thread(target=server.serve_forever, daemon=True).start()
    monkeypatch.setattr(mea, "SOURCE", f"http://127.0.0.1:{server.server_port}")
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setitem(mea.CHECKSUMS, "bic", "0" * 64)
    try:
        assert mea.Mea(condition="mix0").read()[0].sessions == 100
        with pytest.raises(SteerError, match="intact"):
            mea.Mea(condition="bic").read()
    finally:
        server.shutdown()
        server.server_close()
