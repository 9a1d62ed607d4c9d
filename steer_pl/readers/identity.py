"""Whether a unit of one session is the unit of that number in another."""

import os
import re
import warnings
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from steer_pl.errors import SteerError, SteerWarning, abridge
from steer_pl.readers.cells import cells_named
from steer_pl.readers.clips import Cell, Contents, natural_key
from steer_pl.readers.sessions import Session
from steer_pl.readers.text import stem_of

_REMEDIES = (
    "so they cannot be matched. Give a tracker's file, or a table of session, unit and name, as --data.read.unit_map. "
    "Or pool spikes with --data.read.pool_by_electrode true. If all sessions were sorted or segmented together, "
    "set --data.read.sorted_together true."
)


class Numbering(NamedTuple):
    session: str
    cells: list[Cell]
    anew: bool  # whether a tool is known to have numbered this file alone


def cells_of(contents: Contents) -> dict[str, Cell]:
    if contents.cells is not None:
        return contents.cells
    names = [*contents.names, *contents.rejected]
    return cells_named(names, bare=not contents.clips or bool({"0", "1"} & set(names)))


def pooled_by_electrode(contents: Contents) -> Contents:
    if contents.by_electrode:
        return contents
    cells, names = cells_of(contents), contents.names
    if contents.clips or not all(name in cells and cells[name].electrode for name in names):
        raise SteerError(
            "it does not give each unit's spikes and electrode, so they cannot be pooled. Use --data.read.unit_map."
        )
    pooled = contents.renamed({name: f"electrode_{cells[name].electrode}" for name in names})
    return replace(pooled, cells={}, by_electrode=True)


def check_identities(numberings: list[Numbering]) -> None:
    """Of one subject's sessions. Refuses numbers that may have been given day by day."""
    merged: dict[object, Numbering] = {}
    for index, one in enumerate(
        one for one in numberings if one.cells
    ):  # a unit may not fire in every file of a session
        known = merged.setdefault(index if one.anew else one.session, one)
        merged[index if one.anew else one.session] = one._replace(
            cells=list({c[:3]: c for c in known.cells + one.cells}.values())
        )
    numberings = list(merged.values())
    if len({one.session for one in numberings}) < 2:
        return
    # Units are numbered within each electrode, or else over all of them.
    within = any(len({(cell.plane, cell.number) for cell in one.cells}) < len(one.cells) for one in numberings)
    groups: dict[tuple[str, str], list[tuple[str, dict[int, Cell]]]] = {}
    for one in numberings:
        own: dict[tuple[str, str], dict[int, Cell]] = {}
        for cell in one.cells:
            own.setdefault((cell.plane, cell.electrode * within), {})[cell.number] = cell
        for group, cells in own.items():
            groups.setdefault(group, []).append((one.session, cells))
    anew = any(one.anew for one in numberings)
    for sessions in groups.values():
        (first, earliest), lasting = sessions[0], not anew and _are_ids([set(cells) for _, cells in sessions])
        for (before, earlier), (session, cells) in zip(sessions, sessions[1:], strict=False):
            if cells.keys() != earliest.keys() and not lasting:
                odd = abridge(sorted(cells.keys() ^ earliest.keys()), 4)
                raise SteerError(
                    f"the units of sessions {first} and {session} are numbered differently (see {odd}), {_REMEDIES}"
                )
            if doubt := _contradiction(earlier, cells):
                raise SteerError(f"sessions {before} and {session} number their units alike, but {doubt}, {_REMEDIES}")
    if anew:
        warnings.warn(
            "The sessions' units have the same numbers, and are taken to be the same cells. If each session "
            "was sorted alone they are not: give a table that matches them as --data.read.unit_map.",
            SteerWarning,
            stacklevel=1,
        )


def _are_ids(sessions: list[set[int]]) -> bool:
    """Numbers that do not merely count. They are far from zero and recur, or are scattered and only drop out."""
    every, most = set().union(*sessions), max(sessions, key=len)
    if 2 * min(every) > max(every):
        return all(2 * len(one & most) >= len(one) for one in sessions)
    return every == most and 2 * len(every) <= max(every)


def _contradiction(earlier: dict[int, Cell], later: dict[int, Cell]) -> str | None:
    pairs = [(earlier[number], later[number]) for number in sorted(earlier.keys() & later.keys())]
    for a, b in pairs:
        if a.electrode and b.electrode and natural_key(a.electrode) != natural_key(b.electrode):
            return f"unit {a.number} moves from electrode {a.electrode} to {b.electrode}"
        for column, was in a.marks:
            if (now := dict(b.marks).get(column, was)) != was:
                return (
                    f"the {column} of unit {a.number} goes from {was} to {now} (if that column holds the cells' "
                    "lasting ids, name it as --data.read.unit_ids)"
                )
    placed = [(a, b) for a, b in pairs if len(a.place) == len(b.place) > 0 and np.isfinite(a.place + b.place).all()]
    if len(placed) < 2:
        return None
    from scipy.spatial import KDTree  # slow to import

    before, after = (np.array([pair[side].place for pair in placed]) for side in (0, 1))
    after = after - np.median(after - before, 0)  # the whole field of view may shift
    moved, nearest = np.linalg.norm(after - before, axis=1), KDTree(before).query(after)[0]
    spacing = np.median(KDTree(before).query(before, 2)[0][:, 1])
    strayed = (moved > 2 * nearest + 1e-6) | (moved > spacing / 2 + 1e-6)
    return f"unit {placed[strayed.argmax()][0].number} lies at another position" if strayed.any() else None


def names_of_unit_files(sessions: list[Session]) -> dict[Path, str]:
    """A file's name without the words that all files of its session begin or end with, unless some session differs
    in them: a tetrode's name must stay when the other tetrode is lost."""
    words = [[re.split(r"[_\s.-]+", stem_of(file)) for file in session.files] for session in sessions]
    telling = set()
    for own in words:
        head, tail = (len(os.path.commonprefix([one[::step] for one in own])) for step in (1, -1))
        telling |= {tuple(one[head : len(one) - tail]) for one in own if len(own) > 1}
    names = {}
    for session, own in zip(sessions, words, strict=True):
        for file, one in zip(session.files, own, strict=True):
            runs = (tuple(one[a:b]) for a in range(len(one)) for b in range(a + 1, len(one) + 1))
            longest = max((run for run in runs if run in telling), key=len, default=None)
            names[file] = "_".join(longest) if longest else "unit" if len(own) == 1 else one[-1]
    return names
