"""How well a number or a label other than age was predicted, with a plain verdict."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hippoage.phrasing import listed
from hippoage.report.evaluation.content import (
    Evaluation,
    interval_column,
    note_skipped,
    unbeaten_confounds,
    untracked,
)
from hippoage.report.figures import COLOURS, GREY, new_figure
from hippoage.report.formatting import fixed, format_cell
from hippoage.stats.findings import ALPHA, Claim

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hippoage.group.people import People
    from hippoage.report.page import Page


def add_target_accuracy(page: Page, evaluation: Evaluation) -> None:
    """The headlines, the verdict and the section on accuracy."""
    tables, people, target = evaluation.group.tables, evaluation.group.people, evaluation.bundle.target
    page.section("Accuracy")
    note_skipped(page, evaluation, "accuracy")
    if "baselines" not in tables:
        return
    rows = {row.predictor: row for row in tables["baselines"].itertuples()}
    score, name = ("auc", "AUC") if target.labels else ("mae", "MAE")
    _judge(page, rows, score, str(target.column))
    if target.labels:
        confusion = tables["confusion"].pivot(index="observed", columns="predicted", values="n_scans")
        page.headline(fixed(rows["model"].auc), "AUC", "0.50 by chance")
        page.headline(
            fixed(evaluation.metrics["balanced_accuracy"]),
            "balanced accuracy",
            f"{1 / len(confusion):.2f} by chance",
        )
        figure = _draw_labels(tables["roc"], confusion)
        caption = (
            "Left: each label against the rest; the dashed line is chance. Right: counts of held-out scans."
        )
    else:
        page.headline(
            format_cell(rows["model"].mae),
            "mean absolute error",
            f"{format_cell(rows['median'].mae)} guessing the median",
        )
        page.headline(
            fixed(evaluation.metrics["pearson"]), "correlation", f"R² {fixed(evaluation.metrics['r2'])}"
        )
        figure = _draw_numbers(people, str(target.column))
        caption = "Held-out predictions. The dashed line is a perfect prediction."
    who = "controls" if evaluation.group.patients else "people"
    page.headline(str(people.n_people), who, f"{len(people)} scans" * (len(people) != people.n_people))
    page.figure(figure, "predicted", caption)
    shown = interval_column(interval_column(tables["baselines"], score), "gain").drop(columns="p")
    page.table(
        shown.rename(columns={score: name, "gain": "model's gain", "p_better": "p"}),
        "The model beside predictors that see no image, with a one-sided test of its gain.",
    )


def describe_target(evaluation: Evaluation) -> Iterator[str]:
    """Sentences for the methods section."""
    target = evaluation.bundle.target
    yardstick = (
        "an AUC of 0.5, by DeLong's placement values" if target.labels else "the median's absolute errors"
    )
    test = (
        "a paired t test"
        if evaluation.n_new or not evaluation.group.people.safe
        else "the corrected resampled t test (Nadeau and Bengio, 2003)"
    )
    yield (
        f"The prediction of {target.column} was compared with {yardstick}, and with a linear regression on age, sex, "
        f"site and motion where these varied, by {test}; relatives and repeat scans counted as one."
    )


def _judge(page: Page, rows: dict[str, Any], score: str, target: str) -> None:
    model, guess, confounds = rows["model"], rows.get("chance") or rows["median"], unbeaten_confounds(rows)
    value, lower, upper = (format_cell(getattr(model, score + end)) for end in ("", "_lower", "_upper"))
    yardstick = "chance" if score == "auc" else "guessing the median"
    size = (
        f"{score.upper()} {value} (95% CI {lower} to {upper}), against {format_cell(getattr(guess, score))} for "
        f"{yardstick}."
    )
    page.claim(
        Claim(
            f"the model predicts {target}",
            guess.p_better,
            f"The model predicts {target} better than {yardstick}: {size}",
            f"The model is not shown to predict {target} better than {yardstick}: {size}{untracked(guess, target)}",
        )
    )
    if guess.p_better <= ALPHA and confounds:
        page.warning(
            f"The model is not shown to predict {target} better than {listed(confounds.uses.split(', '))} do with no image "
            f"({score.upper()} {value} against {format_cell(getattr(confounds, score))}). It and its maps may reflect these."
        )


def _draw_numbers(people: People, target: str) -> Figure:
    observed, predicted = people.numbers("observed"), people.numbers("predicted")
    fig, ax = new_figure(width=4.4, height=3.6)
    size = float(np.clip(3000 / len(people), 3, 16))
    ax.scatter(observed, predicted, s=size, color=COLOURS[0], alpha=0.6, lw=0, rasterized=len(people) > 3000)
    ax.plot(*[[observed.min(), observed.max()]] * 2, "--", color=GREY, lw=1)
    ax.set(xlabel=f"observed {target[:40]}", ylabel=f"predicted {target[:40]}")
    return fig


def _draw_labels(roc: pd.DataFrame, confusion: pd.DataFrame) -> Figure:
    fig, (left, right) = new_figure(1, 2, height=3.6)
    labels = list(roc["label"].unique())
    labels = labels[1:] if len(labels) == 2 else labels
    curves = [roc[roc["label"] == label] for label in labels]
    lines = [left.plot(curve["false_positive_rate"], curve["true_positive_rate"])[0] for curve in curves]
    left.legend(lines, [label[:24] for label in labels], frameon=False, fontsize=8, loc="lower right")
    left.plot([0, 1], [0, 1], "--", color=GREY, lw=1)
    left.set(xlabel="false positive rate", ylabel="true positive rate", aspect=1)
    shares = confusion.div(confusion.sum(axis=1), axis=0).to_numpy()
    right.imshow(shares, cmap="Blues", vmin=0, vmax=1)
    for (row, column), count in np.ndenumerate(confusion.to_numpy()):
        right.text(
            column,
            row,
            count,
            ha="center",
            va="center",
            color="white" if shares[row, column] > 0.6 else "black",
        )
    right.set_xticks(
        range(confusion.shape[1]), [label[:14] for label in confusion.columns], rotation=30, ha="right"
    )
    right.set_yticks(range(len(confusion)), [label[:14] for label in confusion.index])
    right.set(xlabel="predicted", ylabel="observed")
    return fig
