"""Patients against controls, and people against their own earlier scans."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hippoage.group.gap import PER_UNIT
from hippoage.group.visits import EVERYBODY
from hippoage.report.evaluation.content import Evaluation, interval_column, note_skipped
from hippoage.report.evaluation.statistics import show_test
from hippoage.report.figures import COLOURS, GREY, new_figure
from hippoage.report.formatting import fixed, format_cell
from hippoage.stats.checked import verdict
from hippoage.stats.corrections import holm
from hippoage.stats.findings import Claim

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from hippoage.group.patients import PatientAnalyses
    from hippoage.report.page import Page

_INK = "#1c2430"
_GROUPS_DRAWN = 7
_SCORES_DRAWN = 3


def add_patients(page: Page, evaluation: Evaluation) -> None:
    """The section on groups, if the cohort has controls."""
    if (patients := evaluation.group.patients) is None:
        return
    tables, groups = evaluation.group.tables, patients.groups
    effects = tables["group_effects"]
    leading = effects[effects["measure"] == "gap"]
    page.section("Patients against controls")
    page.text(
        f"The controls are those whose {groups.column} is {groups.control}. The other sections describe them alone."
    )
    if not evaluation.bundle.target.is_age:
        _add_errors(page, evaluation, patients)
        return
    page.table(
        _headed(tables["group_sizes"]), "Of controls, 5% are expected above the 95th centile.", decimals=2
    )
    _add_adaptation(page, evaluation)
    if len(leading):
        page.figure(
            _draw_groups(patients, tables["adjusted_gaps"], leading),
            "group_effects",
            f"Left: each scan, with a line through each group. Right: the gap adjusted for "
            f"{groups.adjusted_for}, with the controls' mean at zero; a bar is a group's difference from the controls, "
            "with its 95% confidence interval.",
        )
        page.table(
            _headed(interval_column(effects.loc[:, :"n_controls"], "effect", "lower", "upper")),
            f"Each group less the controls, adjusted for {groups.adjusted_for}. Gaps are in years, and z in the "
            "controls' SDs. d is the effect over the SD that is left. The p values are not corrected.",
        )
    for row in leading.itertuples():
        page.claim(_group_claim(row, patients))
        page.text(_explain_slope(row, effects))
    note_skipped(page, evaluation, "comparison of")
    _add_scores(page, evaluation, patients)
    _add_maps(page, evaluation, patients)


def add_visits(page: Page, evaluation: Evaluation) -> None:
    """The section on repeat visits, if anybody has any."""
    tables = evaluation.group.tables
    page.section("Repeat visits")
    if (reliability := tables.get("reliability")) is not None:
        page.figure(
            _draw_visits(tables["visits"]),
            "visits",
            "Left: a line for each person. Right: the adjusted gap at a person's first scan and at their last; on the "
            "dashed line it repeats exactly.",
        )
        page.table(
            _headed(interval_column(reliability, "icc", "lower", "upper")),
            "Test-retest reliability, as ICC(1,1), with the SD within a person in years. Quote that of the adjusted gap: "
            "predicted ages and raw gaps repeat well just because people differ in age. True change lowers it.",
            decimals=2,
        )
        for row in reliability[reliability["measure"] == "adjusted_gap"].itertuples():
            page.finding(
                f"The adjusted gap repeats with an ICC of {_estimate(row, 'icc')} in {row.n_people} people"
                + f" ({row.group})" * (row.group != EVERYBODY)
                + f", over a median of {row.median_span_years:.1f} years."
            )
    if (change := tables.get("gap_change")) is not None:
        page.table(
            _headed(interval_column(change, "per_year", "lower", "upper")),
            "Change within people, in years of gap a year. The raw gap falls in anyone, since a model pulls ages towards "
            "the mean. The adjusted gap's change is what is left beyond the difference between younger and older people.",
        )
    for row in tables.get("gap_change_effects", pd.DataFrame()).itertuples():
        size = f"the difference is {_estimate(row, 'per_year', ' years a year')}."
        page.claim(
            Claim(
                f"the gap of {row.group} changes at another rate",
                row.p,
                f"The gap grows {'faster' if row.per_year > 0 else 'more slowly'} in {row.group} than in controls: {size}",
                f"The gap is not shown to change at another rate in {row.group} than in controls: {size}",
            )
        )
    note_skipped(page, evaluation, "repeat visits", "change in the gap")


def describe_patients(evaluation: Evaluation) -> Iterator[str]:
    """Sentences for the methods section."""
    tables, target = evaluation.group.tables, evaluation.target
    if patients := evaluation.group.patients:
        if "adaptation" in tables:
            if tables["adaptation"].columns.str.endswith("_gain").any():
                yield "Each site's values were rescaled by the line between its controls' mean image and that of training."
            yield (
                f"Predictions were adapted to this cohort by regressing the controls' {target} on its prediction at each "
                "site, cross-fitted by family. Their yardstick was then the median of the site's other controls."
            )
        yield (
            f"Each scan's z and centile came from a normative model of the controls' predicted {target}, whose mean and "
            f"spread could vary with {target}, sex, site and fold, fitted without that person's family. Each group was "
            f"compared with the controls by linear regression, adjusted for {patients.groups.adjusted_for}; {target} "
            "entered as a natural cubic spline, with a further slope for each site of 20 people or more."
        )
    if "reliability" in tables:
        yield "Reliability over visits was ICC(1,1) (Shrout and Fleiss, 1979), and change was estimated within people."


def _words(name: str) -> str:
    return name.removeprefix("n_").replace("_", " ")


def _headed(table: pd.DataFrame) -> pd.DataFrame:
    return table.rename(columns={"n_group": "people"}).rename(columns=_words)


def _estimate(row: Any, name: str, unit: str = "", lower: str = "lower", upper: str = "upper") -> str:
    value, low, high = (fixed(getattr(row, key)) for key in (name, lower, upper))
    return f"{value}{unit} (95% CI {low} to {high})"


def _in_own_units(row: Any, unit: str = "") -> str:
    """An effect whose scale is unknown, to three significant digits."""
    return f"{format_cell(row.effect)}{unit} (95% CI {format_cell(row.lower)} to {format_cell(row.upper)})"


def _group_claim(row: Any, patients: PatientAnalyses) -> Claim:
    size = (
        f"the gap differs by {_estimate(row, 'effect', ' years')}, adjusted for "
        f"{patients.groups.adjusted_for}; d = {fixed(row.d)}."
    )
    found = f"Brains look {'older' if row.effect > 0 else 'younger'}"
    if not np.isfinite(row.ageing_years):
        found = f"Predictions, which do not clearly follow age here, are {'higher' if row.effect > 0 else 'lower'}"
    return Claim(
        f"{row.group} differs from the controls",
        row.p,
        f"{found} in {row.group} than in controls: {size}",
        f"Brains are not shown to look older or younger in {row.group} than in controls: {size}",
    )


def _explain_slope(row: Any, effects: pd.DataFrame) -> str:
    if not np.isfinite(row.ageing_years):
        return (
            "Among controls of these ages, predicted age does not clearly rise with age, so the difference of "
            f"{row.group} cannot be read as years of ageing."
        )
    corrected = effects[(effects["group"] == row.group) & (effects["measure"] == "corrected_gap")]["effect"]
    text = (
        f"Among controls of these ages, the prediction rises by {fixed(row.slope)} years for each year of age, so the "
        f"{fixed(row.effect)} years of {row.group} match "
        f"{_estimate(row, 'ageing_years', ' years of ordinary ageing', 'ageing_lower', 'ageing_upper')}."
    )
    return text + "".join(
        f" The corrected gap, at {fixed(effect)} years, is also divided by a slope. That inflates the difference and the "
        "noise alike, the more so the weaker the model, and adds no evidence. Say which one you report."
        for effect in corrected
    )


def _add_errors(page: Page, evaluation: Evaluation, patients: PatientAnalyses) -> None:
    """The groups' difference for a number other than age."""
    effects, target = patients.tables["group_effects"], evaluation.target
    _add_adaptation(page, evaluation)
    page.table(
        _headed(interval_column(effects, "effect", "lower", "upper")),
        f"Each group less the controls, at equal observed {target}. The error is predicted less observed.",
    )
    for row in effects[effects["measure"] == "error"].itertuples():
        end = f"in {row.group} than in controls with the same observed {target}: {_in_own_units(row)}."
        found = f"The predicted {target} is {'higher' if row.effect > 0 else 'lower'} {end}"
        otherwise = f"The predicted {target} is not shown to be higher or lower {end}"
        page.claim(Claim(f"{row.group} differs from the controls", row.p, found, otherwise))
    note_skipped(page, evaluation, "comparison of")
    _add_maps(page, evaluation, patients)


