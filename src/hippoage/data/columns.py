"""Which header means what: the usual names, and the order that settles between them."""

import json
import logging
import re
from collections.abc import Collection
from dataclasses import asdict
from functools import cache, lru_cache
from typing import Any

from hippoage.data.source import Columns
from hippoage.errors import InputError, Problems
from hippoage.io.cell_values import ANY_UNIT, AS_GIVEN, is_number, name_key
from hippoage.io.sheet import MAX_BYTES
from hippoage.io.tables import Table
from hippoage.phrasing import listing

log = logging.getLogger(__name__)
# An earlier line wins. Names on one line are equals, between which the user must choose.
# "SES" is left out on purpose: it is as often socioeconomic status as a session.
_NAMES = {
    "participant_id": (
        "participantid",
        "subjectkey",
        "srcsubjectid",
        "subject subjectid subid subjid subj sub participant eid feid id patientid patient personid ptid "
        "subjectcode subjectnumber participantlabel",
    ),
    "age": ("age",),
    "sex": ("sex", "sexid biologicalsex sexatbirth mf fm", "gender ptgender"),
    "site": ("site", "siteid", "sitename scansite studysite centre center"),
    "family_id": ("familyid", "family famid fid relfamilyid"),
    "session_id": ("sessionid", "session sesid", "visit", "visitid viscode", "eventname", "timepoint"),
}
ROLES = tuple(_NAMES)
_LINES = {
    name: (role, line) for role in ROLES for line, names in enumerate(_NAMES[role]) for name in names.split()
}
# NDA's family_user_def_id, and other spellings of a family's number. Not family_history or family_size.
_FAMILY = re.compile(
    "(rel|src|study|hcp)?(family|fam|pedigree|kindred|twinpair)(userdef(id)?|id|identifier|number|num|no|code)"
)
_AGE_WORD = re.compile(
    r"age|at|in|of|time|scan|scanning|mri?|interview|visit|session|participant|subject|bins|column|\d+"
    f"|{ANY_UNIT}"
)
# Written as one word, as in AGEMOS.
JOINED_AGE = re.compile(f"(?:scan|interview)?age(?:at|in)?(?:scan)?({ANY_UNIT})?")


