"""A run's timing: its repetition time (TR), from the table, else its sidecar, else its header; and its start."""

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
    given = {
        "table": table_s,
        "sidecar": _sidecar_seconds(bold, "RepetitionTime"),
        "header": bold.header_tr_s,
    }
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


def start_time_s(bold: Bold, tr_s: float) -> float | None:
    """When within each frame its slices count as taken, if slice timing correction recorded that as ``StartTime``."""
    seconds = _sidecar_seconds(bold, "StartTime")
    if seconds is not None and not 0 <= seconds <= tr_s:
        raise InputError(
            f"{bold.path}: its sidecar's StartTime is {seconds:g} s, which is not within the TR of {tr_s:g} s. "
            "Correct it, or set reference_bin, which takes its place."
        )
    return seconds


def _sidecar_seconds(bold: Bold, key: str) -> float | None:
    value = read_sidecar(bold.path).get(key)
    try:
        return None if value is None else float(value)
    except (TypeError, ValueError):
        raise InputError(
            f"{bold.path}: its sidecar's {key} is {value!r}. Give a number of seconds."
        ) from None
