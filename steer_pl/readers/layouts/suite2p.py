"""suite2p's folders and its MATLAB export. Its pickles are never loaded."""

from pathlib import Path

import numpy as np

from steer_pl.errors import SteerError, abridge
from steer_pl.readers.clips import Clip, Contents
from steer_pl.readers.layouts.folders import holders, mapped_array
from steer_pl.readers.rehearsal import rehearse
from steer_pl.readers.settings import Reading


def is_suite2p(folder: Path) -> bool:
    return any((place / "F.npy").is_file() for place in holders(folder, "iscell.npy"))


def read_suite2p(folder: Path, reading: Reading) -> Contents:
    """The planes lie side by side. The frame rate is in a pickle, and so known only if Fall.mat was saved too."""
    places = holders(folder, "iscell.npy")
    places = [place for place in places if place.name != "combined"] or places
    if len({place.parent for place in places}) > 1:
        raise SteerError(f"it has several results of suite2p: {abridge(places, 3)}. Name one in a manifest.")
    name, planes = (reading.activity or "F").removesuffix(".npy"), {}
    for place in places:
        planes[f"{place.name}_" * (len(places) > 1)] = (
            mapped_array(place / f"{name}.npy"),
            mapped_array(place / "iscell.npy"),
        )
    export, ops = places[0] / "Fall.mat", {}
    if export.is_file():
        from scipy.io import loadmat

        rehearse(export, "matlab")
        ops = loadmat(export, variable_names=["ops"], simplify_cells=True).get("ops", {})
    return suite2p_contents(planes, name, float(ops["fs"]) if "fs" in ops else None)


def suite2p_contents(planes: dict[str, tuple[np.ndarray, np.ndarray]], name: str, rate: float | None) -> Contents:
    """Each plane's traces and `iscell`, under the prefix of its ROIs' names."""
    frames, rois = min(values.shape[1] for values, _ in planes.values()), []
    traces: dict[str, np.ndarray] = {}
    for prefix, (values, is_cell) in planes.items():
        if len(values) != len(is_cell):
            raise SteerError(f"{name} and iscell differ in their number of ROIs. Run suite2p again.")
        rois += [f"{prefix}roi_{index}" for index in range(len(values))]
        traces |= {f"{prefix}roi_{index}": values[index, :frames] for index in np.flatnonzero(is_cell[:, 0])}
    if not traces:
        raise SteerError("iscell rejects all its ROIs. Leave the session out.")
    return Contents(
        [Clip(np.column_stack(list(traces.values())), list(traces), rate)],
        layout=f"suite2p's {name}, without neuropil subtracted" if name == "F" else f"suite2p's {name}",
        passed_over=["the ROIs that iscell rejects"] * (len(traces) < len(rois)),
        numbering=frozenset(rois),
    )
