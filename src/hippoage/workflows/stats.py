"""`hippoage stats`: a test of any table of maps, by voxel and by region."""

import logging
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from hippoage.data.cache import cache_volumes
from hippoage.data.cohort import Cohort, is_simulated, read_cohort
from hippoage.data.source import CohortSource
from hippoage.errors import InputError
from hippoage.group.maps import MapQuestion, MapTest, pose_of_cohort
from hippoage.io.atlas import Atlas
from hippoage.io.atomic import write_json
from hippoage.io.images import write_volume
from hippoage.io.progress import show_table
from hippoage.io.tables import write_table
from hippoage.report.page import PAGE_FILES
from hippoage.report.stats import Summary, write_stats_page
from hippoage.stats.hypothesis import Hypothesis
from hippoage.stats.results import FILES, MapResult
from hippoage.workflows.atlas import AtlasSettings
from hippoage.workflows.output import OutputSettings, open_output

log = logging.getLogger(__name__)

_WRITES = (*FILES, "coverage.nii.gz", "coverage.tsv", "excluded.tsv", "summary.json", *PAGE_FILES)


@dataclass(frozen=True, kw_only=True)
class Settings(OutputSettings, AtlasSettings, MapQuestion):
    data: CohortSource
    report: bool = True


@dataclass(frozen=True)
class Result:
    """What `stats` wrote.

    Attributes:
        output: The folder.
        summary: What was tested and found, as in ``summary.json``.
        maps: The volumes ``z`` and ``z_thresholded``, and the tables ``clusters`` and ``regions``.
    """

    output: Path
    summary: Summary
    maps: MapResult


def preflight(settings: Settings) -> tuple[Cohort, Hypothesis, Atlas | None]:
    """Read the table and the atlas, and raise `InputError` if they cannot answer the question."""
    distinct_by = [settings.variable] if settings.variable and settings.test == "paired" else []
    cohort = read_cohort(settings.data, need_age=False, distinct_by=distinct_by)
    if atlas := settings.read_atlas():
        atlas.select(part for parts in (settings.regions or {}).values() for part in parts)
    elif settings.regions:
        raise InputError("regions lists an atlas's regions, but there is no atlas. Give atlas=FILE.")
    return cohort, pose_of_cohort(settings, cohort), atlas


def run(settings: Settings) -> Result:
    """Test the maps, and write the statistics as images, tables and a page."""
    (cohort, hypothesis, atlas), source = preflight(settings), settings.data
    used = cohort.subset(hypothesis.used_rows)
    volumes = cache_volumes(used, mask=source.mask, folder=source.cache, strict=False, onto=source.resample)
    excluded = _excluded(cohort, hypothesis)
    test = MapTest.prepare(settings, hypothesis, used, volumes)
    with open_output(
        settings, writes=_WRITES, inputs=[*used.files, source.mask, *settings.atlas_files]
    ) as output:
        result = test.run(atlas, output.path)
        summary = Summary.of(test, result, n_people=len(set(used.people)))
        result.write(output.path)
        write_volume(output.path / "coverage.nii.gz", test.coverage.share, volumes.grid)
        who = used.table.filter(["participant_id", "session_id"])
        write_table(output.path / "coverage.tsv", who.assign(missing_voxels=test.coverage.lacking))
        write_table(output.path / "excluded.tsv", excluded)
        write_json(output.path / "summary.json", vars(summary))
        if settings.report:
            write_stats_page(
                output.path, summary, result, output.warnings, simulated=is_simulated(used.table)
            )
    print(*filter(None, [summary.finding(), summary.reading()]), sep="\n")
    if len(result.clusters):
        largest = result.clusters.head(10).drop(columns=["size_mm3", "regions"], errors="ignore")
        show_table(f"The largest of {len(result.clusters)} clusters", largest)
    return Result(output.path, summary, result)


def _excluded(cohort: Cohort, hypothesis: Hypothesis) -> pd.DataFrame:
    """The rows that the table's reader or the test left out, with a warning of the latter."""
    if hypothesis.left_out:
        reasons = pd.Series(hypothesis.left_out).value_counts()
        log.warning(
            f"{len(hypothesis.left_out)} of {len(cohort)} rows are left out of the test: "
            f"{'; '.join(f'{reason} ({count})' for reason, count in reasons.items())}. See excluded.tsv."
        )
    records = [
        (cohort.table["participant_id"][row], cohort.raw.row_numbers[cohort.rows[row]], reason)
        for row, reason in hypothesis.left_out.items()
    ]
    everyone = [*cohort.excluded.itertuples(index=False, name=None), *records]
    return pd.DataFrame(everyone, columns=cohort.excluded.columns).sort_values("row")
