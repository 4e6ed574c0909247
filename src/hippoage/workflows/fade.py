"""`hippoage fade`: FADE and SAME scores, their young reference, and the paper's statistics."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from hippoage.baselines.fade.analyses import analyse, choose_covariates
from hippoage.baselines.fade.maps import UNNAMED, ContrastMap, contrast_maps, shared_grid
from hippoage.baselines.fade.memory import COUNT_COLUMNS, read_aprime
from hippoage.baselines.fade.people import (
    SCORE_COLUMN,
    assign_halves,
    is_replication,
    join,
    list_people,
    read_scores,
    with_our_headers,
)
from hippoage.baselines.fade.reference import Reference
from hippoage.baselines.fade.storage import find_references, read_references, write_references
from hippoage.baselines.fade.study import Rules, Study, match_contrasts, score_against, score_within
from hippoage.data.cohort import Cohort, read_cohort
from hippoage.data.source import CohortSource
from hippoage.errors import InputError
from hippoage.io.mask import Mask, read_mask
from hippoage.io.progress import show_table
from hippoage.io.tables import read_table, write_table
from hippoage.report.fade import describe_references, write_fade_report
from hippoage.workflows.output import OutputSettings, open_output

_WRITES = "scores.tsv people.tsv references.tsv excluded.tsv reference statistics report.html figures"


@dataclass(frozen=True, kw_only=True)
class ReferenceSource:
    table: Path | None = None
    folder: Path | None = None


@dataclass(frozen=True, kw_only=True)
class Settings(OutputSettings):
    data: CohortSource = field(default_factory=CohortSource)
    reference: ReferenceSource = field(default_factory=ReferenceSource)
    contrasts: tuple[str, ...] | None = None
    alpha: Annotated[float, Field(gt=0, lt=1)] = 0.05
    extent: Annotated[int, Field(ge=1)] = 10
    young_below: float = 50
    older_from: float = 60
    replication: str = "replication"
    responses: Path | None = None
    covariates: tuple[str, ...] | None = None
    scores: Path | None = None
    seed: Annotated[int, Field(ge=0)] = 0


@dataclass(frozen=True)
class _Images:
    """The maps to score, and another cohort's maps or saved references if there are any."""

    maps: Sequence[ContrastMap]
    rules: Rules
    young: Sequence[ContrastMap]
    saved: dict[str, Reference]
    files: list[Path | None]


def run(settings: Settings) -> None:
    if sum(map(bool, (settings.reference.table, settings.reference.folder, settings.scores))) > 1:
        raise InputError("reference.table, reference.folder and scores exclude one another. Give one.")
    cohort = _read(settings.data, "data", need_images=settings.scores is None)
    people = _people(cohort, settings)
    replication = is_replication(people, settings.replication)
    covariates = choose_covariates(people, settings.covariates)
    images = None if settings.scores else _images(cohort, settings)
    inputs = [cohort.path, settings.responses, settings.scores, *(images.files if images else ())]
    with open_output(settings, writes=_WRITES.split(), inputs=inputs) as output:
        study = None
        if images and (images.young or images.saved):
            people = people.drop(columns="cv_group", errors="ignore")
            references = images.saved or images.rules.references(images.young)
            study = score_against(images.maps, references, images.rules.mask)
        elif images:
            people["cv_group"] = assign_halves(cohort, people, replication, settings.seed)
            study = score_within(images.maps, people, replication, images.rules)
        if study:
            people = people.join(study.by_person)
            write_table(output.path / "scores.tsv", _scores_table(study, cohort, people))
            write_table(output.path / "references.tsv", describe_references(study))
            write_references(output.path / "reference", study.for_new_people)
        analyses = analyse(people, replication, covariates)
        write_table(output.path / "people.tsv", people.reset_index())
        write_table(output.path / "excluded.tsv", cohort.excluded)
        for name, table in analyses.tables.items():
            write_table(output.path / "statistics" / f"{name}.tsv", table)
        write_fade_report(output.path, people[~replication], study, analyses, warnings=output.warnings)
    show_table("FADE and SAME", _summary(people[~replication], analyses.scores))


def _read(source: CohortSource, key: str, *, need_images: bool = True) -> Cohort:
    distinct = ("contrast", "task")
    return with_our_headers(
        read_cohort(source, need_age=False, need_images=need_images, key=key, distinct_by=distinct)
    )


def _people(cohort: Cohort, settings: Settings) -> pd.DataFrame:
    people = list_people(cohort, young_below=settings.young_below, older_from=settings.older_from)
    people = people.drop(columns=[name for name in people if SCORE_COLUMN.fullmatch(name)])
    if settings.responses or ("aprime" not in people and set(COUNT_COLUMNS) <= set(people)):
        ratings = read_table(settings.responses) if settings.responses else cohort.raw
        people = join(people, read_aprime(ratings, cohort).to_frame("aprime"))
    if settings.scores:
        people = join(people, read_scores(read_table(settings.scores), cohort))
    return people


def _images(cohort: Cohort, settings: Settings) -> _Images:
    maps, young, saved = contrast_maps(cohort, settings.contrasts), [], {}
    files, grid = [settings.data.mask, settings.reference.table], None
    if settings.reference.table:
        # Nothing else about the reference people is used, so nothing else about them can be wrong.
        columns = replace(settings.data.columns, age="none", sex="none", site="none", family_id="none")
        source = replace(settings.data, table=settings.reference.table, sheet=None, columns=columns)
        offered = [replace(entry, t_map=None) for entry in contrast_maps(_read(source, "reference"))]
        needed = match_contrasts(maps, list(dict.fromkeys(entry.contrast for entry in offered))).values()
        young = [entry for entry in offered if entry.contrast in needed]
        grid = shared_grid(young)
    if settings.reference.folder:
        saved = read_references(settings.reference.folder)
        grid = saved[next(iter(match_contrasts(maps, list(saved)).values()))].grid
        files += sorted(find_references(settings.reference.folder).rglob("*.*"))
    grid = shared_grid(maps, grid)
    mask = (
        read_mask(settings.data.mask, grid) if settings.data.mask else Mask(grid, np.ones(grid.shape, bool))
    )
    files += [path for entry in (*maps, *young) for path in (entry.image, entry.t_map)]
    return _Images(maps, Rules(mask, settings.alpha, settings.extent), young, saved, files)


def _scores_table(study: Study, cohort: Cohort, people: pd.DataFrame) -> pd.DataFrame:
    """A row a map: its scores, the person's groups, then the cohort's other columns."""
    groups = people[[name for name in ("age_group", "cv_group", "aprime") if name in people]]
    table = study.scores.join(groups, on="participant_id")
    table["participant_id"] = cohort.table["participant_id"]
    others = [name for name in cohort.table if name not in table and not name.startswith("t_map")]
    table = table.join(cohort.table[others])
    return table.drop(columns="contrast") if (table["contrast"] == UNNAMED).all() else table


def _summary(people: pd.DataFrame, scores: Sequence[str]) -> pd.DataFrame:
    groups = people.sort_values("age").groupby(people["age_group"].fillna("age unknown"), sort=False)
    means = {f"mean, {name} (n={len(group)})": group[list(scores)].mean() for name, group in groups}
    return pd.DataFrame(means).rename_axis("score").reset_index()
