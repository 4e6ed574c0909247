"""Each group of patients against the controls: their gaps, their maps, and their clinical scores."""

from __future__ import annotations

import logging
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from hippoage.group.gap import associate, testable
from hippoage.group.people import MIN_PER_GROUP, People, Skipped, attempt
from hippoage.group.voxelwise import VoxelTest
from hippoage.phrasing import counted, listed, listing
from hippoage.stats import Design
from hippoage.stats.columns import as_text
from hippoage.stats.corrections import holm
from hippoage.stats.design import encode
from hippoage.stats.linear import Effect, estimate

NORM_COLUMNS = ("adapted_age", "adapted", "z", "centile")
EFFECT_COLUMNS = ("group", "measure", "effect", "lower", "upper", "d", "p", "n_group", "n_controls")
_AGEING_COLUMNS = ("slope", "ageing_years", "ageing_lower", "ageing_upper")
_SCORE_COLUMNS = ("group", "score", "contrast", "n_people", "effect", "lower", "upper", "partial_r", "p")
_UNLIKE_P = 0.005
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Groups:
    """A cohort's scans, told apart as controls and as groups of patients.

    Attributes:
        people: The scans, with their predictions.
        column: The column that names each scan's group.
        is_control: Whether each scan is a control's.
        adjust_for: The columns that comparisons allow for, beside age, sex, site and fold.
        target: What the column ``age`` of `people` holds.
    """

    people: People
    column: str
    is_control: np.ndarray
    adjust_for: Sequence[str] = ()
    target: str = "age"

    @property
    def control(self) -> str:
        """What the table calls the controls."""
        return str(as_text(self.people.table[self.column][self.is_control]).iloc[0])

    @property
    def patients(self) -> dict[str, np.ndarray]:
        """The rows of each other group."""
        return {name: rows for name, rows in self.people.levels(self.column).items() if name != self.control}

    @property
    def levels(self) -> dict[str, np.ndarray]:
        """The rows of each group, the controls first."""
        return {self.control: self.is_control, **self.patients}

    @property
    def factors(self) -> list[str]:
        """The columns of categories that every comparison allows for."""
        return factors(self.people)

    @property
    def further(self) -> list[str]:
        """`adjust_for`, less what is allowed for anyway."""
        return [name for name in self.adjust_for if name not in (self.column, *self.factors)]

    @property
    def adjusted_for(self) -> str:
        """What comparisons allow for, in words."""
        return listed([self.target, *self.factors, *self.further])

    def contrast(self, name: str, known: np.ndarray | bool = True) -> tuple[np.ndarray, Design]:
        """The rows of one group and of the controls, among `known`, and the design that compares them."""
        theirs = self.patients[name]
        rows = (theirs | self.is_control) & self.people.complete(self.further) & known
        counts = [self.people.subset(rows & side).n_unrelated for side in (theirs, self.is_control)]
        if min(counts) < MIN_PER_GROUP:
            raise Skipped(
                f"It needs {MIN_PER_GROUP} unrelated people on each side; there are {counts[0]} in this group and "
                f"{counts[1]} controls."
            )
        people = self.people.subset(rows)
        for column in self.factors:
            if not _share_a_level(people.table[column], theirs[rows]):
                raise Skipped(
                    f"No {column} has both this group and controls, so {column} cannot be told from group."
                )
        return rows, people.design(theirs[rows], adjustments(people, self.further))


@dataclass(frozen=True, eq=False)
class PatientAnalyses:
    """What `compare_with_controls` found.

    Attributes:
        groups: Who was compared.
        tables: By the name of each table's file.
        maps: Each group's saliency less the controls', by method and group.
    """

    groups: Groups
    tables: dict[str, pd.DataFrame]
    maps: dict[tuple[str, str], VoxelTest] = field(default_factory=dict)


def compare_with_controls(
    groups: Groups, scores: Sequence[str] | None, skipped: dict[str, str]
) -> PatientAnalyses:
    """Compare each group's gap with the controls', and with its own clinical scores. Unlike groups are warned of.

    Args:
        groups: Held-out predictions of people of known age, with ``z``.
        scores: The columns to test within each group; None takes every column that can be tested there.
        skipped: Gains the reason for each analysis that is absent.

    Returns:
        The tables ``group_effects``, ``group_sizes``, ``adjusted_gaps`` and, with scores, ``clinical_scores``.
    """
    table = groups.people.table
    _warn_of_groups(groups)
    effects = _effects(groups, [name for name in ("gap", "corrected_gap", "z") if name in table], skipped)
    clinical = [row for name in groups.patients for row in _clinical(groups, name, scores, skipped)]
    tables = {
        "group_effects": pd.DataFrame(effects, columns=[*EFFECT_COLUMNS, *_AGEING_COLUMNS]),
        "group_sizes": pd.DataFrame(
            [_sizes(name, groups.people.subset(rows)) for name, rows in groups.levels.items()]
        ),
        "adjusted_gaps": table.filter(["participant_id", "session_id", "age"]).assign(
            group=as_text(table[groups.column]), adjusted_gap=_adjusted(groups, groups.people.numbers("gap"))
        ),
    }
    if clinical:
        tables["clinical_scores"] = pd.DataFrame(clinical, columns=list(_SCORE_COLUMNS)).assign(
            p_holm=lambda found: holm(found["p"])
        )
    return PatientAnalyses(groups, tables)


