"""`hippoage compare`: every method on the same folds."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from hippoage.baselines import (
    Confounds,
    FadeAge,
    GaussianProcess,
    HeldOut,
    Mean,
    RannAge,
    Ridge,
    SignatureAge,
    TextureRidge,
)
from hippoage.baselines.comparison import Comparison, compare_methods
from hippoage.baselines.confounds import predict_other_target
from hippoage.components import is_spec
from hippoage.data import ranks
from hippoage.data.cohort import carry_covariates
from hippoage.data.scans import Scans
from hippoage.data.source import CohortSource
from hippoage.data.splits import fold_numbers
from hippoage.errors import InputError, Problems
from hippoage.io.images import write_volume
from hippoage.io.progress import show_table
from hippoage.io.tables import write_table
from hippoage.models.bundle import network_of
from hippoage.models.classical import VoxelModel
from hippoage.models.devices import tune_for_training
from hippoage.report.compare import BLIND, Setup, findings, write_compare_report
from hippoage.report.page import PAGE_FILES
from hippoage.training import Recipe, Run, Stack, open_run
from hippoage.training.crossval import train_stages
from hippoage.training.methods import from_estimator, from_run, match_run
from hippoage.training.plan import Plan, make_plan, read_scans
from hippoage.training.recipe import read_model
from hippoage.training.results import assemble
from hippoage.training.scoring import label_columns
from hippoage.training.workspace import check_workspace, continued, discard_other_plan, remove_workspace
from hippoage.workflows.atlas import AtlasSettings
from hippoage.workflows.output import OutputSettings, check_output, open_output

SHARED_AMONG_RANKS = True
_TABLES = ("comparison", "predictions", "scores", "correlations", "overlap", "excluded")
_WRITES = (*(f"{name}.tsv" for name in _TABLES), "maps", *PAGE_FILES)
log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Baselines:
    """The ``baseline.*`` keys. Any further name with a ``_target_`` is an estimator of the user's own."""

    ridge: Ridge = field(default_factory=Ridge)
    gp: GaussianProcess = field(default_factory=GaussianProcess)
    texture: TextureRidge = field(default_factory=TextureRidge)
    fade: FadeAge = field(default_factory=FadeAge)
    rann: RannAge = field(default_factory=RannAge)
    signature: SignatureAge = field(default_factory=SignatureAge)
    confounds: Confounds = field(default_factory=Confounds)
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def estimators(self) -> dict[str, Any]:
        return {
            name: one for name, one in vars(self).items() if name not in ("confounds", "options")
        } | self.options

    @staticmethod
    def takes_option(name: str, node: Mapping[str, Any]) -> bool:
        return (
            is_spec(node[name]) and name.isidentifier() and name not in (*BLIND, "cnn", "cnn_ridge", "stack")
        )


@dataclass(frozen=True, kw_only=True)
class Settings(OutputSettings, AtlasSettings, Recipe):
    data: CohortSource = field(default_factory=CohortSource)
    baseline: Baselines = field(default_factory=Baselines)
    methods: Annotated[tuple[str, ...], Field(min_length=1)] | None = None
    runs: tuple[Path, ...] = ()
    bootstrap: Annotated[int, Field(ge=100)] = 2000
    tests: Literal["safe", "published"] = "safe"
    arms: tuple[str, ...] | None = None
    alpha: Annotated[float, Field(gt=0, lt=1)] = 0.05


@dataclass(frozen=True, eq=False)
class Result:
    """The tables ``comparison.tsv``, with a row a method, and ``predictions.tsv``, with one for each method and scan."""

    output: Path
    errors: pd.DataFrame
    predictions: pd.DataFrame


@dataclass(frozen=True)
class _Inputs:
    """`plans` are still to be trained, and `runs` have their folder and their predictions in the cohort's order."""

    plan: Plan
    plans: dict[str, Plan]
    runs: dict[str, tuple[Path, Run, pd.DataFrame]]
    methods: list[str]
    confounds: tuple[str, ...]
    from_confounds: np.ndarray


