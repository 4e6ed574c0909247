"""`hippoage check`: the cohort as understood, and all that is wrong with it."""

from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from hippoage.data.cache import Volumes, cache_volumes
from hippoage.data.cohort import Cohort, read_cohort
from hippoage.data.image_paths import holds_files
from hippoage.data.source import CohortSource
from hippoage.errors import Problems
from hippoage.io.progress import show_table
from hippoage.io.tables import write_table
from hippoage.workflows.output import OutputSettings, open_output


@dataclass(frozen=True, kw_only=True)
class Settings(OutputSettings):
    """The keys of ``hippoage check``.

    Attributes:
        data: The cohort.
        images: Also read and check every image.
        ages: Leave out the rows without a usable age.
    """

    data: CohortSource
    images: bool = True
    ages: bool = True


@dataclass(frozen=True, eq=False)
class Result:
    """What `check` wrote.

    Attributes:
        output: The output folder.
        cohort: The table as understood, with ages in years and absolute paths.
        excluded: The rows that were left out, and why.
    """

    output: Path
    cohort: pd.DataFrame
    excluded: pd.DataFrame


def run(settings: Settings) -> Result:
    """Read a cohort and its images, and raise all that is wrong with them at once.

    Args:
        settings: The keys of ``hippoage check``.

    Returns:
        The table as understood, and the rows that were left out.

    Raises:
        InputError: With every fault of the table and of its images.
    """
    problems, volumes = Problems(), None
    cohort = read_cohort(
        settings.data, need_age=settings.ages, need_images=settings.images, problems=problems
    )
    if settings.images:
        with problems.collect():
            volumes = cache_volumes(
                cohort, mask=settings.data.mask, folder=settings.data.cache, onto=settings.data.resample
            )
    problems.raise_if_any()
    inputs = [settings.data.mask, *(cohort.files if settings.images else [cohort.path])]
    with open_output(settings, writes=["cohort.tsv", "excluded.tsv"], inputs=inputs) as output:
        write_table(output.path / "cohort.tsv", table := _as_understood(cohort))
        write_table(output.path / "excluded.tsv", cohort.excluded)
        output.details["columns"] = cohort.headers
    show_table(f"The cohort, as written to {output.path / 'cohort.tsv'}", _summary(cohort, volumes))
    return Result(output.path, table, cohort.excluded)


def _as_understood(cohort: Cohort) -> pd.DataFrame:
    """A cohort table that every command reads with no further keys, wherever it is kept."""
    table = cohort.with_images()
    if "sex" in cohort.headers and "sex" not in table:
        table.insert(2, "sex", None)
    for column in cohort.table:
        # Asking for a column brings the warnings that an analysis of it would.
        if cohort.is_covariate(column) and holds_files(cohort.raw, cohort.header(cohort.column(column))):
            table[column] = cohort.paths(column)
    return table


def _summary(cohort: Cohort, volumes: Volumes | None) -> pd.DataFrame:
    table, ages = cohort.table, cohort.table["age"].dropna()
    facts: dict[str, object] = {
        "rows": len(cohort.raw),
        "usable": len(cohort),
        "excluded": len(cohort.excluded),
    }
    if merged := len(cohort.raw) - len(cohort) - len(cohort.excluded):
        facts["merged"] = merged
    facts["people"] = len(set(cohort.people))
    if "family_id" in table:
        facts["families"] = len(set(cohort.groups))
    if len(ages):
        facts["age"] = f"{ages.min():.1f} to {ages.max():.1f} years, mean {ages.mean():.1f}"
    if "sex" in table:
        counts = table["sex"].fillna("unknown").value_counts().sort_index()
        facts["sex"] = ", ".join(f"{count} {sex}" for sex, count in counts.items())
    if "site" in table:
        facts["sites"] = table["site"].nunique()
    facts["channels"] = ", ".join(cohort.channels if volumes is None else volumes.channels) or "none"
    facts["images"] = "not checked" if volumes is None else volumes.grid.describe()
    return pd.DataFrame({"what": list(facts), "found": [str(fact) for fact in facts.values()]})
