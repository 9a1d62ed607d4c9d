"""The rule of each group of a run's subjects.

A group's rule comes from its own subjects alone. So a group whose learning is blocked neither dilutes the others' rule
nor inherits it, however little its recordings show.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch

from steer_pl.data.description import Description
from steer_pl.finishing.support import ALPHA
from steer_pl.inference.fit import Fit, linear_algebra
from steer_pl.model.settings import ModelSettings
from steer_pl.rules.account import Account, account_of
from steer_pl.rules.circuit import Units
from steer_pl.rules.finding import Finding, Setting
from steer_pl.rules.learner import Learner
from steer_pl.rules.learning import learner_of
from steer_pl.rules.paces import Evidence
from steer_pl.rules.pooling import pooled
from steer_pl.rules.replay import Stimuli
from steer_pl.rules.spikes import SpikeSubject
from steer_pl.rules.textbook import priors
from steer_pl.rules.traces import TraceSubject

Gather = Callable[[dict[str, Any]], dict[str, Any]]  # every process's entries

NEEDED = -np.log(ALPHA)  # in log evidence. Without a rule, a Bayes factor reaches 1 / p with a probability of at most p
_OTHER_UNIT = 4  # a subject whose noise is so many times the others', or so many times less, was recorded in another
_DRAWS = 200


class Rules(NamedTuple):
    findings: list[Finding]  # of the whole run, and then of each group if there are several
    learners: dict[str, Learner | None]  # of this process's subjects whose group's rule is supported
    accounts: dict[str, Account] = {}  # the same for spikes, whose rule is not replayed

    def of(self, subject: str) -> dict[str, Any]:
        """As its `Fitted` takes them."""
        return {"learner": self.learners.get(subject), "account": self.accounts.get(subject)}


@torch.no_grad()
@linear_algebra()
def find_rules(settings: ModelSettings, fits: dict[str, Fit], gathered: Gather = dict) -> Rules:
    """A rule shows by which cells change, so subjects with one channel are left out. So are those of traces beside
    those of spikes."""
    plain = settings.state == "recording" and settings.shared_weights and settings.encoder != "none"
    if not (settings.local_rule and plain and settings.law == "polynomial"):
        return Rules([], {})
    scaffolds = {name: fit.estimate.observation.scaffold for name, fit in fits.items()}
    spiking = any(gathered({name: one.spiking for name, one in scaffolds.items()}).values())
    names = [name for name, one in scaffolds.items() if one.spiking == spiking and one.blueprint.channels > 1]
    subjects: dict[str, Any] = {name: (SpikeSubject if spiking else TraceSubject)(fits[name]) for name in names}
    known: dict[str, Description] = dict(
        sorted(gathered({name: one.description for name, one in subjects.items()}).items())
    )
    if not len(gaps := np.concatenate([[], *(np.diff(one.times) for one in known.values())])):
        return Rules([], {})
    units = Units(*np.ones(len(Units._fields)))._replace(interval=float(np.median(gaps)))
    if spiking:
        own = {name: one.evidence(units.interval) for name, one in subjects.items()}
    else:
        own, units = _of_traces(subjects, known, units.interval, gathered)
    group_of = {name: own.group_of(name) for name, own in known.items()}
    groups = {group: tuple(name for name in known if group_of[name] == group) for group in group_of.values()}
    posteriors, learners, accounts = _Posteriors(gathered(own), spiking, units), {}, {}
    estimates, ruled = posteriors.estimates, [own for own in groups.values() if posteriors.shown(own) >= NEEDED]
    if not spiking:
        mine = [name for members in ruled for name in members if name in subjects]
        estimates |= gathered({name: subjects[name].estimate for name in mine})
    for members in ruled:
        rule = posteriors.of(members)
        for name in (name for name in members if name in subjects):
            evidence = estimates[name], [estimates[other] for other in members if other != name]
            if spiking:
                accounts[name] = account_of(subjects[name], rule, *evidence)
            else:
                learners[name] = learner_of(subjects[name], rule, *evidence, _tried(known, name, members))
    return Rules(posteriors.findings(groups), learners, accounts)


def _of_traces(
    subjects: dict[str, TraceSubject], known: dict[str, Description], interval: float, gathered: Gather
) -> tuple[dict[str, tuple[Evidence, Setting]], Units]:
    """Each subject's evidence, and the run's units. Those are a typical subject's."""
    given = gathered({name: (one.units(), one.stimuli, one.noise) for name, one in subjects.items()})
    usual = np.quantile([noise for *_, noise in given.values()], 0.5, method="lower")
    gains = {name: noise / usual for name, (*_, noise) in given.items()}
    gains = {name: 1.0 if 1 / _OTHER_UNIT < gain < _OTHER_UNIT else float(gain) for name, gain in gains.items()}
    alike = [
        one._replace(activity=one.activity / gains[name], rest=one.rest / gains[name])
        for name, (one, *_) in given.items()
    ]
    units, found = Units(*np.median(alike, 0).tolist())._replace(interval=interval), {}
    for name, subject in subjects.items():
        stimuli = Stimuli(*map(np.vstack, zip(*(given[other][1] for other in _alike(known, name)), strict=True)))
        found[name] = subject.evidence(units._replace(activity=units.activity * gains[name]), stimuli)
    return found, units