def run(settings: Settings) -> Any:
    if settings.runs and not (
        settings.data.table or settings.methods or settings.target or settings.harmonise != "none"
    ):
        from hippoage.workflows.compare_runs import compare_runs

        keys: dict[str, Any] = {
            "arms": settings.arms,
            "atlas": settings.read_atlas(),
            "alpha": settings.alpha,
            "safe": settings.tests == "safe",
            "where": settings.data.where,
        }
        return None if ranks.rank() else compare_runs(settings.runs, settings, **keys)
    if settings.arms or settings.atlas:
        raise InputError(
            "arms and atlas are for comparing runs with one another. Drop them, or give only runs=[...]."
        )
    known = [*BLIND, *settings.baseline.estimators, "cnn", "stack"]
    if unknown := [name for name in settings.methods or () if name not in known]:
        raise InputError(f"methods: there is no {unknown[0]}. Choose from {', '.join(map(repr, known))}.")
    usual = [name for name in known if name not in ("gp", "texture", "stack")]
    given = ranks.first_then_all(lambda: _read(settings, settings.methods or usual))
    methods = given.methods
    plan, trained = given.plan, _train(settings, given.plans.get("cnn"))
    results = {name: from_estimator(name, its) for name, its in given.plans.items() if name != "cnn"}
    if ranks.rank():
        return None
    files = [*_named_inputs(settings), *plan.scans.cohort.files]
    with (
        ranks.alone(),
        open_output(settings, writes=[*_WRITES, *["cnn"] * bool(trained)], inputs=files) as output,
    ):
        earlier = {name: from_run(one, matched, plan) for name, (_, one, matched) in given.runs.items()}
        if trained:
            trained.save(output.path / "cnn")
            earlier["cnn"] = from_run(trained, trained.predictions, plan)
        for name, flag in ((name, flag) for name, one in earlier.items() for flag in one.flags):
            log.warning(f"{name}: {flag}.")
        results = _blind(given) | results | earlier
        if {"cnn", "ridge"} <= results.keys():
            average = (results["cnn"].predicted_age + results["ridge"].predicted_age) / 2
            results["cnn_ridge"] = HeldOut(average, flags=("see cnn",) if results["cnn"].flags else ())
        design = Setup(
            shown=[
                name for name in dict.fromkeys([*methods, *results]) if name in methods or name not in BLIND
            ],
            folds=len(plan.folds),
            by_site=settings.split_by == "site",
            combat=settings.harmonise == "combat",
            confounds=given.confounds,
            draws=settings.bootstrap,
            runs={name: str(folder) for name, (folder, _, _) in given.runs.items()},
            target=plan.scans.target,
            safe=settings.tests == "safe",
        )
        result = _report(settings, plan, results, design, output.warnings)
    if trained:
        remove_workspace(_checkpoints(settings))
    against, last = (
        "cnn" if "cnn" in results else design.yardstick,
        "r2" if design.score == "mae" else "balanced_accuracy",
    )
    columns = ["method", *(design.score + end for end in ("", "_lower", "_upper")), f"minus_{against}", last]
    show_table(
        f"Held-out {'errors' if design.score == 'mae' else 'AUCs'}, in {settings.output}",
        result.errors[columns].round(2),
    )
    return result


def _named_inputs(settings: Settings) -> list[Path | None]:
    tables = [settings.data.table, settings.data.mask, settings.pretrain.table]
    return [*tables, *(folder / "predictions.tsv" for folder in settings.runs)]


def _checkpoints(settings: Settings) -> Path:
    return settings.output / ("checkpoints-combat" if settings.harmonise == "combat" else "checkpoints")


