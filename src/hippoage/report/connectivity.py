"""The page of `hippoage connectivity`: the seeds, the mean maps, coverage, motion, and who was left out."""

import re
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from hippoage.connectivity.group import GroupMaps
from hippoage.connectivity.method import Method
from hippoage.connectivity.pipeline import Connectivity
from hippoage.phrasing import counted, listed
from hippoage.report.figures import new_figure
from hippoage.report.page import Page
from hippoage.report.privacy import Redactor
from hippoage.report.viewer import Layer

_FEWEST_TO_PLOT = 3
_MEASURES = {
    "mean_fd": "Mean displacement (mm)",
    "percent_kept": "Frames kept (%)",
    "coverage": "Coverage of the group's brain",
    "minutes": "Usable minutes",
    "frames_non_steady": "Frames before the steady state",
    "tsnr": "Temporal signal-to-noise ratio",
}


def write_connectivity_report(
    folder: Path, result: Connectivity, method: Method, warnings: Sequence[str] = (), simulated: bool = False
) -> Path:
    """Write ``report.html`` for a cohort whose scans are all finished, and return its path."""
    assert result.group is not None
    runs = result.qc[result.qc["status"] == "ok"]
    page = Page("Seed connectivity", folder, warnings=warnings, simulated=simulated)
    page.headline(str(len(result.people)), "scans", f"from {counted(len(runs), 'run', 'runs')}")
    page.headline(f"{result.people['minutes'].median():.1f}", "usable minutes", "in the median scan")
    page.headline(str(len(result.excluded)), "left out")
    page.finding("participants.tsv lists each scan's maps, ready for hippoage train.")
    _add_maps(page, result.group, runs, "Fisher z" if method.fisher_z else "r")
    _add_quality(page, runs, result.people)
    _add_left_out(page, result.qc, result.excluded)
    page.section("Method")
    page.text(_describe(method, runs))
    return page.write()


def _add_maps(page: Page, group: GroupMaps, runs: pd.DataFrame, unit: str) -> None:
    """A lone scan gets the viewer and a cohort gets figures, which take as long to draw as a run does to compute."""
    page.section("Seeds, maps and coverage")
    page.table(runs["seed_source"].value_counts().rename_axis("seeds from").reset_index(name="runs"))
    if group.n_scans == 1:
        seeds = [] if group.seeds is None else [Layer("seeds", group.seeds)]
        maps = [Layer(key, mean, signed=True) for key, mean in group.means.items()]
        caption = f"The seeds and their maps ({unit}), over the mean image."
        page.viewer([*seeds, *maps], group.grid, caption, background=group.image)
        return
    draw = partial(page.brain, grid=group.grid, background=group.image)
    if group.seeds is not None:
        caption = (
            f"The share of {group.n_scans} scans in which a voxel is part of a seed, over their mean image."
        )
        draw(group.seeds, name="seeds", caption=caption, unit="share")
    for index, (key, mean) in enumerate(group.means.items(), start=1):
        caption = f"{key}: the mean of the maps that cover each voxel. It is not a group test."
        draw(mean, name=f"mean_{index}", caption=caption, signed=True, unit=unit)
    covered = group.coverage[group.coverage >= 0.5]
    if covered.size:
        page.text(
            f"Of the {covered.size:,} voxels that most scans cover, {np.mean(covered == 1):.1%} are in all."
        )
    if (lacking := np.where(group.coverage > 0, 1 - group.coverage, 0)).any():
        draw(
            lacking,
            name="coverage",
            caption="The share of scans that have no value in a voxel.",
            unit="share",
        )


