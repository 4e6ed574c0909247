"""`hippoage bms`: cross-validated model evidence for each person, and model selection in groups."""

import logging
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Annotated

import pandas as pd
from pydantic import Field

from hippoage.data.cohort import is_simulated
from hippoage.errors import InputError
from hippoage.firstlevel.comparisons import (
    ComparisonResult,
    ComparisonTask,
    assign_groups,
    comparison_tasks,
    summarise,
    warn_of_unequal_noise,
    write_comparison,
)
from hippoage.firstlevel.evidence_store import (
    EvidencePlan,
    StoredEvidence,
    finished_evidence,
    plan_evidences,
    write_evidence,
    write_evidence_maps,
)
from hippoage.firstlevel.model_evidence import EvidenceOptions
from hippoage.firstlevel.model_files import SHIPPED, choose_comparisons, model_file, read_models
from hippoage.firstlevel.models import ModelSpace
from hippoage.firstlevel.participant import Note, report_notes
from hippoage.firstlevel.reruns import refuse_other_work
from hippoage.firstlevel.trials import Trials
from hippoage.io.atomic import atomic_path
from hippoage.io.progress import show_table
from hippoage.io.tables import write_table
from hippoage.io.workers import attempt_all, run_all
from hippoage.report.bms import write_bms_report
from hippoage.report.page import PAGE_FILES
from hippoage.workflows.output import open_output
from hippoage.workflows.task_runs import TaskSettings, read_task_runs

log = logging.getLogger(__name__)
_TABLES = ["comparisons.tsv", "tests.tsv", "evidence.tsv", "not_estimable.tsv", "excluded.tsv", "notes.tsv"]
_WRITES = [*_TABLES, "people", "comparisons", "qc.tsv", *PAGE_FILES]


@dataclass(frozen=True, kw_only=True)
class Settings(TaskSettings):
    """The keys of ``hippoage bms``, beside those of `TaskSettings`.

    Attributes:
        models: A YAML file or a shipped set of models; None chooses one that suits the events.
        comparisons: Which of the file's comparisons to make; None makes all.
        between: The models or families of a comparison of one's own.
        group: A column whose values are analysed apart.
        split_age: In place of `group`, the age in years from which people count as older.
        strict: With one run, keep the discarded volumes out of the evidence.
        discard: With one run, the volumes left out between its halves; None is 10 to 19.
        centre_runs: With several runs, filter out each one's mean.
        shared_noise: Use one serial correlation for all models; None does so except for the FADE models.
        extent: The smallest cluster of a selected-model map, in voxels.
        alpha: The family-wise error rate of the tests of log Bayes factors.
        person_maps: Also write each person's evidences as images.
    """

    models: str | None = None
    comparisons: tuple[str, ...] | None = None
    between: tuple[str, ...] | None = None
    group: str | None = None
    split_age: float | None = None
    strict: bool = False
    discard: Annotated[int, Field(ge=0)] | None = None
    centre_runs: bool = True
    shared_noise: bool | None = None
    extent: Annotated[int, Field(ge=1)] = 10
    alpha: Annotated[float, Field(gt=0, lt=1)] = 0.05
    person_maps: bool = True


@dataclass(frozen=True, eq=False)
class Result:
    """What `bms` wrote.

    Attributes:
        output: The output folder.
        comparisons: One row for each comparison, group and model, with the voxels in which it is selected.
        tests: The thresholds and voxel counts of the tests of log Bayes factors.
        excluded: Who has no evidence, and why.
        failed: Whether anyone's images could not be read.
    """

    output: Path
    comparisons: pd.DataFrame
    tests: pd.DataFrame
    excluded: pd.DataFrame
    failed: bool


def run(settings: Settings) -> Result:
    """Score first-level models for each person, and select among them in each group.

    Args:
        settings: The keys of ``hippoage bms``.

    Returns:
        Where each model is selected, the tests of log Bayes factors, and who was left out.

    Raises:
        InputError: If the runs or models are at fault, no model is estimable, or the output holds other work.
    """
    runs, options = read_task_runs(settings), settings.options(EvidenceOptions)
    source = settings.models or _shipped_models_for(runs.participants[0].runs[0].trials)
    if options.shared_noise is None and model_file(source).samefile(SHIPPED["fade"]):
        options = replace(options, shared_noise=False)  # as in MACS, which gave the published results
    log.info("Scoring the models with %s.", options.noise)
    space = choose_comparisons(read_models(source), settings.comparisons, settings.between)
    groups = assign_groups(runs.table, settings.group and runs.column(settings.group), settings.split_age)
    plans = plan_evidences(runs.participants, space.models, options)
    inputs = [model_file(source), *runs.files]
    if not settings.overwrite:
        # Before the folder is claimed, so that a refusal leaves the finished run's record as it was.
        refuse_other_work(settings.output, plans, space, groups, options)
    with open_output(settings, writes=_WRITES, inputs=inputs, rerun=True) as output:
        folder = output.path.absolute()
        output.details["noise"] = options.noise
        not_estimable = _not_estimable(plans)
        write_table(folder / "not_estimable.tsv", not_estimable)
        write_table(folder / "qc.tsv", runs.quality)
        outcomes = _evidences(plans, folder / "people", options, settings.jobs)
        stored = {row: one for row, one in outcomes.items() if isinstance(one, StoredEvidence)}
        reasons = {row: "no model is estimable" for row, plan in enumerate(plans) if not plan.designs}
        write_table(folder / "excluded.tsv", excluded := runs.excluded(outcomes, reasons))
        write_table(folder / "notes.tsv", report_notes([*runs.notes, *_notes(plans, stored)]))
        wanted = stored if settings.person_maps else {}
        write_table(
            folder / "evidence.tsv", _person_maps(plans, wanted, space, runs.table, folder, settings.jobs)
        )
        results = _compare(
            comparison_tasks(space, runs.table, groups, plans, stored), space, folder, settings
        )
        selections, tests = summarise(results)
        write_table(folder / "comparisons.tsv", selections)
        write_table(folder / "tests.tsv", tests)
        simulated = is_simulated(runs.table)
        write_bms_report(folder, space, results, not_estimable, options, output.warnings, simulated)
    shown = selections.filter(
        ["comparison", "group", "n_people", "model", "selected_voxels", "selected_share"]
    )
    show_table(f"Selected models, mapped in {output.path / 'report.html'}", shown)
    return Result(output.path, selections, tests, excluded, failed=len(stored) < len(outcomes))


