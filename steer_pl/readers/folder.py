"""The sessions of a folder, and their subjects and groups where its names tell them."""

import os
import re
import warnings
from collections import Counter
from dataclasses import replace
from pathlib import Path

from steer_pl.errors import SteerError, SteerWarning, abridge
from steer_pl.readers.clips import natural_key
from steer_pl.readers.columns import ANIMALS, words
from steer_pl.readers.dates import date_in
from steer_pl.readers.events import events_beside
from steer_pl.readers.formats import BLACKROCK, SUFFIXES, is_made_by_a_tool, is_one_recording
from steer_pl.readers.manifest import read_manifest
from steer_pl.readers.sessions import STAGE, WHOLE, Schedule, Session, session_key
from steer_pl.readers.settings import Reading
from steer_pl.readers.text import TABLE_SUFFIXES, stem_of, suffix_of

_NOT_RECORDINGS = re.compile(
    r"(readme|licen[cs]e|manifest|protocols?|notes?|participants|.*_(channels|electrodes|scans|sessions))$|[.~]", re.I
)
_ANIMAL = re.compile(rf"(?<![a-z])(?:{'|'.join(ANIMALS)})(?:[ _-]?[a-z]{{0,3}}\d+[a-z]?|[ _-]?[a-z])(?![a-z\d])", re.I)
_OCCASION = re.compile(rf"(?<![a-z])(?:day|d|session|sess|ses|week|wk|div|visit)[ _-]?\d+|{STAGE}", re.I)


def sessions_in_folder(folder: Path, reading: Reading) -> Schedule:
    """A manifest.csv in the folder takes precedence."""
    for manifest in (file for file in folder.iterdir() if file.name.lower() == "manifest.csv"):
        return read_manifest(manifest, reading)
    if (folder / "protocol.csv").is_file() and not reading.protocol:
        warnings.warn(f"{folder / 'protocol.csv'} is not used. Give it as --data.read.protocol.", SteerWarning, 1)
    sessions = _sessions(folder, reading) if reading.earlier_rules else _cohort(folder, reading)
    if not sessions:
        raise SteerError(f"it holds no recordings. They end in {', '.join(SUFFIXES)}.")
    return Schedule(sessions)


def _cohort(folder: Path, reading: Reading, deeper: bool = True) -> list[Session]:
    """Subfolders may be groups of subjects, or subjects. Else the sessions' own names may tell their subjects."""
    inner = [] if is_one_recording(folder) or _recordings(folder, reading) else _subfolders(folder)
    parts = {one.name: own for one in inner if deeper and (own := _cohort(one, reading, deeper=False))}
    if (
        parts
        and all(len({session.subject for session in own}) > 1 for own in parts.values())
        and not any(map(_occasion, parts))
    ):
        repeated = Counter(subject for own in parts.values() for subject in {session.subject for session in own})
        return [
            replace(one, group=group, subject=f"{group}/{one.subject}" if repeated[one.subject] > 1 else one.subject)
            for group, own in parts.items()
            for one in own
        ]
    parts = {one.name: own for one in inner if (own := _sessions(one, reading))}
    if parts and all(_is_a_subject(name, own) for name, own in parts.items()):
        return _grouped([replace(one, subject=name) for name, own in parts.items() for one in own], by_session=False)
    if deeper and parts and all(map(_occasion, parts)):  # a folder for each day, with a file for each animal
        sessions = [replace(one, name=f"{name}/{one.name}") for name, own in parts.items() for one in own]
        if by_animal := _by_animal(sessions):
            return by_animal
    sessions = _sessions(folder, reading)
    return _by_animal(sessions) or sessions


def _by_animal(sessions: list[Session]) -> list[Session]:
    animals = [found[0].lower() for session in sessions if (found := _ANIMAL.search(session.name))]
    if len(animals) < len(sessions) or len(set(animals)) < 2:
        return []
    owned = [replace(session, subject=animal) for session, animal in zip(sessions, animals, strict=True)]
    return _grouped(sorted(owned, key=lambda session: natural_key(session.subject)), by_session=True)