class _Posteriors:
    """A subject's estimate is its tested evidence, unless another is put in its place before any rule is asked for."""

    def __init__(self, subjects: dict[str, tuple[Evidence, Setting]], spiking: bool, units: Units) -> None:
        self.subjects, self.spiking, self.units = subjects, spiking, units
        self.estimates = {name: tested for name, (tested, _) in subjects.items()}
        own = priors(self._setting(tuple(sorted(subjects))).gram, spiking)
        # The log evidence that the named subjects have a rule, and their rule.
        self.shown = cache(lambda names: pooled([subjects[name][0] for name in names], own).log_evidence)
        self.of = cache(lambda names: pooled([self.estimates[name] for name in names], own))

    def findings(self, groups: dict[str, tuple[str, ...]]) -> list[Finding]:
        """Where groups differ, the whole run's rule is that of the groups which have one."""
        everyone = tuple(sorted(self.subjects))
        if len(groups) == 1:
            return [self._finding(None, everyone, None)]
        differences = {
            group: self._either(own) + self._either(tuple(sorted({*everyone} - {*own}))) - self._either(everyone)
            for group, own in groups.items()
        }
        between = float(np.logaddexp.reduce([*differences.values()]) - np.log(len(groups)))
        ruled = tuple(sorted(name for own in groups.values() if self.shown(own) >= NEEDED for name in own))
        whole = self._finding(None, ruled if ruled and between >= NEEDED else everyone, between)
        return [whole, *(self._finding(group, own, differences[group]) for group, own in groups.items())]

    def _either(self, names: tuple[str, ...]) -> float:
        """Their log evidence, if one rule for them all is as likely beforehand as none."""
        return float(np.logaddexp(self.shown(names), 0) - np.log(2))

    def _setting(self, names: tuple[str, ...]) -> Setting:
        return Setting(*(np.mean(part, 0) for part in zip(*(self.subjects[name][1] for name in names), strict=True)))

    def _finding(self, group: str | None, names: tuple[str, ...], difference: float | None) -> Finding:
        rule, setting = self.of(names), self._setting(names)
        lifetimes = np.mean(
            [self.estimates[name].paces(rule.mean, rule.moment).probability().sum(1) for name in names], 0
        )
        posterior = rule.probabilities(), rule.draws(_DRAWS // 2), rule.inclusion(), lifetimes
        return Finding(
            group,
            list(names),
            self.spiking,
            self.shown(names),
            difference,
            *posterior,
            np.array(self.units),
            *setting[1:],
        )


def _alike(known: dict[str, Description], name: str) -> list[str]:
    """The subjects with the same stimulus channels and protocol features."""
    columns = {other: (one.stimulus_names, one.protocol_names) for other, one in known.items()}
    return [other for other in known if columns[other] == columns[name]]


def _tried(known: dict[str, Description], name: str, group: tuple[str, ...]) -> np.ndarray:
    """Its first protocol, and those whose effect a later session shows in a like subject of its group."""
    doses = (known[one].doses(np.arange(len(known[one].times))) for one in _alike(known, name) if one in group)
    return np.vstack([known[name].protocol[:1], *(one.protocol[one.after < one.after[-1]] for one in doses)])
