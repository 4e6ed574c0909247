"""One fold of a cohort, as batches for Lightning and as matrices for the other estimators."""

import sys
import tempfile
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from pytorch_lightning import LightningDataModule
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from hippoage.data import ranks
from hippoage.data.augmentation import Augmentation, augmenter
from hippoage.data.cache import cache_volumes
from hippoage.data.cohort import read_cohort
from hippoage.data.combat import check_sites
from hippoage.data.controls import Controls
from hippoage.data.image_paths import save_frame
from hippoage.data.preparation import Preparation, fit_preparation
from hippoage.data.scans import Sample, Scans
from hippoage.data.source import CohortSource
from hippoage.data.splits import Roles, split
from hippoage.data.target import find_target, require_variation
from hippoage.errors import InputError
from hippoage.io.grid import Box
from hippoage.settings import as_config, from_config

Batch = dict[str, Tensor]
# For a small network, preparing a scan anew in each epoch would be a third of the work.
_MOST_KEPT_BYTES = 2**28


class CohortDataModule(LightningDataModule):
    """One fold of a cohort. With the same settings it has the people that ``hippoage train`` gives that fold.

    A batch is a dict of ``image`` (scans, channels, x, y, z), masked, cropped and scaled by the fitted scans alone;
    ``target``, in its own units or as the number of a label; and ``row``, the scan's position in the cohort.

    Args:
        table: A cohort table's path, a DataFrame, or a `CohortSource` that also says how to read it.
        folds: The number of cross-validation folds.
        fold: The one to hold out, from 0.
        batch_size: Scans a step, over all devices together.
        seed: For the order of batches, the augmentation and, unless `split_seed` is given, the folds.
        split_seed: For the folds alone.
        split_by: ``"family"`` stratifies by the target, and ``"site"`` holds out whole sites.
        validation: The share of the training part that `val_dataloader` gives.
        calibration: The share that is kept back for prediction intervals; 0 trains on it.
        target: The column to predict, if it is not age.
        controls: Who may be learnt from, such as ``{"column": "group", "value": "control"}``; None is everybody.
        crop: Crop to the brain.
        standardise: Scale each channel, and have the module scale the target.
        scale_scans: Scale each scan by its own brightness; ``"auto"`` does so for channels in arbitrary units.
        smooth_mm: The full width at half maximum of Gaussian smoothing.
        harmonise: ``"combat"`` removes site effects.
        augment: Random changes to training scans, such as ``{"shift_voxels": 2}``.
        transforms: Further MONAI transforms of one training scan.
        stratify_batches: Make every batch span the target's range.
        workers: Loader processes for each device.
        roles: Row numbers of your own choice, in place of a fold.

    Attributes:
        scans: The cohort with its volumes.
        preparation: The steps, as fitted on the training scans.
        train: The scans to fit, as a `Sample`.

    Raises:
        InputError: If the table or its images cannot be used, an argument is out of range, or there is no such fold.

    Example:
        >>> from hippoage.simulate import simulate_fc
        >>> data = CohortDataModule(simulate_fc("cohort", n=20, voxel_mm=16), folds=2, fold=0)
        >>> sorted(next(iter(data.train_dataloader())))
        ['image', 'row', 'target']
    """

    def __init__(
        self,
        table: Path | str | pd.DataFrame | CohortSource | Scans,
        folds: int = 5,
        fold: int = 0,
        *,
        batch_size: int = 8,
        seed: int = 0,
        split_seed: int | None = None,
        split_by: Literal["family", "site"] = "family",
        validation: float = 0.1,
        calibration: float = 0.0,
        target: str | None = None,
        controls: Controls | dict[str, Any] | None = None,
        crop: bool = True,
        standardise: bool = True,
        scale_scans: bool | Literal["auto"] = "auto",
        smooth_mm: float = 0.0,
        harmonise: Literal["none", "combat"] = "none",
        augment: Augmentation | dict[str, Any] | None = None,
        transforms: Sequence[Callable] | Callable = (),
        stratify_batches: bool = True,
        workers: int = 0,
        roles: Roles | None = None,
    ) -> None:
        super().__init__()
        faults = {
            f'split_by={split_by}: give "family" or "site".': split_by not in ("family", "site"),
            f'harmonise={harmonise}: give "none" or "combat".': harmonise not in ("none", "combat"),
            f"batch_size={batch_size}: batch norm needs 2 or more.": batch_size < 2,
            f"validation={validation}: give a share from 0 to 0.4.": not 0 <= validation <= 0.4,
            f"calibration={calibration}: give a share from 0 to 0.3.": not 0 <= calibration <= 0.3,
            f"smooth_mm={smooth_mm}: give a width from 0 to 100 mm.": not 0 <= smooth_mm <= 100,
        }
        if found := [fault for fault, is_there in faults.items() if is_there]:
            raise InputError(*found)
        self.scans = scans = table if isinstance(table, Scans) else _read_scans(table, target)
        if roles is None:
            cohort, fold_seed = scans.cohort, seed if split_seed is None else split_seed
            learnt = from_config(Controls, as_config(controls or {}), prefix="controls.").rows(cohort)
            strata = scans.target.strata(cohort)
            made = split(strata, cohort.groups, folds=folds, seed=fold_seed, by=split_by, controls=learnt)
            if not 0 <= fold < len(made):
                raise InputError(f"fold={fold}: the folds are numbered 0 to {len(made) - 1}.")
            roles = scans.roles(made[fold], seed=fold_seed, validation=validation, calibration=calibration)
            if harmonise == "combat":
                check_sites(cohort.table, [roles.fit])
        self.roles, self.seed, self.split_by = roles, seed, split_by
        self.batch_size, self.stratify_batches, self.workers = batch_size, stratify_batches, workers
        self.crop, self.standardise, self.scale_scans = crop, standardise, scale_scans
        self.smooth_mm, self.harmonise = smooth_mm, harmonise
        self.augment = from_config(Augmentation, as_config(augment or {}), prefix="augment.")
        self.transforms = [transforms] if callable(transforms) else transforms
        self.fold_seed = _seed(seed, fold + 1)
        self.epoch = 0
        self.box: Box | None = None
        self.trained_preparation: Preparation | None = None
        self._augmenter: tuple[int, Callable[[Tensor], Tensor]] | None = None

    @cached_property
    def preparation(self) -> Preparation:
        return fit_preparation(
            self.scans.volumes,
            self.roles.fit,
            crop=self.crop,
            scale=self.standardise,
            box=self.box,
            by_scan=self.scale_scans,
            smooth_mm=self.smooth_mm,
            combat=self.harmonise == "combat",
        )

    @cached_property
    def train(self) -> Sample:
        rows, cohort, steps = self.roles.fit, self.scans.cohort, self.preparation
        table, volumes = cohort.table.iloc[rows].reset_index(drop=True), steps.corrected(self.scans.volumes)
        return Sample(volumes, rows, table, cohort.groups[rows], steps.mask, values=self.scans.values[rows])

    @property
    def epoch_seed(self) -> int:
        """A seed for this epoch's random draws on this device, so that a resumed run needs no saved random state."""
        return _seed(self.fold_seed, self.epoch, ranks.rank())

    def train_dataloader(self) -> DataLoader:
        if getattr(self.trainer, "overfit_batches", 0):  # Lightning would take our sampler's batches apart.
            return self._loader(self.roles.fit, batch_size=self.batch_size)
        return self._loader(self.roles.fit, batch_sampler=None, batch_size=None, sampler=_Batches(self))

    def val_dataloader(self) -> DataLoader:
        return self._loader(self.roles.validation, batch_size=self.batch_size)

    def test_dataloader(self) -> DataLoader:
        return self._loader(self.roles.test, batch_size=self.batch_size)

    def predict_dataloader(self) -> DataLoader:
        return self.test_dataloader()

    def on_after_batch_transfer(self, batch: Batch, dataloader_idx: int) -> Batch:
        """Augment a training batch, on its device."""
        if self.trainer is None or not self.trainer.training:
            return batch
        if self._augmenter is None or self._augmenter[0] != self.epoch:
            channels = self.scans.volumes.channels
            self._augmenter = self.epoch, augmenter(self.augment, channels, self.epoch_seed, self.transforms)
        return batch | {"image": self._augmenter[1](batch["image"])}

    def teardown(self, stage: str) -> None:
        self._augmenter = None

    # Lightning starts the loader's workers before it announces the epoch, so a checkpoint has to say it.
    def state_dict(self) -> dict[str, Any]:
        return {"epoch": self.epoch + 1}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.epoch = state_dict["epoch"]

    def _loader(self, rows: np.ndarray, **batching: Any) -> DataLoader:
        inputs = _Inputs(
            self.scans, self.trained_preparation or self.preparation, rows, keep=not self.workers
        )
        on_gpu = self.trainer is not None and self.trainer.strategy.root_device.type == "cuda"
        # A worker that is not forked imports torch, and the user's script, anew in every epoch.
        start = "fork" if self.workers and sys.platform == "linux" else None
        return DataLoader(
            inputs,
            **batching,
            multiprocessing_context=start,
            generator=torch.Generator(),
            num_workers=self.workers,
            pin_memory=on_gpu,
        )