def _grouped(sessions: list[Session], by_session: bool) -> list[Session]:
    """A word that all the names of several subjects share, and those of the others lack, is their group."""
    shared: dict[str, set[str]] = {}
    for one in sessions:
        own = set(words(_OCCASION.sub(" ", _ANIMAL.sub(" ", one.name if by_session else one.subject))))
        shared[one.subject] = shared.get(one.subject, own) & own
    groups = {subject: " ".join(sorted(own - set.intersection(*shared.values()))) for subject, own in shared.items()}
    if not all(len(group) > 2 for group in groups.values()) or min(Counter(groups.values()).values()) < 2:
        return sessions
    return [replace(one, group=groups[one.subject]) for one in sessions]


def _is_a_subject(name: str, sessions: list[Session]) -> bool:
    occasions = {_occasion(session.name) for session in sessions}
    by_contents = len(occasions) > 1 and "" not in occasions
    return not re.search(_OCCASION, name) and (by_contents or bool(_ANIMAL.fullmatch(name)))


def _occasion(name: str) -> str:
    return date_in(name) + "".join(_OCCASION.findall(name)).lower()


def _sessions(folder: Path, reading: Reading) -> list[Session]:
    """A session for each file, or else for each subfolder."""
    if is_one_recording(folder):
        return [Session(folder.absolute().name, files={folder: WHOLE})]
    key = natural_key if reading.earlier_rules else session_key
    groups = {stem_of(file): [file] for file in _recordings(folder, reading)}
    for one in () if groups else _subfolders(folder):
        places = [one] if reading.earlier_rules else [one, *_subfolders(one)]  # BIDS has ses-01/eeg
        files = [one] if is_made_by_a_tool(one) else next(filter(None, (_recordings(p, reading) for p in places)), [])
        groups |= {one.name: files} if files else {}
    sessions = [Session(name, files=dict.fromkeys(groups[name], WHOLE)) for name in sorted(groups, key=key)]
    for session in sessions if not reading.earlier_rules and reading.events != [] else ():
        for file in (file for file in session.files if file.is_file() and file.parent != folder):
            session.events[file] = [one for one in events_beside(file.parent) if one != file and _is_bare(one)]
    return sessions


def _is_bare(file: Path) -> bool:
    return stem_of(file).lower() in ("events", "pulses") and suffix_of(file) in TABLE_SUFFIXES


def _subfolders(folder: Path) -> list[Path]:
    return sorted((one for one in folder.iterdir() if one.is_dir() and one.name[0] != "."), key=natural_key)


def _recordings(folder: Path, reading: Reading) -> list[Path]:
    files = [file for file in folder.iterdir() if suffix_of(file) in SUFFIXES and file.is_file()]
    settings = {os.path.realpath(one) for one in (reading.protocol, reading.unit_map) if one}
    files = [
        file for file in files if not _NOT_RECORDINGS.match(stem_of(file)) and os.path.realpath(file) not in settings
    ]
    if not reading.earlier_rules and any(re.search("events|pulses", file.name, re.I) for file in files):
        beside = {table for file in files for table in events_beside(file)}
        files = [file for file in files if file not in beside and not _is_bare(file)] or files
    sets = {file.stem: file for file in sorted(files) if suffix_of(file) in BLACKROCK}  # any one stands for the others
    files = [file for file in files if suffix_of(file) not in BLACKROCK]
    kinds = {suffix_of(file).removesuffix(".gz") for file in files} | ({".nev"} if sets else set())
    if len(kinds) > 1:
        raise SteerError(f"it mixes {abridge(sorted(kinds))} files. Keep one kind in it, or list them in a manifest.")
    return sorted([*files, *sets.values()], key=lambda file: natural_key(stem_of(file)))
