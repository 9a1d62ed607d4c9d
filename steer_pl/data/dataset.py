"""The base of every dataset: its recordings, its split and its windows. It needs PyTorch only for the windows."""

import copy
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from steer_pl.data.description import Description
from steer_pl.data.lag import stimulus_lag_of
from steer_pl.data.recordings import Recordings
from steer_pl.data.screening import Screened, screened
from steer_pl.data.split import Split, split_sessions
from steer_pl.data.subjects import subject_recordings
from steer_pl.data.truth import GroundTruth
from steer_pl.errors import SteerError

if TYPE_CHECKING:
    from steer_pl.data.windows import WindowSource


class SessionData:
    """Subclasses say where the recordings come from.

    Args:
        horizon: Steps in a rollout. Null: 20, or what the shortest session allows.
        stimulus_lag: Rows from a stimulus to the first sample it affects; 0 if they share a row. Null: 0 or 1, as
            the recordings show.
        test_fraction: Share of each subject's sessions, the last, that is held out.
        validation_fraction: Share of the remaining sessions, again the last, that validates.
        chains: Runs of consecutive sessions in a batch, over all processes.
        context_windows: Windows per session that the plasticity encoder reads in a step.
        target_windows: Windows per session that are rolled out in a step.
        batches_per_epoch: Steps between validations and checkpoints.
        shuffle_seed: If set, the sessions are put in a random order: the paper's training-stage control.
        cache_dir: Where simulations, downloads and unpacked recordings are kept.
    """

    def __init__(
        self,
        horizon: int | None = None,
        stimulus_lag: int | None = None,
        test_fraction: float = 0.4,
        validation_fraction: float = 0.15,
        chains: int = 4,
        context_windows: int = 8,
        target_windows: int = 6,
        batches_per_epoch: int = 50,
        shuffle_seed: int | None = None,
        cache_dir: str = "data",
    ) -> None:
        if min(chains, context_windows, batches_per_epoch, target_windows - 1) < 1:
            raise SteerError("data.target_windows must be at least 2, and the other batch sizes at least 1.")
        self.horizon, self.stimulus_lag = horizon, stimulus_lag
        self.test_fraction, self.validation_fraction = test_fraction, validation_fraction
        self.chains, self.context_windows, self.target_windows = chains, context_windows, target_windows
        self.batches_per_epoch, self.shuffle_seed, self.cache_dir = (
            batches_per_epoch,
            shuffle_seed,
            Path(cache_dir),
        )

    def read(self) -> tuple[Recordings, GroundTruth]:
        raise NotImplementedError

    @cached_property
    def contents(self) -> tuple[Recordings, GroundTruth]:
        recordings, truth = self.read()
        return recordings if self.shuffle_seed is None else recordings._shuffled(self.shuffle_seed), truth

    @cached_property
    def screened(self) -> Screened:
        """What models read."""
        return screened(self.contents[0], self.split.seen)

    @cached_property
    def lag(self) -> int:
        """It is the rig's, so one subject that shows a response in the stimulus's own row is enough."""
        if self.stimulus_lag is not None:
            return self.stimulus_lag
        recordings = self.screened.recordings
        if len(names := recordings._description.subject_names) == 1 or not recordings.stimulus_channels:
            return stimulus_lag_of(recordings, self.split.seen)
        subjects = map(recordings.subject, names)
        return min(stimulus_lag_of(own, self.split_of(own._description).seen) for own in subjects)

    @cached_property
    def source(self) -> "WindowSource":
        from steer_pl.data.windows import WindowSource

        return WindowSource(self.screened.recordings, self.horizon, self.lag, self.split.seen)

    @cached_property
    def split(self) -> Split:
        return self.split_of(self.contents[0]._description)

    def of_subject(self, name: str, like: Description | None = None) -> "SessionData":
        """That subject's sessions and channels, or the channels of `like`, with the whole's horizon and lag."""
        whole, truth = self.contents
        if whole._description.subject_names == [name]:
            return self
        own, recordings = copy.copy(self), subject_recordings(whole, name, like)
        for cached in ("source", "split"):
            vars(own).pop(cached, None)
        columns = [whole.channel_names.index(channel) for channel in recordings.channel_names]
        own.contents = recordings, truth.of(whole._description.sessions_of(name), columns)
        mended, notes = self.screened
        own.screened = Screened(
            recordings if mended is whole else subject_recordings(mended, name, recordings._description),
            {name: notes.get(name, [])},
        )
        own.horizon, own.lag = self.source.horizon, self.lag
        return own

    def split_of(self, description: Description) -> Split:
        return split_sessions(description, self.test_fraction, self.validation_fraction)
