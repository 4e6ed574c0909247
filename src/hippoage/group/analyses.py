"""Every group analysis that a cohort allows, and the reason for each that it does not."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hippoage.data.coverage import Coverage, find_coverage
from hippoage.data.target import Target
from hippoage.group.accuracy import age_bias, compare_errors_by_sex, compare_with_baselines, errors_by
from hippoage.group.gap import check_covariates, gap_associations
from hippoage.group.inputs import InputAnalyses, analyse_input, pair_channels
from hippoage.group.patients import (
    NORM_COLUMNS,
    Groups,
    PatientAnalyses,
    compare_errors_with_controls,
    compare_with_controls,
)
from hippoage.group.people import People, attempt
from hippoage.group.saliency import Overlap, SaliencyAnalyses, analyse_saliency, overlaps
from hippoage.group.target import analyse_target
from hippoage.group.visits import analyse_visits
from hippoage.group.voxelwise import VoxelTest, compare_groups
from hippoage.io.atlas import Atlas
from hippoage.io.mask import Mask
from hippoage.phrasing import counted
from hippoage.stats.columns import as_text, warn_of_codes
from hippoage.stats.regions import Regions, RegionUnions

if TYPE_CHECKING:
    from hippoage.data.cache import Volumes
    from hippoage.saliency.stack import Stack


@dataclass(frozen=True, eq=False)
class GroupAnalyses:
    """What `analyse_group` found.

    Attributes:
        people: The scans analysed. With controls, they are the controls alone.
        mask: The brain.
        tables: The tables, by the name of each one's file.
        inputs: Each input's mean, and its regression on age.
        saliency: Each method's group results, in `people`.
        overlaps: What the most salient voxels overlap.
        skipped: The reason for each analysis that is absent.
        planned: The covariates that the user named. Tests of any others are exploratory.
        patients: The other groups against the controls, if there are controls.
        coverage: Where the scans have measurements.
        everybody: `people`, with any patients.
        maps: Each method's maps of `everybody`.
    """

    people: People
    mask: Mask
    tables: dict[str, pd.DataFrame]
    inputs: tuple[InputAnalyses, ...]
    saliency: tuple[SaliencyAnalyses, ...]
    overlaps: tuple[Overlap, ...]
    skipped: dict[str, str]
    planned: tuple[str, ...] = ()
    patients: PatientAnalyses | None = None
    coverage: Coverage | None = None
    everybody: People | None = None
    maps: Mapping[str, Stack] = field(default_factory=dict)


def analyse_group(
    predictions: pd.DataFrame,
    groups: np.ndarray,
    volumes: Volumes,
    maps: Mapping[str, Stack],
    *,
    scratch: Path,
    training_mean: np.ndarray | None = None,
    training_median: np.ndarray | None = None,
    mask: Mask | None = None,
    atlas: Atlas | None = None,
    regions: RegionUnions | None = None,
    covariates: Sequence[str] | None = None,
    adjust_for: Sequence[str] = (),
    categorical: Sequence[str] = (),
    safe: bool = True,
    controls: tuple[str, np.ndarray] | None = None,
    target: Target | None = None,
) -> GroupAnalyses:
    """Analyse held-out `predictions`, the `volumes` they came from and each saliency method's `maps`.

    All have the same rows in the same order, as has `groups`, whose equal values mark the scans of
    one person or family, and `training_mean` and `training_median`, of the ages that each row's model saw.
    `mask` defaults to the volumes' brain. `regions` names unions of the
    atlas's regions to use in place of them all. The numbers in `categorical` columns name groups.
    Inputs are stacked in a temporary file in `scratch`. Without `safe`, the tests are the published ones.
    `controls` is the column of groups and whether each row is a control's; the other groups are then compared with
    the controls, and all else is of the controls alone.
    With a `target` other than age, the analyses of the gap and of the inputs against age are left out.
    """
    check_covariates(predictions, "categorical", categorical)
    predictions = predictions.assign(**{name: as_text(predictions[name]) for name in categorical})
    target = target or Target()
    if target.column == "age":
        predictions = predictions.drop(columns=["observed", "predicted"])
    people, rows = (
        People(predictions.reset_index(drop=True), np.asarray(groups), safe),
        np.arange(len(predictions)),
    )
    if {len(groups), *map(len, maps.values())} != {len(people)}:
        raise ValueError(f"groups and each method's maps need {len(people)} rows, as the predictions have.")
    check_covariates(predictions, "covariates", covariates or ())
    check_covariates(predictions, "adjust_for", adjust_for)
    for name in dict.fromkeys([*(covariates or ()), *(() if safe else adjust_for)]):
        warn_of_codes(predictions[name])
    skipped: dict[str, str] = {}
    everybody, all_maps, planned = replace(people, safe=True), maps, tuple(covariates or ())
    split = Groups(everybody, *controls, adjust_for, target.column or "age") if controls else None
    tables, patients = analyse_visits(everybody, split, skipped) if target.is_age else {}, None
    if split:
        patients = (
            compare_with_controls(split, covariates, skipped)
            if target.is_age
            else compare_errors_with_controls(split, skipped)
        )
        patients = replace(patients, maps=_compare_maps(patients.groups, maps, atlas, regions, skipped))
        tables |= patients.tables
        rows = np.flatnonzero(split.is_control)
        people = replace(people, table=people.table.drop(columns=list(NORM_COLUMNS), errors="ignore"))
        people, volumes = people.subset(split.is_control), volumes.subset(rows)
        maps = {method: stack.subset(rows) for method, stack in maps.items()}
        training_mean, training_median = (
            each if each is None else each[rows] for each in (training_mean, training_median)
        )
        rows = np.arange(len(rows))
        # A clinical score that only patients have was tested among them.
        covariates = covariates and [name for name in covariates if people.table[name].notna().any()]
    if target.is_age:
        tables |= prediction_tables(people, covariates, adjust_for, skipped)
        if training_mean is not None:
            tables["baselines"] = compare_with_baselines(people, training_mean, training_median)
    else:
        with attempt("accuracy", skipped):
            tables |= analyse_target(people, target, training_median)

    mask = volumes.brain(rows) if mask is None else mask
    # A missing input is 0 to the network, but must not count as a measurement.
    coverage = find_coverage(volumes)
    measured = Mask(mask.grid, mask.inside & coverage.complete.inside)
    if target.is_age and (lost := mask.n_voxels - measured.n_voxels):
        skipped[f"age regression at {counted(lost, 'voxel', 'voxels')}"] = (
            "Some scans do not cover them; see coverage.nii.gz."
        )
    parcels = _regions(atlas, regions, measured, skipped)
    inputs = tuple(
        analyse_input(
            name,
            pair,
            volumes,
            people,
            mask=measured,
            atlas=atlas,
            regions=parcels,
            unions=regions,
            scratch=scratch,
            skipped=skipped,
            on_age=target.is_age,
        )
        for name, pair in pair_channels(volumes.channels).items()
    )
    saliency = tuple(
        analyse_saliency(
            method,
            stack,
            people,
            atlas=atlas,
            skipped=skipped,
            adjust_for=adjust_for,
            unions=regions,
        )
        for method, stack in maps.items()
    )
    shared: list[Overlap] = []
    for method in saliency:
        with attempt(f"overlaps of {method.method}", skipped):
            shared += [overlap for measure in inputs for overlap in overlaps(method, measure, measured)]
    if not saliency:
        skipped["analyses of saliency"] = "No saliency method was asked for."
    tables |= _map_tables(inputs, saliency, shared, parcels, measured)
    return GroupAnalyses(
        people,
        mask,
        tables,
        inputs,
        saliency,
        tuple(shared),
        skipped,
        planned,
        patients,
        coverage,
        everybody if split else people,
        all_maps,
    )


def prediction_tables(
    people: People, covariates: Sequence[str] | None, adjust_for: Sequence[str], skipped: dict[str, str]
) -> dict[str, pd.DataFrame]:
    """The analyses that need no image, by the name of each table's file. `skipped` gains why any is absent."""
    tables = {"errors_by_age": errors_by(people, "age", people.age_bands(5))}
    for column in ("sex", "site"):
        with attempt(f"analyses by {column}", skipped):
            tables[f"errors_by_{column}"] = errors_by(people, column, people.levels(column))
    with attempt("sex difference in error", skipped):
        tables["errors_sex_test"] = compare_errors_by_sex(people)
    with attempt("age bias", skipped):
        tables["age_bias"] = age_bias(people)
    with attempt("gap against covariates", skipped):
        tables["gap_associations"] = gap_associations(people, covariates, adjust_for, skipped)
    return tables


