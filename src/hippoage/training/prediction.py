"""Ages for a new cohort, from the ensemble of folds."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hippoage.data.cache import Volumes, cache_volumes
from hippoage.data.cohort import Cohort
from hippoage.data.source import CohortSource
from hippoage.errors import InputError, Problems, RunError
from hippoage.io.progress import track
from hippoage.models.bundle import ENSEMBLE, Bundle, load_bundle
from hippoage.models.devices import choose_device
from hippoage.models.drift import unlike
from hippoage.phrasing import counted, listing
from hippoage.records import optional_record
from hippoage.training.channels import read_channels, require_same_input
from hippoage.training.overlap import example_ids, related_rows, shared_people, shared_scans
from hippoage.training.run import Run, open_run, read_people
from hippoage.training.scoring import OPTIMISTIC, assess, prediction_table

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Prediction:
    """What a trained model says of a cohort.

    Attributes:
        table: A row a scan, with the columns of ``predictions.tsv``. `predictions` is the same table.
        metrics: Of the scans whose target is known.
        fold: Each row's model, or -1 for the mean of all.
        cohort: The table as it was understood.
        volumes: Its scans.
        bundle: The models.
        optimistic: Whether any row chose its own model's epoch; a bare ``model/`` cannot tell, and gives None.
    """

    table: pd.DataFrame
    metrics: dict[str, Any]
    fold: np.ndarray
    cohort: Cohort
    volumes: Volumes
    bundle: Bundle
    optimistic: bool | None = False

    @property
    def predictions(self) -> pd.DataFrame:
        return self.table


def predict(
    run: Run | Bundle | Path | str,
    source: CohortSource | Path | str,
    *,
    same_study: bool = False,
    accelerator: str = "auto",
) -> Prediction:
    """Predict every scan of a cohort table, whose ages are optional.

    A scan from the training cohort, known by its voxels, gets only the model that held it out, and so do that
    person's other scans and relatives in the table. With `same_study`, an id or a family id is enough for that.

    Args:
        run: A run or its bundle, in memory or as a folder.
        source: A table's path, or a `CohortSource`.
        same_study: Ids and families mean the same as in training.
        accelerator: ``auto``, ``cpu`` or ``gpu``.

    Returns:
        The predictions, in the target's units.

    Raises:
        InputError: If the model or the cohort cannot be read, or they differ in grid or channels, or the model
            harmonises sites and does not know one of them.
        RunError: If the model gives no number for a scan.
    """
    source = CohortSource.of(source)
    bundle, cohort, volumes = load_inputs(run, source)
    trained, pretrained = _people_of(run)
    fold = _assign(bundle, cohort, volumes, trained, same_study)
    _warn_of_pretraining(bundle, cohort, volumes, pretrained)
    _warn_if_unlike(bundle, cohort, volumes)
    labels, device = len(bundle.target.labels), choose_device(accelerator)
    predicted = np.zeros((len(cohort), labels) if labels else len(cohort))
    for index, member in enumerate(track(bundle.folds, "Predicting")):
        rows = np.flatnonzero((fold == index) | (fold == ENSEMBLE))
        weight = np.where(fold[rows] == ENSEMBLE, 1 / len(bundle.folds), 1)
        predicted[rows] += (weight * member.model.to(device).predict(volumes, rows).T).T
        member.model.to("cpu")
    if not np.isfinite(predicted).all():
        row = int(np.argwhere(~np.isfinite(predicted))[0, 0])
        raise RunError(
            f"{cohort.where(row)}: the model gives no number. Look for extreme values in its images."
        )
    table = prediction_table(cohort, fold, predicted, bundle)
    metrics, cautions = assess(table, cohort.groups, bundle)
    optimistic = bool((fold != ENSEMBLE).any()) and _stopped_on_held_out(run)
    for caution in [OPTIMISTIC] * bool(optimistic) + cautions:
        log.warning(caution)
    return Prediction(table, metrics, fold, cohort, volumes, bundle, optimistic)


def load_inputs(run: Run | Bundle | Path | str, source: CohortSource) -> tuple[Bundle, Cohort, Volumes]:
    """The model and a cohort that it can take; else all the reasons why not."""
    problems, bundle = Problems(), None
    with problems.collect():
        bundle = _bundle_of(run)
    with problems.collect():
        cohort = read_channels(source, bundle.channels if bundle else (), need_age=False, problems=problems)
        brain = (
            bundle.folds[0].model.preparation.mask
            if bundle and (source.resample or bundle.resamples)
            else False
        )
        volumes = cache_volumes(cohort, mask=source.mask, folder=source.cache, onto=brain)
        if bundle:
            require_same_input(
                volumes, bundle.grid, bundle.channels, ours=str(cohort.path), theirs="the model"
            )
            if combat := bundle.folds[0].model.preparation.combat:
                combat.require(volumes.sites)
    if (
        bundle
        and not isinstance(source.resample, bool)
        and (abs(bundle.grid.voxel_mm - source.resample) > 0.01).any()
    ):
        problems.add(
            f"data.resample is {source.resample:g}, but the model has its own grid. Give data.resample=true."
        )
    problems.raise_if_any()
    assert bundle is not None
    if source.mask:
        log.info("The model applies the mask that it was trained with, not data.mask.")
    return bundle, cohort, volumes


def _bundle_of(run: Run | Bundle | Path | str) -> Bundle:
    if not isinstance(run, Run | Bundle):
        # Only its run folder knows the training medians of a model from the first release.
        bundle = load_bundle(run)
        run = (
            open_run(run)
            if bundle.folds[0].median_age is None and Path(run, "roles.tsv").is_file()
            else bundle
        )
    return run.bundle if isinstance(run, Run) else run


def _people_of(run: Run | Bundle | Path | str) -> tuple[pd.DataFrame | None, pd.DataFrame | None]:
    if isinstance(run, Run):
        return run.predictions, run.pretraining
    if isinstance(run, Bundle):
        return None, None
    return read_people(Path(run), "predictions.tsv"), read_people(Path(run), "pretraining.tsv")


def _stopped_on_held_out(run: Run | Bundle | Path | str) -> bool | None:
    if isinstance(run, Bundle):
        return None
    metrics = run.metrics if isinstance(run, Run) else optional_record(Path(run) / "metrics.json")
    return metrics.get("optimistic")


def _assign(
    bundle: Bundle, cohort: Cohort, volumes: Volumes, trained: pd.DataFrame | None, same_study: bool
) -> np.ndarray:
    own = np.stack([shared_scans(volumes, member.held_out) for member in bundle.folds], axis=1)
    related = own.copy()
    if same_study:
        if trained is None:
            raise InputError(
                "same_study=true needs the training ids. Give the whole run folder, not its model/."
            )
        kin, fold_of = (
            related_rows(cohort.table, trained, same_study=True),
            trained["fold"].to_numpy(dtype=int),
        )
        for row, theirs in enumerate(kin):
            related[row, fold_of[theirs]] = True
        if not any(kin):
            log.warning(
                f"{cohort.path.name}: same_study=true matched nobody in the training cohort "
                f"({example_ids(cohort.table, trained)}). If anyone is in both, give them their training id, "
                "or their error is optimistic."
            )
    related = pd.DataFrame(related).groupby(cohort.groups).transform("any").to_numpy()
    chosen = np.where(own.any(axis=1, keepdims=True), own, related)
    fold = np.where(chosen.any(axis=1), chosen.argmax(axis=1), ENSEMBLE)
    if known := int((fold != ENSEMBLE).sum()):
        log.info(
            f"{counted(known, 'scan is', 'scans are')} of the training cohort's people, "
            "who get only the model that held them out."
        )
    _warn(
        cohort,
        chosen.sum(axis=1) > 1,
        "have scans or relatives in several folds, so their error is optimistic",
    )
    if trained is not None:
        _warn(
            cohort,
            shared_people(cohort.table, trained) & (fold == ENSEMBLE),
            "share an id or a family with the training cohort. If they are the same people, give same_study=true, "
            "so that each gets the model that held them out",
        )
    return fold


def _warn_of_pretraining(
    bundle: Bundle, cohort: Cohort, volumes: Volumes, people: pd.DataFrame | None
) -> None:
    seen = shared_scans(volumes, bundle.pretrained_on)
    _warn(
        cohort, seen, "were used in pretraining, so every model has seen them and their error is optimistic"
    )
    if people is not None:
        held_out = shared_scans(volumes, bundle.cross_validated)
        namesakes = shared_people(cohort.table, people) & ~seen & ~held_out
        _warn(
            cohort,
            namesakes,
            "share an id or a family with the pretraining cohort, and may be the same people",
        )


def _warn_if_unlike(bundle: Bundle, cohort: Cohort, volumes: Volumes) -> None:
    summaries, preparation = [member.summary for member in bundle.folds], bundle.folds[0].model.preparation
    new = np.flatnonzero(~shared_scans(volumes, bundle.cross_validated))
    if len(new):
        for fault, rows in unlike(volumes.subset(new), summaries, preparation).items():
            odd = np.isin(np.arange(len(cohort)), new[rows])
            _warn(cohort, odd, f"look unlike the training data: they {fault}. Do not trust their predictions")
    if not bundle.target.is_age:
        return
    ranges = np.array([member.age_range for member in bundle.folds])
    youngest, oldest = ranges.min(), ranges.max()
    outside = ((cohort.table["age"] < youngest) | (cohort.table["age"] > oldest)).to_numpy()
    _warn(
        cohort,
        outside & np.isin(np.arange(len(cohort)), new),
        f"have an age outside the trained range, {youngest:.1f} to {oldest:.1f} years, where gaps and intervals mislead",
    )


def _warn(cohort: Cohort, rows: np.ndarray, fault: str) -> None:
    if rows.any():
        ids = listing(list(cohort.table["participant_id"][rows]), 3)
        log.warning(f"{cohort.path.name}: {rows.sum()} of {len(cohort)} scans ({ids}) {fault}.")
