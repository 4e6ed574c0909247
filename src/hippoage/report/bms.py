"""The page of `hippoage bms`: for each comparison, where each model is selected."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hippoage.firstlevel.comparisons import DECISIVE, ComparisonResult
from hippoage.firstlevel.model_evidence import EvidenceOptions
from hippoage.firstlevel.models import Comparison, ModelSpace
from hippoage.report.figures import COLOURS, GREY, new_figure
from hippoage.report.page import Page

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_SLICES = 7
_UNSELECTED = "#d9dde2"
_HEADERS = {
    "selected_voxels": "voxels",
    "selected_share": "share of the mask",
    "decisive_voxels": f"exceedance > {DECISIVE}",
    "mean_likeliest_freq": "mean frequency",
    "significant_voxels": "voxels",
}


def write_bms_report(
    folder: Path,
    space: ModelSpace,
    results: Sequence[ComparisonResult],
    not_estimable: pd.DataFrame,
    options: EvidenceOptions,
    warnings: Sequence[str] = (),
    simulated: bool = False,
) -> Path:
    """Write ``report.html`` and its figures into `folder`, and return the page's path."""
    variant = ", strict" * options.strict + f", {options.noise}"
    subtitle = f"Cross-validated evidence{variant}; random effects over people"
    page = Page("Bayesian model selection", folder, warnings=warnings, subtitle=subtitle, simulated=simulated)
    page.headline(str(len({person.folder for one in results for person in one.task.people})), "people")
    page.headline(str(len(space.models)), "models")
    page.text(
        "A selected-model map is not a significance test: some model wins in every voxel, and without signal "
        "it is usually the simplest. Read the maps within the regions that respond to the task."
    )
    if any(len(one.task.people) == 1 for one in results):
        page.warning("With one person, frequencies say little. Read that person's log Bayes factors instead.")
    for name, comparison in space.comparisons.items():
        if made := [result for result in results if result.task.name == name]:
            page.section(f"{name}: {comparison.title}" if comparison.title else f"Comparison: {name}")
            (_add_selection if comparison.against is None else _add_tests)(page, name, comparison, made)
    page.section("Models")
    missing = not_estimable["model"].value_counts()
    models = [(name, ", ".join(m.columns), missing.get(name, 0)) for name, m in space.models.items()]
    page.table(pd.DataFrame(models, columns=["model", "task columns", "people not estimable"]))
    if space.families:
        families = [(name, ", ".join(members)) for name, members in space.families.items()]
        page.table(pd.DataFrame(families, columns=["family", "members"]))
    if len(not_estimable):
        page.table(
            not_estimable, "People are left out of the comparisons that need these models.", max_rows=30
        )
    return page.write()


def _add_selection(page: Page, name: str, comparison: Comparison, results: list[ComparisonResult]) -> None:
    best = [result.summary.loc[result.summary["selected_voxels"].idxmax()] for result in results]
    shares = [
        f"{row['model']} in {row['selected_share']:.0%} of voxels ({_who(result)})"
        for result, row in zip(results, best, strict=True)
    ]
    page.finding(f"Comparison {name} selects {'; '.join(shares)}.")
    volumes = [np.asarray(result.selected) for result in results]
    caption = "The most frequent model in each voxel, after small clusters have passed to their next model."
    _add_slices(page, name, results, volumes, comparison.between, caption)
    page.table(_table(results).drop(columns="label"))