def _read(settings: Settings, methods: Sequence[str]) -> _Inputs:
    """Everything that can be wrong, found before anything is fitted. With controls, only they are compared."""
    problems, runs, source = Problems(), dict[str, tuple[Path, Run]](), settings.data
    with problems.collect():
        check_output(settings, writes=_WRITES, inputs=_named_inputs(settings))
    for folder in settings.runs:
        with problems.collect():
            kind = _kind(earlier := open_run(folder), settings.baseline)
            number = 1 + sum(_kind(other, settings.baseline) == kind for _, other in runs.values())
            runs[f"{kind}_{number}".removesuffix("_1")] = folder, earlier
    if "cnn" in methods and "cnn" not in runs:
        with problems.collect():
            check_workspace(_checkpoints(settings))
    if not settings.network or len(settings.parts) > 1:
        problems.add(
            "model is the network among the methods. Name others in methods=[...], or +baseline.NAME._target_=..."
        )
    problems.raise_if_any()
    if runs and source.table is None:
        folder, first = next(iter(runs.values()))
        mask, resample = (
            source.mask or first.config.get("data", {}).get("mask"),
            first.config.get("data", {}).get("resample"),
        )
        source = replace(
            source,
            table=folder / "cohort.tsv",
            mask=mask and Path(mask),
            resample=resample or source.resample,
        )
    scans = read_scans(source, settings, problems)
    problems.raise_if_any()
    assert scans is not None
    scans = scans.subset(np.flatnonzero(settings.controls.rows(scans.cohort)))
    methods = _for_target(methods, scans, chosen=bool(settings.methods))
    plans = {name: make_plan(scans, one, source) for name, one in _recipes(settings, methods, runs).items()}
    plan, matched = plans.pop("mean"), {}
    for name, (folder, earlier) in runs.items():
        with problems.collect():
            matched[name] = folder, earlier, match_run(earlier, str(folder), scans, plan.folds)
    with problems.collect():
        table, columns = scans.cohort.table, settings.baseline.confounds.columns
        blind = predict_other_target(table, scans.target, scans.values, fold_numbers(plan.folds), columns)
    problems.raise_if_any()
    return _Inputs(plan, plans, matched, methods, *blind)


def _for_target(methods: Sequence[str], scans: Scans, *, chosen: bool) -> list[str]:
    """For labels, chance stands for the median and the mean. FADE and RANN need ages, whatever they predict."""
    if scans.target.labels:
        methods = ["chance" if name in ("median", "mean") else name for name in methods]
    elif chosen and "chance" in methods:
        raise InputError("methods: chance is the yardstick of labels. For a number, give median.")
    else:
        methods = [name for name in methods if name != "chance"]
    if not chosen and scans.cohort.table["age"].isna().any():
        log.info("FADE and RANN are left out: they compare with the youngest people, and some have no age.")
        methods = [name for name in methods if name not in ("fade", "rann")]
    return list(dict.fromkeys(methods))


def _recipes(settings: Settings, methods: Sequence[str], runs: Mapping[str, Any]) -> dict[str, Recipe]:
    """For each method that is to be trained, and for the mean, whose plan has what all of them share."""
    network = Recipe(
        **{key.name: getattr(settings, key.name) for key in fields(Recipe) if key.name != "controls"}
    )
    plain, stack = (
        network.without_network(),
        Stack(parts={"network": network.model, "ridge": read_model(settings.baseline.ridge)}),
    )
    recipes = {name: plain.with_model(one) for name, one in settings.baseline.estimators.items()}
    recipes |= {"cnn": network, "stack": network.with_model(stack)}
    chosen = {name: recipes[name] for name in methods if name in recipes and name not in runs}
    if not {"cnn", "stack"} & chosen.keys() and (keys := network.network_keys()):
        log.warning(f"No network is trained here, so these keys have no effect: {', '.join(keys)}.")
    return {"mean": plain.with_model(Mean())} | chosen


def _kind(earlier: Run, baselines: Baselines) -> str:
    """The method that a run stands in for."""
    model = earlier.bundle.folds[0].model
    if not isinstance(model, VoxelModel):
        return "cnn" if all(map(network_of, getattr(model, "parts", {"": model}).values())) else "stack"
    names = {type(one).__name__: name for name, one in baselines.estimators.items()}
    return names.get(model.name.rpartition(".")[2], model.name.rpartition(".")[2].lower())


