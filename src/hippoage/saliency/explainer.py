"""A trained bundle and the cohort to explain with it."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
import pandas as pd

from hippoage.data.cache import Volumes
from hippoage.data.cohort import Cohort
from hippoage.errors import InputError, RunError
from hippoage.io.mask import Mask
from hippoage.models.bundle import ENSEMBLE, Bundle
from hippoage.models.devices import choose_device
from hippoage.models.precision import full_float32
from hippoage.phrasing import listing
from hippoage.saliency.brain import brain_mask
from hippoage.saliency.mapper import MAIN, Mapper, Maps, Method
from hippoage.saliency.methods import choose_methods
from hippoage.saliency.models import as_network, settings_for
from hippoage.saliency.settings import SaliencySettings

_FEWEST_TO_CENTRE = 8
_LINEAR = (
    "The model is linear, so a scan's map is each voxel's weight times its departure from the training mean. It is "
    "signed, and adds up to the prediction less the training scans' mean prediction."
)
log = logging.getLogger(__name__)


class Explainer:
    """Makes saliency maps of a cohort's scans, each with the model that held it out.

    `hippoage.training.explain` makes one from a run and its predictions.

    Args:
        bundle: The trained networks, or linear models.
        cohort: The scans to explain.
        volumes: Their images, row for row.
        fold: Each row's model, or -1 for the ensemble, whose map is the mean of every fold's.
        settings: Which maps to make; by default those of ``hippoage evaluate``.
        training: Each fold's training scans, which a scan is compared with. They are not needed when `volumes` is
            the training cohort.
        among: A boolean for each row, such as being a control: whether it counts in the age share and the checks.
            By default all do.
        seed: For the checks, and for methods that draw noise.
        accelerator: ``auto``, ``cpu`` or ``gpu``.

    Attributes:
        methods: The names of the chosen methods.
        brain: The voxels that maps and tests are held to.
        observed: Each row's age or other target, a label by its position; NaN if unknown, or not `among` those that count.

    Raises:
        InputError: If a method is unknown, cannot be built, or does not apply to these models.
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
        among: np.ndarray | None = None,
        seed: int = 0,
        accelerator: str = "auto",
    ) -> None:
        self.bundle, self.cohort, self.volumes = bundle, cohort, volumes
        self.fold, self.settings, self.seed = (
            np.asarray(fold, dtype=int),
            settings_for(bundle, settings or SaliencySettings()),
            seed,
        )
        if not len(cohort) == len(volumes) == len(self.fold):
            raise ValueError("cohort, volumes and fold must have the same rows")
        if self.fold.min() < ENSEMBLE or self.fold.max() >= len(bundle.folds):
            raise ValueError(f"fold must be -1 or a fold's number, 0 to {len(bundle.folds) - 1}")
        self.chosen = choose_methods(self.settings.methods)
        if not bundle.is_network and (years := self.chosen.get("layercam_years")):
            self.chosen[years.name] = replace(years, description=_LINEAR)
        self.methods, self.device = tuple(self.chosen), choose_device(accelerator)
        self.observed = np.where(True if among is None else among, bundle.target.values(cohort), np.nan)
        self.brain = brain_of(bundle, volumes, self.settings)
        self._training, self._warned = training, False
        self.mappers = [
            Mapper(
                as_network(member.model),
                self.settings,
                partial(self._centring_scans, index),
                bundle.channels,
                self.brain.inside,
                self.device,
                seed,
            )
            for index, member in enumerate(bundle.folds)
        ]

    def method(self, name: str) -> Method:
        """A chosen method, or any shipped one."""
        return self.chosen.get(name) or choose_methods([name])[name]

    def batches(self, rows: np.ndarray) -> list[np.ndarray]:
        """`rows` in batches that each have one model."""
        folds = self.fold[rows]
        return [
            batch for fold in np.unique(folds) for batch in self.mappers[fold].batches(rows[folds == fold])
        ]

    def maps(self, rows: np.ndarray, methods: Sequence[str], *, main_only: bool = False) -> Maps:
        """The maps of one of the `batches`, as (batch, x, y, z) by (method, kind). The main map's kind is ``""``."""
        found = self.explain(rows, methods).items()
        return {key: maps for key, maps in found if maps.ndim > 1 and (key[1] == MAIN or not main_only)}

    @full_float32()
    def explain(self, rows: np.ndarray, methods: Sequence[str]) -> Maps:
        """The same, with the numbers that a method gives for each scan."""
        fold, chosen = self.fold[rows[0]], [self.method(name) for name in methods]
        first, *others = self.mappers if fold == ENSEMBLE else [self.mappers[fold]]
        maps = first.maps(self.volumes, rows, chosen)
        for mapper in others:
            maps = {
                key: maps[key] + values for key, values in mapper.maps(self.volumes, rows, chosen).items()
            }
        for (method, _), values in maps.items():
            if others:
                values /= len(self.mappers)
            if not (finite := np.isfinite(values).reshape(len(rows), -1).all(axis=1)).all():
                raise RunError(
                    f"{self.cohort.where(rows[finite.argmin()])}: its {method} map is not a number. "
                    "Look for extreme values in its images, and in the training images."
                )
        return maps

    @cached_property
    def kept(self) -> list[tuple[str, str]]:
        """The (method, kind) of each map that is written for every scan. One scan is explained to learn the kinds."""
        first = self.batches(np.arange(len(self.fold)))[0][:1]
        made = {
            f"{method}/{kind}".rstrip("/"): (method, kind) for method, kind in self.maps(first, self.methods)
        }
        wanted = list(made) if self.settings.keep is None else self.settings.keep
        if unknown := [name for name in wanted if name not in made]:
            raise InputError(
                f"saliency.keep: the methods give no {listing(unknown)}. Choose from {', '.join(made)}."
            )
        return [key for name, key in made.items() if name in wanted]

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

    def slope_on(self, rows: np.ndarray) -> np.ndarray:
        """What the signed maps of `rows` are regressed on. Three labels or more have no order, and give NaN."""
        return self.observed[rows] * (np.nan if len(self.bundle.target.labels) > 2 else 1)

    def by_age(self, rows: np.ndarray) -> np.ndarray:
        """`rows` from young to old, in an order that does not depend on the table's."""
        keys = pd.DataFrame(
            {
                "age": self.observed[rows],
                "voxels": [scan[0] for scan in self.volumes.subset(rows).fingerprints],
            }
        )
        return rows[keys.sort_values(["age", "voxels"]).index]

    def _warn_of_centre(self, instead: str) -> None:
        if not self._warned:
            log.warning(
                f"The training images are not at hand, so saliency is centred on {instead}, and the maps "
                "are not comparable with those of the training run. Restore the images listed in the run's cohort.tsv."
            )
        self._warned = True


def brain_of(bundle: Bundle, volumes: Volumes, settings: SaliencySettings) -> Mask:
    """Where maps and tests are made. It follows from the training scans, and so is the same for any cohort."""
    preparations = [member.model.preparation for member in bundle.folds]
    seen = np.any([each.mask.inside for each in preparations], axis=0)
    if not settings.brain_only:
        return volumes.mask or Mask(volumes.grid, seen)
    return brain_mask(volumes, seen, np.mean([each.restore(each.mean) for each in preparations], axis=0))


def evenly(rows: np.ndarray, limit: int | None) -> np.ndarray:
    """At most `limit` of `rows`, evenly spaced in their order."""
    if limit is None or len(rows) <= limit:
        return rows
    return rows[((np.arange(limit) + 0.5) * len(rows) / limit).astype(int)]
