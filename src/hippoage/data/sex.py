"""Sex as F or M. Numeric codes differ between studies, so they are never guessed."""

import logging
import re
from dataclasses import dataclass

from hippoage.data.columns import describe_column
from hippoage.data.source import SexCodes
from hippoage.errors import InputError
from hippoage.io.tables import Table
from hippoage.phrasing import counted, listing

log = logging.getLogger(__name__)

_WORDS = dict.fromkeys(
    ("f", "w", "female", "woman", "women", "girl", "weiblich", "femme"), "F"
) | dict.fromkeys(("m", "male", "man", "men", "boy", "männlich", "homme"), "M")
# Proper answers, such as NDA's O (other) and NR (not reported), and so no cause for a warning.
_NEITHER = {
    "o",
    "other",
    "x",
    "diverse",
    "intersex",
    "non-binary",
    "nonbinary",
    "nr",
    "not reported",
    "unknown",
}


@dataclass(frozen=True)
class Sexes:
    """`labels` has F, M or None for each row; `unread` lists the cells that gave None though filled."""

    labels: list[str | None]
    unread: list[str]


def read_sex(table: Table, column: str, *, codes: SexCodes, key: str) -> Sexes:
    """Read words as they are, and codes by the user's keys or the table's own legend."""
    cells = table.cells(column)
    present = {_code(cell) for cell in cells if cell}
    # Beside H, M is a woman in Spanish (hombre, mujer).
    meanings = {word: sex for word, sex in _WORDS.items() if word != "m" or "h" not in present}
    meanings |= _given(codes, key) or _legend(table, column)
    unread = sorted({cell for cell in cells if cell and _code(cell) not in meanings})
    labels = [meanings.get(_code(cell)) if cell else None for cell in cells]
    if unread:
        (log.info if set(map(_code, unread)) <= _NEITHER else log.warning)(
            f'{table.path.name}: "{column}" has {listing(unread, 5)}, not read as F or M, so sex is '
            f"unknown in {counted(sum(cell in unread for cell in cells), 'row', 'rows')}; the cells are kept as "
            f"sex_as_given. If they are codes, set {key}.sex_codes.female and {key}.sex_codes.male."
        )
    return Sexes(labels, unread)


def _code(cell: object) -> str:
    return re.sub(r"(?<=\d)[.,]0+$", "", str(cell).strip().casefold())


def _given(codes: SexCodes, key: str) -> dict[str, str]:
    pairs = [(_code(code), sex) for code, sex in ((codes.female, "F"), (codes.male, "M")) if code is not None]
    if len(dict(pairs)) < len(pairs):
        raise InputError(f"{key}.sex_codes: female and male are both {codes.male}. Give each its own code.")
    return dict(pairs)


def _legend(table: Table, column: str) -> dict[str, str]:
    """From a header such as ``SEX_ID (1=m, 2=f)``, a row of descriptions, or the ``Levels`` of a sidecar."""
    stated = f"{column} {table.descriptions.get(column, '')}"
    pairs = re.findall(r"(-?\d+) *[=:] *([^\W\d_]+)", stated)
    if len(pairs) < 2:
        pairs = [(code, word) for word, code in re.findall(r"([^\W\d_]+) *[=:] *(-?\d+)", stated)]
    levels = describe_column(table, column).get("Levels")
    if not pairs and isinstance(levels, dict):
        pairs = list(levels.items())
    legend = {_code(code): _WORDS[_code(word)] for code, word in pairs if _code(word) in _WORDS}
    if set(legend.values()) != {"F", "M"}:
        return {}
    if any(code not in _WORDS for code in legend):
        said = ", ".join(f"{code} is {sex}" for code, sex in legend.items())
        log.info(f"{table.path.name}: by the table's own legend for sex, {said}.")
    return legend