def _train(settings: Settings, plan: Plan | None) -> Run | None:
    if plan is None:
        return None
    folder = _checkpoints(settings)
    if settings.fast:
        tune_for_training()
    if settings.overwrite:
        ranks.on_first(partial(discard_other_plan, folder, plan))
    plan = continued(folder, plan)
    return assemble(plan, train_stages(plan, folder))


def _blind(given: _Inputs) -> dict[str, HeldOut]:
    """The methods that see no image, which every error is set against."""
    plan, values = given.plan, given.plan.scans.values
    flags = () if given.confounds else ("no site, sex or motion to use: predicts the mean",)
    confounds = {"confounds": HeldOut(given.from_confounds, flags=flags)}
    if labels := plan.scans.target.labels:
        return {"chance": HeldOut(np.full((len(values), len(labels)), 1 / len(labels)))} | confounds
    median, mean = (
        np.array([of(values[one.train]) for one in plan.folds])[fold_numbers(plan.folds)]
        for of in (np.median, np.mean)
    )
    return {"median": HeldOut(median), "mean": HeldOut(mean)} | confounds


def _report(
    settings: Settings, plan: Plan, results: dict[str, HeldOut], design: Setup, warnings: list[str]
) -> Result:
    cohort, volumes = plan.scans.cohort, plan.scans.volumes
    comparison = compare_methods(
        results,
        plan.scans.values,
        cohort.groups,
        fold_numbers(plan.folds),
        volumes.brain(range(len(cohort))).inside,
        sites=cohort.table.get("site"),
        draws=settings.bootstrap,
        seed=settings.seed,
        safe=design.safe,
    )
    for caution in findings(comparison.errors, design)[1]:
        log.warning(caution)
    result = _save(settings.output, comparison, design, plan)
    write_compare_report(
        settings.output, comparison, plan.scans.target.strata(cohort), volumes.grid, design, warnings=warnings
    )
    return result


def _save(folder: Path, comparison: Comparison, design: Setup, plan: Plan) -> Result:
    """Write the tables and maps of the methods that were asked for."""
    results, table = {name: comparison.results[name] for name in design.shown}, plan.scans.cohort.table
    errors = comparison.errors.set_index("method").loc[list(results)].reset_index()
    if design.runs:
        errors["run"] = errors["method"].map(design.runs)
    target, values = plan.scans.target, plan.scans.values
    observed = (
        {"age": values} if target.is_age else {"observed": table[target.column] if target.labels else values}
    )
    people = table.filter(["participant_id", "session_id"]).assign(fold=fold_numbers(plan.folds), **observed)
    scores = [result.scores.add_prefix(f"{name}_") for name, result in results.items()]
    pairs = comparison.correlations[["first", "second"]].map(lambda measure: measure.partition(":")[0])
    tables = (
        errors,
        _predictions(results, people, plan.scans),
        pd.concat([people, *scores], axis=1),
        comparison.correlations[pairs.isin(list(results)).all(axis=1)],
        comparison.overlaps,
        plan.scans.cohort.excluded,
    )
    for name, frame in zip(_TABLES, tables, strict=True):
        write_table(folder / f"{name}.tsv", frame)
    for name, result in results.items():
        if result.map is not None:
            values = result.map[0] if len(result.map) == 1 else result.map
            write_volume(folder / "maps" / f"{name}.nii.gz", values, plan.scans.volumes.grid)
    return Result(folder, errors, tables[1])


def _predictions(results: Mapping[str, HeldOut], people: pd.DataFrame, scans: Scans) -> pd.DataFrame:
    target, values, frames = scans.target, scans.values, []
    for name, result in results.items():
        predicted = result.predicted_age
        if target.labels:
            columns = label_columns(values, predicted, target.labels)
        else:
            names = ("age", "predicted_age", "gap") if target.is_age else ("observed", "predicted", "error")
            columns = dict(zip(names, (values, predicted, predicted - values), strict=True))
        frame = people[["participant_id"]].assign(method=name, fold=people["fold"], **columns)
        frames.append(carry_covariates(frame, scans.cohort.table))
    return pd.concat(frames, ignore_index=True)
