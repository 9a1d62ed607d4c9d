"""The Python interface: `fit`, `load` and the `Run` that they return."""

import json
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import fields
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
from jaxtyping import Float

from steer_pl.analysis.behaviour import Behaviour
from steer_pl.analysis.design import Design, design, make_constraints
from steer_pl.analysis.effects import effects, subject_changes
from steer_pl.analysis.explain import Explanation, explain
from steer_pl.analysis.findings import what_was_found
from steer_pl.analysis.forecast import Forecast, motif_names
from steer_pl.analysis.future import Future, require_law, subject_sessions
from steer_pl.analysis.measures import Measured, measured
from steer_pl.analysis.outcomes import links_table
from steer_pl.analysis.pathways import BY_SITE, change_between, grouping, recorded_pathways
from steer_pl.analysis.posterior import Change, warn_if_partial
from steer_pl.analysis.response import respond
from steer_pl.analysis.rule import Rule, rule_of, rules_of
from steer_pl.analysis.safety import Limits
from steer_pl.analysis.suggest import Suggestion, suggest
from steer_pl.analysis.targets import make_target
from steer_pl.analysis.update import extended
from steer_pl.data.recordings import Recordings
from steer_pl.data.split import ONE_SESSION
from steer_pl.errors import SteerError, SteerWarning
from steer_pl.metrics.headlines import headlines
from steer_pl.model.point_process import BASELINE, SITE_GAINS
from steer_pl.model.settings import ModelSettings
from steer_pl.readers.protocols import as_protocol
from steer_pl.runs.directory import from_bytes, load_run, to_bytes
from steer_pl.runs.fitted import Fitted
from steer_pl.runs.stored import StoredRun

_TRAINER_SETTINGS = ("max_epochs", "max_steps", "accelerator", "enable_progress_bar")


def fit(
    recordings: Recordings | str | Path,
    *,
    config: str | Path = "recordings",
    run_dir: str | Path | None = None,
    seed: int = 0,
    **settings: Any,
) -> "Run":
    """Fit a model as `steer-pl fit` does, and save it as a run directory.

    Args:
        recordings: In memory, or a file, folder or manifest.
        config: A preset or a config file, for the model and trainer.
        run_dir: Defaults to a new folder under checkpoints/.
        seed: Of every random choice in the fit.
        settings: A key of the `model` or `data` section (`rank=3`, `horizon=10`), `max_epochs`, or
            any key in full: `**{"tracking.mode": "disabled"}`.
    """
    from steer_pl.datasets import Recorded
    from steer_pl.training.config import FitConfig, as_flags
    from steer_pl.workflows.runner import run_fit

    if not isinstance(recordings, Recordings | str | Path):
        raise SteerError("fit takes Recordings or a path. Wrap arrays as steer_pl.Recordings(activity).")
    given = {_full_key(key): value for key, value in settings.items()} | {"seed_everything": seed}
    if run_dir is not None:
        given["run_dir"] = run_dir
    if not isinstance(recordings, Recordings):
        given["data.path"] = recordings
    parsed = FitConfig(["--config", str(config), "--data", "steer_pl.datasets.Recorded", *as_flags(given)])
    if isinstance(recordings, Recordings) and isinstance(parsed.datamodule, Recorded):
        parsed.datamodule.in_memory = recordings
    notes: list[str] = []
    path = run_fit(parsed, notes)
    if path is None:
        raise SystemExit  # a further process of a distributed fit, whose work is done
    if not parsed.model.quiet:
        print(*notes, sep="\n")
    return load(path)


def load(run_dir: str | Path) -> "Run":
    """Open a finished run. It needs neither the data nor a GPU."""
    return Run(load_run(Path(run_dir)))


