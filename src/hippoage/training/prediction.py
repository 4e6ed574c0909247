"""A run applied to a cohort: who gets which model, how the scans differ from training, and the controls' norms."""

import logging
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hippoage.data.cache import Volumes, cache_volumes
from hippoage.data.cohort import Cohort
from hippoage.data.controls import Controls
from hippoage.data.people import unused_name
from hippoage.data.source import CohortSource
from hippoage.errors import InputError, Problems, RunError
from hippoage.io.progress import track
from hippoage.models.bundle import ENSEMBLE, Bundle, load_bundle
from hippoage.models.devices import choose_device
from hippoage.models.drift import intensity_line, unlike
from hippoage.phrasing import counted, listing
from hippoage.records import optional_record
from hippoage.stats.findings import ALPHA
from hippoage.training.channels import read_channels, require_same_input
from hippoage.training.norms import FEWEST_CONTROLS, Adaptation, adapt, add_norms, labels_of
from hippoage.training.overlap import example_ids, related_rows, shared_people, shared_scans
from hippoage.training.run import Run, open_run, read_people
from hippoage.training.scoring import OPTIMISTIC, as_ages, assess, prediction_table

_FEWEST_TO_JUDGE = 10
# From the middle of the trained range, in widths of that range.
_FARTHEST = 0.75
_ADAPT = "To adapt the model to this cohort's controls, give controls.column and controls.value"
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Prediction:
    """What a trained model says of a cohort.

    Attributes:
        table: A row a scan, with the columns of ``predictions.tsv``. `predictions` is the same table.
        metrics: Of the scans whose target is known; with controls, of theirs alone, and after any adaptation.
        fold: Each row's model, or -1 for the mean of all.
        cohort: The table as it was understood.
        volumes: Its scans, with any adaptation of their values.
        bundle: The models.
        optimistic: Whether any row chose its own model's epoch; a bare ``model/`` cannot tell, and gives None.
        controls: Who the controls are. It is false if there are none.
        adaptation: Each site's line, if the predictions were adapted to this cohort.
    """

    table: pd.DataFrame
    metrics: dict[str, Any]
    fold: np.ndarray
    cohort: Cohort
    volumes: Volumes
    bundle: Bundle
    optimistic: bool | None = False
    controls: Controls = field(default_factory=Controls)
    adaptation: Adaptation | None = None

    @property
    def predictions(self) -> pd.DataFrame:
        return self.table

    @property
    def is_control(self) -> np.ndarray:
        """Whether each row is a control's; without controls, all are."""
        return self.controls.rows(self.cohort)

    def carried(self, column: str) -> str:
        """The name in `table` of a column of the cohort: ``z_as_given``, where a result has taken the name ``z``."""
        name = unused_name(column, set(self.cohort.table))
        return name if name in self.table else column

    @property
    def final(self) -> pd.DataFrame:
        """`table`, in which any adapted value stands in place of the predicted one."""
        if self.adaptation is None:
            return self.table
        end = "_age" * self.bundle.target.is_age
        return self.table.assign(**{f"predicted{end}": self.table[f"adapted{end}"]})


def predict(
    run: Run | Bundle | Path | str,
    source: CohortSource | Path | str,
    *,
    same_study: bool = False,
    accelerator: str = "auto",
    controls: Controls | None = None,
) -> Prediction:
    """Predict every scan of a cohort table, whose ages are optional.

    A scan from the training cohort, known by its voxels, gets only the model that held it out, and so do that
    person's other scans and relatives in the table. With `same_study`, an id or a family id is enough for that.

    With `controls`, everybody gets ``z`` and ``centile``. If some controls' scans are new to the model, it is also
    adapted to them: each new site's values are brought to the training scale, and the predictions are then
    recalibrated by `hippoage.training.norms.adapt`. If some are of the training cohort, each new family gets one
    fold's model too, since the mean of all would be less noisy than what the controls get.

    Args:
        run: A run or its bundle, in memory or as a folder.
        source: A table's path, or a `CohortSource`.
        same_study: Ids and families mean the same as in training.
        accelerator: ``auto``, ``cpu`` or ``gpu``.
        controls: The cohort's controls. By default, the training cohort's own people keep those of the run.

    Returns:
        The predictions, in the target's units.

    Raises:
        InputError: If the model or the cohort cannot be read, or they differ in grid or channels, or the model
            harmonises sites and does not know one of them, or the controls are too few to adapt to.
        RunError: If the model gives no number for a scan.
    """
    source = CohortSource.of(source)
    bundle, cohort, volumes = load_inputs(run, source, controls)
    trained, pretrained = _people_of(run)
    fold = _assign(bundle, cohort, volumes, trained, same_study)
    _warn_of_pretraining(bundle, cohort, volumes, pretrained)
    new = ~shared_scans(volumes, bundle.cross_validated)
    adapting = bool(controls and new[controls.rows(cohort)].any())
    controls = _controls_of(run, controls, cohort, new, same_study)
    is_control = controls.rows(cohort)
    if controls and (fold[is_control] != ENSEMBLE).any():
        fold = _one_model_each(fold, cohort, is_control, len(bundle.folds))
    _warn_if_unlike(bundle, cohort, volumes, new, adapting)
    table = _table(bundle, cohort, volumes, fold, accelerator)
    optimistic, adaptation = bool((fold != ENSEMBLE).any()) and _recorded(run).get("optimistic"), None
    if adapting:
        volumes, lines = _matched(volumes, cohort, is_control, new, bundle)
        matched = table if volumes.rescaled is None else _table(bundle, cohort, volumes, fold, accelerator)
        adaptation = adapt(matched, cohort.groups, is_control, bundle.target, before=table)
        adaptation = replace(adaptation, sites=adaptation.sites.join(lines, on="site"))
        table = adaptation.predictions
    elif controls:
        table = add_norms(table, cohort.groups, is_control, bundle.target)
    result = Prediction(table, {}, fold, cohort, volumes, bundle, optimistic, controls, adaptation)
    metrics, cautions = _assess(result, new)
    for caution in [OPTIMISTIC] * bool(optimistic) + cautions:
        log.warning(caution)
    return replace(result, metrics=metrics)


