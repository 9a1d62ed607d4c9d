"""How each reader's cost grows with ten times the data, and how soon it refuses a file past its limit.

    python benchmarks/readers.py

All files are simulated. Reading is done under a cap of 4 GB of memory and 60 s. Linux only.
"""

import json
import resource
import signal
import tempfile
import time
import warnings
import zipfile
from collections.abc import Callable
from datetime import UTC, datetime
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pynwb
from scipy.io import savemat

import steer_pl

CHANNELS, HUGE = 8, 1 << 30
RNG = np.random.default_rng(0)


def traces(rows: int) -> pd.DataFrame:
    return pd.DataFrame(RNG.standard_normal((rows, CHANNELS)).round(3)).add_prefix("n")


def spikes(rows: int) -> pd.DataFrame:
    return pd.DataFrame({"time": np.arange(rows) / 100 + RNG.random(rows) / 100, "unit": RNG.integers(8, size=rows)})


def sparse_array(path: Path, values: np.ndarray, huge: bool) -> None:
    if huge:
        np.lib.format.open_memmap(path, "w+", values.dtype, (HUGE, *values.shape[1:]))
    else:
        np.save(path, values)


def table(make: Callable[[int], str]) -> Callable[[Path, int, bool], None]:
    def write(path: Path, rows: int, huge: bool) -> None:
        with path.open("w") as stream:
            stream.write(make(rows))
            stream.truncate(HUGE if huge else None)

    return write


def workbook(path: Path, rows: int, huge: bool) -> None:
    traces(rows // 10).to_excel(path, index=False)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("padding", bytes(huge * HUGE // 3))


def dataset(group: h5py.Group, name: str, values: np.ndarray, huge: bool) -> None:
    group.create_dataset(name, (HUGE << 8, *values.shape[1:]) if huge else values.shape, values.dtype, chunks=True)
    group[name][: len(values)] = values


def hdf5(path: Path, rows: int, huge: bool) -> None:
    with h5py.File(path, "w") as root:
        dataset(root, "lfp", traces(rows).to_numpy(), huge)


def array_spikes(path: Path, rows: int, huge: bool) -> None:
    with h5py.File(path, "w") as root:
        dataset(root, "spikes", spikes(rows)["time"].to_numpy(), huge)
        root["sCount"] = [rows // CHANNELS] * CHANNELS


def multi_channel(path: Path, rows: int, huge: bool) -> None:
    with h5py.File(path, "w") as root:
        root.attrs["McsHdf5ProtocolType"] = "RawData"
        stream = root.create_group("Data/Recording_0/TimeStampStream/Stream_0")
        stream["InfoTimeStamp"] = np.array([(0, "12")], [("TimeStampEntityID", "i4"), ("Label", "S4")])
        dataset(stream, "TimeStampEntity_0", spikes(rows)["time"].to_numpy() * 1e6, huge)


def matlab(path: Path, rows: int, huge: bool) -> None:
    savemat(path, {"lfp": traces(rows).to_numpy()})
    with path.open("ab") as stream:
        stream.truncate(8 * HUGE if huge else None)


def nwb(path: Path, rows: int, huge: bool) -> None:
    file, values = pynwb.NWBFile("simulated", "1", datetime.now(UTC)), traces(rows).to_numpy()
    data = pynwb.H5DataIO(values, maxshape=(None, CHANNELS))
    file.add_acquisition(pynwb.TimeSeries(name="lfp", data=data, unit="V", rate=100.0))
    with pynwb.NWBHDF5IO(path, "w") as stream:
        stream.write(file)
    with h5py.File(path, "a") as root:
        root["acquisition/lfp/data"].resize(HUGE if huge else rows, 0)


def kilosort(path: Path, rows: int, huge: bool) -> None:
    path.mkdir()
    sparse_array(path / "spike_times.npy", spikes(rows)["time"].to_numpy(), huge)
    np.save(path / "spike_clusters.npy", spikes(rows)["unit"].to_numpy())
    (path / "params.py").write_text("sample_rate = 1")


def suite2p(path: Path, rows: int, huge: bool) -> None:
    path.mkdir()
    sparse_array(path / "F.npy", traces(8 if huge else rows).to_numpy(np.float32).T, huge)
    np.save(path / "iscell.npy", np.ones((CHANNELS, 2)))


def open_ephys(path: Path, rows: int, huge: bool) -> None:
    (stream := path / "experiment1/recording1/continuous/board").mkdir(parents=True)
    with (stream / "continuous.dat").open("wb") as samples:
        samples.truncate(2 * CHANNELS * (HUGE if huge else rows))
    np.save(stream / "sample_numbers.npy", np.arange(rows))
    channels = [{"channel_name": f"CH{number}", "bit_volts": 1.0, "units": "uV"} for number in range(CHANNELS)]
    about = {"folder_name": "board/", "sample_rate": 1000.0, "num_channels": CHANNELS, "channels": channels}
    structure = {"GUI version": "0.6.7", "continuous": [about], "events": [], "spikes": []}
    (stream.parents[1] / "structure.oebin").write_text(json.dumps(structure))


def inscopix(rows: int) -> str:
    names, body = traces(rows).to_csv().split("\n", 1)
    return f"{names}\nTime(s)/Cell Status{', accepted' * CHANNELS}\n{body}"


def axion(rows: int) -> str:
    fired = spikes(rows).replace({"unit": {unit: f"A1_1{unit}" for unit in range(8)}}).assign(size=0.1)
    return fired.to_csv(index=False, header=["Time (s)", "Electrode", "Amplitude(mV)"])


WRITERS = {
    "wide.csv": table(lambda rows: traces(rows).to_csv()),
    "long.csv": table(lambda rows: traces(rows // 8).reset_index(names="time").melt("time", None, "cell").to_csv()),
    "spikes.csv": table(lambda rows: spikes(rows).to_csv(index=False)),
    "inscopix.csv": table(inscopix),
    "axion.csv": table(axion),
    "workbook.xlsx": workbook,
    "any.h5": hdf5,
    "array_spikes.h5": array_spikes,
    "multi_channel.h5": multi_channel,
    "matlab.mat": matlab,
    "series.nwb": nwb,
    "kilosort": kilosort,
    "suite2p": suite2p,
    "open_ephys": open_ephys,
}


def seconds(name: str, rows: int, huge: bool = False) -> tuple[float, str]:
    with tempfile.TemporaryDirectory() as folder:
        WRITERS[name](path := Path(folder, name), rows, huge)
        taken, outcome = [], "read"
        for _ in range(3):
            began = time.process_time()
            signal.alarm(60)
            try:
                steer_pl.read(path, cache_dir=folder)
            except steer_pl.SteerError as error:
                outcome = str(error).rpartition(f"{name}: ")[2][:70]
            taken.append(time.process_time() - began)
        signal.alarm(0)
    return min(taken), outcome


def main() -> None:
    resource.setrlimit(resource.RLIMIT_DATA, (4 << 30, 4 << 30))
    warnings.simplefilter("ignore")
    print(f"{'':18}{'20,000 rows':>12}{'200,000':>10}{'ratio':>7}  past the limit")
    for name in WRITERS:
        (small, _), (large, outcome), (refusal, why) = (
            seconds(name, *size) for size in ((20_000,), (200_000,), (800, True))
        )
        print(f"{name:18}{small:12.3f}{large:10.3f}{large / small:7.1f}  {outcome}; {refusal:.2f} s: {why}", flush=True)


if __name__ == "__main__":
    main()
