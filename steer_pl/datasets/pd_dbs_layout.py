"""What a path in the PD-DBS repository means, and which files the paper's analysis uses.

Only group/subject/week is known of the layout. The rest is read from the words in each path.
"""

import re
from collections import Counter, defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from pathlib import PurePosixPath

import pandas as pd

from steer_pl.errors import SteerError, suggest
from steer_pl.readers.clips import natural_key
from steer_pl.readers.formats import SUFFIXES

WEEKS = range(2, 6)
DBS_DAYS = range(29, 34)
DBS_GROUP = "PD-DBS"
_EPISODES = {"morning": 1, "afternoon": 2, "night": 3, "evening": 3}
_STATES = ("walk", "wake", "sleep")
_NOT_NEURAL = ("video", "behavio", "track", "label", "annot", "state", "readme", "info", "event")
_NOT_LFP = ("spike", "spk", "wideband", "wb", "raw")


@dataclass(frozen=True)
class Entry:
    path: str
    group: str
    subject: str
    week: int
    day: int | None
    episode: int | None
    state: str
    words: tuple[str, ...]
    folder: str  # that its group was read from

    def has(self, stems: tuple[str, ...]) -> bool:
        return any(word.startswith(stems) for word in self.words)


@dataclass(frozen=True)
class Selection:
    recordings: list[Entry]
    labels: list[str]  # files beside them that may say when the rat walked
    not_understood: dict[str, str]

    def mapping(self) -> list[str]:
        """Which folder became which group, in words."""
        rats: dict[tuple[str, str], set[str]] = defaultdict(set)
        for entry in self.recordings:
            rats[entry.folder, entry.group].add(entry.subject)
        lines = [
            f"The folder {folder!r} is the group {group}, with {len(own)} rats."
            for (folder, group), own in rats.items()
        ]
        for group, count in Counter(group for _, group in rats).items():
            lines += [f"{count} folders share the group {group}; their rats are kept apart."] * (count > 1)
        return lines + ["To correct this, give --group FOLDER=NAME."] * bool(lines)

    def manifest(self, simulated: bool) -> pd.DataFrame:
        """DBS is given between the sessions of weeks 4 and 5, so it is the protocol of week 4."""
        rows = [
            {
                "subject": entry.subject,
                "group": entry.group,
                "session": f"week{entry.week}",
                "time": entry.week,
                "file": entry.path,
                "start": "",
                "stop": "",
                "state": entry.state,
                "protocol_dbs": int(entry.group == DBS_GROUP and entry.week == 4),
            }
            for entry in self.recordings
        ]
        return pd.DataFrame(rows).assign(**{"simulated": "true"} if simulated else {})


def select(paths: Iterable[str], groups: dict[str, str] | None = None) -> Selection:
    """Weeks 2-5, the morning episode, walking where that is in the name, and no day of stimulation."""
    sessions: dict[tuple[str, int], list[Entry]] = defaultdict(list)
    labels, unclear = [], {}
    for path, entry in _entries(paths, groups or {}).items():
        suffix = PurePosixPath(path).suffix.lower()
        if entry is None:
            if "/" in path:
                unclear[path] = "no group, subject and week in its path"
        elif (
            entry.week not in WEEKS
            or entry.episode not in (1, None)
            or entry.state not in ("walk", "")
            or entry.group == DBS_GROUP
            and entry.day in DBS_DAYS
        ):
            continue
        elif entry.has(_NOT_NEURAL) and not entry.has(("lfp",)):
            labels += [path] * (suffix in (".csv", ".tsv", ".txt", ".mat", ".xlsx", ".xls", ".json"))
        elif suffix not in SUFFIXES:
            unclear[path] = f"{suffix or 'its format'} cannot be read; export it to .mat, .plx or .nex"
        elif entry.group == DBS_GROUP and entry.week == 5 and entry.day is None:
            unclear[path] = "no day in its path, so it may have been recorded during stimulation"
        else:
            sessions[entry.subject, entry.week].append(entry)
    recordings = []
    for entries in sessions.values():
        mornings = [entry for entry in entries if entry.episode == 1] or entries
        unclear |= {entry.path: "no episode in its path" for entry in entries if entry not in mornings}
        lfp = [entry for entry in mornings if entry.has(("lfp",))]
        recordings += lfp or [entry for entry in mornings if not entry.has(_NOT_LFP)] or mornings
    return Selection(recordings, labels, unclear)


def _entries(paths: Iterable[str], groups: dict[str, str]) -> dict[str, Entry | None]:
    """Rats of one number are the same only within one folder."""
    entries = {path: _parse(path, groups) for path in sorted(paths, key=natural_key)}
    folders = {(entry.folder, entry.group) for entry in entries.values() if entry}
    for name in groups.keys() - {folder for folder, _ in folders}:
        raise SteerError(f"--group names the folder {name!r}, which holds no rat. {suggest(name, dict(folders))}")
    shared = Counter(group for _, group in folders)
    return {
        path: replace(entry, subject=f"{entry.subject} ({entry.folder})")
        if entry and shared[entry.group] > 1
        else entry
        for path, entry in entries.items()
    }


def _group_of(name: str) -> str | None:
    untreated = re.search(
        r"(?<![a-z])(no|non|not|without|w[/ _-]?o|sham|off)[\s_-]*dbs|dbs[\s_-]*(off|free|negative)", name
    )
    if untreated:
        name = name.replace(untreated[0], " ")
    names = {"dbs": DBS_GROUP, "sham|control": "sham", r"(?<![a-z])pd|lesion|ohda|^parkinson": "PD"}
    return next((group for pattern, group in names.items() if re.search(pattern, name)), "PD" if untreated else None)


def _parse(path: str, groups: dict[str, str]) -> Entry | None:
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", path).lower()
    subject, week = _number(r"sub(?:ject)?|rat", text), _number(r"week|wk|w", text)
    if subject is None or week is None:
        return None
    # The folder that holds the whole dataset has "parkinsonian" in its name, so only the last one counts.
    above = [(i, part) for i, part in enumerate(text[: subject.start()].split("/")) if re.search("[a-z]", part)]
    if not above:
        return None
    folder = path.split("/")[above[-1][0]]
    if (group := groups.get(folder) or _group_of(above[-1][1])) is None:
        return None
    # A folder such as walk_state says what the rat did, and not that its files are labels.
    below = re.sub(rf"((?:{'|'.join(_STATES)})[a-z]*)[\s_-]*states?(?=.*/)", r"\1", text[subject.start() :])
    words = tuple(re.findall("[a-z]+", below))
    day, episode = (found and int(found[1]) for found in (_number("day|d", below), _number("episode|ep", below)))
    if day is not None and day <= 7:  # counted within its week
        day += 7 * (int(week[1]) - 1)
    episode = episode or next((_EPISODES[word] for word in words if word in _EPISODES), None)
    states = {state for state in _STATES for word in words if word.removeprefix("a").startswith(state)}
    state = states.pop() if len(states) == 1 else ""
    return Entry(path, group, f"{group} {int(subject[1]):02}", int(week[1]), day, episode, state, words, folder)


def _number(prefix: str, text: str) -> re.Match[str] | None:
    return re.search(rf"(?<![a-z])(?:{prefix})[\s_-]*(\d+)", text)
