"""A trained bundle and the cohort to explain with it."""

import logging
from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd

from hippoage.data.cache import Volumes
from hippoage.data.cohort import Cohort
from hippoage.errors import RunError
from hippoage.models.bundle import ENSEMBLE, Bundle
from hippoage.models.devices import choose_device
from hippoage.saliency.mapper import Mapper, Maps
from hippoage.saliency.settings import SaliencySettings

_FEWEST_TO_CENTRE = 8
log = logging.getLogger(__name__)


class Explainer:
    """`fold` is each row's model, or -1 for the ensemble, whose map is the mean of every fold's.

    `training` has each fold's training scans, which centred LayerCAM is centred on. It is not needed when
    `volumes` is the training cohort.
    """

    def __init__(
        self,
        bundle: Bundle,
        cohort: Cohort,
        volumes: Volumes,
        fold: np.ndarray,
        settings: SaliencySettings | None = None,
        *,
        training: Sequence[Volumes] | None = None,
        seed: int = 0,
        accelerator: str = "auto",
    ) -> None:
        self.bundle, self.cohort, self.volumes, self.fold = (
            bundle,
            cohort,
            volumes,
            np.asarray(fold, dtype=int),
        )
        if not len(cohort) == len(volumes) == len(self.fold):
            raise ValueError("cohort, volumes and fold must have the same rows")
        if self.fold.min() < ENSEMBLE or self.fold.max() >= len(bundle.folds):
            raise ValueError(f"fold must be -1 or a fold's number, 0 to {len(bundle.folds) - 1}")
        self.settings, self.seed = settings or SaliencySettings(), seed
        self.methods = tuple(dict.fromkeys(self.settings.methods))
        self.device = choose_device(accelerator)
        self._training, self._warned = training, False
        self.mappers = [
            Mapper(
                member.model,
                self.settings,
                partial(self._centring_scans, index),
                channels=bundle.channels,
                device=self.device,
                seed=seed,
            )
            for index, member in enumerate(bundle.folds)
        ]

    def batches(self, rows: np.ndarray) -> list[np.ndarray]:
        """`rows` in batches that each have one model."""
        folds = self.fold[rows]
        return [
            batch for fold in np.unique(folds) for batch in self.mappers[fold].batches(rows[folds == fold])
        ]

    def maps(self, rows: np.ndarray, methods: Sequence[str], *, main_only: bool = False) -> Maps:
        """The maps of one of the `batches`."""
        fold = self.fold[rows[0]]
        first, *others = self.mappers if fold == ENSEMBLE else [self.mappers[fold]]
        maps = first.maps(self.volumes, rows, methods, main_only=main_only)
        for mapper in others:
            for key, values in mapper.maps(self.volumes, rows, methods, main_only=main_only).items():
                maps[key] += values
        for (method, _), values in maps.items():
            if others:
                values /= len(self.mappers)
            if not (finite := np.isfinite(values).all(axis=(1, 2, 3))).all():
                raise RunError(
                    f"{self.cohort.where(rows[finite.argmin()])}: its {method} map is not a number. "
                    "Look for extreme values in its images, and in the training images."
                )
        return maps

    def _centring_scans(self, index: int) -> Volumes | None:
        limit = self.settings.centring_scans
        if self._training is not None:
            scans = self._training[index]
            return scans.subset(evenly(np.arange(len(scans)), limit))
        others = [member.held_out for k, member in enumerate(self.bundle.folds) if k != index]
        rows = np.flatnonzero(
            [any(scan[0] in marks for marks in others) for scan in self.volumes.fingerprints]
        )
        if len(rows) < min(sum(map(len, others)) / len(self.bundle.channels) / 2, limit or np.inf):
            rows = np.arange(len(self.volumes) if len(self.volumes) >= _FEWEST_TO_CENTRE else 0)
            self._warn_of_centre("the scans being explained" if len(rows) else "the mean training input")
        return self.volumes.subset(evenly(self.by_age(rows), limit)) if len(rows) else None

    def by_age(self, rows: np.ndarray) -> np.ndarray:
        """`rows` from young to old, in an order that does not depend on the table's."""
        keys = pd.DataFrame(
            {
                "age": self.cohort.table["age"].to_numpy(dtype=np.float64)[rows],
                "voxels": [scan[0] for scan in self.volumes.subset(rows).fingerprints],
            }
        )
        return rows[keys.sort_values(["age", "voxels"]).index]

    def _warn_of_centre(self, instead: str) -> None:
        if not self._warned:
            log.warning(
                f"The training images are not at hand, so layercam_centred is centred on {instead}, and its maps "
                "are not comparable with those of the training run. Restore the images listed in the run's cohort.tsv."
            )
        self._warned = True


def evenly(rows: np.ndarray, limit: int | None) -> np.ndarray:
    """At most `limit` of `rows`, evenly spaced in their order."""
    if limit is None or len(rows) <= limit:
        return rows
    return rows[((np.arange(limit) + 0.5) * len(rows) / limit).astype(int)]
