"""What a model predicts: age, another number, or a label."""

import logging
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd

from hippoage.data.cohort import Cohort
from hippoage.errors import InputError
from hippoage.io.cell_values import is_number
from hippoage.phrasing import counted, listing
from hippoage.stats.columns import as_text

Kind = Literal["auto", "number", "label"]
_FEWEST_A_LABEL = 4
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Target:
    """The column that a model predicts.

    Attributes:
        column: Its name in the cohort; None is age.
        labels: Its labels in order, or none if it holds numbers.
    """

    column: str | None = None
    labels: tuple[str, ...] = ()

    @property
    def is_age(self) -> bool:
        return self.column in (None, "age")

    def values(self, cohort: Cohort) -> np.ndarray:
        """Each row's number, or the position of its label. It is NaN where the cohort does not say."""
        if not cohort.has(self.column or "age"):
            return np.full(len(cohort), np.nan)
        column = cohort.column(self.column or "age")
        cells = cohort.table[column]
        if self.labels:
            positions = {label: position for position, label in enumerate(self.labels)}
            return as_text(cells).map(positions).to_numpy(dtype=np.float64, na_value=np.nan)
        if cells.dtype.kind in "if":
            return cells.to_numpy(dtype=np.float64, na_value=np.nan)
        return cohort.numbers(cohort.headers.get(column, column))

    def strata(self, cohort: Cohort) -> pd.DataFrame:
        """The cohort's table with the target in place of age, as the splitter takes it."""
        return cohort.table.assign(age=self.values(cohort))


def find_target(cohort: Cohort, column: str | None, kind: Kind = "auto") -> tuple[Cohort, Target]:
    """Read `column` as numbers or labels, and move the rows that lack it to `Cohort.excluded`.

    Text, and numbers with only two values, are labels unless `kind` says otherwise.
    """
    if column is None:
        if kind != "auto":
            raise InputError(f"target_kind={kind} describes a target. Give target=COLUMN too.")
        return cohort, Target()
    column = cohort.column(column)
    found = sorted(set(as_text(cohort.table[column]).dropna()))
    if kind == "auto":
        kind = "number" if len(found) > 2 and sum(map(is_number, found)) > len(found) / 2 else "label"
    target = Target(column, tuple(found) if kind == "label" else ())
    known = ~np.isnan(target.values(cohort))
    if not known.all():
        log.warning(
            f"{cohort.path.name}: excluded {counted(int((~known).sum()), 'row', 'rows')} with no {column}."
        )
        lacking = {
            "participant_id": cohort.table["participant_id"][~known],
            "row": [cohort.raw.row_numbers[row] for row in cohort.rows[~known]],
            "reason": f"{column} is missing (n/a)",
        }
        excluded = pd.concat([cohort.excluded, pd.DataFrame(lacking)]).sort_values("row", ignore_index=True)
        cohort = replace(cohort.subset(known), excluded=excluded)
    _check_labels(cohort, target)
    log.info(
        f"The target {column} is read as {'the labels ' + listing(found) if target.labels else 'a number'}."
    )
    return cohort, target


def require_variation(cohort: Cohort, target: Target) -> None:
    """Refuse a target that is the same in all the people whom a model would learn from."""
    if len(np.unique(target.values(cohort))) < 2:
        raise InputError(
            f"{cohort.path.name}: {target.column or 'age'} is constant in the rows to be learnt from, so there is "
            "nothing to predict. Give a target that varies."
        )


def _check_labels(cohort: Cohort, target: Target) -> None:
    labels, values = target.labels, target.values(cohort)
    if len({label.strip().casefold() for label in labels}) < len(labels):
        raise InputError(
            f"target={target.column}: some of {listing(list(labels))} differ only in case. Spell them alike."
        )
    if rare := [
        label for k, label in enumerate(labels) if len(set(cohort.groups[values == k])) < _FEWEST_A_LABEL
    ]:
        raise InputError(
            f"target={target.column}: fewer than {_FEWEST_A_LABEL} unrelated people have the label {listing(rare)}. "
            "Merge such labels, leave them out with data.where, or give target_kind=number."
        )
