"""The group statistics: the inputs against age, overlaps, sex differences, regions and the gap."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hippoage.report.evaluation.claims import input_by_age, saliency_by_sex
from hippoage.report.evaluation.content import Evaluation, interval_column, note_skipped
from hippoage.report.figures import COLOURS, GREY, new_figure
from hippoage.report.formatting import fixed
from hippoage.report.surface import draw_surfaces
from hippoage.stats.checked import verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hippoage.group.inputs import InputAnalyses
    from hippoage.group.voxelwise import VoxelTest
    from hippoage.report.page import Page

MAX_INPUTS_SHOWN = 4
_REGIONS_DRAWN = 6
_CLUSTER_HEADERS = {"size_voxels": "voxels", "x_mm": "x", "y_mm": "y", "z_mm": "z", "peak_z": "peak z"}
_AGAINST = {
    "top_mean": "top 20% of |mean input|",
    "top_age_effect": "top 20% of |z| for age",
    "significant_age_effect": "voxels significant for age",
}


def add_statistics(page: Page, evaluation: Evaluation) -> None:
    """The section of group statistics."""
    page.section("Group statistics")
    if not evaluation.bundle.target.is_age:
        if evaluation.group.saliency:
            _add_sex_differences(page, evaluation)
        return
    inputs = evaluation.group.inputs
    page.heading("The inputs against age")
    for measure in inputs[:MAX_INPUTS_SHOWN]:
        _add_age_regression(page, evaluation, measure)
    if len(inputs) > MAX_INPUTS_SHOWN:
        page.note(f"The other {len(inputs) - MAX_INPUTS_SHOWN} channels are in group/inputs/.")
    note_skipped(page, evaluation, "age regression")
    if evaluation.group.saliency:
        _add_overlaps(page, evaluation)
        _add_sex_differences(page, evaluation)
    page.heading("Regions")
    for measure in inputs[:MAX_INPUTS_SHOWN]:
        _add_regions(page, evaluation, measure)
    note_skipped(page, evaluation, "regional fits")
    _add_gap(page, evaluation)


def _add_age_regression(page: Page, evaluation: Evaluation, measure: InputAnalyses) -> None:
    if (test := measure.age_test) is None:
        return
    page.text(f"{input_by_age(evaluation, measure.name, test).found} The model plays no part in this.")
    if test.significant.any():
        caption = f"{measure.name} against age, where significant: red rises, blue falls."
        _show_z(page, evaluation, test.z_thresholded, f"age_regression_{measure.name}", caption)
        _show_clusters(page, test.clusters)
    show_regions(page, test, f"The change a year in each region's mean {measure.name}.")


def _add_overlaps(page: Page, evaluation: Evaluation) -> None:
    page.heading("What the most salient voxels overlap")
    if (table := evaluation.group.tables.get("overlap")) is not None:
        page.table(
            table.assign(against=table["against"].map(_AGAINST)).rename(columns={"dice": "Dice"}),
            "The top 20% of each saliency map against other sets of voxels. Chance is the Dice of unrelated sets of "
            "these sizes. Smooth maps stray far from it by accident, so this is a description and not a test.",
        )
    note_skipped(page, evaluation, "overlaps")


def _add_sex_differences(page: Page, evaluation: Evaluation) -> None:
    page.heading("Sex differences in saliency")
    for method in (method for method in evaluation.group.saliency if method.sex_tests):
        women, men = method.sex_tests["female_over_male"], method.sex_tests["male_over_female"]
        z = women.z_thresholded - men.z_thresholded
        doubt = verdict(method.method, [check.name for check in evaluation.checks_of(method.method, False)])
        page.text(f"{saliency_by_sex(evaluation, method).found} {doubt}")
        if z.any():
            caption = (
                f"{method.method}: red is higher in women, blue in men. Saliency depends on the image, so a sex "
                "difference in the images can appear here without any difference in ageing."
            )
            _show_z(page, evaluation, z, f"sex_{method.method}", caption, doubt)
            both = pd.concat([women.clusters.assign(higher="women"), men.clusters.assign(higher="men")])
            _show_clusters(page, both.sort_values("size_voxels", ascending=False, kind="stable"), doubt)
        show_regions(page, women, f"Women less men in each region's mean {method.method}. {doubt}")
    note_skipped(page, evaluation, "sex differences in")


def show_test(
    page: Page, evaluation: Evaluation, test: VoxelTest, name: str, caption: str, doubt: str = ""
) -> None:
    """The significant voxels of a two-sided test, its clusters and its regions."""
    if test.significant.any():
        _show_z(page, evaluation, test.z_thresholded, name, f"{caption} Red is higher, blue lower.", doubt)
        _show_clusters(page, test.clusters, doubt)
    show_regions(page, test, f"{caption} {doubt}")


def _show_z(
    page: Page, evaluation: Evaluation, z: np.ndarray, name: str, caption: str, stamp: str = ""
) -> None:
    grid = evaluation.group.mask.grid
    page.brain(z, grid, name, caption, signed=True, unit="z", background=evaluation.background, stamp=stamp)
    if evaluation.in_mni:
        surface = draw_surfaces({"": z}, grid, signed=True, unit="z", outlines=evaluation.outlines)
        page.figure(surface, f"{name}_surface", "The same on the cortex.", stamp=stamp)


def show_regions(page: Page, test: VoxelTest, caption: str) -> None:
    """The regions with the smallest p, if `test` was made by region too."""
    if test.regions is not None:
        shown = interval_column(test.regions.sort_values("p"), "effect", "lower", "upper")
        page.table(
            shown.drop(columns=["df", "significant"]).rename(
                columns={"n_voxels": "voxels", "p_corrected": "p (FDR)"}
            ),
            f"Exploratory. {caption}",
            max_rows=6,
        )


def _show_clusters(page: Page, clusters: pd.DataFrame, doubt: str = "") -> None:
    shown = clusters.drop(columns=["cluster", "size_mm3", "regions"], errors="ignore")
    caption = f"The largest clusters, with their peaks in mm. {doubt}"
    page.table(shown.rename(columns=_CLUSTER_HEADERS), caption, max_rows=6)


def _add_regions(page: Page, evaluation: Evaluation, measure: InputAnalyses) -> None:
    if measure.polynomials is None:
        return
    fits = measure.polynomials.set_index(["region", "order"])
    r2 = fits["r2"].unstack()
    table = r2.rename(columns=lambda order: f"R², order {order}")
    significant = fits["p_fdr"].unstack() <= 0.05
    table["highest significant order"] = (significant * significant.columns).max(axis=1)
    if trusted := [one for one in evaluation.methods if not evaluation.checks_of(one.method, False)]:
        method = trusted[0]
        saliency = evaluation.group.tables["regional_saliency"].set_index("region")[method.method]
        table = table.assign(saliency=saliency).sort_values("saliency", ascending=False)
        ranked_by = f"{'age share a voxel in' if method.stack.share else 'mean'} {method.method}"
    else:
        table, ranked_by = table.loc[r2.max(axis=1).sort_values(ascending=False).index], "R²"
    page.figure(
        _draw_regions(evaluation, measure, list(table.index[:_REGIONS_DRAWN])),
        f"regions_{measure.name}",
        f"Mean {measure.name} against age in the regions with the highest {ranked_by}, with polynomials of order 1 "
        "to 3. The regions were ranked on these same people, which flatters their fits.",
    )
    page.table(
        table.reset_index(),
        f"Regions by {ranked_by}. R² can only grow with the order; the test is of each polynomial's highest term, "
        "at a false discovery rate of 0.05 over all regions and orders (0: none).",
        max_rows=12,
    )


def _draw_regions(evaluation: Evaluation, measure: InputAnalyses, names: list[str]) -> Figure:
    assert measure.polynomials is not None and measure.region_means is not None
    age = evaluation.group.people.numbers("age")
    ages = np.linspace(age.min(), age.max(), 60)
    rows, columns = -(-len(names) // 3), min(len(names), 3)
    fig, axes = new_figure(rows, columns, width=2.8 * columns, height=2.1 * rows + 0.2, squeeze=False)
    for ax, name in zip(axes.flat, names, strict=False):
        ax.scatter(
            age, measure.region_means[name], s=5, color=GREY, alpha=0.45, lw=0, rasterized=len(age) > 1000
        )
        for fit in measure.polynomials[measure.polynomials["region"] == name].itertuples():
            curve = np.polyval([fit.b3, fit.b2, fit.b1, fit.b0], ages - fit.centre_age)
            ax.plot(
                ages, curve, color=COLOURS[fit.order - 1], lw=1.2, label=f"{fit.order}: R² {fixed(fit.r2)}"
            )
        ax.set(title=name[:36], xlabel="age (years)")
        ax.legend(fontsize=6.5, handlelength=1, framealpha=0.7, edgecolor="none", labelspacing=0.2)
    for ax in axes.flat[len(names) :]:
        ax.remove()
    return fig


def _add_gap(page: Page, evaluation: Evaluation) -> None:
    page.heading("The corrected gap against covariates" + ", in controls" * bool(evaluation.group.patients))
    if (table := evaluation.group.tables.get("gap_associations")) is not None:
        shown = interval_column(table, "effect", "lower", "upper").drop(columns=["t", "df", "partial_r"])
        page.table(
            shown.rename(columns={"n_people": "people", "p_fdr": "p (FDR)"}),
            f"Years of corrected gap, one covariate at a time, adjusted for {evaluation.adjusted_for()}. The false "
            "discovery rate is over all rows.",
        )
        people = evaluation.group.people
        if (known := people.subset(np.isfinite(people.numbers("corrected_gap"))).n_people) < people.n_people:
            page.finding(f"Only {known} of {people.n_people} people have a corrected gap.")
    note_skipped(page, evaluation, "gap against")
