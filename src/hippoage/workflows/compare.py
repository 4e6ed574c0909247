"""`hippoage compare`: every method on the same folds."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Literal, get_args

import pandas as pd
from pydantic import Field

from hippoage.baselines.combat import check_sites
from hippoage.baselines.comparison import Comparison, compare_methods
from hippoage.baselines.confounds import Confounds, predict_from_confounds
from hippoage.baselines.crossvalidation import HeldOut, Mean, cross_validate, fold_numbers
from hippoage.baselines.estimator import Baseline
from hippoage.baselines.fade.age import FadeAge
from hippoage.baselines.rann.age import RannAge
from hippoage.baselines.ridge import Ridge
from hippoage.baselines.signature.age import SignatureAge
from hippoage.data.cache import Volumes, cache_volumes
from hippoage.data.cohort import Cohort, carry_covariates, read_cohort
from hippoage.data.source import CohortSource
from hippoage.data.splits import Fold, split, warn_of_large_family
from hippoage.errors import Problems
from hippoage.io.images import write_volume
from hippoage.io.progress import show_table
from hippoage.io.tables import write_table
from hippoage.models.devices import tune_for_training
from hippoage.report.compare import Setup, findings, write_compare_report
from hippoage.report.page import PAGE_FILES
from hippoage.training import Recipe, Run, competitor, crossval, open_run
from hippoage.training.study import Scanned, Study, make_study
from hippoage.training.workspace import check_workspace, discard_other_plan, remove_workspace
from hippoage.workflows.atlas import AtlasSettings
from hippoage.workflows.output import OutputSettings, check_output, open_output

log = logging.getLogger(__name__)

Method = Literal["mean", "confounds", "ridge", "fade", "rann", "signature", "cnn"]
_TABLES = ("comparison", "predictions", "scores", "correlations", "overlap", "excluded")
_WRITES = (*(f"{name}.tsv" for name in _TABLES), "maps", *PAGE_FILES)


@dataclass(frozen=True, kw_only=True)
class Baselines:
    ridge: Ridge = field(default_factory=Ridge)
    fade: FadeAge = field(default_factory=FadeAge)
    rann: RannAge = field(default_factory=RannAge)
    signature: SignatureAge = field(default_factory=SignatureAge)
    confounds: Confounds = field(default_factory=Confounds)


@dataclass(frozen=True, kw_only=True)
class Settings(OutputSettings, AtlasSettings, Recipe):
    data: CohortSource = field(default_factory=CohortSource)
    baseline: Baselines = field(default_factory=Baselines)
    methods: Annotated[tuple[Method, ...], Field(min_length=1)] | None = None
    runs: tuple[Path, ...] = ()
    harmonise: Literal["none", "combat"] = "none"
    bootstrap: Annotated[int, Field(ge=100)] = 2000
    arms: tuple[str, ...] | None = None
    alpha: Annotated[float, Field(gt=0, lt=1)] = 0.05


@dataclass(frozen=True)
class _Inputs:
    """``runs`` have their predictions in the cohort's order; ``study`` is a network still to be trained."""

    cohort: Cohort
    volumes: Volumes
    folds: list[Fold]
    confounds: tuple[str, ...]
    runs: list[tuple[Run, pd.DataFrame]]
    study: Study | None


