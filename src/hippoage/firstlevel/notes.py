"""Remarks on single people and runs, kept in full in a table and warned of in brief."""

import logging
import re
from collections.abc import Iterable
from dataclasses import astuple, dataclass

import pandas as pd

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Note:
    participant_id: str
    where: str
    text: str


def report_notes(notes: Iterable[Note]) -> pd.DataFrame:
    """Warn once of each kind of note, and return them all."""
    distinct = list(dict.fromkeys(notes))
    kinds: dict[str, list[Note]] = {}
    for note in distinct:
        kinds.setdefault(re.sub(r"^\d+( of \d+)?", "", note.text), []).append(note)
    for first, *others in kinds.values():
        more = f" (and {len(others)} more like it; see notes.tsv)" if others else ""
        log.warning("%s: %s%s.", first.where, first.text.rstrip("."), more)
    return pd.DataFrame(list(map(astuple, distinct)), columns=["participant_id", "where", "note"])
