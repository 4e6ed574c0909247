"""The page of `hippoage compare`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hippoage.baselines.comparison import Comparison
from hippoage.data.cohort import is_simulated
from hippoage.data.target import Target
from hippoage.io.grid import Grid
from hippoage.report.figures import COLOURS, GREY, new_figure
from hippoage.report.formatting import CORRECTED_TOGETHER, PUBLISHED_TESTS, fixed, format_cell
from hippoage.report.page import Page
from hippoage.stats.findings import Claim, weigh
from hippoage.stats.overlap import TOP_SHARE

BLIND = ("median", "mean", "chance", "confounds")
_METHODS = {
    "median": "median predicts the median {target} of the training part, the constant with the least absolute error.",
    "mean": "mean predicts the mean {target} of the training part.",
    "chance": "chance gives every label the same probability.",
    "confounds": "confounds is least squares on covariates alone, and sees no image.",
    "ridge": "ridge is ridge regression on all voxels, with its penalty and smoothing chosen in folds inside the "
    "training part.",
    "gp": "gp is Gaussian process regression on principal components, after brainageR.",
    "texture": "texture is ridge regression on local histograms and the local responses of random filters.",
    "fade": "fade regresses {target} on FADE and the two terms of SAME, against the youngest training people. This "
    "is an adaptation: each map loses its own mean and stands in for the t map.",
    "rann": "rann regresses {target} on the expression of patterns derived in the youngest training people.",
    "signature": "signature regresses {target} on the means of regions that rise or fall with it in the training part.",
    "cnn": "cnn is the convolutional network, before any correction of bias. "
    "It sets some of each training part aside to choose its epoch.",
    "cnn_ridge": "cnn_ridge is the average of the cnn and ridge predictions.",
}
_WORDS = {"mae": ("lowest", "lower"), "auc": ("highest", "higher")}
_MAPS = {
    "cnn": "centred LayerCAM of up to 40 held-out scans a fold",
    "ridge": "weight times the voxel's standard deviation",
    "fade": "t in the young voxel sets, which says what the young share, not what ages",
    "rann": "the patterns, weighted by their slopes",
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
    target: Target = field(default_factory=Target)
    safe: bool = True

    @property
    def name(self) -> str:
        return self.target.column or "age"

    @property
    def score(self) -> str:
        return "auc" if self.target.labels else "mae"

    @property
    def noun(self) -> str:
        return "AUC" if self.target.labels else "error"

    @property
    def yardstick(self) -> str:
        return "chance" if self.target.labels else "median"

    @property
    def sign(self) -> int:
        """Times a score, it gives something that is lower for a better method."""
        return -1 if self.target.labels else 1

    def number(self, value: float, unit: str = "") -> str:
        """Another number's scale is unknown, so it gets three significant digits, and no unit."""
        if self.target.is_age:
            return fixed(value, 2, unit)
        return fixed(value) if self.target.labels else format_cell(value)

    def interval(self, row: Mapping[str, float], column: str) -> str:
        low, high = (self.number(row[f"{column}_{end}"]) for end in ("lower", "upper"))
        return f"{self.number(row[column], ' years')} (95% interval {low} to {high})"


