"""Group analyses as tables and NIfTI maps; docs/report.md lists them."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from hippoage.group.analyses import GroupAnalyses
from hippoage.group.voxelwise import VoxelTest
from hippoage.io.atomic import safe_name
from hippoage.io.grid import Grid
from hippoage.io.images import write_volume
from hippoage.io.tables import write_table
from hippoage.stats.checked import header_note, with_verdict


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
            write_test(measure.age_test, here / "age_regression", grid)
        if measure.region_means is not None:
            who = analyses.people.table.filter(["participant_id", "session_id", "age"])
            write_table(here / "regional_means.tsv", pd.concat([who, measure.region_means], axis=1))
    for method in analyses.saliency:
        here, failed = folder / safe_name(method.method), method.stack.failed
        names = {stratum: f"mean_{safe_name(stratum)}.nii.gz" for stratum in method.means}
        images = {name: method.means[stratum] for stratum, name in names.items()}
        for overlap in (overlap for overlap in analyses.overlaps if overlap.method == method.method):
            images[f"overlap_{safe_name(overlap.input)}_{overlap.against}.nii.gz"] = overlap.labels
        for name, image in images.items():
            write_volume(here / name, image, grid, header_note(failed))
        strata = method.strata.assign(image=method.strata["stratum"].map(names))
        write_table(here / "means.tsv", with_verdict(strata, failed))
        write_table(here / "peaks.tsv", with_verdict(method.peaks, failed))
        for direction, test in method.sex_tests.items():
            write_test(test, here / f"sex_{direction}", grid, failed)
        for (name, group), test in (analyses.patients.maps if analyses.patients else {}).items():
            if name == method.method:
                write_test(test, here / f"{safe_name(group)}_less_controls", grid, failed)


def write_test(test: VoxelTest, folder: Path, grid: Grid, failed: Sequence[str] = ()) -> None:
    """Write a test's maps and tables, each with a note of the checks that the tested maps `failed`."""
    for name in ("effect", "z", "z_corrected", "z_thresholded"):
        write_volume(folder / f"{name}.nii.gz", getattr(test, name), grid, header_note(failed))
    write_table(folder / "clusters.tsv", with_verdict(test.clusters, failed))
    if test.regions is not None:
        write_table(folder / "regions.tsv", with_verdict(test.regions, failed))
