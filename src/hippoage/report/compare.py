"""The page of `hippoage compare`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hippoage.baselines.comparison import Comparison
from hippoage.data.cohort import is_simulated
from hippoage.io.grid import Grid
from hippoage.report.figures import COLOURS, GREY, new_figure
from hippoage.report.formatting import CORRECTED_TOGETHER, fixed
from hippoage.report.page import Page
from hippoage.stats.findings import Claim, weigh
from hippoage.stats.overlap import TOP_SHARE

_BLIND = ("median", "mean", "confounds")
_METHODS = {
    "median": "median predicts the median age of the training part, the constant with the least absolute error.",
    "mean": "mean predicts the mean age of the training part.",
    "confounds": "confounds is least squares on covariates alone, and sees no image.",
    "ridge": "ridge is ridge regression on all voxels, with its penalty chosen in folds inside the training part.",
    "fade": "fade regresses age on FADE and the two terms of SAME, against the youngest training people. This "
    "is an adaptation: each map loses its own mean and stands in for the t map.",
    "rann": "rann regresses age on the expression of patterns derived in the youngest training people.",
    "signature": "signature regresses age on the means of regions that rise or fall with it in the training part.",
    "cnn": "cnn is the convolutional network, before any correction of age bias. "
    "It sets some of each training part aside to choose its epoch and its interval.",
    "cnn_ridge": "cnn_ridge is the average of the cnn and ridge predictions.",
}
_MAPS = {
    "cnn": "centred LayerCAM of up to 40 held-out scans a fold",
    "ridge": "weight times the voxel's standard deviation",
    "fade": "t in the young voxel sets, which says what the young share, not what ages",
    "rann": "the patterns, weighted by their slopes on age",
    "signature": "the t level",
}


@dataclass(frozen=True, kw_only=True)
class Setup:
    """How a comparison was made. ``shown`` are the methods asked for; ``confounds`` the columns
    used, and ``runs`` the folder behind each network that was trained earlier."""

    shown: Sequence[str]
    folds: int
    by_site: bool
    combat: bool
    confounds: Sequence[str]
    draws: int
    runs: Mapping[str, str]


def findings(errors: pd.DataFrame, design: Setup) -> tuple[list[str | Claim], list[str]]:
    """What the errors say, and what a reader must be warned of. ``errors`` includes the blind methods."""
    rows: dict[Any, Any] = errors.set_index("method").sort_values("mae", kind="stable").to_dict("index")
    imaging = [name for name in rows if name not in _BLIND]
    found: list[str | Claim] = [
        f"{name} has the lowest error from images: {_with_interval(rows[name], 'mae')}."
        for name in imaging[:1]
    ]
    found.append(f"Predicting the training median gives an error of {fixed(rows['median']['mae'])} years.")
    claims = [_against_median(name, rows[name]) for name in imaging]
    claims += [_against_network(name, rows[name]) for name in imaging if "cnn" in rows and name != "cnn"]
    found += claims
    cautions = []
    if unproven := [name for name, holds in zip(imaging, weigh(claims)["found"], strict=False) if not holds]:
        cautions.append(f"Not shown to beat predicting the median: {', '.join(unproven)}.")
    blind = rows["confounds"]
    beaten = [f"{name} ({fixed(rows[name]['mae'])})" for name in imaging if rows[name]["mae"] > blind["mae"]]
    knowing = f"Knowing only {', '.join(design.confounds)}, with no image, gives an error of {fixed(blind['mae'])} years"
    # Where the confounds know nothing of age, they are a constant, and that has its own warning.
    if design.confounds and beaten and blind["minus_median_upper"] < 0:
        cautions.insert(
            0,
            f"The confounds beat the images. {knowing}, which is lower than {', '.join(beaten)}. "
            + (
                "ComBat has removed the sites' real age differences from the images, and not from this baseline."
                if design.combat and "site" in design.confounds
                else "A model may be recognising those confounds, not age."
            )
            + (" Try split_by=site." if "site" in design.confounds else ""),
        )
    elif design.confounds:
        found.append(f"{knowing}{', lower than ' + ', '.join(beaten) if beaten else ''}.")
    return found, cautions


def _against_median(name: str, row: Mapping[str, float]) -> Claim:
    p = row["minus_median_p"] / 2 if row["minus_median"] < 0 else 1 - row["minus_median_p"] / 2
    found = f"{name} beats the median: its error differs by {_with_interval(row, 'minus_median')}."
    return Claim(f"{name} beats the median", p, found)


def _against_network(name: str, row: Mapping[str, float]) -> Claim:
    verb, size = "beats" if row["minus_cnn"] < 0 else "loses to", _with_interval(row, "minus_cnn")
    found, otherwise = (
        f"{name} {it} the CNN: its error differs by {size}." for it in (verb, "cannot be told from")
    )
    return Claim(f"{name} differs from the CNN", row["minus_cnn_p"], found, otherwise)


def _with_interval(row: Mapping[str, float], column: str) -> str:
    return f"{fixed(row[column])} years (95% interval {fixed(row[f'{column}_lower'])} to {fixed(row[f'{column}_upper'])})"


def write_compare_report(
    folder: Path,
    comparison: Comparison,
    table: pd.DataFrame,
    grid: Grid,
    design: Setup,
    *,
    warnings: Sequence[str] = (),
) -> Path:
    """``table`` is the cohort's. Cautions from `findings` that are already in ``warnings`` show once."""
    kind = "of whole sites" if design.by_site else "of whole families"
    page = Page(
        "Methods compared",
        folder,
        warnings=warnings,
        subtitle=f"{len(table)} scans, each held out once in {design.folds} folds {kind}"
        + (", harmonised by ComBat" if design.combat else ""),
        simulated=is_simulated(table),
    )
    found, cautions = findings(comparison.errors, design)
    page.state(found)
    for text in cautions:
        page.warning(text)
    errors = comparison.errors[comparison.errors["method"].isin([*design.shown, "median"])].sort_values("mae")
    for row in errors.head(4).to_dict("records"):
        page.headline(fixed(row["mae"], 2, " y"), row["method"], "mean absolute error")
    _errors(page, errors)
    _predictions(
        page, comparison, table["age"], [name for name in errors["method"] if name not in _BLIND[:2]]
    )
    _correlations(page, comparison.correlations, design.shown)
    _maps(page, comparison, grid)
    page.section("Methods")
    page.text(_methods(design))
    return page.write()


