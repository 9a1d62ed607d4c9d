"""Spike times among a file's variables: a vector for each unit, or one vector with labels beside it."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from steer_pl.errors import SteerError, abridge
from steer_pl.readers.cells import cells_named, described, label, rejected_by, with_tracked_names
from steer_pl.readers.clips import Cell, Contents, matching, natural_key, trains_by
from steer_pl.readers.settings import Reading
from steer_pl.readers.trees import Tree, beside, is_vector

_OWNERS = ("cluster", "clu", "unit", "neuron", "cell", "template", "electrode", "channel")
_CLUSTERS = tuple(
    before + owner + after
    for owner in _OWNERS
    for before in ("spike_", "spike", "")
    for after in ("s", "", "_ids", "_id", "ids", "id")
)
_MEASURED = re.compile(r"amp|peak|width|depth|sample|template|stim", re.I)


def spike_variables(tree: Tree, spikes: list[str], reading: Reading) -> Contents:
    names = [f"unit_{name.rpartition('/')[2]}" if re.search(r"/\d+$", name) else name for name in spikes]
    names = names if len(set(names)) == len(names) else spikes
    trains = {name: np.asarray(tree[key], float).ravel() for name, key in zip(names, spikes, strict=True)}
    contents = Contents(spikes=trains, layout=f"spike times in {abridge(spikes, 2)}")
    if len(spikes) == 1:
        return _by_labels(contents, tree, spikes[0], reading)
    if not all(re.search(r"/\d+$", name) for name in spikes):
        return contents
    columns = _vectors(tree, spikes[0].rpartition("/")[0], len(names)).set_axis(names)
    cells = described({name: Cell(place + 1) for place, name in enumerate(names)}, columns)
    contents = replace(contents, cells=cells, numbered_anew=True, rejected=rejected_by(columns, reading))
    return with_tracked_names(contents, columns, reading)


def _by_labels(contents: Contents, tree: Tree, variable: str, reading: Reading) -> Contents:
    (times,) = contents.spikes.values()
    labels = _vectors(tree, variable, len(times))
    named = matching(labels, reading.unit_ids)
    if reading.unit_ids and not named:
        raise SteerError(f"it has no {reading.unit_ids!r} with an entry for each spike. Change --data.read.unit_ids.")
    usual = [
        one
        for one in beside(tree, variable, _CLUSTERS)
        if np.prod(one.shape) == len(times) and reading.unit_ids is None
    ]
    if named:
        owners = pd.Series(["_".join(map(label, row)) for row in labels[named].itertuples(index=False)])
        trains = {f"unit_{owner}": own.to_numpy() for owner, own in pd.Series(times).groupby(owners)}
        return replace(contents, spikes=trains)
    owners = np.asarray(usual[0], float).ravel() if usual else np.zeros(len(times))
    for name, own in labels.items() if reading.unit_ids is None else ():
        counted = not pd.api.types.is_numeric_dtype(own) or not (own % 1 > 0).any()
        if (
            counted
            and own.nunique() <= len(own) / 4
            and own.groupby(owners).nunique().max() > 1
            and not _MEASURED.search(str(name))
        ):
            reading.ask(
                f"beside its spike times lies {name!r}, which labels them and is not understood. Name what says whose "
                f"each spike is, such as --data.read.unit_ids {name}, or give [] if all are of one unit."
            )
    if not usual:
        return contents
    contents = replace(contents, spikes=trains_by(owners, times, "unit"))
    steady = (
        labels.groupby(owners).first().loc[:, labels.groupby(owners).nunique().max() == 1].set_axis(contents.spikes)
    )
    if all(re.search("electrode|channel", str(name), re.I) for name in steady if (labels[name] == owners).all()):
        return replace(contents, cells={}, by_electrode=True)
    return replace(
        contents,
        cells=described(
            cells_named(contents.spikes, bare=False),
            steady.rename(columns=lambda name: re.sub("^spike_?|s$", "", name)),
        ),
    )


def _vectors(tree: Tree, variable: str, length: int) -> pd.DataFrame:
    """The variables in the group of `variable` that have so many numbers or words."""
    group, columns = variable.rpartition("/")[0], {}
    words: dict[str, list[str]] = {}
    for name in sorted(tree, key=natural_key):
        place, _, last = name.rpartition("/")
        if isinstance(value := tree[name], str):
            if last.isdecimal() and place.rpartition("/")[0] == group:
                words.setdefault(place.rpartition("/")[2], []).append(value)
        elif place == group and name != variable and is_vector(value) and np.prod(value.shape) == length:
            columns[last] = np.asarray(value, float).ravel()
    return pd.DataFrame(columns | {name: own for name, own in words.items() if len(own) == length}, range(length))
