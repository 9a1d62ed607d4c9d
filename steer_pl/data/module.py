"""The base DataModule: the split, and batches of consecutive sessions."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Int
from lightning import LightningDataModule
from torch import Tensor

from steer_pl.data.lag import stimulus_lag_of
from steer_pl.data.recordings import Recordings
from steer_pl.data.split import Split, split_sessions, within
from steer_pl.data.truth import GroundTruth
from steer_pl.data.windows import Windows, WindowSource
from steer_pl.errors import SteerError


class Batch(NamedTuple):
    """Chains of one subject's consecutive sessions; a short chain repeats its last.

    Each slow step lies within a chain, so ranks that share the chains out need nothing from each other.
    """

    chains: Int[Tensor, "chains length"]
    context: Windows  # what the encoder reads
    target: Windows  # what is rolled out


class SessionData(LightningDataModule):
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
        super().__init__()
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
        self.chain_length, self.batch_seed, self.whole = 2, 0, False

    def read(self) -> tuple[Recordings, GroundTruth]:
        raise NotImplementedError

    @cached_property
    def contents(self) -> tuple[Recordings, GroundTruth]:
        recordings, truth = self.read()
        return recordings if self.shuffle_seed is None else recordings._shuffled(self.shuffle_seed), truth

    @cached_property
    def source(self) -> WindowSource:
        recordings, seen = self.contents[0], self.split.seen
        lag = stimulus_lag_of(recordings, seen) if self.stimulus_lag is None else self.stimulus_lag
        return WindowSource(recordings, self.horizon, lag, seen)

    @cached_property
    def split(self) -> Split:
        return split_sessions(self.contents[0]._description, self.test_fraction, self.validation_fraction)

    def _with_all_sessions(self) -> "SessionData":
        """The same data, with every session open to training."""
        other, everything = copy.copy(self), np.arange(self.source.recordings.sessions)
        other.split = replace(self.split, train=everything)
        vars(other).pop("_all_chains", None)
        return other

    def batch(self, number: int, rank: int = 0, ranks: int = 1) -> Batch:
        """A function of the seed and its number alone, so a resumed fit sees what an unbroken one would."""
        if self.chains % ranks:
            raise SteerError(f"{self.chains} chains cannot be shared among {ranks} processes. Change --data.chains.")
        rng = np.random.default_rng([self.batch_seed, number])
        chains = self._all_chains[rng.integers(len(self._all_chains), size=self.chains)]
        positions = rng.random((*chains.shape, self.context_windows + self.target_windows))
        chains, positions = chains[rank::ranks], positions[rank::ranks]
        parts = np.split(positions.reshape(chains.size, -1), [self.context_windows], 1)
        return Batch(torch.from_numpy(chains), *(self.source.at(chains.ravel(), part) for part in parts))

    def train_dataloader(self) -> "_Epoch":
        trainer = self.trainer
        assert trainer is not None
        if self.whole:  # a step of the generative model reads all of its sessions
            return _Epoch(lambda _: self.split.seen, 1)

        def batch_of_epoch(index: int) -> Batch:
            number = trainer.current_epoch * self.batches_per_epoch + index
            return self.batch(number, trainer.global_rank, trainer.world_size)

        return _Epoch(batch_of_epoch, self.batches_per_epoch)

    # Scores pool over sessions and look back across them, so a batch names the sessions to score.
    def val_dataloader(self) -> "_Epoch":
        return _Epoch(lambda _: self.split.validation, 1)

    def test_dataloader(self) -> "_Epoch":
        return _Epoch(lambda _: self.split.test, 1)

    @cached_property
    def _all_chains(self) -> Int[np.ndarray, "chains length"]:
        series = within(self.source.description.series, self.split.train)
        steps = np.arange(min(self.chain_length, max(map(len, series))))
        starts = [np.arange(max(1, len(one) - len(steps) + 1))[:, None] for one in series]
        return np.concatenate([one[np.minimum(s + steps, len(one) - 1)] for one, s in zip(series, starts, strict=True)])


class _Epoch:
    def __init__(self, make: Callable[[int], object], length: int) -> None:
        self.make, self.length = make, length

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[object]:
        return map(self.make, range(self.length))
