"""What a table says of its own columns, beyond their names."""

import json
from typing import Any

from hippoage.io.sheet import MAX_BYTES
from hippoage.io.tables import Table


def describe_column(table: Table, column: str) -> dict[str, Any]:
    """A column's entry in the BIDS data dictionary beside the table, such as ``participants.json``."""
    path = table.path.with_suffix(".json")
    try:
        entry = json.loads(path.read_text("utf-8-sig"))[column] if path.stat().st_size < MAX_BYTES else {}
    except (OSError, ValueError, LookupError, TypeError, RecursionError):
        return {}
    return entry if isinstance(entry, dict) else {}