class _Inputs(Dataset):
    """The scans at `rows`. A list of positions gives a whole batch. With `keep`, a few are prepared only once."""

    def __init__(self, scans: Scans, preparation: Preparation, rows: np.ndarray, *, keep: bool) -> None:
        self.volumes, self.preparation, self.rows = scans.volumes, preparation, rows
        self.keep = keep and len(rows) * preparation.mean.nbytes <= _MOST_KEPT_BYTES
        self.kept: dict[int, np.ndarray] = {}
        self.targets = torch.tensor(scans.values, dtype=torch.long if scans.target.labels else torch.float32)

    def __len__(self) -> int:
        return len(self.rows)

    def __getitem__(self, positions: int | list[int]) -> Batch:
        rows = torch.tensor(self.rows[positions])
        images = np.stack([self._input(row) for row in rows.reshape(-1).tolist()])
        image = torch.from_numpy(images if rows.ndim else images[0])
        return {"image": image, "target": self.targets[rows], "row": rows}

    def _input(self, row: int) -> np.ndarray:
        image = self.kept[row] if row in self.kept else self.preparation.input(self.volumes, row)
        return self.kept.setdefault(row, image) if self.keep else image


class _Batches(DistributedSampler):
    """This rank's part of each training batch. Lightning leaves a `DistributedSampler` as it is."""

    def __init__(self, data: CohortDataModule) -> None:
        self.values, self.seed, self.data = data.scans.values[data.roles.fit], data.fold_seed, data
        self.num_replicas, self.rank, self.shuffle = ranks.world_size(), ranks.rank(), True

    def set_epoch(self, epoch: int) -> None:
        self.data.epoch = epoch

    def __len__(self) -> int:
        return len(self._draw())

    def __iter__(self) -> Iterator[list[int]]:
        yield from (batch[self.rank :: self.num_replicas].tolist() for batch in self._draw())

    def _draw(self) -> list[np.ndarray]:
        # Batch norm needs two scans on each rank.
        least, rng = 2 * self.num_replicas, np.random.default_rng([self.seed, self.data.epoch])
        return draw_batches(
            self.values, max(self.data.batch_size, least), least, rng, self.data.stratify_batches
        )