def load_inputs(
    run: Run | Bundle | Path | str, source: CohortSource, controls: Controls | None = None
) -> tuple[Bundle, Cohort, Volumes]:
    """The model and a cohort that it can take; else all the reasons why not."""
    problems, bundle = Problems(), None
    with problems.collect():
        bundle = _bundle_of(run)
    with problems.collect():
        cohort = read_channels(source, bundle.channels if bundle else (), need_age=False, problems=problems)
        if controls and bundle and bundle.target.labels:
            problems.add(
                "controls.* compares a predicted number with the controls', and this run predicts labels."
            )
        elif controls:
            with problems.collect():
                controls.rows(cohort)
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


def _table(
    bundle: Bundle, cohort: Cohort, volumes: Volumes, fold: np.ndarray, accelerator: str
) -> pd.DataFrame:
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
    return prediction_table(cohort, fold, predicted, bundle)


def _matched(
    volumes: Volumes, cohort: Cohort, is_control: np.ndarray, new: np.ndarray, bundle: Bundle
) -> tuple[Volumes, pd.DataFrame]:
    """`volumes` with each new site's offset and gain taken out, and a table of those, by site.

    A site with too few controls of its own takes those of all the new controls.
    """
    sites, preparation = labels_of(cohort.table, "site"), bundle.folds[0].model.preparation
    unchanged = np.array([np.zeros(len(volumes.channels)), np.ones(len(volumes.channels))])

    @cache
    def line_of(site: str | None) -> np.ndarray:
        rows = np.flatnonzero(is_control & new & ((sites == site) | (site is None)))
        if site is not None and len(set(cohort.groups[rows])) < FEWEST_CONTROLS:
            return line_of(None)
        return intensity_line(volumes.subset(rows), preparation)

    lines = {
        site: line_of(site) if new[sites == site].all() else unchanged for site in map(str, np.unique(sites))
    }
    rescaled = np.array([lines[site] for site in sites], dtype=np.float32)
    if (rescaled == unchanged).all():
        return volumes, pd.DataFrame(index=list(lines))
    log.info(
        "The new scans' values were brought to the training scale, by a line from the controls' mean image."
    )
    columns = [f"{channel}_{term}" for term in ("offset", "gain") for channel in volumes.channels]
    table = pd.DataFrame([line.ravel() for line in lines.values()], list(lines), columns)
    return replace(volumes, rescaled=rescaled), table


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


def _recorded(run: Run | Bundle | Path | str) -> dict[str, Any]:
    """The run's ``metrics.json``, which a bare model lacks."""
    if isinstance(run, Bundle):
        return {}
    return run.metrics if isinstance(run, Run) else optional_record(Path(run) / "metrics.json")


def _controls_of(
    run: Run | Bundle | Path | str, given: Controls | None, cohort: Cohort, new: np.ndarray, same_study: bool
) -> Controls:
    """Those that were given; else the run's, for the run's own people. A new cohort is adapted only on request."""
    stored = Controls(**_recorded(run).get("controls") or {})
    if given:
        if _recorded(run) and not stored:
            fault = "are no controls, yet the models learnt from them, which shrinks a difference. Train with controls.*"
            _warn(cohort, ~new & ~given.rows(cohort), fault)
        return given
    with suppress(InputError):
        if stored and not stored.rows(cohort).all() and new.any() and not same_study:
            log.warning(
                f"{cohort.path.name}: patients are scored together with controls here. To compare them, give "
                f"controls.column={stored.column} controls.value={stored.value}."
            )
        elif same_study or not new.any():
            return stored
    return Controls()


