"""The rows that a cohort leaves out, and how to say why."""

import os
import re
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from hippoage.data.columns import age_like
from hippoage.data.image_paths import ImagePaths, image_column
from hippoage.data.people import Roster
from hippoage.data.repeats import sharing
from hippoage.errors import Problems
from hippoage.phrasing import listing


def image_reasons(images: ImagePaths, *, skip_missing: bool) -> dict[int, str]:
    reasons = {}
    for channel, paths in images.files.items():
        label = image_column(channel)
        for row, path in enumerate(paths):
            if path is None:
                reasons[row] = f"{label} is missing (n/a)"
            elif skip_missing and not os.path.exists(path):  # noqa: PTH110 (Path.exists raises on long names)
                reasons[row] = f'{label} is "{path}", which does not exist'
    return reasons


def without_shared_images(
    people: Roster,
    files: list[tuple[Path | None, ...]],
    rows: list[int],
    problems: Problems,
    *,
    within_person: bool,
) -> list[int]:
    ids, table, repeated = people.ids, people.table, set()
    for first, *others in sharing(files, (row for row in rows if files[row] and None not in files[row])):
        for row in (row for row in others if within_person or ids[row] != ids[first]):
            fault = (
                "is a repeated row, with the same id and image as"
                if ids[row] == ids[first]
                else "has the same image as"
            )
            problems.add(
                f"{table.where(row)} ({ids[row]}): {fault} row {table.row_numbers[first]} ({ids[first]}), "
                f"{files[row][0]}. Delete one of the rows, or correct the path."
            )
            repeated.add(row)
    return [row for row in rows if row not in repeated]


def excluded_rows(people: Roster, reasons: dict[int, str]) -> pd.DataFrame:
    ids = people.ids
    records = [(ids[row], people.table.row_numbers[row], reasons[row]) for row in sorted(reasons)]
    return pd.DataFrame(records, columns=["participant_id", "row", "reason"])


def summarise(reasons: Sequence[str]) -> str:
    """How often each kind of reason occurs, with its first instance."""
    kinds = [re.sub(r'".*"|[\d.]+', "", reason) for reason in reasons]
    counts = Counter(kinds).most_common(4)
    return "; ".join(
        reasons[kinds.index(kind)] + f" ({count} such rows)" * (count > 1) for kind, count in counts
    )


def nobody_left(people: Roster, reasons: dict[int, str], key: str) -> str:
    table = people.table
    summary = summarise([reasons[row] for row in sorted(reasons)])
    if len(people.age_reasons) < len(table):
        return f"{table.path.name}: no row is usable: {summary}. Correct these rows, or the {key} keys."
    others = [column for column in age_like(table) if column != people.roles.get("age")]
    remedy = f", or set {key}.columns.age to one of {listing(others)}" if others else ""
    return (
        f'{table.path.name}: no row has a usable age in "{people.roles.get("age")}": {summary}. '
        f"Give each person's exact age in years{remedy}."
    )
