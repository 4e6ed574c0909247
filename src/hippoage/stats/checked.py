"""The verdict of `evaluate`'s checks on saliency maps, which follows the maps into whatever is made from them."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from hippoage.io.tables import read_table
from hippoage.phrasing import listed


def failed_checks(folder: Path) -> list[str] | None:
    """The checks that the maps in `folder`, ``saliency/METHOD``, failed; None if no check of them is on record."""
    if not (path := folder.parent / "checks.tsv").is_file():
        return None
    table = read_table(path).frame
    if not {"method", "name", "passed"} <= set(table):
        return None
    own = table[table["method"] == folder.name]
    return list(own["name"][own["passed"].astype(str).str.lower() == "false"]) if len(own) else None


def header_note(failed: Sequence[str]) -> str:
    """The verdict in few enough words for an image's header."""
    return f"FAILED CHECKS: {', '.join(failed)}" if failed else ""


def with_verdict(table: pd.DataFrame, failed: Sequence[str]) -> pd.DataFrame:
    """`table`, with the column ``failed_checks`` if the maps behind it failed any."""
    return table.assign(failed_checks=", ".join(failed)) if failed else table


def verdict(maps: str, failed: Sequence[str]) -> str:
    """The sentence that goes with any result from `maps`; empty if they failed no check."""
    checks = f"the {listed(failed)} check{'s' * (len(failed) > 1)}" if failed else ""
    return (
        checks and f"The {maps} maps failed {checks}, so this may say nothing about the model or the brain."
    )