def _one_model_each(fold: np.ndarray, cohort: Cohort, is_control: np.ndarray, count: int) -> np.ndarray:
    """Deal the families that have no fold, so that each fold gets an even share of every group, site and age."""
    table = cohort.table.filter(["site", "age", "participant_id"]).assign(
        control=is_control, family=cohort.groups
    )
    order = [name for name in ("control", "site", "age", "participant_id") if name in table]
    families = pd.Index(table[fold == ENSEMBLE].sort_values(order)["family"].unique())
    return np.where(fold == ENSEMBLE, families.get_indexer(pd.Index(cohort.groups)) % count, fold)


def _assess(result: Prediction, new: np.ndarray) -> tuple[dict[str, Any], list[str]]:
    target, table, adaptation = result.bundle.target, result.final, result.adaptation
    rows = result.is_control & table["predicted_age" if target.is_age else "predicted"].notna().to_numpy()
    groups, guess = result.cohort.groups[rows], adaptation.guess[:, rows] if adaptation else None
    metrics, cautions = assess(table[rows], groups, result.bundle, guess)
    if target.labels:
        return metrics, cautions
    raw = result.table if target.is_age else as_ages(result.table)
    if (new.any() or adaptation) and not any("not shown" in caution for caution in cautions):
        cautions += _untracked(table if target.is_age else as_ages(table), result, rows)
    ranges = np.array([member.age_range for member in result.bundle.folds])
    far = (raw["predicted_age"] - (ranges.min() + ranges.max()) / 2).abs() > _FARTHEST * np.ptp(ranges)
    if adaptation:
        metrics["unadapted_mae"] = float((raw["predicted_age"] - raw["age"])[rows].abs().mean())
    elif (far := far.to_numpy() & new).any():
        fault = f"are predicted far outside the trained range, {ranges.min():.3g} to {ranges.max():.3g}"
        _warn(result.cohort, far, f"look unlike the training data: they {fault}. {_ADAPT}")
    elif len(judged := raw[rows & new].dropna(subset=["age", "lower"])) >= _FEWEST_TO_JUDGE:
        inside = judged["age"].between(judged["lower"], judged["upper"]).mean()
        if inside < min(0.7, 0.9 - 4 * np.sqrt(0.09 / len(judged))):
            cautions.append(
                f"These scans are predicted worse than the training cohort's: the 90% intervals hold {inside:.0%} of "
                f"them, and the mean error is {judged['gap'].mean():+.3g}{' years' * target.is_age}. {_ADAPT}."
            )
    return metrics | ({"controls": vars(result.controls)} if result.controls else {}), cautions


def _untracked(table: pd.DataFrame, result: Prediction, rows: np.ndarray) -> list[str]:
    """A caution, if a new cohort's small error may owe nothing to its images."""
    rows = rows & table["age"].notna().to_numpy()
    known, groups = table[rows], result.cohort.groups[rows]
    if len(set(groups)) < _FEWEST_TO_JUDGE:
        return []
    from hippoage.stats.repeated import p_of_tracking

    if p_of_tracking(known["age"], known["predicted_age"], groups, known) <= ALPHA:
        return []
    name = result.bundle.target.column or "age"
    return [
        f"The predictions are not shown to rise with {name} within a site, so their error does not show that the "
        "model works in this cohort."
    ]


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


def _warn_if_unlike(
    bundle: Bundle, cohort: Cohort, volumes: Volumes, new: np.ndarray, adapting: bool
) -> None:
    summaries, preparation = [member.summary for member in bundle.folds], bundle.folds[0].model.preparation
    remedy = "Do not trust their predictions" + f". {_ADAPT}" * (not bundle.target.labels)
    if adapting:
        remedy = "Adaptation corrects only what they share with their site's controls"
    if len(numbers := np.flatnonzero(new)):
        for fault, rows in unlike(volumes.subset(numbers), summaries, preparation).items():
            odd = np.isin(np.arange(len(cohort)), numbers[rows])
            _warn(cohort, odd, f"look unlike the training data: they {fault}. {remedy}")
    if bundle.target.labels and cohort.has(str(bundle.target.column)):
        given = cohort.table[cohort.column(str(bundle.target.column))].notna().to_numpy()
        fault = f"have a label other than {listing(list(bundle.target.labels))}, and so are not scored"
        _warn(cohort, given & np.isnan(bundle.target.values(cohort)), fault)
    if not bundle.target.is_age:
        return
    ranges = np.array([member.age_range for member in bundle.folds])
    youngest, oldest = ranges.min(), ranges.max()
    outside = ((cohort.table["age"] < youngest) | (cohort.table["age"] > oldest)).to_numpy()
    _warn(
        cohort,
        outside & new,
        f"have an age outside the trained range, {youngest:.1f} to {oldest:.1f} years, where gaps and intervals mislead",
    )


def _warn(cohort: Cohort, rows: np.ndarray, fault: str) -> None:
    if rows.any():
        ids = listing(list(cohort.table["participant_id"][rows]), 3)
        log.warning(f"{cohort.path.name}: {rows.sum()} of {len(cohort)} scans ({ids}) {fault}.")
