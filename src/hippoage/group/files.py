"""Group analyses as tables and NIfTI maps; docs/report.md lists them."""

from __future__ import annotations

from pathlib import Path

import pandas as pd

from hippoage.group.analyses import GroupAnalyses
from hippoage.group.voxelwise import VoxelTest
from hippoage.io.atomic import safe_name
from hippoage.io.grid import Grid
from hippoage.io.images import write_volume
from hippoage.io.tables import write_table


def write_group(analyses: GroupAnalyses, folder: Path) -> None:
    """Write every table and map under `folder`, the maps on the inputs' full grid."""
    grid = analyses.mask.grid
    write_volume(folder / "mask.nii.gz", analyses.mask.inside, grid)
    if analyses.coverage is not None:
        write_volume(folder / "coverage.nii.gz", analyses.coverage.share, grid)
    write_table(
        folder / "skipped.tsv", pd.DataFrame(analyses.skipped.items(), columns=["analysis", "reason"])
    )
    for name, table in analyses.tables.items():
        write_table(folder / f"{name}.tsv", table)
    for measure in analyses.inputs:
        here = folder / "inputs" / safe_name(measure.name)
        write_volume(here / "mean.nii.gz", measure.mean, grid)
        if measure.age_test is not None:
            _write_test(measure.age_test, here / "age_regression", grid)
        if measure.region_means is not None:
            who = analyses.people.table.filter(["participant_id", "session_id", "age"])
            write_table(here / "regional_means.tsv", pd.concat([who, measure.region_means], axis=1))
    for method in analyses.saliency:
        here = folder / safe_name(method.method)
        names = {stratum: f"mean_{safe_name(stratum)}.nii.gz" for stratum in method.means}
        for stratum, name in names.items():
            write_volume(here / name, method.means[stratum], grid)
        write_table(here / "means.tsv", method.strata.assign(image=method.strata["stratum"].map(names)))
        write_table(here / "peaks.tsv", method.peaks)
        for direction, test in method.sex_tests.items():
            _write_test(test, here / f"sex_{direction}", grid)
    for overlap in analyses.overlaps:
        name = f"overlap_{safe_name(overlap.input)}_{overlap.against}.nii.gz"
        write_volume(folder / safe_name(overlap.method) / name, overlap.labels, grid)


def _write_test(test: VoxelTest, folder: Path, grid: Grid) -> None:
    for name in ("effect", "z", "z_corrected", "z_thresholded"):
        write_volume(folder / f"{name}.nii.gz", getattr(test, name), grid)
    write_table(folder / "clusters.tsv", test.clusters)
    if test.regions is not None:
        write_table(folder / "regions.tsv", test.regions)