def _shipped_models_for(trials: Trials) -> str:
    name = "fade" if "rating" in trials.cells and "novel" in trials.text("trial_type") else "trial_types"
    log.info("Using models=%s, which suits the events.", name)
    return name


def _not_estimable(plans: list[EvidencePlan]) -> pd.DataFrame:
    rows = [
        (plan.participant.participant_id, *entry) for plan in plans for entry in plan.not_estimable.items()
    ]
    frame = pd.DataFrame(rows, columns=["participant_id", "model", "reason"])
    if rows:
        counts = ", ".join(f"{model} for {n}" for model, n in frame["model"].value_counts(sort=False).items())
        log.warning(
            "Not estimable: %s of %d people, who are left out of the comparisons that need it. "
            "See not_estimable.tsv.",
            *(counts, len(plans)),
        )
    return frame


def _evidences(
    plans: list[EvidencePlan], folder: Path, options: EvidenceOptions, jobs: int | None
) -> dict[int, StoredEvidence | InputError]:
    """The evidence, or the error, of everyone with an estimable model, by their row of the table."""
    found = {row: finished_evidence(plan, folder, options) for row, plan in enumerate(plans) if plan.designs}
    finished = {row: stored for row, stored in found.items() if stored is not None}
    waiting = [row for row in found if row not in finished]
    if finished:
        log.info("Skipping %d of %d people, whose evidence is finished.", len(finished), len(found))
    work = partial(write_evidence, folder=folder, options=options)
    computed = attempt_all(work, [plans[row] for row in waiting], "Model evidence", jobs)
    return dict(sorted([*finished.items(), *zip(waiting, computed, strict=True)]))


def _notes(plans: list[EvidencePlan], stored: dict[int, StoredEvidence]) -> list[Note]:
    return [note for plan in plans for note in plan.notes] + [
        Note(plans[row].participant.participant_id, plans[row].participant.name, text)
        for row, evidence in stored.items()
        for text in evidence.warnings
    ]


def _person_maps(
    plans: list[EvidencePlan],
    stored: dict[int, StoredEvidence],
    space: ModelSpace,
    people: pd.DataFrame,
    folder: Path,
    jobs: int | None,
) -> pd.DataFrame:
    items = [(evidence, list(plans[row].designs)) for row, evidence in stored.items()]
    written = run_all(partial(write_evidence_maps, space=space), items, "Evidence maps", jobs)
    maps = pd.DataFrame(
        [(one.kind, one.name, one.image.relative_to(folder).as_posix()) for some in written for one in some],
        index=[row for row, some in zip(stored, written, strict=True) for _ in some],
        columns=["kind", "model", "image"],
    )
    others = people.drop(columns=["participant_id", *maps], errors="ignore")
    return people[["participant_id"]].join(maps, how="inner").join(others)


def _compare(
    tasks: list[ComparisonTask], space: ModelSpace, folder: Path, settings: Settings
) -> list[ComparisonResult]:
    warn_of_unequal_noise(space, tasks)
    with atomic_path(folder / "comparisons") as scratch:
        work = partial(
            write_comparison, folder=scratch, space=space, extent=settings.extent, alpha=settings.alpha
        )
        outcomes = attempt_all(work, tasks, "Comparing", settings.jobs)
        failures = [
            f"Comparison {task.name} is not made in group {task.group}: {str(outcome).rstrip('.')}."
            for task, outcome in zip(tasks, outcomes, strict=True)
            if isinstance(outcome, InputError)
        ]
        if len(failures) == len(tasks):
            raise InputError(*failures)
    for failure in failures:
        log.warning("%s", failure)
    return [outcome for outcome in outcomes if not isinstance(outcome, InputError)]
