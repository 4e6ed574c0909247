"""How well age was predicted, for whom, and against what."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hippoage.phrasing import listed
from hippoage.report.evaluation.claims import error_by_sex
from hippoage.report.evaluation.content import (
    Evaluation,
    interval_column,
    note_skipped,
    unbeaten_confounds,
    untracked,
)
from hippoage.report.figures import COLOURS, GREY, new_figure
from hippoage.report.formatting import fixed, format_p
from hippoage.stats.findings import ALPHA

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from hippoage.report.page import Page

_HEADERS = {
    "n_scans": "scans",
    "n_people": "people",
    "mean_age": "mean age",
    "mae": "MAE",
    "mean_gap": "mean gap",
    "mean_corrected_gap": "mean corrected gap",
}


def add_accuracy(page: Page, evaluation: Evaluation) -> None:
    """The headline figures, the warnings on the yardsticks and the intervals, and the section on accuracy."""
    tables, metrics = evaluation.group.tables, evaluation.metrics
    baselines = {row.predictor: row for row in tables["baselines"].itertuples()}
    _summarise(page, evaluation, baselines)
    warn_of_baselines(page, baselines, new_cohort=evaluation.n_new > 0)
    _warn_of_coverage(page, evaluation)

    page.section("Accuracy")
    page.figure(
        _draw_predictions(evaluation),
        "predicted_age",
        "Held-out predictions. The dashed line is a perfect prediction; the solid line is the least-squares "
        "fit, which is flatter where the model pulls ages towards the mean. The gap is predicted less true "
        "age, and the corrected gap undoes that pull with a line fitted on the training people.",
    )
    scores = {
        "MAE (y)": metrics["mae"],
        "RMSE (y)": metrics["rmse"],
        "R²": metrics["r2"],
        "Pearson r": metrics["pearson"],
        "Spearman ρ": metrics["spearman"],
        "MAE after correction (y)": metrics["corrected_mae"],
        "interval width (y)": metrics["interval_width"],
    }
    page.table(pd.DataFrame([scores]), decimals=2)
    compared = interval_column(interval_column(tables["baselines"], "mae"), "gain").drop(columns="p_better")
    page.table(
        compared.rename(columns={"mae": "MAE", "gain": "model's gain"}),
        "The model beside predictors that see no image, in years. The median is the yardstick, as no constant has a "
        "smaller absolute error. The confounds are fitted by least squares, and again by least absolute errors. "
        "The MAE's interval takes the trained models as fixed.",
    )
    _add_errors(page, evaluation)


def _summarise(page: Page, evaluation: Evaluation, baselines: dict[str, Any]) -> None:
    metrics, people, model = evaluation.metrics, evaluation.group.people, baselines["model"]
    age, yardstick = people.numbers("age"), _yardstick(baselines)
    guess = f"{fixed(yardstick.mae, 2, ' y')} guessing the {yardstick.predictor}"
    page.headline(fixed(metrics["mae"], 2, " y"), "mean absolute error", guess)
    page.headline(fixed(metrics["pearson"]), "correlation with age", f"R² {fixed(metrics['r2'])}")
    page.headline(fixed(100 * metrics["coverage"], 0, "%"), "inside their interval", "90% intended")
    scans = f"{len(people)} scans, " if len(people) != people.n_people else ""
    who = "controls" if evaluation.group.patients else "person" if people.n_people == 1 else "people"
    page.headline(str(people.n_people), who, f"{scans}aged {age.min():.1f} to {age.max():.1f}")
    confounds = baselines.get("confounds")
    page.finding(
        f"The model's held-out error{' in controls' * (who == 'controls')} is {model.mae:.2f} years "
        f"(95% CI {fixed(model.mae_lower)} to "
        f"{fixed(model.mae_upper)}), against {yardstick.mae:.2f} for guessing the {yardstick.predictor} age"
        + (f" and {confounds.mae:.2f} from {_uses(confounds)} alone." if confounds else ".")
    )


def _yardstick(baselines: dict[str, Any]) -> Any:
    """The median is unknown only for a few new people and a model that did not record it."""
    return baselines.get("median", baselines["mean"])


def warn_of_baselines(page: Page, baselines: dict[str, Any], *, new_cohort: bool) -> None:
    """Warn unless the model beats the median and the confounds. `baselines` has the rows of `baselines.tsv`."""
    model, yardstick, confounds = baselines["model"], _yardstick(baselines), unbeaten_confounds(baselines)
    if not yardstick.p_better <= ALPHA:
        page.warning(
            f"The model is not clearly better than guessing the {yardstick.predictor} age (MAE {model.mae:.2f} "
            f"against {yardstick.mae:.2f} years).{untracked(yardstick, 'age')} Its gaps and its saliency maps should not "
            "be interpreted."
        )
    if confounds is None or untracked(confounds, "age"):
        return
    how = "as well as or better than" if confounds.gain <= 0 else "not significantly worse than"
    text = (
        f"Knowing only {_uses(confounds)}, with no image, predicts age {how} the model does "
        f"(MAE {confounds.mae:.2f} against {model.mae:.2f} years"
        + (", cross-validated within this cohort)." if new_cohort else ").")
    )
    if confounds.mae < 0.98 * (baselines["mean"] if confounds.predictor == "confounds" else yardstick).mae:
        text += " The model, its maps and the age regression may reflect these and not ageing."
    page.warning(text)


def _uses(baseline: Any) -> str:
    return listed(baseline.uses.split(", "))


def _warn_of_coverage(page: Page, evaluation: Evaluation) -> None:
    """Of ages at which it is poor. Poor coverage over all ages is among the predictions' own cautions."""
    bands = evaluation.group.tables["errors_by_age"]
    poor = bands[bands["coverage"] < np.minimum(0.6, 0.9 - 4 * np.sqrt(0.09 / bands["n_people"]))]
    if len(poor := poor[poor["n_people"] >= 10]):
        page.warning(
            "The intervals are meant to hold 90% on average, not at every age; they hold "
            + listed(f"{band.coverage:.0%} at {band.age} years" for band in poor.itertuples())
            + "."
        )


