"""`hippoage fade`: FADE and SAME scores, their young reference, and the paper's statistics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated

import pandas as pd
from pydantic import Field

from hippoage.baselines.fade import people as fade
from hippoage.baselines.fade.reference import write_references
from hippoage.baselines.fade.scoring import ScoringOptions, prepare_scoring
from hippoage.baselines.fade.statistics import analyse, choose_covariates
from hippoage.data.cohort import Cohort
from hippoage.data.source import CohortSource
from hippoage.errors import InputError
from hippoage.io.progress import show_table
from hippoage.io.tables import read_table, write_table
from hippoage.report.fade import write_fade_report
from hippoage.report.page import PAGE_FILES
from hippoage.workflows.output import OutputSettings, open_output

_WRITES = "scores.tsv people.tsv references.tsv excluded.tsv reference statistics"


@dataclass(frozen=True, kw_only=True)
class Settings(OutputSettings, ScoringOptions):
    data: CohortSource = field(default_factory=CohortSource)
    young_below: float = 50
    older_from: float = 60
    replication: str = "replication"
    responses: Path | None = None
    covariates: tuple[str, ...] | None = None
    scores: Path | None = None
    seed: Annotated[int, Field(ge=0)] = 0


@dataclass(frozen=True)
class Result:
    """What `fade` wrote.

    Attributes:
        output: The folder.
        scores: A row a map, with ``fade`` and ``same``; None if the scores were computed earlier.
        people: A row a person, with the scores of their first visit side by side.
        statistics: The tables of ``statistics/``, by name.
        failed: Always False.
    """

    output: Path
    scores: pd.DataFrame | None
    people: pd.DataFrame
    statistics: Mapping[str, pd.DataFrame]
    failed: bool = False


def run(settings: Settings) -> Result:
    """Score each map against a young reference, and run the paper's tests on the scores."""
    if sum(map(bool, (settings.reference.table, settings.reference.folder, settings.scores))) > 1:
        raise InputError("reference.table, reference.folder and scores exclude one another. Give one.")
    cohort = fade.read_fade_cohort(settings.data, need_images=settings.scores is None)
    people = _people(cohort, settings)
    replication = fade.is_replication(people, settings.replication)
    covariates = choose_covariates(people, settings.covariates)
    scorer = None if settings.scores else prepare_scoring(cohort, settings.data, settings)
    inputs = [cohort.path, settings.responses, settings.scores, *(scorer.files if scorer else ())]
    with open_output(settings, writes=[*_WRITES.split(), *PAGE_FILES], inputs=inputs) as output:
        scored, tables = None, {"excluded": cohort.excluded}
        if scorer and (scorer.young or scorer.saved):
            people, scored = people.drop(columns="cv_group", errors="ignore"), scorer.against_others()
        elif scorer:
            people["cv_group"] = fade.assign_halves(cohort, people, replication, settings.seed)
            scored = scorer.within(people, replication)
        if scored:
            people = people.join(scored.by_person)
            tables |= {"scores": scored.table(cohort, people), "references": scored.describe_references()}
            write_references(output.path / "reference", scored.for_new_people)
        analyses = analyse(people, replication, covariates, fade.families_of(cohort))
        tables |= {f"statistics/{name}": table for name, table in analyses.tables.items()}
        for name, table in (tables | {"people": people.reset_index()}).items():
            write_table(output.path / f"{name}.tsv", table)
        write_fade_report(output.path, people[~replication], scored, analyses, warnings=output.warnings)
    show_table("FADE and SAME", _summary(people[~replication], analyses.scores))
    return Result(output.path, tables.get("scores"), people.reset_index(), analyses.tables)


def _people(cohort: Cohort, settings: Settings) -> pd.DataFrame:
    people = fade.list_people(cohort, young_below=settings.young_below, older_from=settings.older_from)
    people = people.drop(columns=[name for name in people if fade.SCORE_COLUMN.fullmatch(name)])
    if settings.responses or ("aprime" not in people and set(fade.COUNT_COLUMNS) <= set(people)):
        aprime = fade.read_aprime(
            read_table(settings.responses) if settings.responses else cohort.raw, cohort
        )
        people = people.drop(columns="aprime", errors="ignore").assign(aprime=aprime)
    return people.join(fade.read_scores(read_table(settings.scores), cohort)) if settings.scores else people


def _summary(people: pd.DataFrame, scores: Sequence[str]) -> pd.DataFrame:
    groups = people.sort_values("age").groupby(people["age_group"].fillna("age unknown"), sort=False)
    means = {f"mean, {name} (n={len(group)})": group[list(scores)].mean() for name, group in groups}
    return pd.DataFrame(means).rename_axis("score").reset_index()
