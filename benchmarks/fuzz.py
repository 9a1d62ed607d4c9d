"""Feeds one of our parsers mutated files, with atheris. Anything but a result or a SteerError is a finding.

python benchmarks/fuzz.py tables|manifests|events|configs|matlab|hdf5|runs [-max_total_time=SECONDS]
"""

import contextlib
import io
import shutil
import sys
import tempfile
import warnings
from collections.abc import Callable
from pathlib import Path

import atheris
import h5py
import numpy as np
from scipy.io import savemat

with atheris.instrument_imports(include=["steer_pl"]):
    import steer_pl
    from steer_pl.readers.read import read
    from steer_pl.training.config import FitConfig

ROOT, FOLDER = Path(__file__).parents[1], Path(tempfile.mkdtemp())
VALUES = np.arange(36.0).reshape(12, 3) % 7
SPIKES = b"time,unit\n" + b"".join(b"%.1f,%d\n" % (tick / 10, tick % 2) for tick in range(1, 30))


def hdf5() -> bytes:
    with h5py.File(stream := io.BytesIO(), "w") as root:
        root["data/lfp"], root["data/fs"], root["channel_names"] = VALUES, 10, [b"a", b"b", b"c"]
    return stream.getvalue()


def matlab() -> bytes:
    savemat(stream := io.BytesIO(), {"data": {"lfp": VALUES, "fs": 10}, "spikes": np.array([[1], [1, 2]], object)})
    return stream.getvalue()


def stored_run(path: Path) -> None:
    run = steer_pl.load(path.parent)
    run.connectivity(), run.motif_scales, run.protocol, repr(run)


RUN = shutil.copytree(ROOT / "tests/stored/format_2", FOLDER / "run")
# The file that is mutated, how it is read, and its first contents.
TARGETS: dict[str, tuple[Path, Callable[[Path], object], list[bytes]]] = {
    "tables": (
        FOLDER / "a.csv",
        read,
        [
            SPIKES,
            b"time (ms);a;stim\n0;1,5;0\n50;2;1\n100;3;0\n150;1;0\n",
            b"session,t,roi,dff\n1,0,a,1\n1,1,a,2\n1,0,b,3\n1,1,b,4\n",
        ],
    ),
    "manifests": (
        FOLDER / "a.csv",
        read,
        [
            b"subject,session,file,time,start,stop,protocol_x\nm,1,spikes.csv,2026-01-05,0,2,1\nm,2,spikes.csv,2026-01-06,,,2\n"
        ],
    ),
    "events": (
        FOLDER / "a.csv",
        lambda path: read(FOLDER / "spikes.csv", events=path),
        [b"time,site,duration,amplitude\n0.5,A,0.01,1\n0.51,B,0,2\n"],
    ),
    "configs": (
        FOLDER / "a.yaml",
        lambda path: FitConfig(["--config", str(path)]),
        [
            (ROOT / "conf/paper/pd_dbs.yaml").read_bytes(),
            (ROOT / "conf/baselines/ridge.yaml").read_bytes(),
            b"a: &x [1, 2026-01-05]\nb: *x\n",
        ],
    ),
    "matlab": (FOLDER / "a.mat", read, [matlab()]),
    "hdf5": (FOLDER / "a.h5", read, [hdf5()]),
    "runs": (RUN / "run.json", stored_run, [(RUN / "run.json").read_bytes()]),
}


def main() -> None:
    (path, parse, seeds), corpus = TARGETS[sys.argv[1]], FOLDER / "corpus"
    (FOLDER / "spikes.csv").write_bytes(SPIKES)
    corpus.mkdir()
    for number, seed in enumerate(seeds):
        (corpus / str(number)).write_bytes(seed)

    def attempt(content: bytes) -> None:
        # A manifest may name any path, and this one is to read only its own folder.
        if path.suffix == ".csv" and any(sign in content for sign in (b"/", b"\\", b"..")):
            return
        path.write_bytes(content)
        with contextlib.suppress(steer_pl.SteerError), warnings.catch_warnings(action="ignore"):
            parse(path)

    atheris.Setup([sys.argv[0], str(corpus), "-timeout=30", "-rss_limit_mb=4000", *sys.argv[2:]], attempt)
    atheris.Fuzz()


if __name__ == "__main__":
    main()