def _add_quality(page: Page, runs: pd.DataFrame, people: pd.DataFrame) -> None:
    page.section("Motion and frames kept")
    runs = runs.assign(percent_kept=100 * runs["frames_kept"] / runs["frames"])
    values = runs[list(_MEASURES)].astype(float).dropna(axis=1, how="all").rename(columns=_MEASURES)
    spread = values.agg(["min", "median", "max"]).T.rename_axis("over the runs").reset_index()
    page.table(spread, "qc.tsv has every run.", decimals=2)
    varying = values.columns[values.nunique() > 1][:3]
    if len(values) >= _FEWEST_TO_PLOT and len(varying):
        fig, axes = new_figure(1, len(varying), width=2.8 * len(varying), height=2.3, squeeze=False)
        for ax, name in zip(axes[0], varying, strict=True):
            ax.hist(values[name].dropna(), bins=20)
            ax.set(xlabel=name, ylabel="Runs")
            ax.yaxis.get_major_locator().set_params(integer=True)
        page.figure(fig, "quality", "The quality of the runs that were used.")
    pairs = people.reindex(columns=["age", "mean_fd"]).astype(float).dropna()
    if len(pairs) < _FEWEST_TO_PLOT or pairs.nunique().min() < 2:
        page.note(f"Motion is not drawn against age: that needs {_FEWEST_TO_PLOT} scans that differ in both.")
        return
    fig, ax = new_figure(width=4.6, height=2.8)
    ax.plot(pairs["age"], pairs["mean_fd"], "o", ms=3.5, alpha=0.7)
    ax.set(xlabel="Age (years)", ylabel=_MEASURES["mean_fd"], ylim=(0, None))
    caption = (
        f"Motion against age, with a rank correlation of {pairs.corr('spearman').iloc[0, 1]:.2f}. Motion changes "
        "connectivity, so where it rises with age a model can learn it in place of the brain."
    )
    page.figure(fig, "motion_against_age", caption)


def _add_left_out(page: Page, qc: pd.DataFrame, excluded: pd.DataFrame) -> None:
    page.section("Left out")
    redactor = Redactor.of(page.folder)
    for reasons, unit, caption in (
        (excluded["reason"], "scans or rows", "Those without maps. excluded.tsv names each."),
        (qc["reason"][qc["status"] == "failed"], "runs", "Runs that failed. qc.tsv names each."),
        (qc["outlier_reason"].dropna(), "runs", "Runs that stand out, but were kept. qc.tsv names each."),
    ):
        if len(reasons):
            texts = reasons.map(lambda text: redactor.warning(re.sub(r"^row \d+: ", "", text)))
            # Reasons that differ only in their numbers are one kind, shown by its first instance.
            kinds = texts.groupby(texts.str.replace(r"[\d.]+", "", regex=True).to_numpy(), sort=False)
            page.table(
                pd.DataFrame({unit: kinds.size(), "reason, for the first of them": kinds.first()}), caption
            )
    if excluded.empty:
        page.text("Nobody was left out.")


def _describe(method: Method, runs: pd.DataFrame) -> str:
    low, high = method.band_hz
    regressors = [*method.confounds, *["the global signal"] * method.global_signal]
    steps = {
        "frames before the steady state were left out": method.drop_non_steady,
        f"the first {method.drop_frames} frames were left out": method.drop_frames,
        "a linear trend was removed": method.detrend,
        f"frequencies below {low} Hz were removed": low,
        f"frequencies above {high} Hz were removed": high,
        f"confounds were regressed ({', '.join(regressors)})": regressors,
        f"frames that moved over {method.censor_fd_mm} mm were censored": method.censor_fd_mm,
    }
    denoised = int(runs["denoised"].sum())
    done = [text for text, is_done in steps.items() if is_done] or ["nothing was filtered or regressed"]
    sentences = {
        f"{counted(denoised, 'run was', 'runs were')} denoised already, and not cleaned again.": denoised,
        f"In each {'other ' * bool(denoised)}run, {listed(done)}.": denoised < len(runs),
        f"Runs that were not smoothed already were smoothed by {method.fwhm_mm:g} mm.": method.fwhm_mm,
        "Each voxel was correlated with each seed's mean series, and a visit's runs were averaged.": True,
    }
    return " ".join(text for text, is_true in sentences.items() if is_true)