def compare_errors_with_controls(groups: Groups, skipped: dict[str, str]) -> PatientAnalyses:
    """For a number other than age: the table ``group_effects`` of ``error`` and ``z``, at equal ``observed`` value."""
    table, further = groups.people.table, list(groups.adjust_for)
    _warn_of_groups(groups)
    if table["age"].notna().all():
        table, further = table.assign(**{"true age": table["age"]}), ["true age", *further]
    groups = replace(
        groups, people=replace(groups.people, table=table.assign(age=table["observed"])), adjust_for=further
    )
    effects = _effects(groups, ["error", "z"], skipped)
    return PatientAnalyses(groups, {"group_effects": pd.DataFrame(effects, columns=list(EFFECT_COLUMNS))})


def factors(people: People) -> list[str]:
    """Sex, the columns of sites and scanners, and fold, where these vary."""
    return [name for name in people.adjusted_for(["sex"]) if name != "age"]


def adjustments(people: People, further: Sequence[str] = ()) -> pd.DataFrame:
    """The covariates of every comparison: those of `People.nuisance`, with sex and the columns `further`."""
    return people.nuisance(["sex", *further])


def _share_a_level(cells: pd.Series, side: np.ndarray) -> bool:
    labels = as_text(cells).fillna("unknown")
    return not set(labels[side]).isdisjoint(labels[~side])


def _effects(groups: Groups, measures: Sequence[str], skipped: dict[str, str]) -> list[dict[str, Any]]:
    """The rows of ``group_effects.tsv``. A group that cannot be compared in the first measure is warned of."""
    effects = []
    for name in groups.patients:
        for measure in measures:
            with attempt(f"comparison of {name}" + f" ({measure})" * (measure != measures[0]), skipped):
                effects.append({"group": name, "measure": measure, **_effect(groups, name, measure)})
            if reason := skipped.get(f"comparison of {name}"):
                log.warning(f'"{name}" was not compared with the controls. {reason}')
                break
    return effects


def _effect(groups: Groups, name: str, measure: str) -> dict[str, float]:
    values = groups.people.numbers(measure)
    if not np.isfinite(values).any():
        raise Skipped(f"Nobody has a {measure.replace('_', ' ')}.")
    rows, design = groups.contrast(name, np.isfinite(values))
    fit, residuals = (
        estimate(values[rows], design),
        values[rows] - design.basis @ (design.basis.T @ values[rows]),
    )
    sd = np.sqrt(residuals @ residuals / design.residual_df)
    counts = [groups.people.subset(rows & side).n_people for side in (~groups.is_control, groups.is_control)]
    row = dict(
        zip(
            EFFECT_COLUMNS[2:],
            (fit.effect, fit.lower, fit.upper, fit.effect / sd, fit.p, *counts),
            strict=True,
        )
    )
    if measure == "gap":
        with suppress(Skipped):
            slope = _slope(groups.people.subset(rows), design, fit.effect)
            row |= dict(zip(_AGEING_COLUMNS, (slope.effect, *_ratio(fit, slope)), strict=True))
    return row


def _slope(people: People, design: Design, effect: float) -> Effect:
    """How fast the controls' predicted age rises, over the years that lie just ahead of the patients."""
    ill, step = design.tested == 1, effect if abs(effect) > 1 else 1
    controls, theirs = people.subset(~ill), people.numbers("age")[ill]
    rises = (controls.bends(theirs + step) - controls.bends(theirs)) / step
    # With this rise taken out of each bend, it falls to the coefficient of age.
    age, rise = controls.numbers("age"), np.average(rises, axis=0, weights=design.residual[ill])
    bends = controls.bends(age) - np.outer(age, rise)
    terms = np.hstack([bends, encode(adjustments(controls).filter(factors(controls)), len(controls))])
    return estimate(controls.numbers("predicted_age"), controls.design(age, terms))


def _ratio(top: Effect, bottom: Effect) -> tuple[float, float, float]:
    """A ratio with Fieller's (1954) 95% interval. It is NaN unless `bottom` is clearly positive."""
    doubt_top, doubt_bottom = (((each.upper - each.lower) / 2) ** 2 for each in (top, bottom))
    a, b = top.effect, bottom.effect
    if not (b > 0 and b**2 > doubt_bottom):
        return np.nan, np.nan, np.nan
    half = np.sqrt(a**2 * doubt_bottom + (b**2 - doubt_bottom) * doubt_top)
    return a / b, (a * b - half) / (b**2 - doubt_bottom), (a * b + half) / (b**2 - doubt_bottom)


