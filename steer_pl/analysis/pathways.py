"""Connectivity between groups of channels. A pathway's weight is the mean over its pairs of different channels."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float
from torch import Tensor

from steer_pl.analysis.posterior import Change, Members, Moves, Posterior
from steer_pl.errors import SteerError, abridge, naming, suggest
from steer_pl.readers.clips import channel_key, natural_key
from steer_pl.readers.tables import Dialect, read_table
from steer_pl.runs.fitted import Fitted, in_chunks

BY_SITE = "site"
_MOST_GROUPS = 64
_WEAKEST_DRIVE = 0.25  # as a share of the site's strongest; a channel that no site drives so much is in no group
_CHANNEL_COLUMNS, _GROUP_COLUMNS = ("channel", "unit", "name"), ("group", "area", "region", "site")


@dataclass(frozen=True)
class Grouping:
    fitted: Fitted
    groups: pd.Series  # of the channels that are in one

    @property
    def names(self) -> list[str]:
        return sorted(set(self.groups), key=natural_key)

    @property
    def labels(self) -> pd.MultiIndex:
        return pd.MultiIndex.from_product([self.names, self.names], names=["to", "from"])

    @property
    def members(self) -> Float[Tensor, "units groups"]:
        own = self.groups.reindex(self.fitted.unit_names).to_numpy(object)
        return torch.from_numpy(own[:, None] == np.array(self.names, object)).float()

    @torch.no_grad()
    def weights(self, scales: Float[Tensor, "*batch rank"]) -> Float[np.ndarray, "*batch groups groups"]:
        """[to, from]. A group of one channel has no pathway to itself."""
        flat, names = scales.flatten(0, -2), self.fitted.unit_names
        others, members = 1 - torch.eye(len(names)), self.members
        parts = (self.fitted.model.connectivity(flat[part]) for part in in_chunks(np.arange(len(flat)), len(names)))
        means = torch.cat([members.T @ (part * others) @ members for part in parts]) / (members.T @ others @ members)
        return means.unflatten(0, scales.shape[:-1]).double().numpy()

    def table(self, sessions: pd.Index, **columns: Float[np.ndarray, "sessions groups groups"]) -> pd.DataFrame:
        """A row for each session and pathway."""
        labels = sessions.to_frame(index=False).merge(self.labels.to_frame(index=False), how="cross")
        table = labels.assign(**{name: values.ravel() for name, values in columns.items()})
        return table[[*sessions.names, "from", "to", *columns]]


def grouping(fitted: Fitted, given: Any) -> Grouping:
    """From "site", a CSV's path, a table of channel and group, a mapping, or a group for each channel in order."""
    if fitted.model.latent:
        raise SteerError("This run's connectivity is between latent units, so its channels have no pathways.")
    if isinstance(given, str) and given == BY_SITE:
        return Grouping(fitted, _by_site(fitted))
    with naming(given if isinstance(given, str | Path) else "The groups"):
        groups = _matched(_pairs(given, fitted.unit_names), fitted.unit_names)
        if not 0 < groups.nunique() <= _MOST_GROUPS:
            raise SteerError(f"it has {groups.nunique()} groups. Give 1 to {_MOST_GROUPS}.")
    return Grouping(fitted, groups)


def first_sessions(fitted: Fitted) -> np.ndarray:
    """For each session, its subject's first."""
    return np.array([series[0] for series in fitted.description.series])[fitted.description.subject_index]


def change_bands(by: Grouping) -> Float[np.ndarray, "sessions groups groups"]:
    """Half the width of the band of each pathway's change since the first session."""
    first = first_sessions(by.fitted)
    return Posterior(by.fitted).half_width(Moves.between(by.fitted, first, np.arange(len(first))), by.members)


def recorded_pathways(by: Grouping, sessions: pd.Index) -> pd.DataFrame:
    weights = by.weights(by.fitted.states)
    change, half = weights - weights[first_sessions(by.fitted)], change_bands(by)
    return by.table(sessions, weight=weights, change=change, change_lower=change - half, change_upper=change + half)


