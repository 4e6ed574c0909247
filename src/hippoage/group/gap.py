"""The corrected brain-age gap against covariates."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from hippoage.errors import Problems
from hippoage.group.people import MIN_PER_GROUP, People, Skipped, attempt
from hippoage.stats.columns import is_factor
from hippoage.stats.corrections import fdr
from hippoage.stats.linear import estimate
from hippoage.stats.metrics import RESULT_COLUMNS

_NO_COVARIATES = ("participant_id", "family_id", "age", *RESULT_COLUMNS)
_ONLY_IF_NAMED = ("session_id", "fold")
_MAX_LEVELS = 40
PER_UNIT = "per unit"


def check_covariates(table: pd.DataFrame, key: str, names: Sequence[str]) -> None:
    """Refuse `names` that are not covariates of `table`; `key` is the setting that gave them."""
    offered = [str(column) for column in table.columns if column not in _NO_COVARIATES]
    problems = Problems()
    for name in names:
        if name not in offered:
            remedy = f"Choose from: {', '.join(offered)}." if offered else "The table has none."
            why = "age is always adjusted for" if name == "age" else f"the table has no covariate {name!r}"
            problems.add(f"{key}: {why}. {remedy}")
    problems.raise_if_any()


def gap_associations(
    people: People, covariates: Sequence[str] | None, adjust_for: Sequence[str], skipped: dict[str, str]
) -> pd.DataFrame:
    """``corrected_gap ~ covariate + a curve in age + site + fold + adjust_for``, one covariate at a time.

    The bias correction was fitted on other people, so it leaves some dependence on age here, and
    anything that changes with age would inherit that. `covariates=None` takes every column that can
    be tested. The FDR is over all rows of the result.
    """
    if not np.isfinite(people.numbers("corrected_gap")).any():
        raise Skipped("The age bias could not be corrected, so there is no corrected gap.")
    rows: list[dict[str, Any]] = []
    for name in testable(people.table) if covariates is None else dict.fromkeys(covariates):
        rows += associate(people, "corrected_gap", name, adjust_for, f"gap against {name}", skipped)
    if not rows:
        raise Skipped("There is no covariate to test.")
    table = pd.DataFrame(rows)
    return table.assign(p_fdr=fdr(table["p"]))


def testable(table: pd.DataFrame) -> list[str]:
    """Columns that vary, less text that is different in most rows: ids, dates, paths and remarks."""
    most_levels = min(_MAX_LEVELS, len(table) / 2)
    return [
        name
        for name in map(str, table.columns)
        if name not in _NO_COVARIATES + _ONLY_IF_NAMED
        and table[name].nunique() > 1
        and (name == "site" or not is_factor(table[name]) or table[name].nunique() <= most_levels)
    ]


def associate(
    people: People, measure: str, name: str, adjust_for: Sequence[str], title: str, skipped: dict[str, str]
) -> list[dict[str, Any]]:
    """Test the column `measure` against the column `name`, with a row for each of its contrasts.

    What cannot be tested is recorded in `skipped`, under a key that begins with `title`.
    """
    others, rows = [other for other in adjust_for if other != name], []
    # An unknown sex is a category of its own, as an unknown site is.
    needed = [other for other in others if other != "sex" or not people.safe]
    known = people.subset(people.complete([measure, name, *needed]))
    with attempt(title, skipped):
        if known.table[name].nunique() < 2:
            raise Skipped(f"It does not vary among the people who have a {measure.replace('_', ' ')}.")
        if known.safe and known.sites_held_out and (known.table.groupby("site")[name].nunique() <= 1).all():
            raise Skipped(
                "Each site was predicted by one fold's model, so a difference between sites cannot be told from one "
                "between models. errors_by_site.tsv describes them."
            )
        values, nuisance = known.numbers(measure), known.nuisance(others, tested=name)
        for contrast, variable in _contrasts(known, name, title, skipped).items():
            with attempt(f"{title} ({contrast})", skipped):
                design = known.design(variable, nuisance)
                left = values - design.nuisance @ (design.nuisance.T @ values)
                partial_r = design.basis[:, 0] @ left / max(np.linalg.norm(left), 1e-300)
                row = {"covariate": name, "contrast": contrast, "n_people": known.n_people}
                rows.append(row | asdict(estimate(values, design)) | {"partial_r": partial_r})
    return rows


def _contrasts(people: People, name: str, title: str, skipped: dict[str, str]) -> dict[str, np.ndarray]:
    """A number's slope, the difference of two levels, or each of more levels against the rest."""
    is_number = not is_factor(people.table[name])
    if is_number and people.table[name].nunique() > 2:
        return {PER_UNIT: people.numbers(name)}
    levels = people.levels(name)
    small = [level for level, rows in levels.items() if people.subset(rows).n_unrelated < MIN_PER_GROUP]
    # Where every value is rare, the values may be people's or families' ids.
    which = "any one value" if len(small) == len(levels) else f"the value {', '.join(small[:8])}"
    reason = f"Fewer than {MIN_PER_GROUP} unrelated people who could be tested have {which}."
    if len(small) == len(levels) or (small and len(levels) == 2):
        raise Skipped(reason)
    if is_number:
        return {PER_UNIT: people.numbers(name)}
    if len(levels) == 2:
        first, second = levels
        return {f"{first} minus {second}": levels[first]}
    if small:
        skipped[f"{title} ({len(small)} of its levels)"] = reason
    return {f"{level} minus the rest": rows for level, rows in levels.items() if level not in small}
