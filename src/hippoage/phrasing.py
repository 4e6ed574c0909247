"""Counts and lists as they are written in a sentence."""

from collections.abc import Iterable


def counted(n: int, one: str, many: str) -> str:
    """``1 person is``, or ``2 people are``."""
    return f"{n} {one if n == 1 else many}"


def listed(items: Iterable[object]) -> str:
    """``a, b and c``."""
    *first, last = map(str, items)
    return f"{', '.join(first)} and {last}" if first else last


def listing(names: list[str], most: int = 12) -> str:
    """Users' names, quoted, and cut short if there are many."""
    shown = ", ".join(f'"{name[:60]}"' for name in names[:most])
    return shown if len(names) <= most else f"{shown} and {len(names) - most} more"