def change_between(fitted: Fitted, start: int, end: int, groups: Any = None) -> Change:
    """Of recorded sessions."""
    half_width = partial(Posterior(fitted).half_width, Moves.between(fitted, np.array([start]), np.array([end])))
    found = change_from(fitted, fitted.states[start], fitted.states[[end]], half_width, groups)
    return Change(found.estimate[0], found.lower[0], found.upper[0], found.names)


@torch.no_grad()
def change_from(
    fitted: Fitted,
    start: Float[Tensor, "state"],
    ends: Float[Tensor, "changes state"],
    half_width: Callable[[Members | None], np.ndarray],
    groups: Any,
) -> Change:
    """Between channels or, with `groups`, between those."""
    by, states = None if groups is None else grouping(fitted, groups), torch.cat([start[None], ends])
    weights = by.weights(states) if by else fitted.model.connectivity(states).numpy()
    estimate, half = weights[1:] - weights[0], half_width(by.members if by else None)
    return Change(estimate, estimate - half, estimate + half, by.names if by else list(fitted.unit_names))


@torch.no_grad()
def _by_site(fitted: Fitted) -> pd.Series:
    sites = np.array(fitted.description.stimulus_names, object)
    if not len(sites):
        raise SteerError("This run has no stimulation sites to group by. Give a table of channel and group.")
    model = fitted.model
    drive = (model.input_weights(fitted.scales.mean(0, keepdim=True))[0] / model.unit_scale()[:, None]).clamp(min=0)
    drive = drive * model.standardiser.stimulus_scale
    driven = ((drive / drive.amax(0).clamp(min=1e-30)).gather(1, drive.argmax(1, keepdim=True)) >= _WEAKEST_DRIVE)[:, 0]
    if not driven.any():
        raise SteerError("No site excites any channel of this run. Give a table of channel and group.")
    return _series(zip(fitted.unit_names, sites[drive.argmax(1).numpy()], strict=True))[driven.numpy()]


def _pairs(given: Any, names: list[str]) -> list[tuple[Any, Any]]:
    if isinstance(given, str | Path):
        table = read_table(Path(given), Dialect(flag="--"), (*_CHANNEL_COLUMNS, *_GROUP_COLUMNS))
        given = pd.DataFrame({name: table.text(index) for index, name in enumerate(table.names)})
    if isinstance(given, pd.DataFrame):
        columns = {str(name).strip().lower(): name for name in given}
        found = [next((columns[n] for n in own if n in columns), None) for own in (_CHANNEL_COLUMNS, _GROUP_COLUMNS)]
        if None in found:
            raise SteerError(f"it has the columns {abridge(given)}. Name one channel, and another group.")
        return list(given[found].itertuples(index=False, name=None))
    if isinstance(given, Mapping | pd.Series):
        return list(given.items())
    if np.ndim(given) != 1 or len(given) != len(names):
        raise SteerError(f"give a table of channel and group, or a group for each of the {len(names)} channels.")
    return list(zip(names, given, strict=True))


def _matched(pairs: list[tuple[Any, Any]], names: list[str]) -> pd.Series:
    """A spike table's unit 7 is the channel unit_7, and either name will do."""
    known = {channel_key(name.removeprefix("unit_")): name for name in names} | {channel_key(n): n for n in names}
    groups: dict[str, str] = {}
    for channel, group in pairs:
        if (name := known.get(channel_key(str(channel).strip()))) is None:
            raise SteerError(f"the run has no channel {str(channel)!r}. {suggest(str(channel), names)}")
        label = "" if pd.isna(group) else str(group).strip()
        if groups.setdefault(name, label) != label:
            raise SteerError(f"{name} is in the groups {groups[name]!r} and {label!r}. Give it one.")
    return _series((name, groups[name]) for name in names if groups.get(name))


def _series(pairs: Any) -> pd.Series:
    return pd.Series(dict(pairs), dtype=object, name="group").rename_axis("channel")
