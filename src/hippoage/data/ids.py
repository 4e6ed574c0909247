"""Participant ids: who is the same person, who is related, and what to call their files."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hippoage.io.atomic import distinct_names
from hippoage.io.cell_values import name_key

# HCP Aging's HCA6002236_V1_MR, OASIS's OAS1_0001_MR2 and BIDS's sub-01_ses-2.
_VISIT = re.compile(r"(?<=.)_(?:(V\d+)_MR|(MR\d+)|ses-([^\W_]+))$", re.IGNORECASE)


def bare_id(participant_id: str) -> str:
    """The id without BIDS's ``sub-``."""
    return re.sub(r"(?i)^sub[-_](?=.)", "", participant_id)


def person_of(participant_id: str) -> str:
    """What all the ids of one person share: no ``sub-``, and no visit."""
    return _VISIT.sub("", bare_id(participant_id))


def visit_of(participant_id: str) -> str | None:
    """The visit that is part of the id, if one is."""
    visit = _VISIT.search(participant_id)
    return next(filter(None, visit.groups())) if visit else None


def related_groups(table: pd.DataFrame) -> NDArray[np.int64]:
    """A number for each row, shared by a person's scans and their family, whatever the order of rows."""
    people = [person_of(name) for name in table["participant_id"]]
    leader = {person: person for person in people}

    def find(person: str) -> str:
        while leader[person] != person:
            leader[person] = leader[leader[person]]
            person = leader[person]
        return person

    first_member: dict[str, str] = {}
    for person, family in zip(people, table.get("family_id", [None] * len(people)), strict=True):
        if not pd.isna(family):
            lower, higher = sorted((find(person), find(first_member.setdefault(family, person))))
            leader[higher] = lower
    leaders = [find(person) for person in people]
    number = {person: index for index, person in enumerate(sorted(set(leaders)))}
    return np.array([number[person] for person in leaders], dtype=np.int64)


def near_duplicates(labels: Iterable[object]) -> list[list[str]]:
    """The sets of ids that differ only in case, padding or separators: ``F1`` and ``f-01``, ``1`` and ``1.0``."""
    alike = defaultdict(list)
    for label in sorted({label for label in labels if isinstance(label, str)}):
        # Runs of digits stay apart: 1_11 and 11_1 are different parents.
        parts = re.findall(r"\d+|[^\W\d_]+", re.sub(r"^(\d+)[.,]0+$", r"\1", label.casefold()))
        alike[tuple(part.lstrip("0") for part in parts)].append(label)
    return [members for members in alike.values() if len(members) > 1]


def name_scans(ids: Sequence[str], sessions: Sequence[str | None], order: Sequence[str]) -> tuple[str, ...]:
    """File stems that differ even where the file system ignores case.

    A person's scans are told apart by session, and then by a count in the sorted `order`.
    """
    scans = Counter(ids)
    names = [
        f"{name}_ses-{session.removeprefix('ses-')}" if session and scans[name] > 1 else name
        for name, session in zip(ids, sessions, strict=True)
    ]
    sharing = defaultdict(list)
    for row in sorted(range(len(names)), key=lambda row: order[row]):
        sharing[names[row]].append(row)
    for name, rows in sharing.items():
        for count, row in enumerate(rows if len(rows) > 1 else (), start=1):
            names[row] = f"{name}_scan-{count}"
    return tuple(distinct_names(names, ["\n".join(scan) for scan in zip(names, ids, order, strict=True)]))


def match_people(wanted: Sequence[str], known: Sequence[str]) -> list[list[int]]:
    """For each wanted id, the positions in `known` of that person's rows.

    Spellings are tried from the strictest. A looser one counts only where it leaves one person on each side,
    so ``7`` joins ``007`` unless there is also a ``07``.
    """
    rows = defaultdict(list)
    for row, name in enumerate(known):
        rows[person_of(name)].append(row)
    people = {person_of(name) for name in wanted}
    matched = {person: person for person in people if person in rows}
    for spelling in (_loose, _unpadded, _without_study(people, set(rows))):
        ours = _unique_by(people - matched.keys(), spelling)
        theirs = _unique_by(rows.keys() - matched.values(), spelling)
        matched |= {person: theirs[form] for form, person in ours.items() if form in theirs}
    return [rows[matched[person_of(name)]] if person_of(name) in matched else [] for name in wanted]


def same_visit(first: str, second: str) -> bool:
    """``ses-01``, ``1``, ``V1`` and ``MR1`` are one visit."""
    forms = (
        re.sub(r"^(ses|session|visit|v|mr)*0*(?=\d)|^ses", "", name_key(name)) for name in (first, second)
    )
    return len(set(forms)) == 1


def _loose(person: str) -> str:
    """BIDS allows no punctuation, so NDAR_INV01 becomes sub-NDARINV01. Spreadsheets turn 12 into 12.0."""
    return name_key(re.sub(r"^(\d+)\.0$", r"\1", person))


def _unpadded(person: str) -> str:
    return re.sub(r"(?<!\d)0+(?=\d)", "", _loose(person))


def _without_study(*sides: set[str]) -> Callable[[str], str]:
    """Drops the letters that all ids of one side begin with, as in IXI012, if the other side has none."""
    prefixes = [{re.sub(r"\d+$", "", _loose(person)) for person in side} for side in sides]
    if any(len(side) != 1 for side in prefixes) or {""} not in prefixes:
        return _unpadded
    return lambda person: re.sub(r"^\D+", "", _unpadded(person))


def _unique_by(people: set[str], spelling: Callable[[str], str]) -> dict[str, str]:
    uses = Counter(map(spelling, people))
    return {spelling(person): person for person in people if uses[spelling(person)] == 1}
