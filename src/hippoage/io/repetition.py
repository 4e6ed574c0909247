"""A run's repetition time (TR): from the table, else its sidecar, else its header."""

import math
import re
from dataclasses import dataclass

from hippoage.errors import InputError
from hippoage.io.bids import read_sidecar
from hippoage.io.bold import Bold
from hippoage.io.cell_values import name_key
from hippoage.io.tables import Table

_PLAUSIBLE_S = (0.05, 15.0)
_HEADER = re.compile("(?:tr|repetitiontime)(?:in)?(?:s|secs?|seconds|(?P<milli>ms|msec|milliseconds))?")


@dataclass(frozen=True)
class RepetitionTime:
    """`notes` are doubts that the user should hear of; they name no file, so that equal ones can be merged."""

    seconds: float
    source: str
    notes: tuple[str, ...]


def tr_header(table: Table) -> str | None:
    """The column called `tr` or `RepetitionTime`, with or without a unit."""
    return table.find("tr") or next((name for name in table.frame if _HEADER.fullmatch(name_key(name))), None)


def stated_trs(table: Table) -> list[float | None]:
    """Each row's TR in seconds, None where the table gives none."""
    header = tr_header(table)
    if header is None:
        return [None] * len(table)
    unit = _HEADER.fullmatch(name_key(header))
    values = table.numbers(header) / (1000 if unit and unit["milli"] else 1)
    return [None if math.isnan(value) else float(value) for value in values]


def repetition_time(bold: Bold, table_s: float | None = None) -> RepetitionTime:
    """The TR of the first source that has one. If that is zero or implausible, it is an `InputError`."""
    given = {"table": table_s, "sidecar": _sidecar_tr(bold), "header": bold.header_tr_s}
    (source, seconds), *others = [(name, value) for name, value in given.items() if value is not None]
    low, high = _PLAUSIBLE_S
    if not low <= seconds <= high:
        hint = (
            f" Is it {seconds / 1000:g} s, written in milliseconds?" if low <= seconds / 1000 <= high else ""
        )
        raise InputError(
            f"{bold.path}: the {source} gives a TR of {seconds:g} s, which is implausible.{hint} "
            "Give the TR in seconds, in a tr column or as tr=."
        )
    notes = [
        f"The TRs disagree: {seconds:g} s in the {source}, which is used, and {value:g} s in the {name}."
        for name, value in others
        if not math.isclose(value, seconds, rel_tol=1e-3)
    ]
    if source == "header" and not bold.tr_has_unit:
        doubt = ", and 1 is what many tools write when they do not know the TR" if seconds == 1 else ""
        notes.append(f"The header's TR has no unit and is taken as {seconds:g} s{doubt}. If wrong, give tr=.")
    return RepetitionTime(seconds, source, tuple(notes))


def _sidecar_tr(bold: Bold) -> float | None:
    value = read_sidecar(bold.path).get("RepetitionTime")
    try:
        return None if value is None else float(value)
    except (TypeError, ValueError):
        raise InputError(
            f"{bold.path}: its sidecar's RepetitionTime is {value!r}. Give a number of seconds."
        ) from None