def _errors(page: Page, errors: pd.DataFrame) -> None:
    page.section("Errors")
    against = "cnn" if "minus_cnn" in errors else "median"
    fig, axes = new_figure(1, 2, height=0.9 + 0.28 * len(errors), sharey=True)
    titles = {"mae": "Mean absolute error", f"minus_{against}": f"Paired difference from {against}"}
    colours = [GREY if name in _BLIND else COLOURS[0] for name in errors["method"]]
    for ax, (column, title) in zip(axes, titles.items(), strict=True):
        ax.hlines(errors["method"], errors[f"{column}_lower"], errors[f"{column}_upper"], colors=colours)
        ax.scatter(errors[column], errors["method"], c=colours, s=22)
        ax.set(title=title, xlabel="years", ylim=(len(errors) - 0.5, -0.5))
    axes[1].axvline(0, color=GREY, linewidth=0.8, linestyle=":")
    page.figure(fig, "errors", "Held-out errors with 95% intervals. The methods in grey see no image.")
    shown = pd.DataFrame({"method": errors["method"]})
    for column, title in (("mae", "MAE"), ("minus_cnn", "minus cnn"), ("minus_median", "minus median")):
        if column in errors:
            parts = errors[[column, f"{column}_lower", f"{column}_upper"]].to_numpy()
            shown[title] = [f"{fixed(a)} ({fixed(b)} to {fixed(c)})" for a, b, c in parts]
    shown = shown.assign(RMSE=errors["rmse"], R2=errors["r2"].map(fixed), flagged=errors["flags"].notna())
    page.table(
        shown,
        "In years, with uncorrected 95% intervals; a negative difference is a smaller error. Flags are in the warnings.",
    )


