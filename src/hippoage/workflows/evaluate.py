"""`hippoage evaluate`."""

import logging
from contextlib import ExitStack
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from hippoage.data import ranks
from hippoage.data.cache import Volumes
from hippoage.data.cohort import Cohort
from hippoage.data.controls import Controls
from hippoage.data.source import CohortSource
from hippoage.errors import InputError, Problems
from hippoage.group.analyses import GroupAnalyses, analyse_group
from hippoage.group.files import write_group
from hippoage.group.gap import check_covariates
from hippoage.group.toolkits import ExportSettings, check_export, write_for_toolkits
from hippoage.io.atlas import Atlas
from hippoage.io.atomic import write_json
from hippoage.io.grid import Grid
from hippoage.io.tables import write_table
from hippoage.models.bundle import MANIFEST, Bundle, bundle_files, bundle_folder
from hippoage.models.devices import choose_device, tune_for_training
from hippoage.phrasing import counted, listing
from hippoage.report.evaluation.content import Evaluation
from hippoage.report.evaluation.writer import write_evaluation
from hippoage.report.page import PAGE_FILES
from hippoage.saliency import SaliencySettings, check_saliency, export_saliency
from hippoage.saliency.explainer import brain_of
from hippoage.saliency.export import Exported
from hippoage.saliency.methods import choose_methods
from hippoage.saliency.models import settings_for
from hippoage.saliency.stack import workspace
from hippoage.saliency.verdicts import Check
from hippoage.stats.regions import Regions, joined
from hippoage.training.explanation import explain
from hippoage.training.prediction import Prediction, load_inputs, predict
from hippoage.training.recipe import Hardware
from hippoage.training.run import Run, open_run
from hippoage.training.scoring import training_guesses
from hippoage.workflows.atlas import AtlasSettings
from hippoage.workflows.output import OutputSettings, check_output, open_output
from hippoage.workflows.results import show_metrics
from hippoage.workflows.warnings import recording_warnings

log = logging.getLogger(__name__)

SHARED_AMONG_RANKS = True
_WRITES = ("predictions.tsv", "excluded.tsv", "metrics.json", "saliency", "group", *PAGE_FILES)


@dataclass(frozen=True, kw_only=True)
class Settings(OutputSettings, AtlasSettings):
    """The keys of ``configs/evaluate.yaml``, which describes each."""

    run: Path
    output: Path | None = None  # type: ignore[assignment]
    data: CohortSource = field(default_factory=CohortSource)
    controls: Controls = field(default_factory=Controls)
    same_study: bool = False
    saliency: SaliencySettings = field(default_factory=SaliencySettings)
    export: ExportSettings = field(default_factory=ExportSettings)
    regions: dict[str, list[str | int]] | None = None
    covariates: list[str] | None = None
    adjust_for: list[str] = field(default_factory=list)
    categorical: list[str] = field(default_factory=list)
    tests: Literal["safe", "published"] = "safe"
    trainer: Hardware = field(default_factory=Hardware)
    seed: Annotated[int, Field(ge=0)] = 0

    def __post_init__(self) -> None:
        object.__setattr__(self, "output", self.folder)

    @property
    def folder(self) -> Path:
        return self.output or self.run / "evaluation"


@dataclass(frozen=True, eq=False)
class Result:
    """What `evaluate` wrote.

    Attributes:
        output: The folder, which holds ``report.html``.
        predictions: A row a scan, as in ``predictions.tsv``.
        metrics: As in ``metrics.json``.
        tables: Those in ``group/``, by name, such as ``group_effects``.
        checks: The checks of the saliency.
        findings: The sentences at the top of the page.
    """

    output: Path
    predictions: pd.DataFrame
    metrics: dict[str, Any]
    tables: dict[str, pd.DataFrame]
    checks: list[Check]
    findings: list[str]


@dataclass(frozen=True)
class _Inputs:
    """What was read and checked before any work. `trained` is None for a bare `model/` folder."""

    source: CohortSource
    trained: Run | None
    atlas: Atlas | None
    covariates: list[str] | None
    adjust_for: list[str]
    categorical: list[str]
    cautions: list[str]
    surfaces: dict[str, np.ndarray] | None


