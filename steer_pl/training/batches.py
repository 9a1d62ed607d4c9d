"""Batches for Adam: windows of consecutive sessions from any dataset."""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Int
from lightning import LightningDataModule
from torch import Tensor

from steer_pl.data.dataset import SessionData
from steer_pl.data.split import Sessions, within
from steer_pl.data.windows import Windows
from steer_pl.errors import SteerError


class Batch(NamedTuple):
    """Chains of one subject's consecutive sessions; a short chain repeats its last.

    Each slow step lies within a chain, so ranks that share the chains out need nothing from each other.
    """

    chains: Int[Tensor, "chains length"]
    context: Windows  # what the encoder reads
    target: Windows  # what is rolled out


class Batches(LightningDataModule):
    """`training` opens other sessions to training than the split's."""

    def __init__(self, data: SessionData, training: Sessions | None = None) -> None:
        super().__init__()
        self.data, self.training = data, data.split.train if training is None else training
        self.chain_length, self.seed = 2, 0

    def batch(self, number: int, rank: int = 0, ranks: int = 1) -> Batch:
        """A function of the seed and its number alone, so a resumed fit sees what an unbroken one would."""
        if self.data.chains % ranks:
            raise SteerError(
                f"{self.data.chains} chains cannot be shared among {ranks} processes. Change --data.chains."
            )
        rng = np.random.default_rng([self.seed, number])
        chains = self._all_chains[rng.integers(len(self._all_chains), size=self.data.chains)]
        positions = rng.random((*chains.shape, self.data.context_windows + self.data.target_windows))
        chains, positions = chains[rank::ranks], positions[rank::ranks]
        parts = np.split(positions.reshape(chains.size, -1), [self.data.context_windows], 1)
        return Batch(torch.from_numpy(chains), *(self.data.source.at(chains.ravel(), part) for part in parts))

    def train_dataloader(self) -> "Epoch":
        trainer = self.trainer
        assert trainer is not None

        def batch_of_epoch(index: int) -> Batch:
            number = trainer.current_epoch * self.data.batches_per_epoch + index
            return self.batch(number, trainer.global_rank, trainer.world_size)

        return Epoch(batch_of_epoch, self.data.batches_per_epoch)

    # Scores pool over sessions and look back across them, so a batch names the sessions to score.
    def val_dataloader(self) -> "Epoch":
        return Epoch(lambda _: self.data.split.validation, 1)

    @cached_property
    def _all_chains(self) -> Int[np.ndarray, "chains length"]:
        series = within(self.data.source.description.series, self.training)
        steps = np.arange(min(self.chain_length, max(map(len, series))))
        starts = [np.arange(max(1, len(one) - len(steps) + 1))[:, None] for one in series]
        return np.concatenate([one[np.minimum(s + steps, len(one) - 1)] for one, s in zip(series, starts, strict=True)])


class Epoch:
    def __init__(self, make: Callable[[int], object], length: int) -> None:
        self.make, self.length = make, length

    def __len__(self) -> int:
        return self.length

    def __iter__(self) -> Iterator[object]:
        return map(self.make, range(self.length))
