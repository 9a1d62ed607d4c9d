"""What each column of a recording's table is for, where it is not a channel."""

import re
from dataclasses import replace

import numpy as np
import pandas as pd

from steer_pl.errors import SteerError, abridge
from steer_pl.readers.cells import is_about_a_cell, tracked_column
from steer_pl.readers.clips import matching
from steer_pl.readers.columns import everyday_role_of, is_a_note, role_of
from steer_pl.readers.settings import Reading
from steer_pl.readers.tables import Table, plain

OWNERS = ("subject", "session", "trial")
_LED = re.compile(r"led(_?(state|id|index))?|flags|wavelength(_nm)?|excitation|light_source")
_PROBE = re.compile(r"(shank|probe|well)(_?(id|no|number|index|name))?")
_MEASURED = re.compile(r"amp|peak|value|width|height|size|score|template|stim|sample|frame")
_MOST_LABELS = 64


def roles_in(table: Table, reading: Reading) -> dict[int, str]:
    asked_for = {*matching(table.names, reading.channels), *matching(table.names, reading.stimulus or "stim*")}
    named = {i: name for i, name in enumerate(table.names) if name not in asked_for and (name or not i)}
    roles = {i: role for i, name in named.items() if any(table.names) and (role := role_of(name))}
    # A trace may be named "cell" too.
    roles = {i: role for i, role in roles.items() if role not in ("unit", "electrode") or table.holds_labels(i)}
    if not reading.earlier_rules:
        roles = _with_everyday_roles(table, named, roles, reading)
    return roles | {i: "remark" for i in named if i not in roles and table.is_text(i)}


def _with_everyday_roles(
    table: Table, named: dict[int, str], roles: dict[int, str], reading: Reading
) -> dict[int, str]:
    for i, name in named.items():
        role = everyday_role_of(name)
        if role == "date" and 4 * len(set(table.cells[:, i])) <= len(table.cells):
            roles[i] = "date"
        elif i not in roles and role not in (None, "date") and table.holds_labels(i):
            roles[i] = str(role)
        elif is_a_note(name) or _LED.fullmatch(plain(name)) and _alternates(table.text(i)):
            roles[i] = "remark" if is_a_note(name) else "light"
    if (tracked := tracked_column(named.values(), reading)) is not None:
        roles = {i: "former id" if role in ("unit", "electrode") else role for i, role in roles.items()}
        roles[table.names.index(tracked)] = (
            "tracked unit" if "former id" in roles.values() or not reading.unit_ids else "unit"
        )
    if {"unit", "electrode", "tracked unit"} & set(roles.values()):
        roles |= {
            i: "probe"
            for i, name in named.items()
            if _PROBE.fullmatch(plain(name)) and "tracked unit" not in roles.values()
        }
        free = [i for i in named if roles.get(i, "flag") == "flag"]
        roles |= {i: "property" for i in free if is_about_a_cell(named[i]) and _is_steady(table, i, roles)}
    return dict(sorted(roles.items()))


def _is_steady(table: Table, column: int, roles: dict[int, str]) -> bool:
    """Whether it has one value for each unit of each session."""
    keys = [
        table.cells[:, i]
        for i, role in roles.items()
        if role in (*OWNERS, "date", "unit", "tracked unit", "electrode", "probe")
    ]
    return bool(pd.Series(table.cells[:, column]).str.strip().str.casefold().groupby(keys).nunique().max() == 1)


def _alternates(values: list[str]) -> bool:
    return 1 < len(set(values)) <= _MOST_LABELS and bool(np.not_equal(values[1:], values[:-1]).mean() > 0.8)


def of_one_light(table: Table, column: int, reading: Reading) -> Table:
    """The rows of a photometry table that were taken under the LED that gives the signal."""
    lights = np.array(table.labels(column))
    if plain(table.names[column]) == "flags":  # the upper bits are digital inputs
        lights = (table.numbers(column).astype(int) % 8).astype(str)
    if not (own := lights == str(reading.led)).any():
        raise SteerError(
            f"by its column {table.names[column]!r}, its rows alternate between {abridge(np.unique(lights))}. "
            "Name the light that gives the signal with --data.read.led. For Neurophotometrics, 470 nm is 2."
        )
    return replace(table, cells=table.cells[own], lines=np.array(table.lines)[own].tolist())


def check_traces(table: Table, rows: pd.DataFrame, unknown: list[int], reading: Reading) -> None:
    """Of a table with a clock and no column of units. Its times show if an unknown column says whose the rows are."""
    steps = rows.groupby(list(OWNERS))["time"].diff().dropna()
    repeated, uneven = (
        rows.duplicated().mean() > 0.25,
        len(steps) > 20 and (abs(steps / steps.median() - 1) < 0.4).mean() < 0.5,
    )
    for i in (i for i in unknown if (repeated or uneven) and table.holds_labels(i)):
        tells_apart = not repeated or not rows.assign(label=table.cells[:, i]).duplicated().any()
        if tells_apart and 1 < len(set(table.cells[:, i])) <= len(rows) / 4:
            reading.ask(_question(table.names[i], "repeat" if repeated else "are uneven, as those of spikes are"))


def check_spikes(table: Table, rows: pd.DataFrame, unknown: list[int], reading: Reading) -> None:
    """An unknown column of labels that divides a unit's spikes could tell apart units, trials or animals."""
    for i in (i for i in unknown if reading.unit_ids is None and not _MEASURED.search(plain(table.names[i]))):
        labels = pd.Series(table.cells[:, i], rows.index)
        few = table.holds_labels(i) and labels.nunique() <= min(_MOST_LABELS, len(rows) / 4)
        if few and labels.groupby([rows[key] for key in (*OWNERS, "name")]).nunique().max() > 1:
            reading.ask(_question(table.names[i], "of one unit have several labels"))


def _question(heading: str, cause: str) -> str:
    return (
        f"its times {cause}, and its column {heading!r} is not understood. If it says which unit a row is of, set "
        f"--data.read.unit_ids {heading}. Or head it subject, session, trial or electrode. To pass it over, begin its "
        "heading with note_."
    )