def _add_errors(page: Page, evaluation: Evaluation) -> None:
    tables = evaluation.group.tables
    page.heading("Errors by age, sex and site")
    page.figure(
        _draw_errors(tables),
        "errors",
        "Mean absolute error, with numbers of people in brackets. Groups of five unrelated people or more have a "
        "95% confidence interval."
        + " Each site had one fold's model, so sites may differ here only because models do."
        * evaluation.group.people.sites_held_out,
    )
    for by in ("age", "sex", "site"):
        if (table := tables.get(f"errors_by_{by}")) is not None:
            page.table(
                interval_column(table, "mae").rename(columns=_HEADERS),
                f"Errors by {by}, in years.",
                decimals=2,
            )
    if (test := tables.get("errors_sex_test")) is not None:
        plain = test.iloc[0]
        page.text(
            f"{error_by_sex(evaluation).found} Unadjusted, it is {fixed(plain.female_minus_male)} "
            f"(t({plain.df:.0f}) = {fixed(plain.t)}, {format_p(plain.p)})."
        )
    note_skipped(page, evaluation, "analyses by", "sex difference in error", "age bias")
    if (bias := tables.get("age_bias")) is not None:
        page.heading("Age bias")
        page.table(
            interval_column(bias, "slope", "lower", "upper").drop(columns=["t", "df", "p"]),
            "Each value against age. Without bias, predicted age has a slope of 1 and a gap has a slope of 0. "
            "Within site, differences between the sites' ages cannot contribute.",
        )


def _draw_predictions(evaluation: Evaluation) -> Figure:
    people = evaluation.group.people
    age = people.numbers("age")
    fig, (left, right) = new_figure(1, 2, height=3.5)
    corrected = np.isfinite(people.numbers("corrected_gap")).any()
    sex = people.table["sex"] if "sex" in people.table else pd.Series([None] * len(people))
    sexes = {"female": sex.isin(["F"]), "male": sex.isin(["M"]), "sex unknown": ~sex.isin(["F", "M"])}
    dots = {
        "s": float(np.clip(3000 / len(age), 3, 16)),
        "alpha": 0.65,
        "lw": 0,
        "rasterized": len(age) > 3000,
    }
    for ax, column in ((left, "predicted_age"), (right, "corrected_gap" if corrected else "gap")):
        values = people.numbers(column)
        for (name, rows), colour in zip(sexes.items(), (COLOURS[1], COLOURS[0], COLOURS[6]), strict=True):
            if rows.any():
                ax.scatter(age[rows], values[rows], color=colour, label=name, **dots)
        _draw_line(ax, evaluation, column)
        ax.set(xlabel="age (years)", ylabel=f"{column.replace('_', ' ')} (years)")
    left.plot([age.min(), age.max()], [age.min(), age.max()], "--", color=GREY, linewidth=1)
    right.axhline(0, linestyle="--", color=GREY, linewidth=1)
    if sex.notna().any():
        left.legend(frameon=False, fontsize=8, loc="upper left", handletextpad=0.1)
    return fig


def _draw_line(ax: Axes, evaluation: Evaluation, column: str) -> None:
    lines, age = evaluation.group.tables.get("age_bias"), evaluation.group.people.numbers("age")
    if lines is not None:
        ends = np.array([age.min(), age.max()])
        for line in lines[lines["value"] == column].itertuples():
            ax.plot(ends, line.slope * ends + line.intercept, color="#1c2430", linewidth=1.2)


def _draw_errors(tables: dict[str, pd.DataFrame]) -> Figure:
    found = {by: tables.get(f"errors_by_{by}") for by in ("age", "sex", "site")}
    shown = {by: t for by, t in found.items() if t is not None and (by == "age" or 1 < len(t) <= 40)}
    widths = [len(table) + 1 for table in shown.values()]
    fig, axes = new_figure(1, len(shown), height=2.9, sharey=True, squeeze=False, width_ratios=widths)
    for ax, (by, table) in zip(axes[0], shown.items(), strict=True):
        places = np.arange(len(table))
        ax.vlines(places, table["mae_lower"], table["mae_upper"], color=COLOURS[0], linewidth=1.2)
        ax.plot(places, table["mae"], "o", color=COLOURS[0], markersize=4)
        names = [f"{str(name)[:16]} ({n})" for name, n in zip(table[by], table["n_people"], strict=True)]
        ax.set_xticks(places, names, rotation=50, ha="right", rotation_mode="anchor", fontsize=7)
        ax.set(xlim=(-0.7, len(table) - 0.3), title=by)
    axes[0, 0].set(ylabel="mean absolute error (years)", ylim=(0, None))
    return fig
