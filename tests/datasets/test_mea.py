import functools
import json
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import pytest

from steer_pl import SteerError
from steer_pl.datasets import mea


def test_a_real_culture_beats_persistence_and_frozen_weights(cli, shared):
    cli("fit", "--config=mea", f"--data.path={shared / 'mea'}", "--run_dir=run", "--trainer.max_epochs=1")
    metrics = json.loads(Path("run/metrics.json").read_text())
    assert metrics["test/ev_forecast"] > metrics["test/ev_persistence"] and not metrics["simulated"]
    assert metrics["test/ev_inferred"] > metrics["test/ev_frozen"]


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