def _predictions(page: Page, comparison: Comparison, age: pd.Series, names: Sequence[str]) -> None:
    if not names:
        return
    columns = min(4, max(2, len(names)))
    rows = -(-len(names) // columns)
    fig, axes = new_figure(rows, columns, height=0.5 + 1.9 * rows, squeeze=False, sharex=True, sharey=True)
    for ax, name in zip(axes.flat, names, strict=False):
        ax.axline((age.mean(), age.mean()), slope=1, color=GREY, linewidth=0.8)
        ax.scatter(age, comparison.results[name].predicted_age, s=5, alpha=0.5, linewidths=0, rasterized=True)
        ax.set_title(name)
    for ax in axes.flat[len(names) :]:
        ax.set_visible(False)
    fig.supxlabel("age (years)", size=9)
    fig.supylabel("predicted age", size=9)
    page.figure(fig, "predictions", "Held-out predictions. The line is where prediction equals age.")


def _correlations(page: Page, correlations: pd.DataFrame, shown: Sequence[str]) -> None:
    known = correlations.dropna(subset="r_given_age")
    names = [name for name in shown if f"{name}:gap" in {*known["first"], *known["second"]}]
    if len(names) < 2 and known["second"].str.endswith(":gap").all():
        return
    page.section("What the methods share")
    page.text(
        "Every method's gap (predicted minus true age) falls with age, which alone makes gaps correlate. "
        "So age and fold are regressed out here; correlations.tsv has the plain r as well."
    )
    both = pd.concat([known, known.rename(columns={"first": "second", "second": "first"})])
    measures, gaps = list(dict.fromkeys(both["first"])), [f"{name}:gap" for name in names]
    square = both.pivot(index="first", columns="second", values="r_given_age")
    square = square.reindex(index=[*gaps, *(m for m in measures if not m.endswith(":gap"))], columns=gaps)
    square = square.map(lambda r: "" if np.isnan(r) else fixed(r)).set_axis(names, axis=1)
    page.table(
        square.rename_axis("measure").reset_index(), "Partial r of each gap and score with each method's gap."
    )


def _maps(page: Page, comparison: Comparison, grid: Grid) -> None:
    from hippoage.report.slices import draw_gallery

    used = {name: values for name, values in comparison.top_maps.items() if values.any()}
    if not used:
        return
    page.section("Where each method looks")
    scaled = {name: values / np.quantile(values[values > 0], 0.99) for name, values in used.items()}
    meanings = "".join(f"{name}: {text}. " for name, text in _MAPS.items() if name in used)
    page.figure(
        draw_gallery(scaled, grid),
        "maps",
        f"The top {TOP_SHARE:.0%} of each map, averaged over folds and channels, as a share of its own 99th "
        f"percentile. {meanings}The whole maps are in maps/.",
    )
    for name, values in scaled.items():
        page.brain(values, grid, f"map_{name}", f"The same map of {name}, cut through its own peak.")
    if len(comparison.overlaps):
        page.table(
            comparison.overlaps,
            "Dice between those top voxels, what unrelated sets of the same sizes would give, and r "
            "between the whole maps. In overlap.tsv.",
        )


def _methods(design: Setup) -> str:
    sentences = [
        "Every method was fitted on the same training parts, whose scans alone gave the mask and any scaling.",
        *(text for name, text in _METHODS.items() if name in (*design.shown, "median")),
        *(
            f"{name} was taken from {folder}, whose folds are the same."
            for name, folder in design.runs.items()
        ),
        f"The interval of each error is from {design.draws} bootstrap draws of families, and takes the fitted models "
        "as fixed. Differences were tested by the corrected resampled t test (Nadeau and Bengio, 2003), with "
        f"{'sites' if design.by_site else 'people or families'} as the unit: one-sided against the median, and "
        "otherwise two-sided.",
        CORRECTED_TOGETHER,
    ]
    if design.combat:
        sentences.append(
            "In each fold ComBat was fitted on the training part, with no age term, and applied to all scans."
        )
    return " ".join(sentences)