def preflight(settings: Settings) -> _Inputs:
    """Read the run, the cohort and the atlas, and raise one `InputError` with all that is wrong."""
    problems, trained, source, atlas, grid, n_scans = Problems(), None, _source(settings), None, None, 0
    methods = settings.saliency.methods
    with problems.collect():
        choose_device(settings.trainer.accelerator)
    with problems.collect():
        check_output(settings, writes=_WRITES, inputs=[source.table, settings.atlas])
    with problems.collect():
        if not _is_bare_model(settings.run):
            trained = open_run(settings.run)
        elif settings.data.table is None:
            raise InputError(
                f"{settings.run}: a model folder lists no people. Give data.table=, or the whole run."
            )
        bundle, cohort, volumes = load_inputs(trained or settings.run, source, settings.controls)
        grid, n_scans = bundle.grid, len(cohort)
        with problems.collect():
            methods = settings_for(bundle, settings.saliency).methods
        target = bundle.target
        if np.isnan(target.values(cohort)[settings.controls.rows(cohort)]).all():
            problems.add(
                f"{cohort.path}: has no {'ages' if target.is_age else target.column} to evaluate against. "
                "Add them, or use `hippoage predict`."
            )
        if not target.is_age and (settings.covariates or (settings.regions and not methods)):
            key = "covariates" if settings.covariates else "regions"
            problems.add(
                f"{key} is for the analyses of age, and this run predicts {target.column}. Drop the key."
            )
        covariates = _columns(cohort, "covariates", settings.covariates or [], problems)
        adjust_for = _columns(cohort, "adjust_for", settings.adjust_for, problems)
        categorical = _columns(cohort, "categorical", settings.categorical, problems)
    with problems.collect():
        atlas = _read_atlas(settings, grid)
    with problems.collect():
        choose_methods(settings.saliency.methods)
    with problems.collect():
        surfaces = check_export(settings.export, bool(methods), grid, n_scans)
    problems.raise_if_any()
    cautions = _changed_scans(bundle, cohort, volumes) if _on_own_table(settings) else []
    named = None if settings.covariates is None else covariates
    return _Inputs(source, trained, atlas, named, adjust_for, categorical, cautions, surfaces)


def run(settings: Settings) -> Result | None:
    """Every process predicts and explains its share; the first also writes the statistics and the page."""
    with recording_warnings() as warnings, ExitStack() as stack:
        inputs = ranks.first_then_all(lambda: preflight(settings))
        tune_for_training()
        for caution in inputs.cautions:
            log.warning(caution)
        # Ids in the run's own table are the training ids, even if an image was remade since.
        same_study = settings.same_study or _on_own_table(settings)
        result = predict(
            settings.run,
            inputs.source,
            same_study=same_study,
            accelerator=settings.trainer.accelerator,
            controls=settings.controls,
        )
        _repeat_training_warnings(inputs.trained, result, warnings)
        inputs = _as_carried(inputs, result)

        def claim() -> None:
            files = [
                *result.cohort.files,
                settings.data.mask,
                *settings.atlas_files,
                *bundle_files(settings.run),
            ]
            stack.enter_context(open_output(settings, writes=_WRITES, inputs=files))

        ranks.on_first(claim)
        work = stack.enter_context(workspace(settings.folder / ".saliency-work"))
        exported, checks = _explain(settings, inputs, result, work)
        if ranks.rank() > 0:
            return None
        stack.enter_context(ranks.alone())
        group = _analyse(settings, inputs, result, exported)
        metrics = _write_results(settings.folder, result, group)
        write_for_toolkits(
            settings.folder / "saliency", group, settings.export.fsl, inputs.surfaces, inputs.adjust_for
        )
        evaluation = Evaluation(
            metrics=metrics,
            group=group,
            bundle=result.bundle,
            run=inputs.trained,
            saliency=settings.saliency,
            checks=checks,
            descriptions={method: maps.description for method, maps in exported.items()},
            adjust_for=inputs.adjust_for,
            atlas_name=settings.atlas.name if settings.atlas else None,
            outlines=(atlas := settings.read_atlas()) and joined(atlas, settings.regions),
            cautions=inputs.cautions,
            subtitle=_subtitle(settings),
        )
        page = write_evaluation(evaluation, settings.folder, warnings=warnings)
    for finding in page.findings:
        log.info(finding)
    whose = " of the controls" * bool(result.controls)
    show_metrics(f"Held-out results{whose}; open {settings.folder / 'report.html'}", result.metrics)
    return Result(settings.folder, result.table, metrics, group.tables, checks, page.findings)


def _is_bare_model(folder: Path) -> bool:
    has_model = (bundle_folder(folder) / MANIFEST).is_file()
    return has_model and not any((folder / name).exists() for name in ("metrics.json", "checkpoints"))


def _on_own_table(settings: Settings) -> bool:
    table = settings.data.table
    return table is None or table.resolve() == (settings.run / "cohort.tsv").resolve()


def _changed_scans(bundle: Bundle, cohort: Cohort, volumes: Volumes) -> list[str]:
    """A warning, if any image of the run's own table is not the one that was cross-validated."""
    known = bundle.cross_validated
    changed = [row for row, scan in enumerate(volumes.fingerprints) if not known.issuperset(scan)]
    if not changed:
        return []
    return [
        f"The images of {len(changed)} of {len(cohort)} scans ({listing([cohort.scan_names[row] for row in changed], 5)}) "
        "have changed since training. These results are not the run's cross-validation, and a larger error may be "
        "the images' doing, not the model's. Restore the images listed in the run's cohort.tsv, or train again."
    ]


