"""From a run's predictions to their saliency, with the scans that each fold's model was fitted to."""

import logging
from pathlib import Path

import numpy as np

from hippoage.data.cache import Volumes, cache_volumes
from hippoage.data.cohort import Cohort, read_cohort
from hippoage.errors import InputError
from hippoage.io.tables import read_table
from hippoage.models.bundle import Bundle
from hippoage.saliency import Explainer, SaliencySettings
from hippoage.saliency.explainer import evenly
from hippoage.training.channels import with_channels
from hippoage.training.prediction import Prediction

log = logging.getLogger(__name__)


def explain(
    run: Path | str,
    prediction: Prediction,
    settings: SaliencySettings | None = None,
    *,
    seed: int = 0,
    accelerator: str = "auto",
    cache: Path | None = None,
) -> Explainer:
    """Prepare to explain the predictions of a network or a linear model. With controls, the age share is theirs.

    Args:
        run: The run's folder, whose training scans the maps are centred on.
        prediction: What `predict` gave for that run.
        settings: The methods and their keys.
        seed: For the checks, and for methods that draw at random.
        accelerator: ``auto``, ``cpu`` or ``gpu``.
        cache: The folder of cached volumes.

    Returns:
        What `export_saliency` and `check_saliency` take.

    Raises:
        InputError: If the model or a method cannot give maps.
    """
    settings, bundle = settings or SaliencySettings(), prediction.bundle
    training = training_scans(run, bundle, limit=settings.centring_scans, cache=cache)
    cohort, volumes, fold = prediction.cohort, prediction.volumes, prediction.fold
    return Explainer(
        bundle,
        cohort,
        volumes,
        fold,
        settings,
        training=training,
        among=prediction.is_control,
        seed=seed,
        accelerator=accelerator,
    )


def training_scans(
    run: Path | str, bundle: Bundle, *, limit: int | None = 64, cache: Path | None = None
) -> tuple[Volumes, ...] | None:
    """For each fold, up to `limit` of its training scans, spread over its ages.

    None if `run` is a bare `model/`, or if those images have gone or changed.
    """
    try:
        cohort = with_channels(read_cohort(Path(run) / "cohort.tsv", need_age=False), bundle.channels)
        chosen = _choose(cohort, Path(run), bundle, limit)
        rows = np.unique(np.concatenate(chosen))
        volumes = cache_volumes(cohort.subset(rows), folder=cache, strict=False, onto=bundle.grid)
    except InputError as error:
        log.debug(f"The training scans cannot be read: {error}")
        return None
    folds = tuple(volumes.subset(np.searchsorted(rows, each)) for each in chosen)
    everyone = bundle.cross_validated
    for member, scans in zip(bundle.folds, folds, strict=True):
        marks = {mark for scan in scans.fingerprints for mark in scan}
        if not marks or not marks <= everyone - member.held_out or not scans.grid.matches(bundle.grid):
            return None
    return folds


def _choose(cohort: Cohort, run: Path, bundle: Bundle, limit: int | None) -> list[np.ndarray]:
    roles, columns = (
        read_table(run / "roles.tsv").frame,
        [f"fold_{index}" for index in range(len(bundle.folds))],
    )
    if len(roles) != len(cohort.raw.frame) or not set(columns) <= set(roles):
        raise InputError(f"{run}: roles.tsv does not match cohort.tsv.")
    order = np.lexsort((np.array(cohort.scan_names), bundle.target.values(cohort)))
    return [evenly(order[roles[column].to_numpy()[cohort.rows[order]] == "fit"], limit) for column in columns]