def run(settings: Settings) -> None:
    if settings.runs and not (settings.data.table or settings.methods or settings.harmonise != "none"):
        from hippoage.workflows.compare_runs import compare_runs

        compare_runs(
            settings.runs, settings, arms=settings.arms, atlas=settings.read_atlas(), alpha=settings.alpha
        )
        return
    methods = list(dict.fromkeys(settings.methods or get_args(Method)))
    given = _read(settings, trains="cnn" in methods and not settings.runs)
    cohort = given.cohort
    files = [*_named_inputs(settings), *cohort.files]
    with open_output(settings, writes=[*_WRITES, *["cnn"] * bool(given.study)], inputs=files) as output:
        comparison, networks = _compare(settings, methods, given)
        design = Setup(
            shown=list(dict.fromkeys([*methods, *networks])),
            folds=len(given.folds),
            by_site=settings.split_by == "site",
            combat=settings.harmonise == "combat",
            confounds=given.confounds,
            draws=settings.bootstrap,
            runs=dict(zip(networks, map(str, settings.runs), strict=False)),
        )
        for caution in findings(comparison.errors, design)[1]:
            log.warning(caution)
        errors = _save(output.path, comparison, design, given)
        write_compare_report(
            output.path, comparison, cohort.table, given.volumes.grid, design, warnings=output.warnings
        )
    if given.study:
        remove_workspace(_checkpoints(settings))
    columns = ["method", "mae", "mae_lower", "mae_upper", "minus_cnn" if networks else "minus_median", "r2"]
    show_table(f"Held-out errors in years, in {settings.output}", errors[columns].round(2))


def _named_inputs(settings: Settings) -> list[Path | None]:
    tables = [settings.data.table, settings.data.mask, settings.pretrain.table]
    return [*tables, *(folder / "predictions.tsv" for folder in settings.runs)]


def _read(settings: Settings, *, trains: bool) -> _Inputs:
    """Everything that can be wrong, found before anything is fitted."""
    problems, runs, source = Problems(), [], settings.data
    if settings.harmonise == "combat" and settings.split_by == "site":
        problems.add(
            "harmonise=combat cannot be used with split_by=site: ComBat knows nothing of a site that it was "
            "not fitted on. Drop one of the two."
        )
    if trains and settings.trainer.devices * settings.trainer.num_nodes > 1:
        problems.add(
            "compare trains on one device. For more, use `hippoage train` and give its output as runs=[...]."
        )
    with problems.collect():
        check_output(settings, writes=_WRITES, inputs=_named_inputs(settings))
    with problems.collect():
        if trains:
            check_workspace(_checkpoints(settings))
    for folder in settings.runs:
        with problems.collect():
            runs.append(open_run(folder))
    problems.raise_if_any()
    if runs and source.table is None:
        mask = source.mask or runs[0].config.get("data", {}).get("mask")
        source = replace(source, table=settings.runs[0] / "cohort.tsv", mask=mask and Path(mask))
    with problems.collect():
        cohort = read_cohort(source, problems=problems)
        volumes = cache_volumes(cohort, mask=source.mask, folder=source.cache, onto=source.resample)
    problems.raise_if_any()
    folds = split(
        cohort.table, cohort.groups, folds=settings.folds, seed=settings.fold_seed, by=settings.split_by
    )
    if settings.split_by == "family":
        warn_of_large_family(cohort.table, cohort.groups, settings.folds)
    matched = []
    for folder, earlier in zip(settings.runs, runs, strict=True):
        with problems.collect():
            matched.append((earlier, competitor.match_run(earlier, str(folder), cohort, folds)))
    with problems.collect():
        blind = predict_from_confounds(cohort.table, fold_numbers(folds), settings.baseline.confounds.columns)
    with problems.collect():
        if settings.harmonise == "combat":
            check_sites(cohort.table, folds)
    with problems.collect():
        study = make_study(cohort, volumes, settings, cache=source.cache) if trains else None
    problems.raise_if_any()
    return _Inputs(cohort, volumes, folds, blind.columns, matched, study)


def _compare(settings: Settings, methods: Sequence[str], given: _Inputs) -> tuple[Comparison, list[str]]:
    """The comparison, and the names of the networks in it."""
    table, groups, volumes = given.cohort.table, given.cohort.groups, given.volumes
    available: dict[str, Baseline] = {"mean": Mean(), **vars(settings.baseline)}
    if not given.confounds and "confounds" not in methods:
        available["confounds"] = Mean()
    # Every error is set against the two methods that see no image, whether or not they were asked for.
    baselines = {name: available[name] for name in ("mean", "confounds", *methods) if name != "cnn"}
    combat, seed = settings.harmonise == "combat", settings.seed
    results = cross_validate(baselines, volumes, table, groups, given.folds, combat=combat, seed=seed)
    networks = _networks(settings, given, results.get("ridge"))
    age, fold = table["age"].to_numpy(dtype=float), fold_numbers(given.folds)
    inside = volumes.brain(range(len(table))).inside
    comparison = compare_methods(
        results | networks,
        age,
        groups,
        fold,
        inside,
        sites=table.get("site"),
        draws=settings.bootstrap,
        seed=seed,
    )
    return comparison, list(networks)