def draw_batches(
    values: np.ndarray, size: int, least: int, rng: np.random.Generator, stratify: bool
) -> list[np.ndarray]:
    """One epoch's batches of positions in `values`. A very short last one, which unsettles batch norm, is merged.

    With `stratify`, every batch spans the whole range: batch norm removes whatever a batch has in common, which would
    otherwise include part of its mean age.
    """
    total = len(values)
    cuts = [cut for cut in range(size, total, size) if total - cut >= max(least, size / 2)]
    if not stratify:
        return np.split(rng.permutation(total), cuts)
    count, ordered = len(cuts) + 1, np.argsort(values + rng.normal(0, 0.2 * values.std() + 1e-6, total))
    dealt = np.concatenate([rng.permutation(run) for run in np.split(ordered, range(count, total, count))])
    return [dealt[index::count] for index in rng.permutation(count)]


def _read_scans(table: Path | str | pd.DataFrame | CohortSource, column: str | None) -> Scans:
    with tempfile.TemporaryDirectory() as folder:
        source = CohortSource.of(
            save_frame(table, Path(folder)) if isinstance(table, pd.DataFrame) else table
        )
        cohort, target = find_target(read_cohort(source, need_age=column in (None, "age")), column)
    require_variation(cohort, target)
    return Scans(
        cohort, cache_volumes(cohort, mask=source.mask, folder=source.cache, onto=source.resample), target
    )


def _seed(*numbers: int) -> int:
    return int(np.random.SeedSequence(numbers).generate_state(1)[0])