def words(header: str) -> list[str]:
    """``AgeMRI_W1`` gives age, mri, w1."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", header).casefold())


def is_expected(header: str, named: Columns) -> bool:
    """Whether a cell could be the name of a column with a meaning."""
    return name_key(header) in _wanted(named) or bool(_ranks(header))


@cache
def _wanted(named: Columns) -> set[str]:
    return {name_key(name) for name in asdict(named).values() if name} | {"image"}


def candidates(table: Table, role: str) -> list[str]:
    """The headers that are usual names for `role`, best first."""
    ranks = {column: rank for column in table.frame if (rank := _ranks(column).get(role)) is not None}
    return sorted(ranks, key=lambda column: ranks[column])


def is_mistakable(header: str, *, present: Collection[str]) -> bool:
    """Whether a covariate would take a role, or rival ours, if read back beside the `present` roles."""
    return any(rank == 0 or role not in present for role, rank in _ranks(header).items())


def age_like(table: Table) -> list[str]:
    """Every header that mentions age, to offer when none can be taken unasked."""
    return [column for column in table.frame if "age" in words(column) or name_key(column).startswith("age")]


def match_columns(table: Table, named: Columns, *, need_age: bool, key: str) -> dict[str, str]:
    """The header for each role that the table fills. Asks for the key when several could be meant."""
    problems, found = Problems(), {}
    given = {role: name for role in ROLES if (name := getattr(named, role))}
    for role, name in given.items():
        with problems.collect(f"{key}.columns.{role}"):
            if name.casefold() != "none":
                found[role] = table.require(name)
    # The id comes last, as it may have to be found among the columns that no other role took.
    for role in sorted(set(ROLES) - set(given), key=lambda role: (role == "participant_id", role)):
        rivals = _rivals(table, role, taken=set(found.values()))
        if len(rivals) == 1:
            found[role] = rivals[0]
        elif rivals:
            question = (
                f"{table.path.name}: {role} could be any of {listing(rivals)}. Set {key}.columns.{role}."
            )
            (log.warning if role == "age" and not need_age else problems.add)(question)
        elif role == "age" and need_age:
            problems.add(_no_age(table, key))
    if need_age and given.get("age", "").casefold() == "none":
        problems.add(f"{key}.columns.age is none, but this command needs ages. Name the column.")
    problems.raise_if_any()
    return {role: found[role] for role in ROLES if role in found}


def require_no_id(table: Table, roles: dict[str, str], *, need_age: bool, key: str) -> None:
    """Rows may be numbered unasked only where no column could be an id under an unknown name."""
    if need_age or any(_could_be_id(table, column) for column in table.frame if column not in roles.values()):
        raise InputError(
            f"{table.path.name}: has no participant_id column; its columns are {listing(list(table.frame))}. "
            f"Set {key}.columns.participant_id to the one that names the person, or to none if each row is "
            "a different person."
        )
    log.warning(
        f"{table.path.name}: has no participant_id column, so each row is taken to be a different person."
    )


@lru_cache(maxsize=2**16)
def _ranks(header: str) -> dict[str, int]:
    """The role for which a header is a usual name, if there is one, with its rank: the lowest wins."""
    if header.endswith(AS_GIVEN) or not re.search("[A-Za-z]", header):
        return {}
    whole, stem = name_key(header), name_key(re.split(r"[(\[]", header)[0])
    if whole in _LINES:
        return {_LINES[whole][0]: 2 * _LINES[whole][1]}
    if stem in _LINES and stem != "age":
        return {_LINES[stem][0]: 2 * _LINES[stem][1] + 1}
    if _FAMILY.fullmatch(stem):
        return {"family_id": 2 * len(_NAMES["family_id"])}
    # "age at onset" and "mother's age" are ages of something else.
    parts = words(header)
    is_age = all(map(_AGE_WORD.fullmatch, parts)) if "age" in parts else JOINED_AGE.fullmatch(whole)
    return {"age": 1} if is_age else {}


def _rivals(table: Table, role: str, taken: set[str]) -> list[str]:
    """The best-ranked headers, counting columns with the same content as one."""
    usual = [column for column in candidates(table, role) if column not in taken]
    best = [column for column in usual if _ranks(column)[role] == _ranks(usual[0])[role]]
    if role == "participant_id" and not best:
        ending = [column for column in table.frame if words(column)[-1:] == ["id"] and column not in taken]
        best = [column for column in ending if len(set(table.cells(column)) - {None}) > len(table) / 2]
    return list({tuple(table.cells(column)): column for column in reversed(best)}.values())[::-1]


def _no_age(table: Table, key: str) -> str:
    if similar := age_like(table):
        return (
            f"{table.path.name}: no column is plainly the age at the scan. "
            f"Set {key}.columns.age to one of {listing(similar)}."
        )
    return (
        f"{table.path.name}: has no age column; its columns are {listing(list(table.frame))}. "
        f"Add one, or set {key}.columns.age."
    )


def _could_be_id(table: Table, column: str) -> bool:
    cells = [cell for cell in table.cells(column) if cell]
    is_measure = all(map(is_number, cells)) and not all(map(str.isdigit, cells))
    return len(set(cells)) > 2 and not is_measure and words(column)[:1] != ["image"] and "." not in cells[0]


def describe_column(table: Table, column: str) -> dict[str, Any]:
    """A column's entry in the BIDS data dictionary beside the table, such as ``participants.json``."""
    path = table.path.with_suffix(".json")
    if path.name.endswith("_sessions.json") and not path.exists():
        path = path.parent.parent / "sessions.json"
    try:
        entry = json.loads(path.read_text("utf-8-sig"))[column] if path.stat().st_size < MAX_BYTES else {}
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return {}
    return entry if isinstance(entry, dict) else {}