def _add_adaptation(page: Page, evaluation: Evaluation) -> None:
    if (sites := evaluation.group.tables.get("adaptation")) is not None:
        page.table(
            _headed(sites),
            "Every prediction on this page was adapted to this cohort, as intercept + slope × the model's own. The "
            "uncertainty is half the line's 95% interval. The controls' errors are before it, after it, and from "
            "guessing their median. Where an offset and a gain are given, they were first taken out of the images.",
            decimals=2 if evaluation.bundle.target.is_age else None,
        )


def _add_scores(page: Page, evaluation: Evaluation, patients: PatientAnalyses) -> None:
    if (scores := evaluation.group.tables.get("clinical_scores")) is not None:
        page.heading("The gap against clinical scores")
        if len(slopes := scores[scores["contrast"] == PER_UNIT].nsmallest(_SCORES_DRAWN, "p")):
            page.figure(
                _draw_scores(patients, evaluation.group.tables["adjusted_gaps"], slopes),
                "clinical_scores",
                "The scores with the smallest p. The line has the adjusted slope.",
            )
        page.table(
            _headed(interval_column(scores, "effect", "lower", "upper")),
            f"Years of gap within each group, adjusted for {patients.groups.adjusted_for}.",
        )
        for (group, score), rows in scores.groupby(["group", "score"], sort=False):
            row, planned = rows.sort_values("p").iloc[0], score in evaluation.group.planned
            size = _in_own_units(
                row, " years a unit" if row.contrast == PER_UNIT else f" years for {row.contrast}"
            )
            found, otherwise = (
                f"Within {group}, the gap is {verb}associated with {score}: {size}."
                for verb in ("", "not shown to be ")
            )
            p = float(np.fmin.reduce(holm(rows["p"])))
            page.claim(
                Claim(f"the gap follows {score} in {group}", p, found, otherwise * planned, not planned)
            )
    note_skipped(page, evaluation, "clinical score")