def findings(errors: pd.DataFrame, design: Setup) -> tuple[list[str | Claim], list[str]]:
    """What the errors say, and what a reader must be warned of. ``errors`` includes the blind methods."""
    score, noun, number = design.score, design.noun, design.number
    rows: dict[Any, Any] = _best_first(errors, design).set_index("method").to_dict("index")
    imaging, best, better = [name for name in rows if name not in BLIND], *_WORDS[score]
    found: list[str | Claim] = [
        f"{name} has the {best} {noun} from images: {design.interval(rows[name], score)}."
        for name in imaging[:1]
    ]
    if "median" in rows:
        found.append(
            f"Predicting the training median gives an error of {number(rows['median']['mae'], ' years')}."
        )
    claims = [_against_yardstick(name, rows[name], design) for name in imaging]
    claims += [
        _against_network(name, rows[name], design) for name in imaging if "cnn" in rows and name != "cnn"
    ]
    found += claims
    cautions = [] if design.safe else [PUBLISHED_TESTS]
    if unproven := [name for name, holds in zip(imaging, weigh(claims)["found"], strict=False) if not holds]:
        guess = "predicting the median" if score == "mae" else "chance"
        cautions.append(f"Not shown to beat {guess}: {', '.join(unproven)}.")
    blind = rows["confounds"]
    beaten = [
        f"{name} ({number(rows[name][score])})"
        for name in imaging
        if design.sign * (rows[name][score] - blind[score]) > 0
    ]
    size = number(blind[score], " years")
    knowing = f"Knowing only {', '.join(design.confounds)}, with no image, gives an {noun} of {size}"
    # Where the confounds know nothing of the target, they are a constant, and that has its own warning.
    they_tell = all(design.sign * blind[f"minus_{design.yardstick}_{end}"] < 0 for end in ("lower", "upper"))
    if design.confounds and beaten and they_tell:
        cautions.insert(
            0,
            f"The confounds beat the images. {knowing}, which is {better} than {', '.join(beaten)}. "
            + (
                f"ComBat has removed the sites' real {design.name} differences from the images, and not from this baseline."
                if design.combat and "site" in design.confounds
                else f"A model may be recognising those confounds, not {design.name}."
            )
            + (" Try split_by=site." if "site" in design.confounds else ""),
        )
    elif design.confounds:
        found.append(f"{knowing}{f', {better} than ' + ', '.join(beaten) if beaten else ''}.")
    return found, cautions


def _best_first(errors: pd.DataFrame, design: Setup) -> pd.DataFrame:
    return errors.sort_values(design.score, ascending=design.sign > 0, kind="stable")


def _against_yardstick(name: str, row: Mapping[str, float], design: Setup) -> Claim:
    column, guess = f"minus_{design.yardstick}", "the median" if design.score == "mae" else "chance"
    p = row[f"{column}_p"] / 2 if design.sign * row[column] < 0 else 1 - row[f"{column}_p"] / 2
    found = f"{name} beats {guess}: its {design.noun} differs by {design.interval(row, column)}."
    return Claim(f"{name} beats {guess}", p, found)


def _against_network(name: str, row: Mapping[str, float], design: Setup) -> Claim:
    verb, size = (
        "beats" if design.sign * row["minus_cnn"] < 0 else "loses to",
        design.interval(row, "minus_cnn"),
    )
    found, otherwise = (
        f"{name} {it} the CNN: its {design.noun} differs by {size}." for it in (verb, "cannot be told from")
    )
    return Claim(f"{name} differs from the CNN", row["minus_cnn_p"], found, otherwise)