def _networks(settings: Settings, given: _Inputs, ridge: HeldOut | None) -> dict[str, HeldOut]:
    """``cnn``, then ``cnn_2`` and so on for further runs, and the average of the first with ridge."""
    scanned, accelerator = Scanned(given.cohort, given.volumes), settings.trainer.accelerator
    found = [competitor.from_run(earlier, matched, scanned, accelerator) for earlier, matched in given.runs]
    if settings.harmonise == "combat":
        flag = "this run saw the images without ComBat, unlike the baselines; leave runs out to train it with ComBat"
        found = [replace(result, flags=(*result.flags, flag)) for result in found]
    if given.study:
        found.append(_train(settings, given.study))
    networks = {f"cnn_{i + 1}" if i else "cnn": result for i, result in enumerate(found)}
    for name, result in networks.items():
        for flag in result.flags:
            log.warning(f"{name}: {flag}.")
    if found and ridge:
        average = (found[0].predicted_age + ridge.predicted_age) / 2
        networks["cnn_ridge"] = HeldOut(average, flags=("see cnn",) if found[0].flags else ())
    return networks


def _checkpoints(settings: Settings) -> Path:
    return settings.output / ("checkpoints-combat" if settings.harmonise == "combat" else "checkpoints")


def _train(settings: Settings, study: Study) -> HeldOut:
    if settings.fast:
        tune_for_training()
    if settings.overwrite:
        discard_other_plan(_checkpoints(settings), study)
    if settings.harmonise == "combat":
        return competitor.train_harmonised(study, _checkpoints(settings))
    trained = crossval.cross_validate(study, checkpoints=_checkpoints(settings))
    trained.save(settings.output / "cnn")
    return competitor.from_run(trained, trained.predictions, study.scanned, settings.trainer.accelerator)


def _save(folder: Path, comparison: Comparison, design: Setup, given: _Inputs) -> pd.DataFrame:
    """Write the tables and maps of the methods that were asked for, and return their errors."""
    results, table = {name: comparison.results[name] for name in design.shown}, given.cohort.table
    errors = comparison.errors.set_index("method").loc[list(results)].reset_index()
    if design.runs:
        errors["run"] = errors["method"].map(design.runs)
    people = table.filter(["participant_id", "session_id"]).assign(
        fold=fold_numbers(given.folds), age=table["age"]
    )
    scores = [result.scores.add_prefix(f"{name}_") for name, result in results.items()]
    pairs = comparison.correlations[["first", "second"]].map(lambda measure: measure.partition(":")[0])
    tables = (
        errors,
        _predictions(results, people, table),
        pd.concat([people, *scores], axis=1),
        comparison.correlations[pairs.isin(list(results)).all(axis=1)],
        comparison.overlaps,
        given.cohort.excluded,
    )
    for name, frame in zip(_TABLES, tables, strict=True):
        write_table(folder / f"{name}.tsv", frame)
    for name, result in results.items():
        if result.map is not None:
            values = result.map[0] if len(result.map) == 1 else result.map
            write_volume(folder / "maps" / f"{name}.nii.gz", values, given.volumes.grid)
    return errors


def _predictions(results: Mapping[str, HeldOut], people: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    frames: Sequence[pd.DataFrame] = [
        people[["participant_id"]].assign(
            method=name,
            fold=people["fold"],
            age=people["age"],
            predicted_age=result.predicted_age,
            gap=result.predicted_age - people["age"],
        )
        for name, result in results.items()
    ]
    return pd.concat([carry_covariates(frame, table) for frame in frames], ignore_index=True)
