"""Several rows for one person: separate scans, copies of one row, or contradictions."""

import logging
import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import pandas as pd

from hippoage.data.ids import bare_id
from hippoage.data.image_paths import holds_files
from hippoage.io.cell_values import name_key
from hippoage.io.tables import Table
from hippoage.phrasing import listing

log = logging.getLogger(__name__)

# Age is not among them: two ages and nothing else to tell the rows apart is as likely a typing error.
_SCAN_HEADER = re.compile(
    "run|task|contrast|condition|acq|acquisition|dir|echo|model|ses|wave|time|scan"
    "|(scan|mri|image|imagedata)id|(scan|visit|study|exam|interview|acq)?date|acqtime"
)
_ESSENTIAL = ("age", "sex", "site", "family_id")


@dataclass(frozen=True)
class Repeats:
    """`copies` are rows merged into an earlier one, whose `disputed` (row, column) cells are unknown."""

    copies: set[int] = field(default_factory=set)
    disputed: list[tuple[int, str]] = field(default_factory=list)
    conflicts: dict[int, str] = field(default_factory=dict)


def scan_marks(table: Table, roles: dict[str, str], extra: Iterable[str]) -> list[Sequence[Hashable]]:
    """The cells of the columns that tell one scan of a person from another."""
    named = {table.find(name) for name in extra} | {roles.get("session_id")}
    return [
        table.cells(column)
        for column in table.frame
        if column in named or _SCAN_HEADER.fullmatch(name_key(column)) or holds_files(table, column)
    ]


def sharing(keys: Sequence[Hashable], rows: Iterable[int]) -> list[list[int]]:
    """The sets of two or more `rows` that have one key."""
    sets = defaultdict(list)
    for row in rows:
        sets[keys[row]].append(row)
    return [members for members in sets.values() if len(members) > 1]


def settle_repeats(
    table: Table, frame: pd.DataFrame, rows: Sequence[int], marks: Sequence[Sequence[Hashable]], *, key: str
) -> Repeats:
    """Merge the rows of one scan if they agree on age, sex, site and family; otherwise none is believed."""
    ids = [bare_id(name) if isinstance(name, str) else None for name in frame["participant_id"]]
    repeats = Repeats()
    for members in sharing(list(zip(ids, *marks, strict=True)), rows):
        differing = _differing(frame.loc[members].drop(columns="participant_id"))
        if contested := [column for column in _ESSENTIAL if column in differing]:
            numbers = " and ".join(str(table.row_numbers[row]) for row in members[:5])
            reason = (
                f"rows {numbers} repeat the id but conflict in {' and '.join(contested)}; "
                f"if they are separate visits, set {key}.columns.session_id"
            )
            repeats.conflicts.update(dict.fromkeys(members, reason))
        else:
            repeats.copies.update(members[1:])
            repeats.disputed.extend((members[0], column) for column in differing)
    _report(table, frame, repeats)
    return repeats


def merge_copies(frame: pd.DataFrame, repeats: Repeats) -> pd.DataFrame:
    """`frame`, with the cells on which merged rows disagree made missing."""
    frame = frame.copy()
    for column in {column for _, column in repeats.disputed}:
        frame[column] = frame[column].mask(frame.index.isin([r for r, c in repeats.disputed if c == column]))
    return frame


def _differing(rows: pd.DataFrame) -> list[Any]:
    return list(rows.columns[rows.nunique(dropna=False) > 1])


def _report(table: Table, frame: pd.DataFrame, repeats: Repeats) -> None:
    if not repeats.copies:
        return
    people = list(dict.fromkeys(frame["participant_id"][sorted(repeats.copies)]))
    columns = list(dict.fromkeys(column for _, column in repeats.disputed))
    unknown = f" Where they differ ({listing(columns, 5)}), the value is now n/a." if columns else ""
    log.warning(
        f"{table.path.name}: merged {len(repeats.copies)} repeated row(s) into an earlier row with the same "
        f"id and age: {listing(people, 5)}.{unknown}"
    )
