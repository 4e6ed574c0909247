"""Who in a cohort is a control: the ``controls.*`` keys."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from hippoage.data.cohort import Cohort
from hippoage.errors import InputError, Problems
from hippoage.phrasing import listing
from hippoage.stats.columns import as_text


@dataclass(frozen=True, kw_only=True)
class Controls:
    """The people whom a model learns from, and whom everybody is compared with. It is false if neither key is set.

    Attributes:
        column: The table's column of groups, such as ``diagnosis``.
        value: What that column holds for a control, such as ``HC`` or 0. A row with no value is not a control.
    """

    column: str | None = None
    value: bool | int | float | str | None = None

    def __bool__(self) -> bool:
        return self.column is not None or self.value is not None

    def rows(self, cohort: Cohort) -> np.ndarray:
        """Whether each row is a control's; with neither key set, all are.

        Raises:
            InputError: If only one key is set, the column does not exist, no row has the value, or some rows spell
                it in another case.
        """
        if not self:
            return np.ones(len(cohort), dtype=bool)
        if self.column is None:
            raise InputError("controls.value needs controls.column. Name the table's column of groups.")
        problems = Problems()
        with problems.collect("controls.column"):
            cells = cohort.table[cohort.column(self.column)]
        problems.raise_if_any()
        return self.among(cells, cohort.path.name)

    def among(self, cells: pd.Series, table: str) -> np.ndarray:
        """As `rows`, given the column's cells and the table's name."""
        labels = as_text(cells)
        present = sorted(labels.dropna().unique())
        if self.value is None:
            raise InputError(
                f"controls.column needs controls.value. Choose the controls from {listing(present)}."
            )
        wanted = as_text(pd.Series([self.value]))[0]
        alike = [label for label in present if _loosely(label) == _loosely(wanted)]
        if not alike:
            raise InputError(
                f'controls.value: no usable row of {table} has {self.column} "{wanted}", so there are no '
                f"controls. Its values are {listing(present)}."
            )
        if len(alike) > 1:
            raise InputError(
                f"{table}: {self.column} spells the controls as {listing(alike)}. Spell them alike."
            )
        return (labels == alike[0]).to_numpy(dtype=bool, na_value=False)


def _loosely(label: str) -> str | float:
    try:
        return float(label)
    except ValueError:
        return label.strip().casefold()
