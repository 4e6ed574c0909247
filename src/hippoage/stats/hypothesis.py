"""From a question about a cohort table to the rows, pairs and design that answer it."""

from __future__ import annotations

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import special

from hippoage.errors import InputError, Problems
from hippoage.phrasing import counted
from hippoage.stats.columns import Where, as_text, choose_levels, is_site, typed_columns
from hippoage.stats.design import Design, encode

log = logging.getLogger(__name__)

_LOW_TOLERANCE = 0.1


@dataclass(frozen=True, kw_only=True)
class Question:
    """A test in the table's own terms; ``configs/stats.yaml`` describes each field."""

    test: Literal["one_sample", "two_sample", "paired", "regression"] = "one_sample"
    variable: str | None = None
    contrast: tuple[str, ...] | None = None
    covariates: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()
    equal_variance: bool = False


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """What is tested, one entry of `rows` for each row of `design`.

    Attributes:
        minus_rows: in a paired test of rows, the row whose map is subtracted from each.
        channels: in a paired test of two image columns, (A, B) for A - B.
        changes: the covariates that entered a paired test as their difference.
        positive: what a positive z means, in words.
        left_out: why each unused row of the table is unused.
        read_as: how each covariate entered, in words.
    """

    design: Design
    rows: NDArray[np.intp]
    positive: str
    left_out: dict[int, str]
    minus_rows: NDArray[np.intp] | None = None
    channels: tuple[str, str] | None = None
    changes: tuple[str, ...] = ()
    read_as: dict[str, str] = field(default_factory=dict)

    @property
    def used_rows(self) -> NDArray[np.intp]:
        """Every row of the table whose map enters the test, in order."""
        return self.rows if self.minus_rows is None else np.union1d(self.rows, self.minus_rows)


def pose(
    question: Question,
    table: pd.DataFrame,
    families: NDArray[Any] | None,
    channels: Sequence[str] = (),
    where: Where = "row {}".format,
) -> Hypothesis:
    """Rows that share a value of `families` are related; None treats all rows as independent."""
    variable, covariates = _read_columns(question, table, where)
    hypothesis = _pose(question, table, variable, covariates, families, channels, where)
    if hypothesis.design.has_intercept:
        _warn_of_sites(question, hypothesis.design, table.iloc[hypothesis.rows])
    read_as = {
        str(name): "a slope" if column.dtype.kind == "f" else f"{column.nunique()} categories"
        for name, column in covariates.iloc[hypothesis.used_rows].items()
    }
    return replace(hypothesis, read_as=read_as)


def _pose(
    question: Question,
    table: pd.DataFrame,
    variable: pd.Series | None,
    covariates: pd.DataFrame,
    families: NDArray[Any] | None,
    channels: Sequence[str],
    where: Where,
) -> Hypothesis:
    columns = covariates if variable is None else pd.concat([variable, covariates], axis=1)
    left_out = {
        int(row): f"no {columns.columns[column]}"
        for row, column in np.argwhere(columns.isna().to_numpy())[::-1]
    }
    rows = np.flatnonzero(columns.notna().all(axis=1))
    people = pd.factorize(table["participant_id"])[0]
    nesting = None if families is None else np.column_stack([families, people])
    if variable is None:
        pair = _paired_channels(question, channels) if question.test == "paired" else None
        design = Design.one_sample(
            len(rows), covariates.iloc[rows], _take(nesting, rows), equal_variance=question.equal_variance
        )
        positive = f"higher in {pair[0]} than in {pair[1]}" if pair else "a mean above zero"
        return Hypothesis(design, rows, positive, left_out, channels=pair)
    if variable.dtype.kind == "f":
        tested, positive = variable.to_numpy()[rows], f"rising with {variable.name}"
    else:
        a, b = choose_levels(list(variable.dropna().unique()), question.contrast, str(variable.name))
        positive = f"higher where {variable.name} is {a} than where it is {b}"
        other = variable.notna() & ~variable.isin([a, b])
        left_out |= dict.fromkeys(np.flatnonzero(other).tolist(), f"{variable.name} is neither {a} nor {b}")
        rows = rows[~other.to_numpy()[rows]]
        tested = (variable == a).to_numpy()[rows]
    if question.test == "paired":
        first, second = _pairs(table, rows, tested, str(variable.name), where)
        left_out |= dict.fromkeys(np.setdiff1d(rows, [first, second]).tolist(), "no row to pair it with")
        design, changes = _paired_design(question, covariates, first, second, _take(nesting, first))
        return Hypothesis(design, first, positive, left_out, minus_rows=second, changes=changes)
    return Hypothesis(
        _regression(question, tested, covariates.iloc[rows], _take(nesting, rows)), rows, positive, left_out
    )


def _read_columns(
    question: Question, table: pd.DataFrame, where: Where
) -> tuple[pd.Series | None, pd.DataFrame]:
    """The tested variable (floats for a slope, text for groups) and the covariates."""
    problems = Problems()
    _check_keys(question, problems)
    name, others = question.variable, list(dict.fromkeys(question.covariates))
    for column in filter(None, [name, *others]):
        if column not in table or table[column].isna().all():
            problems.add(f"The table has no values for {column}. Add the column, or name another.")
    if name in others:
        problems.add(f"{name} is both the tested variable and a covariate. Take it out of covariates.")
    problems.raise_if_any()
    covariates = typed_columns(table, others, question.categorical, where, numeric=question.numeric)
    if not name:
        return None, covariates
    if question.test != "regression" or question.contrast:
        return as_text(table[name]), covariates
    tested = typed_columns(table, [name], question.categorical, where, numeric=question.numeric, tested=True)
    return tested[name], covariates