class Run:
    """A fitted model. Make one with `fit` or `load`.

    Each subject has cells of its own. So where there are several, ask `run.subject(name)` about cells.
    """

    def __init__(self, stored: StoredRun) -> None:
        self._stored = stored

    def __repr__(self) -> str:
        labels = "".join(f", {label}" for label in ("simulated", "latent") if self.metrics[label])
        scales, view = [circuit.fitted.scales for circuit in self._stored.circuits], self._stored.view
        size = f"rank {scales[0].shape[1]}" if len(scales) == 1 else f"{len(scales)} subjects"
        subject = f", subject {view!r}" if view is not None else ""
        return f"Run({str(self.path)!r}{subject}, {sum(map(len, scales))} sessions, {size}{labels})"

    def _repr_html_(self) -> str:
        rows = "".join(
            f"<tr><td>{escape(row.meaning)}</td><td>{row.value}</td><td>{escape(row.floors)}</td></tr>"
            for row in headlines(self.metrics)
        )
        found = what_was_found(self._stored)
        return f"<p><b>{escape(repr(self))}</b></p><p>{escape(found)}</p><table>{rows}</table>"

    def __getstate__(self) -> bytes:
        return to_bytes(self._stored)

    def __setstate__(self, state: bytes) -> None:
        self._stored = from_bytes(state)

    @property
    def path(self) -> Path:
        return self._stored.path

    @property
    def metrics(self) -> dict[str, Any]:
        """As in metrics.json. A score that is undefined is None."""
        return dict(self._stored.metrics)

    @property
    def config(self) -> dict[str, Any]:
        return json.loads(json.dumps(self._stored.config))

    @property
    def subjects(self) -> list[str]:
        """Their names. Recordings that name none have one, whose name is empty."""
        return self._stored.subjects

    def subject(self, name: Any) -> "Run":
        """That subject's part of the run: its own cells and scores, and its own sessions, counted from 0."""
        return Run(self._stored.of_subject(str(name)))

    @property
    def set_aside(self) -> list[str]:
        """What was taken for the rig's and not for the circuit's, in sentences."""
        several = len(circuits := self._stored.circuits) > 1
        return [f"Subject {one.subjects[0]}: " * several + note for one in circuits for note in one.set_aside]

    @property
    def reading_warnings(self) -> list[str]:
        """Those that were given while the run's files were read."""
        return list(self._stored.reading_warnings)

    @property
    def unit_names(self) -> list[str]:
        """The names along each axis of `connectivity`: channels, or latent units."""
        return list(self._fitted.unit_names)

    @property
    def motif_scales(self) -> pd.DataFrame:
        """A row per recorded session, indexed by its name and, if there are several, its subject.

        Each subject has motifs of its own, and NaN in the columns beyond them.
        """
        return self._by_session(
            lambda own: pd.DataFrame(own.scales.double().numpy(), columns=motif_names(own.scales.shape[1]))
        )

    @property
    def protocol(self) -> pd.DataFrame:
        """What each recorded session's protocol was, with the columns that `forecast` takes."""
        return self._by_session(
            lambda own: pd.DataFrame(own.description.protocol, columns=own.description.protocol_names)
        )

    def connectivity(self, sessions: Any = slice(None)) -> Float[np.ndarray, "sessions units units"]:
        """The weights, [post, pre]. They are between recorded channels, and have no unit, unless `metrics["latent"]`.

        Args:
            sessions: An index from 0, a slice or a list. One index gives (N, N).
        """
        return self._read(self._fitted.model.connectivity, sessions)

    def change(self, start: int = 0, end: int = -1, *, groups: Any = None) -> Change:
        """W[end] - W[start], as `estimate`, with its 90% band as `lower` and `upper`. Each is (N, N), [post, pre].

        Args:
            start, end: Sessions, from 0, or from -1 back.
            groups: As for `pathways`. The change is then between groups of channels.
        """
        fitted, count = self._fitted, len(self._fitted.scales)
        if count < 2:
            raise SteerError(ONE_SESSION)
        if not all(isinstance(index, int | np.integer) and -count <= index < count for index in (start, end)):
            raise SteerError(
                f"start is {start!r} and end is {end!r}. Give indexes from 0 to {count - 1}, or from -1 back."
            )
        warn_if_partial(fitted)
        return change_between(fitted, start, end, groups)

    def input_weights(self, sessions: Any = slice(None)) -> Float[np.ndarray, "sessions units stimuli"]:
        """In recorded units for each unit of stimulus, or for spikes in log odds. `sessions` indexes from 0."""
        fitted = self._fitted
        weights = self._read(fitted.model.input_weights, sessions)
        if fitted.model.spiking and fitted.history.drift:
            return weights * (1 + fitted.history.drift.pooled[:, SITE_GAINS:].mT.numpy()[sessions])
        return weights

    def excitability(self, sessions: Any = slice(None)) -> Float[np.ndarray, "sessions units"]:
        """Each unit's constant input, in recorded units, or for spikes in log odds. `sessions` indexes from 0."""
        fitted = self._fitted
        drive = self._read(fitted.model.excitability, sessions)
        if fitted.model.spiking and fitted.history.drift:
            return drive + fitted.history.drift.pooled[:, BASELINE].numpy()[sessions]
        return drive

    def pathways(self, groups: Any = BY_SITE) -> pd.DataFrame:
        """The mean `weight` from each group of channels to each, and its `change` since the subject's first session.

        `change_lower` and `change_upper` are the change's 90% band.
        `groups` is "site", which groups channels by the site that drives them most, a table or CSV file of channel
        and group, a mapping, or a group for each channel in order. A channel without a group is left out.
        """
        return recorded_pathways(grouping(self._fitted, groups), self.protocol.index)

    def response(self, stimulus: Any) -> Float[np.ndarray, "sessions time channels"]:
        """Each recorded session's mean response to one (time, stimulus channels) stimulus, from rest.

        It is in recorded units, with that session's gains and baselines, and without noise. Row t is the first
        sample that row t of the stimulus affects.
        """
        fitted = self._fitted
        drift = fitted.history.drift and fitted.history.drift.pooled
        return respond(fitted, stimulus, fitted.states, fitted.description.subject_index, drift=drift).numpy()

    def forecast(self, protocol: Any, *, subject: str | None = None) -> Forecast:
        """Iterate the local rule if one was found, and otherwise the motifs' law, from the last recorded session.

        Args:
            protocol: (future sessions, features), in the units of `Run.protocol`: a DataFrame, an array or a CSV's
                path. For a run that has no protocol, it is the number of sessions.
            subject: Whose circuit, if there are several.
        """
        future = self._future(subject)
        names = future.fitted.description.protocol_names
        return Forecast(future, as_protocol(protocol, names), Behaviour(self._measured(future), self._stored.links))

    def effects(self) -> pd.DataFrame:
        """Each group's change from its subjects' first sessions to their last, and the differences between groups.

        Returns:
            A row for each `group` and `measure`, with the number of `subjects`, their mean change as `estimate`, its
            band as `lower` and `upper`, and a `p_value`. The subject is the unit of replication. The rows of
            differences have a group such as "stimulated - sham", and are corrected for their number.
        """
        return effects(subject_changes([measured(self._stored, name) for name in self.subjects]))

    def outcomes(self) -> pd.DataFrame:
        """Whether behaviour goes with the subjects' change, beyond time, dose and group.

        Returns:
            A row for each `outcome` and `predictor`, with the slope as `estimate`, in the outcome's units for each
            unit of the predictor. `lower`, `upper` and `p_value` are corrected for the number of rows, and are NaN
            where the data cannot tell. `subjects` counts those in which the outcome was measured.
        """
        return links_table(self._stored.links)

    def explain(self) -> Explanation:
        """The local rule, and the motifs' law in sentences and equations. Times are in its `time_unit`."""
        return explain(self._fitted, next(iter(rules_of(self._stored)), None))

    def rule(self, group: Any = None) -> Rule:
        """The local rule that all subjects share, or that of one group. A subject's part of a run has its group's."""
        return rule_of(self._stored, group)

    def design(
        self,
        target: Any = None,
        sessions: int = 20,
        *,
        back_to: str | int | None = None,
        outcome: Mapping[str, float] | None = None,
        min: Any = None,
        max: Any = None,
        budget: float | None = None,
        max_step: float | None = None,
        rest: Sequence[int] = (),
        max_excursion: float = 0.5,
        activity: tuple[float, float] | None = None,
        confidence: float = 0.9,
        subject: str | None = None,
    ) -> Design:
        """Find the protocol that brings the circuit nearest to a target after `sessions` more.

        Args:
            target: The wanted (N, N) change from the last recorded session, or the wanted motif scales.
            back_to: Instead of a target, the name of a recorded session to return to.
            outcome: Instead of a target, a measure of behaviour and its wanted value, such as {"score": 12}.
            min, max: One bound, or one per feature. They default to the training range.
            budget: The most that all entries' magnitudes may sum to.
            max_step: The greatest change of a feature from one future session to the next.
            rest: Future sessions, from 1, without stimulation.
            max_excursion: How far a scale may leave its recorded range, as a share of that range.
            activity: The least and the most that any channel's mean may be under the usual stimulus, in recorded units.
            confidence: The probability with which the circuit must stay stable, and within `activity`.
        """
        future = self._future(subject)
        constraints = make_constraints(future, sessions, min, max, budget, max_step, rest)
        own = self._measured(future)
        behaviour, limits = Behaviour(own, self._stored.links), Limits.given(own, activity, confidence)
        if outcome is not None:
            if target is not None:
                raise SteerError("Give either a target or an outcome to aim at.")
            target = behaviour.target(outcome)
        return design(future, make_target(future, target, back_to), constraints, max_excursion, limits, behaviour)

    def suggest(
        self,
        sessions: int,
        *,
        min: Any = None,
        max: Any = None,
        budget: float | None = None,
        max_step: float | None = None,
        rest: Sequence[int] = (),
        subject: str | None = None,
    ) -> Suggestion:
        """The next `sessions` that would teach most about the rule. The constraints are those of `design`.

        A feature that never varied may by default run from zero to the value that it had.
        """
        future = self._future(subject)
        constraints = make_constraints(future, sessions, min, max, budget, max_step, rest, exploring=True)
        view = self._stored.of_subject(future.fitted.description.subjects[future.series[0]])
        return suggest(future, constraints, rule_of(view) if future.fitted.learner else None)

    def controls(self, *, path: str | Path | None = None) -> dict[str, Any]:
        """Test whether to believe the run, and write and return evidence.json.

        It needs the recordings that were fitted, which are at `path` if they have moved.
        """
        from steer_pl.workflows.evidence import write_evidence
        from steer_pl.workflows.reopen import reopen_data

        stored, notes = load_run(self.path), list[str]()
        evidence = write_evidence(stored, reopen_data(stored, path), notes)
        self._say(notes)
        return evidence.get("subjects", {}).get(self._stored.view, evidence)

    def report(self, *, path: str | Path | None = None, groups: Any = None) -> Path:
        """Write the stored run's report.html, with the controls, and return its path.

        Args:
            path: Where the recordings are, if they have moved.
            groups: As for `pathways`.
        """
        from steer_pl.workflows.evidence import write_report

        page = write_report(load_run(self.path), path, None, groups, self._stored.view, notes := list[str]())
        self._say(notes)
        return page

    def update(self, recordings: Recordings) -> "Run":
        """Append new sessions and infer their state, without retraining. Returns this run.

        Forecasts and designs then start from the new last session. The run directory is not changed.
        """
        if not isinstance(recordings, Recordings):
            raise SteerError("update takes the new sessions as steer_pl.Recordings.")
        stored = self._stored
        data = stored.config["data"]["init_args"]
        if filters := [name for name in ("band", "notch", "resample") if data.get("read", {}).get(name)]:
            doubt = f"The run read its files with {' and '.join(filters)}. Prepare the new sessions likewise."
            warnings.warn(doubt, SteerWarning, stacklevel=2)
        self._stored = extended(stored, recordings)
        return self

    @property
    def _fitted(self) -> Fitted:
        """For a question about cells. Runs of formats 1 and 2 took all their subjects to have the same ones."""
        if len(self.subjects) > 1 and self._stored.format_version > 2:
            raise self._stored.which_subject()
        return self._stored.fitted

    def _say(self, notes: list[str]) -> None:
        if notes and self._stored.config["trainer"]["enable_progress_bar"] is not False:
            print(*notes, sep="\n")

    def _by_session(self, table_of: Callable[[Fitted], pd.DataFrame]) -> pd.DataFrame:
        """In the order of the recordings, and then those that `update` added."""
        tables, places = [], []
        for circuit in self._stored.circuits:
            known, own = circuit.fitted.description, circuit.places(self._stored.description)
            tables.append(table_of(circuit.fitted).set_index([pd.Index(known.subjects), pd.Index(known.session_names)]))
            places += [*own, *[np.inf] * (len(known.times) - len(own))]
        table = pd.concat(tables).iloc[np.argsort(places, kind="stable")].rename_axis(["subject", "session"])
        return table if len(self.subjects) > 1 else table.droplevel("subject")

    def _measured(self, future: Future) -> Measured:
        return measured(self._stored, future.fitted.description.subjects[future.series[0]])

    def _future(self, subject: str | None) -> Future:
        stored = self._stored
        fitted = (
            stored.of_subject(str(subject)) if subject is not None and len(stored.circuits) > 1 else stored
        ).fitted
        require_law(fitted)
        return Future(fitted, subject_sessions(fitted, subject))

    @torch.no_grad()
    def _read(self, read: Any, sessions: Any) -> np.ndarray:
        scales = self._fitted.states
        chosen = np.arange(len(scales))[sessions]
        values = read(scales[np.atleast_1d(chosen)]).numpy()
        return values if np.ndim(chosen) else values[0]


def _full_key(key: str) -> str:
    from steer_pl.training.config import data_settings

    if "." in key or key == "label":
        return key
    if key in _TRAINER_SETTINGS:
        return f"trainer.{key}"
    is_model = key in {field.name for field in fields(ModelSettings)}
    return f"data.{key}" if not is_model and key in data_settings() else f"model.{key}"