def _add_maps(page: Page, evaluation: Evaluation, patients: PatientAnalyses) -> None:
    if patients.maps:
        page.heading("The groups' saliency")
    for (method, group), test in patients.maps.items():
        doubt = verdict(method, [check.name for check in evaluation.checks_of(method, False)])
        higher, lower = (int((sign * test.z_thresholded > 0).sum()) for sign in (1, -1))
        counts = f"is higher in {higher:,} and lower in {lower:,}" if higher + lower else "differs in none"
        text = (
            f"In {group}, against controls, the {method} map {counts} of {test.n_tested:,} voxels (adjusted for "
            f"{patients.groups.adjusted_for}; false discovery rate)."
        )
        page.text(f"{text} {doubt}")
        if not doubt:
            page.claim(Claim(f"{method} differs in {group}", test.p, text, exploratory=True))
        show_test(
            page, evaluation, test, f"groups_{method}_{group}", f"{method}: {group} less the controls.", doubt
        )
    note_skipped(page, evaluation, "saliency of")


def _dots(ax: Axes, x: Any, y: Any, colour: str, label: str = "") -> None:
    size = float(np.clip(2000 / max(len(x), 1), 3, 14))
    ax.scatter(x, y, s=size, color=colour, alpha=0.55, lw=0, label=label, rasterized=len(x) > 3000)


def _legend(ax: Axes, names: list[str]) -> None:
    """Names are given outright, since matplotlib drops a label that begins with an underscore."""
    from matplotlib.lines import Line2D

    marks = [Line2D([], [], marker="o", ls="", ms=4, color=colour) for colour in COLOURS[: len(names)]]
    above: dict[str, Any] = {"loc": "lower left", "bbox_to_anchor": (0, 1), "ncols": 3, "borderaxespad": 0}
    ax.legend(marks, [name[:24] for name in names], frameon=False, fontsize=8, handletextpad=0.1, **above)