def _adjusted(groups: Groups, values: np.ndarray) -> np.ndarray:
    """Each gap less what the covariates explain of it, so that the controls' mean is 0."""
    rows = np.isfinite(values) & groups.people.complete([groups.column, *groups.further])
    result = np.full(len(values), np.nan)
    if (rows & groups.is_control).any():
        people = groups.people.subset(rows)
        terms = encode(adjustments(people, groups.further), len(people))
        terms = (terms - terms.mean(axis=0)) / np.maximum(terms.std(axis=0), 1e-9)
        means = np.column_stack([level[rows] for level in groups.levels.values()])
        effects = np.linalg.lstsq(np.hstack([means, terms]), values[rows], rcond=1e-8)[0]
        result[rows] = values[rows] - terms @ effects[means.shape[1] :] - effects[0]
    return result


def _clinical(
    groups: Groups, name: str, scores: Sequence[str] | None, skipped: dict[str, str]
) -> Iterator[dict[str, Any]]:
    people = groups.people.subset(groups.patients[name])
    if scores is None:
        scores = testable(people.table.drop(columns=[*NORM_COLUMNS, *groups.factors], errors="ignore"))
    adjust_for = [*people.table.filter(["sex"]), *groups.further]
    for score in (score for score in dict.fromkeys(scores) if score != groups.column):
        for row in associate(people, "gap", score, adjust_for, f"clinical score {score} in {name}", skipped):
            yield {"group": name, "score": score, **row}


def _sizes(name: str, people: People) -> dict[str, object]:
    age, table = people.numbers("age"), people.table
    row = {"group": name, "n_people": people.n_people, "n_scans": len(people)}
    row |= {"mean_age": age.mean(), "youngest": age.min(), "oldest": age.max()}
    if "sex" in table:
        row["n_female"] = people.subset(table["sex"].isin(["F"]).to_numpy()).n_people
    if "site" in table:
        row["n_sites"] = table["site"].nunique()
    return row | {
        "mean_z": table["z"].mean(),
        "share_above_95th_centile": (table["centile"].dropna() > 95).mean(),
    }


def _warn_of_groups(groups: Groups) -> None:
    for name in groups.patients:
        _warn_if_unlike(groups, name)
    if unnamed := int(groups.people.table[groups.column].isna().sum()):
        log.warning(
            f"{counted(unnamed, 'scan has', 'scans have')} no {groups.column}, and so no part in any comparison."
        )


def _warn_if_unlike(groups: Groups, name: str) -> None:
    """A difference must be both sizeable and beyond chance, so that a sound cohort draws no warning."""
    from scipy import stats

    table = groups.people.table.assign(family=groups.people.groups).sort_values("age")
    theirs, controls = (
        table[rows[table.index]].drop_duplicates("family")
        for rows in (groups.patients[name], groups.is_control)
    )
    if min(len(theirs), len(controls)) < MIN_PER_GROUP:
        return
    a, b = theirs["age"].dropna(), controls["age"].dropna()
    if min(len(a), len(b)) >= MIN_PER_GROUP and (shape := stats.ks_2samp(a, b)).statistic > 0.15:
        p_of_means = stats.ttest_ind(a, b, equal_var=False).pvalue if a.var() and b.var() else 1
        if min(shape.pvalue, p_of_means) < _UNLIKE_P:
            ages = [f"{each.min():.0f} to {each.max():.0f} years, mean {each.mean():.1f}" for each in (a, b)]
            handling = "is adjusted for age, but it rests on the ages that both groups have"
            if table["age"].isna().any():
                handling = "is not adjusted for age, since some scans have none"
            log.warning(
                f'"{name}" and the controls differ in age ({ages[0]}, against {ages[1]}). The comparison {handling}.'
            )
    if "site" not in table:
        return
    counts = pd.concat(
        [each["site"].fillna("unknown").value_counts() for each in (theirs, controls)], axis=1
    ).fillna(0)
    shares = (counts / counts.sum()).to_numpy()
    if alone := list(counts.index[shares[:, 1] == 0]):
        log.warning(
            f'"{name}" has no controls at {listing(alone, 8)}, so those scans cannot show a group difference.'
        )
    if np.abs(shares[:, 0] - shares[:, 1]).sum() > 0.3 and stats.chi2_contingency(counts).pvalue < _UNLIKE_P:
        site = int(np.argmax(shares[:, 0] - shares[:, 1]))
        log.warning(
            f'"{name}" and the controls differ in site: "{counts.index[site]}" has {shares[site, 0]:.0%} of the one and '
            f"{shares[site, 1]:.0%} of the other. The comparison is made within sites."
        )