def _source(settings: Settings) -> CohortSource:
    if settings.data.table is not None:
        return settings.data
    own = CohortSource(**{key: getattr(settings.data, key) for key in ("where", "mask", "resample", "cache")})
    if settings.data != own:
        raise InputError(
            "The data.* keys other than where, mask, resample and cache describe a new table. Give data.table= too."
        )
    return replace(own, table=settings.run / "cohort.tsv", resample=own.resample or True)


def _columns(cohort: Cohort, key: str, names: list[str], problems: Problems) -> list[str]:
    columns = []
    for name in names:
        with problems.collect(key):
            columns.append(cohort.column(name))
    with problems.collect():
        check_covariates(cohort.table, key, columns)
    return columns


def _as_carried(inputs: _Inputs, result: Prediction) -> _Inputs:
    """`inputs`, with the user's columns named as they are in the predictions."""
    return replace(
        inputs,
        covariates=inputs.covariates and list(map(result.carried, inputs.covariates)),
        adjust_for=list(map(result.carried, inputs.adjust_for)),
        categorical=list(map(result.carried, inputs.categorical)),
    )


def _read_atlas(settings: Settings, grid: Grid | None) -> Atlas | None:
    if atlas := settings.read_atlas(grid):
        atlas.select(part for parts in (settings.regions or {}).values() for part in parts)
    elif settings.regions:
        raise InputError("regions lists an atlas's regions, but there is no atlas. Give atlas=FILE.")
    return atlas


def _repeat_training_warnings(trained: Run | None, result: Prediction, heard: list[str]) -> None:
    for warning in trained.warnings if trained else ():
        if warning not in heard:
            log.warning(f"From training: {warning}")
    target = result.bundle.target
    if unknown := int(np.isnan(target.values(result.cohort)).sum()):
        log.warning(
            f"{counted(unknown, 'scan has', 'scans have')} no {target.column or 'age'}. "
            "Such scans get predictions and maps, but are in no statistic."
        )


def _explain(
    settings: Settings, inputs: _Inputs, result: Prediction, work: Path
) -> tuple[dict[str, Exported], list[Check]]:
    if not settings_for(result.bundle, settings.saliency).methods:
        return {}, []
    accelerator, cache = settings.trainer.accelerator, settings.data.cache
    explainer = explain(
        settings.run, result, settings.saliency, seed=settings.seed, accelerator=accelerator, cache=cache
    )
    log.info(f"Writing {counted(len(explainer.kept), 'map', 'maps')} for each scan.")
    checks = check_saliency(explainer)
    regions = Regions.of(inputs.atlas, explainer.brain, settings.regions) if inputs.atlas else None
    return export_saliency(
        explainer, settings.folder / "saliency", checks=checks, regions=regions, work=work
    ), checks


def _analyse(
    settings: Settings, inputs: _Inputs, result: Prediction, exported: dict[str, Exported]
) -> GroupAnalyses:
    table, target, adaptation = result.final, result.bundle.target, result.adaptation
    known = (
        table[["age", "predicted_age"] if target.is_age else ["observed", "predicted"]].notna().all(axis=1)
    )
    rows = np.flatnonzero(known)
    mean, median = adaptation.guess if adaptation else training_guesses(result.fold, result.bundle)
    column = result.controls.column and result.carried(result.cohort.column(result.controls.column))
    group = analyse_group(
        table.iloc[rows],
        result.cohort.groups[rows],
        result.volumes.subset(rows),
        {method: maps.stack.subset(rows) for method, maps in exported.items() if maps.stack},
        scratch=settings.folder,
        training_mean=mean[rows],
        training_median=median[rows],
        mask=brain_of(result.bundle, result.volumes, settings.saliency),
        atlas=inputs.atlas,
        regions=settings.regions,
        covariates=inputs.covariates,
        adjust_for=inputs.adjust_for,
        categorical=inputs.categorical,
        safe=settings.tests == "safe",
        controls=(column, result.is_control[rows]) if column else None,
        target=target,
    )
    return replace(group, tables=group.tables | {"adaptation": adaptation.sites}) if adaptation else group


def _write_results(folder: Path, result: Prediction, group: GroupAnalyses) -> dict[str, Any]:
    write_table(folder / "predictions.tsv", result.table)
    write_table(folder / "excluded.tsv", result.cohort.excluded)
    score, baselines = "auc" if result.bundle.target.labels else "mae", group.tables.get("baselines")
    confounds = None if baselines is None else baselines.set_index("predictor")[score].get("confounds")
    metrics = result.metrics | {f"confounds_{score}": confounds, "optimistic": result.optimistic}
    write_json(folder / "metrics.json", metrics)
    write_group(group, folder / "group")
    return metrics


def _subtitle(settings: Settings) -> str:
    table = settings.data.table
    cohort = f"applied to the cohort in {table.name}" if table else "on its held-out folds"
    return f"Run {settings.run.absolute().name}, {cohort}"
