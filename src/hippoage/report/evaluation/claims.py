"""Each tested statement that an evaluation makes about a model and its cohort. Those about patients are apart."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

from hippoage.phrasing import listed
from hippoage.report.evaluation.content import Evaluation, untracked
from hippoage.report.formatting import fixed, format_cell
from hippoage.stats.corrections import holm
from hippoage.stats.findings import Claim

if TYPE_CHECKING:
    from hippoage.group.saliency import SaliencyAnalyses
    from hippoage.group.voxelwise import VoxelTest


def claims(evaluation: Evaluation) -> Iterator[Claim]:
    """The claims that the cohort allows. A saliency map that failed a check supports none."""
    group = evaluation.group
    medians = (
        group.tables["baselines"].query("predictor == 'median'") if evaluation.bundle.target.is_age else None
    )
    for row in () if medians is None else medians.itertuples():
        gain = f"{fixed(row.gain)} years (95% CI {fixed(row.gain_lower)} to {fixed(row.gain_upper)}; one-sided test)"
        found, otherwise = (
            f"The model beats the median by {gain}.",
            f"The model is not shown to beat the median.{untracked(row, 'age')}",
        )
        yield Claim("the model beats the median", row.p_better, found, otherwise)
    if "gap_associations" in group.tables:
        yield from _gap(evaluation)
    if "errors_sex_test" in group.tables:
        yield error_by_sex(evaluation)
    for measure in group.inputs:
        if measure.age_test is not None:
            yield input_by_age(evaluation, measure.name, measure.age_test)
    for method in group.saliency:
        if method.sex_tests and not evaluation.checks_of(method.method, False):
            yield saliency_by_sex(evaluation, method)


def error_by_sex(evaluation: Evaluation) -> Claim:
    """That women and men differ in absolute error."""
    row = evaluation.group.tables["errors_sex_test"].iloc[-1]
    found = (
        f"Adjusted for {listed(row.adjusted_for.split(', '))}, women's absolute error less men's is "
        f"{fixed(row.female_minus_male)} years (95% CI {fixed(row.lower)} to {fixed(row.upper)})."
    )
    return Claim("the error differs by sex", row.p, found, exploratory=True)


def input_by_age(evaluation: Evaluation, name: str, test: VoxelTest) -> Claim:
    """That an input changes with age at some voxel."""
    rises, falls = (int((sign * test.z_thresholded > 0).sum()) for sign in (1, -1))
    sites = evaluation.group.people.site_columns
    found = (
        f"The input {name} rises with age in {rises:,} and falls in {falls:,} of {test.n_tested:,} voxels "
        f"(linear regression{f' within {listed(sites)}' if sites else ''}, two-sided, Bonferroni)."
    )
    return Claim(f"{name} changes with age", test.p, found, exploratory=True)


def saliency_by_sex(evaluation: Evaluation, method: SaliencyAnalyses) -> Claim:
    """That a method's maps differ between women and men at some voxel."""
    women, men = method.sex_tests["female_over_male"], method.sex_tests["male_over_female"]
    found = (
        f"The {method.method} map is higher in women in {women.significant.sum():,} and in men in "
        f"{men.significant.sum():,} of {women.n_tested:,} voxels (adjusted for "
        f"{evaluation.adjusted_for('fold', tested='sex')}; false discovery rate)."
    )
    # The published tests are one-sided, and each spends the whole error rate.
    p = min(women.p, men.p) * (1 if evaluation.group.people.safe else 2)
    return Claim(f"{method.method} differs by sex", min(p, 1), found, exploratory=True)


def _gap(evaluation: Evaluation) -> Iterator[Claim]:
    """A claim a covariate, which rests on its strongest contrast, corrected for its others."""
    table = evaluation.group.tables["gap_associations"]
    for name, rows in table.dropna(subset="p").groupby("covariate", sort=False):
        row, planned = rows.sort_values("p").iloc[0], name in evaluation.group.planned
        start = f"Adjusted for {evaluation.adjusted_for(tested=str(name))}, the corrected gap is"
        effect, lower, upper = (format_cell(row[key]) for key in ("effect", "lower", "upper"))
        end = f"associated with {name} ({row['contrast']}: {effect} years, 95% CI {lower} to {upper})."
        yield Claim(
            f"the gap follows {name}",
            float(holm(rows["p"]).min()),
            f"{start} {end}",
            f"{start} not shown to be {end}" * planned,
            exploratory=not planned,
        )
