import base64
import csv
import re
from html.parser import HTMLParser
from pathlib import Path

from steer_pl import Recordings
from steer_pl.analysis.findings import answer
from tests.networks import LinearLaw, blocks

NAMES = ["<script>alert(1)</script>", r"$\nope{$", "=1+1", "@x", '"><img src=x>', "$5 and $6"]


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.addresses, self.text = set(), [], ""
        self.feed(Path(path).read_text())

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def test_names_stay_text_and_the_page_needs_nothing_else(cli, quick_fit, tmp_path, rendering):
    network = LinearLaw(units=6)
    arrays, _ = network.run(blocks(network.rng, 60, 2))
    run = quick_fit(
        Recordings(**arrays, channel_names=NAMES, protocol_names=["=dose", "$<b>$"], units="$_$", simulated=True)
    )
    cli("report", run.path)
    page = Page(run.path / "report.html")
    assert not page.tags & {"script", "b"} and "$<b>$" in page.text and any(name in page.text for name in NAMES[::4])
    assert len(page.addresses) > 4 and all(address.startswith("data:") for address in page.addresses)
    order = ["The answer", "The local rule", "The recordings", "What changed", "What the protocol does"]
    order += ["The evidence", "Methods", "Settings"]
    assert re.findall("<h2>(.*)</h2>", (run.path / "report.html").read_text()) == order
    assert page.text.index("simulated") < page.text.index("The answer")
    for address in (address for address in page.addresses if address.startswith("data:text/csv")):
        rows = csv.reader(base64.b64decode(address.partition(",")[2]).decode().splitlines())
        assert not any(cell.startswith(("=", "@")) for row in rows for cell in row)
    assert str(tmp_path) not in page.text

    verdict = " ".join(answer(run._stored, run._stored.evidence()))
    assert verdict in cli("design", run.path, "--back_to=10", "--sessions=4", "--out=plan.csv")
    assert verdict in cli("forecast", run.path, "--protocol=plan.csv", "--out=forecast")
    for path in ("plan.csv", "forecast/final_connectivity.csv"):
        with open(path) as stream:
            assert not any(cell.startswith(("=", "@")) for row in csv.reader(stream) for cell in row)


def test_without_the_recordings_the_page_says_that_it_has_no_verdict(cli, linear):
    run, *_ = linear
    (run.path / "recordings.npz").unlink()
    assert "no verdict" in cli("report", run.path, "--out=page.html")
    assert "has not been tested" in cli("explain", run.path)
    assert "No verdict" in Page("page.html").text
    assert "never overwritten" in cli("report", run.path, "--out=page.html", fails=True)


def test_a_rule_that_forecasts_is_reported_with_how_often_its_bands_held(linear):
    stored = linear[0]._stored
    stored.metrics["test/band_coverage"] = 0.72
    evidence = {name: {"supported": True} for name in ("change", "stimulus_driven", "predictable")}
    assert "90% bands held 72%" in answer(stored, evidence)[-1]
