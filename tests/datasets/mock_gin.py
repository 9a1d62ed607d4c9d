"""A loopback server that behaves as GIN is described to, holding a simulated cohort."""

import hashlib
import io
import threading
import zipfile
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote

import numpy as np
from scipy.io import savemat

from steer_pl.datasets.pd_dbs_download import COMMIT, SIMULATED_MARK
from tests.networks import record

TOP = "electrode dataset for hemi-parkinsonian rat"


def simulated_cohort(seed, effect, rats=4, steps=12_000, channels=6):
    """Activity by (group, rat, week). Two motifs wander a little; with `effect`, DBS moves one after week 4."""
    rng, cohort = np.random.default_rng(seed), {}
    motifs = np.linalg.qr(rng.standard_normal((channels, 2)))[0]
    for group in ("sham", "PD", "PD-DBS"):
        for rat in range(1, rats + 1):
            scales = effect * (0.15 * rng.standard_normal((4, 2)) - 0.2)
            scales[3, 0] += effect * 0.8 * (group == "PD-DBS")
            weights = (motifs * scales[:, None]) @ motifs.T
            activity = record(weights, np.zeros((channels, 1)), np.zeros((4, steps, 1)), 3, 0.1, rng)
            cohort |= {(group, rat, week): values for week, values in zip(range(2, 6), activity, strict=True)}
    return cohort


def cohort_files(cohort, label="_walk"):
    """NeuroExplorer exports under uneven names, with the days and episodes that the paper leaves out."""
    files = {
        "README.md": b"Stand-ins.",
        SIMULATED_MARK: b"These recordings are simulated.",
        f"{TOP}/notes/surgery.docx": b"?",
    }
    for (group, rat, week), activity in cohort.items():
        stream, export = io.BytesIO(), {}
        for number, values in enumerate(activity.T.astype(np.float32), 1):
            name = f"FP{number:0{2 + rat % 2}}"
            export |= {name: values, f"{name}_ts_step": 0.005, f"{name}_ts": 0.0, f"{name}_ind": 1}
        savemat(stream, export)
        folder = f"{TOP}/{group}/sub-{rat:02}/" + (f"week{week:02}" if rat % 2 else f"Week {week}")
        files[f"{folder}/day{7 * week}_episode1{label} LFP#1.mat"] = stream.getvalue()
        files[f"{folder}/day{7 * week}_episode2{label}_LFP.mat"] = b"afternoon" * 300
        files[f"{folder}/day{7 * week}_episode1_sleep_LFP.mat"] = b"asleep" * 300
        if (group, week) == ("PD-DBS", 5):
            files[f"{folder}/day30_episode1{label}_LFP.mat"] = b"stimulated" * 300
    return files


class MockGin:
    """`faults` are met by the next requests for files, one each. Range works for the published zip alone."""

    def __init__(self, files):
        self.files, self.faults, self.requests = files, [], []
        self.builds_archives, self.first_bytes = True, []
        mock = self

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                mock.requests.append(unquote(self.path))
                status, body, length = mock.answer(unquote(self.path))
                first = int(self.headers.get("Range", "bytes=0-")[6:-1]) * self.path.endswith("repo.zip")
                mock.first_bytes.append(first)
                self.send_response(206 if first else status)
                if first:
                    self.send_header("Content-Range", f"bytes {first}-{len(body) - 1}/{len(body)}")
                    body = body[first:]
                if status == 429:
                    self.send_header("Retry-After", "7")
                self.send_header("Content-Length", str(length or len(body)))
                self.end_headers()
                self.wfile.write(body)

            def log_message(self, *_):
                pass

        self.server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self.server.server_port}/doi/repo"

    def __enter__(self):
        threading.Thread(target=self.server.serve_forever, args=(0.02,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.server.shutdown()
        self.server.server_close()

    def answer(self, path):
        page = b"<!DOCTYPE html><html>Sorry</html>"
        if path == "/doi/repo.zip":
            with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
                for name, content in self.files.items():
                    archive.writestr(zipfile.ZipInfo(name), content)
            whole = stream.getvalue()
            return (200, whole[:20_000], len(whole)) if self.faults and self.faults.pop(0) else (200, whole, None)
        if path == f"/doi/repo/archive/{COMMIT}.zip":
            if not self.builds_archives:
                return 504, page, None
            stream = io.BytesIO()
            with zipfile.ZipFile(stream, "w") as archive:
                for name, content in self.files.items():
                    archive.writestr(f"repo/{name}", pointer(content) if len(content) > 1000 else content)
            return 200, stream.getvalue(), None
        content = self.files.get(path.removeprefix(f"/doi/repo/raw/{COMMIT}/"))
        if content is None:
            return 404, page, None
        fault = self.faults.pop(0) if self.faults else None
        if isinstance(fault, int):
            return fault, page, None
        bodies = {None: content, "pointer": pointer(content), "cut": content[:500], "corrupt": content[::-1]}
        return 200, bodies[fault], len(content) if fault == "cut" else None


def pointer(content):
    if len(content) % 16:
        return f"/annex/objects/SHA256E-s{len(content)}--{hashlib.sha256(content).hexdigest()}.mat\n".encode()
    return f"/annex/objects/MD5-s{len(content)}--{hashlib.md5(content).hexdigest()}\n".encode()
