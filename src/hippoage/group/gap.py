"""The corrected brain-age gap against covariates."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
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
        with attempt(f"gap against {name}", skipped):
            rows.extend(_associate(people, name, [other for other in adjust_for if other != name], skipped))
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


def _associate(
    people: People, name: str, adjust_for: list[str], skipped: dict[str, str]
) -> Iterator[dict[str, Any]]:
    known = people.subset(people.complete(["corrected_gap", name, *adjust_for]))
    if known.table[name].nunique() < 2:
        raise Skipped("It does not vary among the people who have a corrected gap.")
    if known.safe and known.sites_held_out and (known.table.groupby("site")[name].nunique() <= 1).all():
        raise Skipped(
            "Each site was predicted by one fold's model, so a difference between sites cannot be told from one "
            "between models. errors_by_site.tsv describes them."
        )
    nuisance = known.nuisance(adjust_for, tested=name)
    for contrast, variable in _contrasts(known, name, skipped).items():
        with attempt(f"gap against {name} ({contrast})", skipped):
            fit = estimate(known.numbers("corrected_gap"), known.design(variable, nuisance))
            yield {"covariate": name, "contrast": contrast, "n_people": known.n_people, **asdict(fit)}


def _contrasts(people: People, name: str, skipped: dict[str, str]) -> dict[str, np.ndarray]:
    """A number's slope, the difference of two levels, or each of more levels against the rest."""
    is_number = not is_factor(people.table[name])
    if is_number and people.table[name].nunique() > 2:
        return {"per unit": people.numbers(name)}
    levels = people.levels(name)
    small = [level for level, rows in levels.items() if people.subset(rows).n_unrelated < MIN_PER_GROUP]
    # Where every value is rare, the values may be people's or families' ids.
    which = "any one value" if len(small) == len(levels) else f"the value {', '.join(small[:8])}"
    reason = f"Fewer than {MIN_PER_GROUP} unrelated people with a corrected gap have {which}."
    if len(small) == len(levels) or (small and len(levels) == 2):
        raise Skipped(reason)
    if is_number:
        return {"per unit": people.numbers(name)}
    if len(levels) == 2:
        first, second = levels
        return {f"{first} minus {second}": levels[first]}
    if small:
        skipped[f"gap against {name} ({len(small)} of its levels)"] = reason
    return {f"{level} minus the rest": rows for level, rows in levels.items() if level not in small}
