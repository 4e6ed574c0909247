"""The page of `hippoage validate`: a learning curve, a permutation test, or the spread over seeds."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import pandas as pd

from hippoage.report.figures import COLOURS, GREY, new_figure
from hippoage.report.formatting import format_cell
from hippoage.report.page import Page
from hippoage.stats.findings import Claim

_NAMES = {"mae": "MAE", "auc": "AUC", "median_mae": "MAE of the median", "pearson": "r"}


def add_learning_curve(page: Page, repeats: pd.DataFrame, summary: Mapping[str, Any]) -> None:
    """Fill the page with the score at each size of the training part."""
    score, curve = summary["score"], pd.DataFrame(summary["curve"])
    fig, ax = new_figure(width=5.2, height=3.4)
    ax.plot(repeats["size"], repeats[score], "o", color=COLOURS[0], alpha=0.35, ms=4, mew=0)
    ax.plot(curve["size"], curve[score], "o-", color=COLOURS[0], ms=4, label="model")
    blind = curve["median_mae"] if score == "mae" else [0.5] * len(curve)
    ax.plot(
        curve["size"], blind, "--", color=GREY, lw=1, label="training median" if score == "mae" else "chance"
    )
    ax.set(xscale="log", xlabel="people to train on", ylabel=_axis(summary))
    ax.set_xticks(curve["size"], curve["size"].astype(str))
    ax.set_xticks([], minor=True)
    ax.legend(frameon=False, fontsize=8)
    page.figure(
        fig, "learning_curve", "A pale dot is one draw of the training people, and the line is their mean."
    )
    page.table(curve.rename(columns=_NAMES))
    first, before, last = (curve.iloc[row] for row in (0, -2, -1))
    steps = dict.fromkeys(
        f"{format_cell(row[score])} with {row['size']:.0f}" for row in (first, before, last)
    )
    page.finding(f"The held-out {_axis(summary)} is {', '.join(steps)} people to train on.")
    page.section("Methods")
    page.text(
        "The cross-validation was repeated with the same held-out folds and with nested parts of each fold's training "
        "people, drawn as whole families and spread evenly over the target. A network keeps its number of epochs, so it "
        "takes fewer steps on a smaller part."
    )


def add_permutation(page: Page, repeats: pd.DataFrame, summary: Mapping[str, Any]) -> None:
    """Fill the page with the observed score among those of the shuffled targets, and its claim."""
    score, count = summary["score"], summary["permutations"]
    fig, ax = new_figure(width=5.2, height=3.2)
    ax.hist(repeats[score][1:], bins=min(30, count // 4 + 1), color=GREY, alpha=0.7, label="shuffled")
    ax.axvline(summary["observed"], color=COLOURS[1], lw=2, label="observed")
    ax.set(xlabel=_axis(summary), ylabel="permutations")
    ax.legend(frameon=False, fontsize=8)
    page.figure(fig, "permutation", f"With {count} permutations, p cannot be under {1 / (count + 1):.2g}.")
    size = (
        f"the {_axis(summary)} is {format_cell(summary['observed'])}, against {format_cell(summary['null_mean'])} on "
        f"average in {count} permutations."
    )
    end = f"better than with {summary['target']} shuffled: {size}"
    page.claim(
        Claim(
            "the model beats shuffles",
            summary["p"],
            f"The model does {end}",
            f"The model is not shown to do {end}",
        )
    )
    page.section("Methods")
    page.text(
        f"The whole cross-validation, with new folds, was repeated for {count} permutations of {summary['target']} (Ojala "
        "and Garriga, 2010). Whole families were swapped, only within a site and with families of the same size and "
        "visits, so that recognising the site earns nothing. The p value is (1 + the permutations that did as well) / "
        "(1 + all permutations)."
    )


def add_seeds(page: Page, repeats: pd.DataFrame, summary: Mapping[str, Any]) -> None:
    """Fill the page with each seed's score and their spread."""
    score = summary["score"]
    fig, ax = new_figure(width=5.2, height=3.0)
    ax.axhspan(
        summary["mean"] - summary["sd"], summary["mean"] + summary["sd"], color=COLOURS[0], alpha=0.12, lw=0
    )
    ax.axhline(summary["mean"], color=COLOURS[0], lw=1)
    ax.plot(repeats["seed"], repeats[score], "o", color=COLOURS[0])
    ax.locator_params(axis="x", integer=True)
    ax.set(xlabel="seed", ylabel=_axis(summary))
    page.figure(fig, "seeds", "Each seed's cross-validation, with their mean and one SD about it.")
    page.table(repeats.rename(columns=_NAMES))
    mean, sd, low, high, own = (
        format_cell(summary[key]) for key in ("mean", "sd", "lowest", "highest", "scan_sd")
    )
    page.finding(
        f"Over {len(repeats)} seeds, the {_axis(summary)} is {mean} on average (SD {sd}, from {low} to {high})."
    )
    page.finding(
        f"One scan's {'prediction' if score == 'mae' else 'probabilities'} moved between seeds with an SD of {own}."
    )
    page.section("Methods")
    page.text(
        f"The cross-validation was repeated with {len(repeats)} seeds, {'with' if summary['same_folds'] else 'each with'} "
        f"{'the same' if summary['same_folds'] else 'its own'} folds. The people are the same, so this spread is that of "
        "training and no confidence interval for a new cohort."
    )


def _axis(summary: Mapping[str, Any]) -> str:
    return _NAMES[summary["score"]] + " in years" * (summary["target"] == "age")
