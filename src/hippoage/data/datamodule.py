"""Cached volumes as batches for Lightning."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset

from hippoage.data import ranks
from hippoage.data.augmentation import Augmentation, augmenter
from hippoage.data.cache import Volumes
from hippoage.data.preparation import Preparation


class Scans(Dataset):
    """Row number to (input, row number); the input is padded with `margin` zeros on every side."""

    def __init__(self, volumes: Volumes, preparation: Preparation, margin: int = 0) -> None:
        self.volumes, self.preparation, self.margin = volumes, preparation, margin

    def __len__(self) -> int:
        return len(self.volumes)

    def __getitem__(self, row: int) -> tuple[Tensor, int]:
        volume = torch.from_numpy(self.preparation.input(self.volumes, row))
        return torch.nn.functional.pad(volume, (self.margin,) * 6) if self.margin else volume, row


class EpochBatches:
    """This rank's part of each batch.

    The order depends on the seed and the epoch alone, so a resumed run needs no saved random state, and any
    number of ranks sees the same batches. Given the rows' `age`, every batch spans the whole range: batch norm
    removes whatever a batch has in common, which would otherwise include part of its mean age.
    """

    def __init__(self, rows: np.ndarray, batch_size: int, seed: int, age: np.ndarray | None = None) -> None:
        self.rows, self.seed, self.age, self.epoch = rows, seed, age, 0
        # Batch norm needs two scans on each rank, and a very short last batch would unsettle it.
        least = 2 * ranks.world_size()
        size = max(batch_size, least)
        self._cuts = [cut for cut in range(size, len(rows), size) if len(rows) - cut >= max(least, size / 2)]
        # Lightning tells `batch_sampler.sampler` the epoch.
        self.sampler = self

    def set_epoch(self, epoch: int) -> None:
        self.epoch = epoch

    def __len__(self) -> int:
        return len(self._cuts) + 1

    def __iter__(self) -> Iterator[list[int]]:
        rng = np.random.default_rng([self.seed, self.epoch])
        if self.age is None:
            return (ranks.share(batch).tolist() for batch in np.split(rng.permutation(self.rows), self._cuts))
        by_age = self.rows[np.argsort(self.age + rng.normal(0, 0.2 * self.age.std() + 1e-6, len(self.age)))]
        strata = np.split(by_age, range(len(self), len(by_age), len(self)))
        dealt = np.concatenate([rng.permutation(stratum) for stratum in strata])
        mine = slice(ranks.rank(), None, ranks.world_size())
        return (dealt[index :: len(self)][mine].tolist() for index in rng.permutation(len(self)))


class CohortDataModule(LightningDataModule):
    """Shuffled training batches of (inputs, row numbers) from `rows`."""

    def __init__(
        self,
        volumes: Volumes,
        preparation: Preparation,
        rows: np.ndarray,
        *,
        batch_size: int,
        augmentation: Augmentation | None = None,
        stratify_by: np.ndarray | None = None,
        seed: int = 0,
        workers: int = 0,
        pin_memory: bool = False,
    ) -> None:
        super().__init__()
        self.volumes, self.preparation, self.rows = volumes, preparation, np.asarray(rows)
        self.seed = seed
        self.augmentation = augmentation or Augmentation()
        self.batches = EpochBatches(self.rows, batch_size, seed, stratify_by)
        self._options: dict[str, Any] = {"num_workers": workers, "pin_memory": pin_memory}
        self.start_epoch(0)

    def start_epoch(self, epoch: int) -> int:
        """Set the order and the augmentation of an epoch, and return a seed for its other draws."""
        seed = int(np.random.SeedSequence([self.seed, epoch, ranks.rank()]).generate_state(1)[0])
        self.batches.set_epoch(epoch)
        self._augment = augmenter(self.augmentation, self.preparation.shape, self.volumes.channels, seed)
        return seed

    def train_dataloader(self) -> DataLoader:
        scans = Scans(self.volumes, self.preparation, self.augmentation.shift_voxels)
        return DataLoader(scans, batch_sampler=self.batches, generator=torch.Generator(), **self._options)

    def augment(self, inputs: Tensor) -> Tensor:
        """Turn a training batch, on its device, into the network's input."""
        if self.augmentation == Augmentation():
            return inputs
        return torch.stack([self._augment(volume) for volume in inputs])