def _compare_maps(
    groups: Groups,
    maps: Mapping[str, Stack],
    atlas: Atlas | None,
    unions: RegionUnions | None,
    skipped: dict[str, str],
) -> dict[tuple[str, str], VoxelTest]:
    tests = {}
    for method, stack in maps.items():
        for name in groups.patients:
            with attempt(f"saliency of {name} ({method})", skipped):
                rows, design = groups.contrast(name)
                values = stack.subset(np.flatnonzero(rows)).values
                tests[method, name] = compare_groups(values, design, stack.mask, atlas, unions)
    return tests


def _regions(
    atlas: Atlas | None, selection: RegionUnions | None, mask: Mask, skipped: dict[str, str]
) -> Regions | None:
    if atlas is None:
        skipped["regional fits"] = "No atlas was given (atlas=FILE)."
        return None
    regions = Regions.of(atlas.on(mask.grid), mask, selection)
    if regions.outside:
        names = ", ".join(regions.outside[:8]) + (", ..." if len(regions.outside) > 8 else "")
        skipped[f"regional fits of {len(regions.outside)} regions"] = f"No voxel analysed lies in {names}."
    return regions


def _map_tables(
    inputs: Sequence[InputAnalyses],
    saliency: Sequence[SaliencyAnalyses],
    shared: Sequence[Overlap],
    regions: Regions | None,
    mask: Mask,
) -> dict[str, pd.DataFrame]:
    tables, failed = {}, {one.method: ", ".join(one.stack.failed) for one in saliency if one.stack.failed}
    if shared:
        columns = ["method", "input", "against", "dice", "chance"]
        tables["overlap"] = pd.DataFrame(
            [[getattr(one, key) for key in columns] for one in shared], columns=columns
        )
        if failed:
            tables["overlap"]["failed_checks"] = tables["overlap"]["method"].map(failed)
    if fits := {measure.name: measure.polynomials for measure in inputs if measure.polynomials is not None}:
        tables["regional_fits"] = pd.concat(fits, names=["input"]).reset_index("input").reset_index(drop=True)
    if regions is not None and regions.voxels and saliency:
        tables["regional_saliency"] = pd.DataFrame(
            {"region": list(regions.voxels), "n_voxels": [len(voxels) for voxels in regions.voxels.values()]}
            | {method.method: regions.means(mask.apply(method.summary)) for method in saliency}
            | {f"{method}_failed_checks": checks for method, checks in failed.items()}
        )
    return tables