def _check_keys(question: Question, problems: Problems) -> None:
    test = question.test
    if test in ("two_sample", "regression") and not question.variable:
        problems.add(f"test={test} needs the column to test. Give variable=COLUMN.")
    if test == "one_sample" and (question.variable or question.contrast):
        problems.add(
            "test=one_sample tests the mean of the maps, and takes no variable or contrast. "
            "Leave them out, or choose test=two_sample, paired or regression."
        )
    if both := set(question.categorical) & set(question.numeric):
        problems.add(f"{', '.join(sorted(both))}: named in both categorical and numeric. Choose one.")


def _warn_of_sites(question: Question, design: Design, table: pd.DataFrame) -> None:
    """Sites differ in their maps, so a variable that follows them inherits those differences."""
    for name, column in table.items():
        if not is_site(column) or name in (question.variable, *question.covariates):
            continue
        means = pd.Series(design.basis[:, 0]).groupby(column.to_numpy(), dropna=False).transform("mean")
        share, k = min(float(means @ means), 1), column.nunique(dropna=False)
        if 1 < k < len(design) and special.betainc((len(design) - k) / 2, (k - 1) / 2, 1 - share) < 0.01:
            log.warning(
                f"{name} explains {share:.0%} of {question.variable}, so differences between its "
                f"{k} values can pass for the effect. Add it to covariates."
            )


def _regression(
    question: Question, tested: NDArray[Any], covariates: pd.DataFrame, nesting: NDArray[Any] | None
) -> Design:
    try:
        design = Design.regression(tested, covariates, nesting, equal_variance=question.equal_variance)
    except InputError as error:
        model = f"variable={question.variable} covariates=[{','.join(covariates)}]"
        raise InputError(f"{model}, {len(tested)} complete rows: {error}") from None
    if design.tolerance < _LOW_TOLERANCE:
        log.warning(
            f"The covariates explain {1 - design.tolerance:.1%} of {question.variable}. "
            "Only the rest is tested, so the test has little power."
        )
    if redundant := encode(covariates, len(tested)).shape[1] + 1 - design.nuisance.shape[1]:
        log.warning(f"{redundant} covariate terms are constant or follow from the others, and add nothing.")
    return design


def _paired_channels(question: Question, channels: Sequence[str]) -> tuple[str, str]:
    if len(channels) < 2:
        raise InputError(
            "test=paired needs two maps a person. Give two rows each and variable=COLUMN for the condition, "
            "or two image columns, such as image_before and image_after."
        )
    return choose_levels(channels, question.contrast, "the image columns")


def _pairs(
    table: pd.DataFrame, rows: NDArray[np.intp], is_first: NDArray[Any], name: str, where: Where
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The two rows of each person, or of each visit when people repeat both conditions."""
    keys = ["participant_id"]
    scans = table.iloc[rows].assign(_row=rows, _first=is_first)
    if "session_id" in table and name != "session_id" and scans.duplicated([*keys, "_first"]).any():
        keys.append("session_id")
    if (repeated := scans.duplicated([*keys, "_first"])).any():
        raise InputError(
            *(
                f"{where(row)}: a second row with {name} {table[name].iloc[row]}, so the pair is ambiguous. "
                "Keep one, or tell the pairs apart with session_id."
                for row in scans["_row"][repeated][:10]
            )
        )
    pairs = scans[is_first].merge(scans[~is_first], on=keys, suffixes=("_a", "_b"))
    if len(pairs) < 2:
        raise InputError(
            f"test=paired: {counted(len(pairs), 'person has', 'people have')} a complete row for both values of "
            f"{name}, and at least 2 are needed. A person's rows must share a participant_id; "
            "for separate groups use test=two_sample."
        )
    return pairs["_row_a"].to_numpy(), pairs["_row_b"].to_numpy()


def _paired_design(
    question: Question,
    covariates: pd.DataFrame,
    first: NDArray[np.intp],
    second: NDArray[np.intp],
    nesting: NDArray[Any] | None,
) -> tuple[Design, tuple[str, ...]]:
    """A covariate that differs within pairs enters as its difference, and is named; any other, centred."""
    n = len(first)
    varies = (covariates.iloc[first].to_numpy() != covariates.iloc[second].to_numpy()).any(axis=0)
    changing = tuple(covariates.columns[varies])
    both = encode(covariates.loc[:, varies].iloc[[*first, *second]], 2 * n)
    cause = f"The change in {' and '.join(changing)} within pairs"
    remedy = (
        "To adjust for how people differ, give its baseline value, in a column that is the same in both rows."
    )
    try:
        design = Design.one_sample(
            n,
            covariates.loc[:, ~varies].iloc[first],
            nesting,
            changes=both[:n] - both[n:],
            equal_variance=question.equal_variance,
        )
    except InputError as error:
        raise InputError(f"{error} {cause} is a covariate. {remedy}" if changing else str(error)) from None
    if design.tolerance < _LOW_TOLERANCE:
        log.warning(
            f"{cause} explains {1 - design.tolerance:.1%} of the paired contrast. The test is of the difference at "
            f"no such change, far from the data, so it has little power and can hide a real effect. {remedy}"
        )
    return design, changing


def _take(nesting: NDArray[Any] | None, rows: NDArray[np.intp]) -> NDArray[Any] | None:
    return None if nesting is None else nesting[rows]