def write_compare_report(
    folder: Path,
    comparison: Comparison,
    table: pd.DataFrame,
    grid: Grid,
    design: Setup,
    *,
    warnings: Sequence[str] = (),
) -> Path:
    """``table`` is the cohort's, with the target as ``age``. A caution that is already in ``warnings`` shows once."""
    kind = "of whole sites" if design.by_site else "of whole families"
    page = Page(
        "Methods compared" + f" on {design.name}" * (not design.target.is_age),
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
    errors = comparison.errors[comparison.errors["method"].isin([*design.shown, design.yardstick])]
    errors = _best_first(errors, design)
    for row in errors.head(4).to_dict("records"):
        note = "mean absolute error" if design.score == "mae" else "AUC"
        page.headline(design.number(row[design.score], " y"), row["method"], note)
    _errors(page, errors, design)
    if not design.target.labels:
        _predictions(
            page,
            comparison,
            table["age"],
            [name for name in errors["method"] if name not in BLIND[:3]],
            design,
        )
        _correlations(page, comparison.correlations, design)
    _maps(page, comparison, grid)
    page.section("Methods")
    page.text(_methods(design))
    return page.write()


def _errors(page: Page, errors: pd.DataFrame, design: Setup) -> None:
    page.section("Accuracy" if design.target.labels else "Errors")
    against, score = "cnn" if "minus_cnn" in errors else design.yardstick, design.score
    unit = (
        "years" if design.target.is_age else "AUC" if design.target.labels else f"units of {design.name[:30]}"
    )
    fig, axes = new_figure(1, 2, height=0.9 + 0.28 * len(errors), sharey=True)
    titles = {
        score: "Mean absolute error" if score == "mae" else "AUC",
        f"minus_{against}": f"Paired difference from {against}",
    }
    colours = [GREY if name in BLIND else COLOURS[0] for name in errors["method"]]
    for ax, (column, title) in zip(axes, titles.items(), strict=True):
        ax.hlines(errors["method"], errors[f"{column}_lower"], errors[f"{column}_upper"], colors=colours)
        ax.scatter(errors[column], errors["method"], c=colours, s=22)
        ax.set(title=title, xlabel=unit, ylim=(len(errors) - 0.5, -0.5))
    axes[1].axvline(0, color=GREY, linewidth=0.8, linestyle=":")
    page.figure(
        fig, "errors", f"Held-out {design.noun}s with 95% intervals. The methods in grey see no image."
    )
    shown = pd.DataFrame({"method": errors["method"]})
    for column in errors.filter([score, "minus_cnn", f"minus_{design.yardstick}"]):
        parts = errors[[column, f"{column}_lower", f"{column}_upper"]].map(design.number).to_numpy()
        shown[score.upper() if column == score else str(column).replace("_", " ")] = [
            f"{a} ({b} to {c})" for a, b, c in parts
        ]
    if score == "mae":
        shown = shown.assign(RMSE=errors["rmse"], R2=errors["r2"].map(fixed))
    else:
        shown["balanced accuracy"] = errors["balanced_accuracy"].map(fixed)
    sense = (
        "a negative difference is a smaller error" if score == "mae" else "a positive difference is better"
    )
    page.table(
        shown.assign(flagged=errors["flags"].notna()),
        f"In {unit}, with uncorrected 95% intervals; {sense}. Flags are in the warnings.",
    )


def _predictions(
    page: Page, comparison: Comparison, age: pd.Series, names: Sequence[str], design: Setup
) -> None:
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
    fig.supxlabel(design.name[:60] + " (years)" * design.target.is_age, size=9)
    fig.supylabel(f"predicted {design.name[:30]}", size=9)
    page.figure(
        fig, "predictions", f"Held-out predictions. The line is where prediction equals {design.name}."
    )


def _correlations(page: Page, correlations: pd.DataFrame, design: Setup) -> None:
    known = correlations.dropna(subset="r_given_age")
    names = [name for name in design.shown if f"{name}:gap" in {*known["first"], *known["second"]}]
    if len(names) < 2 and known["second"].str.endswith(":gap").all():
        return
    page.section("What the methods share")
    page.text(
        f"Every method's gap (predicted minus true {design.name}) falls with {design.name}, which alone makes gaps "
        f"correlate. So {design.name} and fold are regressed out here; correlations.tsv has the plain r as well."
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
    unit = "sites" if design.by_site else "people or families"
    test = f"the corrected resampled t test (Nadeau and Bengio, 2003), with {unit} as the unit"
    sentences = [
        "Every method was fitted on the same training parts, whose scans alone gave the mask and any scaling.",
        *(
            text.format(target=design.name)
            for name, text in _METHODS.items()
            if name in (*design.shown, design.yardstick)
        ),
        *[
            "A regression was fitted to each label as 0 or 1. The AUC is the mean over labels, each against the rest."
        ]
        * bool(design.target.labels),
        *(
            f"{name} was taken from the run {Path(folder).name}, whose folds are the same."
            for name, folder in design.runs.items()
        ),
        f"The interval of each {design.noun} is from {design.draws} bootstrap draws of families, and takes the fitted "
        f"models as fixed. Differences were tested by {test if design.safe else 'a paired t test, which does so too'}: "
        f"one-sided against {design.yardstick}, and otherwise two-sided.",
        CORRECTED_TOGETHER,
    ]
    if design.combat:
        sentences.append(
            "In each fold ComBat was fitted on the training part, with no age term, and applied to all scans."
        )
    return " ".join(sentences)
