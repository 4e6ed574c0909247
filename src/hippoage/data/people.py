"""A table read as people: ids, ages, sex and covariates, for every row and before any is left out."""

import logging
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd

from hippoage.data.ages import read_ages
from hippoage.data.columns import ROLES, is_expected, is_mistakable, match_columns, require_no_id
from hippoage.data.sex import read_sex
from hippoage.data.source import CohortSource
from hippoage.errors import InputError, Problems
from hippoage.io.cell_values import AS_GIVEN, UNKNOWN, name_key
from hippoage.io.tables import Table, read_table

log = logging.getLogger(__name__)

_SUMMARY_ROWS = frozenset({"total", "totals", "sum", "mean", "average", "median", "grandtotal"})


@dataclass(frozen=True, eq=False)
class Roster:
    """`frame` has a row for each row of `table`. `roles` maps our column names to the table's headers."""

    table: Table
    roles: dict[str, str]
    frame: pd.DataFrame
    id_reasons: dict[int, str]
    age_reasons: dict[int, str]

    @property
    def ids(self) -> list[str | None]:
        return [name if isinstance(name, str) else None for name in self.frame["participant_id"]]

    def named_columns(self) -> pd.DataFrame:
        """`frame`, and under the file's own headers its own values: ``interview_age`` stays in months."""
        headers = [h for h in self.roles.values() if h not in self.frame and name_key(h) != "age"]
        given = replace(self.table, frame=self.table.frame[headers]).typed()
        return pd.concat([self.frame.drop(columns=[] if "age" in self.roles else "age"), given], axis=1)


def open_table(source: CohortSource, *, key: str) -> Table:
    """Read a source's table as text. None, or one without rows, is an `InputError`."""
    if source.table is None:
        raise InputError(f"No cohort table was given. Set {key}.table, as in {key}.table=participants.tsv.")
    expected = partial(is_expected, named=source.columns)
    table = read_table(
        source.table,
        sheet=source.sheet,
        encoding=source.encoding,
        decimal=source.decimal,
        expected=expected,
        key=key,
    )
    if not len(table):
        raise InputError(f"{table.path.name}: has a header but no rows. Add one row for each scan.")
    return table


def read_people(table: Table, source: CohortSource, *, need_age: bool, key: str) -> Roster:
    """Give the columns with a meaning our names and forms, and carry the others along."""
    roles = match_columns(table, source.columns, need_age=need_age, key=key)
    if renamed := [f'{role} is "{header}"' for role, header in roles.items() if header != role]:
        log.info(f"{table.path.name}: {', '.join(renamed)}.")
    problems, age_reasons = Problems(), {}
    if (
        "participant_id" not in roles
        and not source.columns.participant_id
        and "{row" not in (source.images or "")
    ):
        with problems.collect():
            require_no_id(table, roles, need_age=need_age, key=key)
    ids = _ids(table, roles.get("participant_id"))
    columns = {"participant_id": pd.Series(ids, dtype="str"), "age": pd.Series(np.full(len(table), np.nan))}
    if "age" in roles:
        with problems.collect():
            ages = read_ages(table, roles["age"], unit=source.age_unit, key=key)
            columns["age"], age_reasons = pd.Series(ages.years), ages.reasons
    problems.raise_if_any()
    own_codes = (roles.get("age"), roles.get("participant_id"))
    coded = table.without_codes(column for column in table.frame if column not in own_codes)
    columns |= _labels(coded, roles, source, key)
    if not need_age and age_reasons and table.frame[roles["age"]][list(age_reasons)].notna().any():
        columns["age_as_given"] = table.frame[roles["age"]]
    # Under its own name, a column that the user disowned would get its role back in the tables that we write.
    present = {role for role in columns if (getattr(source.columns, role, None) or "").casefold() != "none"}
    mistakable = {column for column in table.frame if is_mistakable(column, present=present)}
    columns |= _covariates(coded, roles, taken={*ROLES, *columns, *mistakable})
    return Roster(table, roles, pd.DataFrame(columns), _id_reasons(ids), age_reasons)


def unused_name(name: str, taken: set[str]) -> str:
    """The name under which a user's column is kept when ours has taken its own."""
    while name in taken:
        name = name + AS_GIVEN
    return name


def _ids(table: Table, column: str | None) -> list[str | None]:
    if column:
        return table.cells(column)
    return [f"row-{row + 1:0{len(str(len(table)))}d}" for row in range(len(table))]


def _id_reasons(ids: list[str | None]) -> dict[int, str]:
    reasons = {row: "participant_id is missing" for row, name in enumerate(ids) if name is None}
    for row in range(max(len(ids) - 5, 1), len(ids)):
        if name_key(ids[row] or "") in _SUMMARY_ROWS:
            reasons[row] = f'"{ids[row]}" is a summary of the rows above, not a person'
    return reasons


def _labels(table: Table, roles: dict[str, str], source: CohortSource, key: str) -> dict[str, pd.Series]:
    """Sex, site, family and session, as text. One that no row has is left out."""
    labels = {}
    if "sex" in roles:
        sexes = read_sex(table, roles["sex"], codes=source.sex_codes, key=key)
        labels["sex"] = sexes.labels
        if sexes.unread:
            labels["sex_as_given"] = table.cells(roles["sex"])
    for role in ("site", "family_id", "session_id"):
        cells = table.cells(roles[role]) if role in roles else []
        labels[role] = [None if cell is None or cell.casefold() in UNKNOWN else cell for cell in cells]
    return {name: pd.Series(cells, dtype="str") for name, cells in labels.items() if any(cells)}


def _covariates(table: Table, roles: dict[str, str], taken: set[str]) -> dict[str, pd.Series]:
    others = replace(table, frame=table.frame.drop(columns=list(roles.values()))).typed()
    in_use = taken | set(others)
    return {unused_name(name, in_use) if name in taken else name: cells for name, cells in others.items()}
