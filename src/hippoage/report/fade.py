"""The page of `hippoage fade`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from hippoage.baselines.fade.people import AGE_GROUPS, UNNAMED
from hippoage.baselines.fade.scoring import ALL_YOUNG, ScoredMaps
from hippoage.baselines.fade.statistics import Analyses
from hippoage.data.cohort import is_simulated
from hippoage.phrasing import counted
from hippoage.report.figures import COLOURS, GREY, new_figure
from hippoage.report.formatting import CORRECTED_TOGETHER, SAFE_TEST, fixed
from hippoage.report.page import Page
from hippoage.stats.findings import Claim

_TABLES = {
    "group_means": ("Young against older", "Pooled-variance t and Cohen's d, young minus older."),
    "anova_between": ("Between-subject ANOVA", "Type II sums of squares, on the young and the older."),
    "anova_mixed": (
        "Mixed ANOVA",
        "Score within people, age group between. The two scores differ in scale and direction, so "
        "compare their sensitivity by Cohen's d, not by this interaction.",
    ),
    "correlations": ("Correlations", "Pearson's r on complete pairs; both is the young with the older."),
    "young_stability": ("Stability in the young", "The main cohort minus the replication cohort."),
    "reference_stability": (
        "Stability across references",
        "The same people against different references: r, the line of the second set of scores on "
        "the first, and the consistency ICC.",
    ),
    "demographics": ("Demographics", "The young against the older."),
    "cv_balance": ("Balance of the two halves", "Welch's t test for age; Fisher's exact test for the rest."),
}


def write_fade_report(
    folder: Path,
    people: pd.DataFrame,
    scored: ScoredMaps | None,
    analyses: Analyses,
    *,
    warnings: Sequence[str] = (),
) -> Path:
    """``people`` is the main cohort with its scores; ``scored`` is None if those were computed earlier."""
    page = Page(
        "FADE and SAME",
        folder,
        warnings=warnings,
        subtitle="Higher FADE is further from the young pattern. Higher SAME is more like it, and 0 is the young average.",
        simulated=is_simulated(people),
    )
    _findings(page, people, analyses)
    page.section("Scores")
    if analyses.scores:
        _plot_scores(page, people, analyses.scores)
    if scored:
        _references(page, scored)
    page.section("Statistics")
    page.text("These tests are two-sided and uncorrected, and use each person's first visit.")
    for name, (title, caption) in _TABLES.items():
        if name in analyses.tables:
            page.heading(title)
            page.table(analyses.tables[name], f"{caption} In statistics/{name}.tsv.", max_rows=60)
    for name, reason in analyses.skipped.items():
        page.note(f"{_TABLES[name][0]}: not run, as it {reason}.")
    page.section("Methods")
    page.text(_methods(scored))
    page.text(f"The findings at the top rest on p_safe, which uses {SAFE_TEST}. {CORRECTED_TOGETHER}")
    return page.write()


def _label(score: str) -> str:
    contrast, _, kind = score.rpartition("_")
    return f"{contrast} {kind.upper()}".strip()


def _findings(page: Page, people: pd.DataFrame, analyses: Analyses) -> None:
    n_scored = int(people[list(analyses.scores)].notna().any(axis=1).sum())
    page.headline(str(n_scored), "people scored", f"of {len(people)}")
    if not n_scored:
        page.warning(
            "Nobody has a score. The reference may have too few people for any voxel to pass its threshold."
        )
    if "group_means" not in analyses.tables:
        for score in analyses.scores:
            page.finding(
                f"{_label(score)} averages {fixed(people[score].mean())} in "
                f"{counted(people[score].count(), 'person', 'people')}."
            )
        return
    means = analyses.tables["group_means"]
    strongest = means.loc[means["cohen_d"].abs().idxmax()]
    page.headline(
        fixed(strongest["cohen_d"]), "largest Cohen's d", f"{_label(strongest['score'])}, young minus older"
    )
    for row in means.to_dict("records"):
        text = (
            f"averages {fixed(row['young_mean'])} in {row['young_n']} young and {fixed(row['older_mean'])} in "
            f"{row['older_n']} older people (d = {fixed(row['cohen_d'])})"
        )
        name = _label(row["score"])
        page.claim(
            Claim(name, row["p_safe"], f"{name} differs: it {text}.", f"{name} {text}, which may be chance.")
        )


def _plot_scores(page: Page, people: pd.DataFrame, scores: Sequence[str]) -> None:
    columns = min(len(scores), 2 if len(scores) <= 4 else 4)
    rows = -(-len(scores) // columns)
    fig, axes = new_figure(rows, columns, height=2.5 * rows, squeeze=False)
    by_age = people["age"].notna().any()
    colours = people["age_group"].map(dict(zip(AGE_GROUPS, (COLOURS[0], GREY, COLOURS[1]), strict=True)))
    for ax, score in zip(axes.flat, scores, strict=False):
        if by_age:
            ax.scatter(people["age"], people[score], c=colours.fillna(GREY), s=12, alpha=0.8, linewidths=0)
        else:
            ax.hist(people[score].dropna(), bins="sqrt")
        ax.set(title=_label(score), xlabel="age (years)" if by_age else "score")
    for ax in axes.flat[len(scores) :]:
        ax.set_visible(False)
    caption = (
        "The young are blue, the older orange, and those between grey." if by_age else "Counts of people."
    )
    page.figure(fig, "scores", caption)


def _references(page: Page, scored: ScoredMaps) -> None:
    page.section("The young reference")
    page.table(
        scored.describe_references(),
        "FADE uses the positive set, and SAME uses J+ and J-. Sizes are in voxels. In references.tsv.",
    )
    for contrast, reference in scored.for_new_people.items():
        name = "The contrast" if contrast == UNNAMED else contrast
        kept = reference.positive | reference.two_sided
        if not kept.any():
            page.note(f"{name}: no voxel passes the threshold in {reference.n} people.")
            continue
        caption = f"{name}: t in the voxel sets, from all {reference.n} people of the reference."
        page.brain(
            np.where(kept, reference.t, 0),
            reference.grid,
            f"reference_{contrast}",
            caption,
            signed=True,
            unit="t",
        )


def _methods(scored: ScoredMaps | None) -> str:
    source = "The scores and tests follow Soch et al. (2021, Human Brain Mapping, doi:10.1002/hbm.25559)."
    if scored is None:
        return f"{source} The scores were computed earlier, and read from a table."
    reference = next(iter(scored.for_new_people.values()))
    within = ALL_YOUNG in next(iter(scored.references.values()))
    against = (
        "Each half of the cohort was scored against the young of the other half."
        if within
        else f"Everybody was scored against a separate reference of {reference.n} people."
    )
    return (
        f"{source} {against} Voxel sets came from a one-sample test at a family-wise error rate of "
        f"{reference.alpha:g} (the smaller of the random-field and Bonferroni thresholds), in 18-connected "
        f"clusters of at least {reference.extent} voxels. FADE is a person's mean t outside the young "
        "activation minus that inside it. SAME is their mean deviation from the young, in young standard "
        "deviations, where the young activate minus that where the young deactivate."
    )