def _draw_groups(patients: PatientAnalyses, gaps: pd.DataFrame, effects: pd.DataFrame) -> Figure:
    people, levels = patients.groups.people, patients.groups.levels
    names = [patients.groups.control, *effects["group"]][:_GROUPS_DRAWN]
    age, predicted, adjusted = (
        people.numbers("age"),
        people.numbers("predicted_age"),
        gaps["adjusted_gap"].to_numpy(),
    )
    fig, (left, right) = new_figure(1, 2, height=3.5, width_ratios=[3, min(1 + len(names) / 2, 4)])
    jitter = np.random.default_rng(0).uniform(-0.2, 0.2, len(age))
    for place, (name, colour) in enumerate(zip(names, COLOURS, strict=False)):
        rows = levels[name] & np.isfinite(predicted)
        _dots(left, age[rows], predicted[rows], colour)
        if np.ptp(ends := np.array([age[rows].min(), age[rows].max()])):
            left.plot(ends, np.polyval(np.polyfit(age[rows], predicted[rows], 1), ends), color=colour, lw=1.5)
        _dots(right, place + jitter[rows], adjusted[rows], colour)
    for place, row in enumerate(effects.head(len(names) - 1).itertuples(), 1):
        right.plot([place + 0.32] * 2, [row.lower, row.upper], color=_INK, lw=1.6)
        right.plot(place + 0.32, row.effect, "o", color=_INK, ms=5)
    left.plot([age.min(), age.max()], [age.min(), age.max()], "--", color=GREY, lw=1)
    left.set(xlabel="age (years)", ylabel="predicted age (years)")
    _legend(left, names)
    right.axhline(0, ls="--", color=GREY, lw=1)
    right.set_xticks(
        range(len(names)), [f"{name[:14]}\n({people.subset(levels[name]).n_people})" for name in names]
    )
    right.set(xlim=(-0.5, len(names) - 0.4), ylabel="adjusted gap (years)")
    return fig


def _draw_scores(patients: PatientAnalyses, gaps: pd.DataFrame, scores: pd.DataFrame) -> Figure:
    fig, axes = new_figure(
        1, len(scores), width=1 + 2.6 * len(scores), height=2.8, squeeze=False, sharey=True
    )
    for ax, row in zip(axes[0], scores.itertuples(), strict=True):
        score, gap = patients.groups.people.numbers(row.score), gaps["adjusted_gap"].to_numpy()
        rows = patients.groups.patients[row.group] & np.isfinite(score + gap)
        _dots(ax, score[rows], gap[rows], COLOURS[1])
        ends = np.array([score[rows].min(), score[rows].max()])
        ax.plot(ends, gap[rows].mean() + row.effect * (ends - score[rows].mean()), color=_INK, lw=1.2)
        ax.set(xlabel=row.score[:36], title=f"{row.group[:20]}: partial r = {fixed(row.partial_r)}")
    axes[0, 0].set(ylabel="adjusted gap (years)")
    return fig


def _draw_visits(scans: pd.DataFrame) -> Figure:
    from matplotlib.collections import LineCollection

    fig, (left, right) = new_figure(1, 2, height=3.5)
    names = list(scans["group"].unique())[:_GROUPS_DRAWN]
    for name, colour in zip(names, COLOURS, strict=False):
        own = scans[scans["group"] == name].sort_values("age", kind="stable")
        people = own.groupby("participant_id")
        lines = [visits[["age", "predicted_age"]].to_numpy() for _, visits in people]
        left.add_collection(LineCollection(lines, colors=colour, linewidths=0.7, alpha=0.6))
        _dots(left, own["age"], own["predicted_age"], colour)
        _dots(right, people["adjusted_gap"].first(), people["adjusted_gap"].last(), colour)
    if len(names) > 1:
        _legend(left, names)
    left.set(xlabel="age (years)", ylabel="predicted age (years)")
    right.axline((0, 0), slope=1, ls="--", color=GREY, lw=1)
    right.set(xlabel="adjusted gap, first scan (years)", ylabel="adjusted gap, last scan (years)")
    return fig
