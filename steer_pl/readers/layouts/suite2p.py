"""suite2p's folders and its MATLAB export. Its pickles are never loaded."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from steer_pl.errors import SteerError, abridge
from steer_pl.readers.clips import Cell, Clip, Contents
from steer_pl.readers.layouts.folders import holders, mapped_array
from steer_pl.readers.rehearsal import rehearse
from steer_pl.readers.settings import Reading


class Plane(NamedTuple):
    traces: np.ndarray  # (ROIs, time), as is the neuropil
    is_cell: np.ndarray
    neuropil: np.ndarray | None
    centres: list[Any]


def is_suite2p(folder: Path) -> bool:
    return any((place / "F.npy").is_file() for place in holders(folder, "iscell.npy"))


def read_suite2p(folder: Path, reading: Reading) -> Contents:
    """The planes lie side by side. The frame rate and the ROIs' places are known only if Fall.mat was saved too."""
    every = holders(folder, "iscell.npy")
    places = [place for place in every if place.name != "combined"] or every
    if len({place.parent for place in places}) > 1:
        raise SteerError(f"it has several results of suite2p: {abridge(places, 3)}. Name one in a manifest.")
    name, planes, rate = (reading.activity or "F").removesuffix(".npy"), {}, None
    for place in places:
        export: dict[str, Any] = {}
        if (place / "Fall.mat").is_file():
            from scipy.io import loadmat

            rehearse(place / "Fall.mat", "matlab")
            export = loadmat(place / "Fall.mat", variable_names=["ops", "stat"], simplify_cells=True)
        rate, rois = rate or export.get("ops", {}).get("fs"), export.get("stat", [])
        planes[f"{place.name}_" * (len(places) > 1)] = Plane(
            mapped_array(place / f"{name}.npy"),
            mapped_array(place / "iscell.npy"),
            mapped_array(place / "Fneu.npy") if (place / "Fneu.npy").is_file() else None,
            [roi.get("med", ()) for roi in ([rois] if isinstance(rois, dict) else rois)],
        )
    combined = places[0].parent / "combined" / "iscell.npy"
    if len(places) > 1 and combined.is_file() and not reading.earlier_rules:
        planes = _curated_together(planes, mapped_array(combined))
    return suite2p_contents(planes, name, rate and float(rate), reading)


def _curated_together(planes: dict[str, Plane], verdicts: np.ndarray) -> dict[str, Plane]:
    """What is curated in the combined view is saved there alone."""
    ends = np.cumsum([len(plane.traces) for plane in planes.values()])
    if len(verdicts) != ends[-1]:
        raise SteerError("combined/iscell.npy is not of these planes' ROIs. Run suite2p again, or remove that folder.")
    return {
        name: plane._replace(is_cell=own)
        for (name, plane), own in zip(planes.items(), np.split(verdicts, ends), strict=False)
    }


def without_neuropil(traces: np.ndarray, neuropil: np.ndarray, share: float) -> np.ndarray:
    """Both are (time, ROIs). Each trace keeps its mean, so that a faint cell's does not fall below zero."""
    return traces - share * (neuropil - np.nanmean(neuropil, 0))


def suite2p_contents(planes: dict[str, Plane], name: str, rate: float | None, reading: Reading) -> Contents:
    """The planes go by the prefix of their ROIs' names."""
    frames, names, traces = min(plane.traces.shape[1] for plane in planes.values()), [], []
    cells: dict[str, Cell] = {}
    corrected = (
        name == "F" and not reading.earlier_rules and all(plane.neuropil is not None for plane in planes.values())
    )
    share = reading.neuropil * corrected
    for prefix, plane in planes.items():
        if len(plane.traces) != len(plane.is_cell):
            raise SteerError(f"{name} and iscell differ in their number of ROIs. Run suite2p again.")
        centres = plane.centres if len(plane.centres) == len(plane.traces) else [()] * len(plane.traces)
        cells |= {
            f"{prefix}roi_{k}": Cell(k, plane=prefix, place=tuple(np.ravel(own))) for k, own in enumerate(centres)
        }
        own = plane.traces[kept := np.flatnonzero(plane.is_cell[:, 0]), :frames].T
        traces.append(
            without_neuropil(own, plane.neuropil[kept, :frames].T, share)
            if share and plane.neuropil is not None
            else own
        )
        names += [f"{prefix}roi_{index}" for index in kept]
    if not names:
        raise SteerError("iscell rejects all its ROIs. Leave the session out.")
    neuropil = f", less {share:g} of the neuropil" if share else ", without neuropil subtracted" * (name == "F")
    return Contents(
        [Clip(np.hstack(traces), names, rate)],
        cells=cells,
        numbered_anew=True,
        layout=f"suite2p's {name}{neuropil}",
        passed_over=["the ROIs that iscell rejects"] * (len(names) < len(cells)),
    )
