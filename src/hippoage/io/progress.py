"""Progress and result tables on the terminal."""

import sys
import time
from collections.abc import Iterable, Iterator, Sized
from datetime import timedelta
from typing import TYPE_CHECKING, TypeVar

from rich.console import Console
from rich.table import Table
from rich.text import Text

if TYPE_CHECKING:
    import pandas as pd

T = TypeVar("T")


class Progress:
    """One line of progress with the time left: redrawn on a terminal, printed now and then to a log."""

    def __init__(self, description: str, total: float | None, *, done: float = 0) -> None:
        self.description, self.total, self.done = description, total, done
        self._done_before = done
        self._started = self._shown = time.monotonic()
        self._live = sys.stderr.isatty()
        self._drawn = False

    def advance(self, amount: float = 1, status: str = "") -> None:
        self.done += amount
        now = time.monotonic()
        if now - self._shown < (0.2 if self._live else 10):
            return
        self._shown, self._drawn = now, True
        line = f"{self.description}: {self._share(now)} {status}".rstrip()
        print(
            f"\x1b[K{line}" if self._live else line,
            end="\r" if self._live else "\n",
            file=sys.stderr,
            flush=True,
        )

    def restart_clock(self) -> None:
        """Leave what came before, such as imports, out of the estimate."""
        self._started, self._done_before = time.monotonic(), self.done

    def skip(self, amount: float) -> None:
        """Take work that turned out not to be needed off the total."""
        if self.total is not None:
            self.total -= amount

    def close(self) -> None:
        if self._live and self._drawn:
            print("\x1b[K", end="", file=sys.stderr, flush=True)

    def _share(self, now: float) -> str:
        if not self.total or self.done <= self._done_before:
            return f"{self.done:.0f} done"
        left_s = (now - self._started) * max(self.total - self.done, 0) / (self.done - self._done_before)
        return f"{self.done / self.total:4.0%}, {timedelta(seconds=round(left_s))} left"


def track(items: Iterable[T], description: str, total: int | None = None) -> Iterator[T]:
    """Yield `items`, showing progress and the time left."""
    progress = Progress(description, len(items) if total is None and isinstance(items, Sized) else total)
    try:
        for item in items:
            yield item
            progress.advance()
    finally:
        progress.close()


def show_table(title: str, frame: "pd.DataFrame") -> None:
    """Print a short table of results. Cells are text, never markup."""
    table = Table(box=None, pad_edge=False)
    for name, dtype in frame.dtypes.items():
        table.add_column(Text(str(name)), justify="right" if dtype.kind in "iuf" else "left", overflow="fold")
    for row in frame.astype(object).where(frame.notna(), "n/a").itertuples(index=False):
        table.add_row(*(Text(f"{cell:.4g}" if isinstance(cell, float) else str(cell)) for cell in row))
    console = Console(width=None if sys.stdout.isatty() else 200)
    console.print(Text(title, style="bold"), soft_wrap=True)
    console.print(table)