def _add_tests(page: Page, name: str, comparison: Comparison, results: list[ComparisonResult]) -> None:
    tested = [(result, result.tests) for result in results if result.tests is not None]
    claim = f"evidence falls in the order {', '.join(comparison.between)}"
    if comparison.above:
        claim += f", with {' and '.join(comparison.above)} above {comparison.against}"
    counts = "; ".join(f"{tests.conjunction.sum()} voxels ({_who(result)})" for result, tests in tested)
    page.finding(
        f"Exploratory: comparison {name} tests where {claim}. That holds in {counts}. This is the published test, "
        "which assumes normal errors, and is corrected over the voxels of each group's map but not over groups or "
        "comparisons."
    )
    volumes = [result.mask.unmask(tests.conjunction.astype(int)) for result, tests in tested]
    _add_slices(page, name, results, volumes, ["conjunction"], f"Where {claim}; family-wise corrected.")
    fig, ax = new_figure(width=6, height=2.6)
    ax.axhline(0, color=GREY, lw=0.8)
    for index, (result, tests) in enumerate(tested):
        colour, group = COLOURS[index % len(COLOURS)], result.task.group
        ax.plot(comparison.between, tests.mean.mean(axis=1), "o:", color=colour, label=f"{group}, whole mask")
        if tests.conjunction.any():
            inside = tests.mean[:, tests.conjunction].mean(axis=1)
            ax.plot(comparison.between, inside, "o-", color=colour, label=f"{group}, conjunction")
    ax.set(xlabel="Model or family", ylabel="Mean log Bayes factor")
    fig.legend(loc="outside right upper", frameon=False, fontsize=8)
    caption = f"Against {comparison.against}. The conjunction's voxels were chosen for this shape."
    page.figure(fig, f"bayes_factors_{name}", caption)
    page.table(_table(results))


def _who(result: ComparisonResult) -> str:
    count = f"n = {len(result.task.people)}"
    return count if result.task.group == "all" else f"{result.task.group}, {count}"


def _table(results: list[ComparisonResult]) -> pd.DataFrame:
    frames = {f"{_who(r)}, {r.task.n_left_out} left out": r.summary for r in results}
    return pd.concat(frames, names=["people"]).reset_index("people").rename(columns=_HEADERS)


def _add_slices(
    page: Page,
    name: str,
    results: list[ComparisonResult],
    volumes: list[np.ndarray],
    labels: Sequence[str],
    caption: str,
) -> None:
    """One row of slices a group. ``volumes`` count ``labels`` from 1."""
    from matplotlib import colormaps
    from matplotlib.colors import to_rgba_array
    from matplotlib.patches import Patch

    colours = COLOURS if len(labels) <= len(COLOURS) else colormaps["turbo"](np.linspace(0, 1, len(labels)))
    palette = to_rgba_array(["white", _UNSELECTED, *colours])
    legend_rows = -(-len(labels) // 5)
    fig, axes = new_figure(len(results), height=1.75 * len(results) + 0.25 * legend_rows, squeeze=False)
    for ax, result, volume in zip(axes[:, 0], results, volumes, strict=True):
        marked = volume > 0
        _draw_row(
            ax, result, palette[volume + result.mask.inside], marked if marked.any() else result.mask.inside
        )
    patches = [Patch(color=colour) for colour in palette[2 : 2 + len(labels)]]
    fig.legend(
        patches, labels, loc="outside lower center", ncols=min(len(labels), 5), frameon=False, fontsize=8
    )
    page.figure(fig, f"comparison_{name}", f"{caption} The brain's left is on the left.")


def _draw_row(ax: Axes, result: ComparisonResult, colours: np.ndarray, focus: np.ndarray) -> None:
    grid, corners = result.mask.grid, np.argwhere(result.mask.inside)
    low, high = corners.min(axis=0), corners.max(axis=0) + 1
    cut = 2 if (high - low).min() > 1 else int(np.argmin(high - low))
    across, up = (axis for axis in range(3) if axis != cut)
    width, height = ((high - low) * grid.voxel_mm)[[across, up]]
    boxed = colours[tuple(map(slice, low, high))]
    levels = np.unique(
        np.quantile(np.nonzero(focus)[cut], np.linspace(0.08, 0.96, _SLICES), method="nearest")
    )
    for place, level in enumerate(levels):
        left = 1.05 * width * place
        pixels = boxed.take(level - low[cut], axis=cut).swapaxes(0, 1)
        ax.imshow(pixels, origin="lower", extent=(left, left + width, 0, height), interpolation="none")
        point = np.append(np.where(np.arange(3) == cut, level, (low + high - 1) / 2), 1)
        where = f"{'xyz'[cut]} = {round((grid.affine @ point)[cut])}"
        ax.text(left + width / 2, -0.02 * height, where, fontsize=7, color=GREY, ha="center", va="top")
    ax.set(xlim=(0, 1.05 * width * len(levels)), ylim=(-0.15 * height, height), title=_who(result))
    ax.set_axis_off()
