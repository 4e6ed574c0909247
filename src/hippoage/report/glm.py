"""The page of `hippoage glm`: the maps, a design, and the quality of each fit."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from hippoage.firstlevel.contrast_maps import ContrastMaps, GlmPlan, GlmResult
from hippoage.io.images import read_volume
from hippoage.phrasing import counted, listing
from hippoage.report.figures import COLOURS, new_figure
from hippoage.report.page import Page

_MAX_CONTRASTS = 8
_SMALL_MASK = 0.8


def summarise_contrasts(results: Sequence[GlmResult]) -> pd.DataFrame:
    """One row a contrast."""
    return pd.DataFrame(
        {
            "contrast": name,
            "maps": len(maps),
            "runs": sum(one.n_runs for one in maps),
            "median peak |t|": np.median([abs(one.peak_t) for one in maps]),
        }
        for name, maps in _by_contrast(results).items()
    )


def write_glm_report(
    folder: Path,
    model: str,
    plans: Sequence[GlmPlan],
    results: Sequence[GlmResult],
    quality: pd.DataFrame,
    warnings: Sequence[str] = (),
    simulated: bool = False,
) -> Path:
    """Write ``report.html`` and its figures into `folder`, and return the page's path."""
    page = Page(
        "First-level models", folder, warnings=warnings, subtitle=f"Model: {model}", simulated=simulated
    )
    page.headline(str(quality["participant_id"].nunique()), "people")
    page.headline(str(quality["n_runs"].sum()), "runs")
    page.headline(f"{quality['n_voxels'].median():,.0f}", "voxels", "in the median mask")
    page.finding("participants.tsv lists each contrast and t map, ready for hippoage fade and hippoage rann.")
    small = quality["participant_id"][quality["n_voxels"] < _SMALL_MASK * quality["n_voxels"].median()]
    if small.size:
        page.warning(
            f"The mask of {listing(list(small))} is under {_SMALL_MASK:.0%} of the median size. "
            "Group analyses keep only the voxels that everyone has."
        )
    page.section("Contrasts")
    page.table(summarise_contrasts(results), "Each contrast is the average over a person's runs.")
    contrasts = list(_by_contrast(results).items())
    for index, (name, maps) in enumerate(contrasts[:_MAX_CONTRASTS], start=1):
        _add_mean_t(page, index, name, maps)
    if len(contrasts) > _MAX_CONTRASTS:
        page.note(f"The first {_MAX_CONTRASTS} of {len(contrasts)} contrasts are drawn.")
    page.section("Design")
    _add_design(page, plans[0])
    page.section("Quality")
    page.table(quality, "lag_one is the noise's serial correlation; residual_sd is the median over voxels.")
    return page.write()


def _by_contrast(results: Sequence[GlmResult]) -> dict[str, list[ContrastMaps]]:
    contrasts: dict[str, list[ContrastMaps]] = {}
    for result in results:
        for maps in result.maps:
            contrasts.setdefault(maps.contrast, []).append(maps)
    return contrasts


def _add_mean_t(page: Page, index: int, name: str, maps: Sequence[ContrastMaps]) -> None:
    first = read_volume(maps[0].t_map)
    total, count = first.data.astype(np.float64), 1
    for volume in (read_volume(one.t_map) for one in maps[1:]):
        if volume.grid.matches(first.grid):
            total, count = total + volume.data, count + 1
    caption = f"{name}: the t map, unthresholded."
    if count > 1:
        caption = f"{name}: the mean of {count} t maps, where all have a value. It is not a group test."
    if count < len(maps):
        caption += (
            f" {counted(len(maps) - count, 'map on another grid is', 'maps on other grids are')} left out."
        )
    page.brain(total / count, first.grid, f"t_{index}", caption, signed=True, unit="t")


def _add_design(page: Page, plan: GlmPlan) -> None:
    design, run = plan.designs[0], plan.participant.runs[0]
    fig, ax = new_figure(height=min(0.9 + 0.42 * len(design.task), 10))
    for row, column in enumerate(design.task):
        size = np.abs(column.values).max() or 1
        colour = COLOURS[column.is_modulator]
        ax.plot(np.arange(run.n_volumes) * run.tr_s, 0.6 * column.values / size - row, color=colour, lw=1)
    ax.set_yticks(-np.arange(len(design.task)), [column.name for column in design.task])
    ax.set_xlabel("Time (s)")
    caption = (
        f"The task columns of the first run, each scaled to its peak; modulators are orange. "
        f"The design also has {design.confounds.shape[1]} confounds and a constant."
    )
    page.figure(fig, "design", caption)
