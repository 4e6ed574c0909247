"""Errors that reach the user as a message, without a traceback."""

from collections.abc import Iterator
from contextlib import contextmanager


class InputError(ValueError):
    """Input that cannot be used. Each problem says where, what, and what to do.

    Args:
        *problems: A message for each fault.
    """

    def __init__(self, *problems: str) -> None:
        super().__init__(*problems)
        self.problems = problems

    def __str__(self) -> str:
        return "\n".join(self.problems)


class RunError(RuntimeError):
    """Work that began on good input and could not finish."""


class Problems:
    """Gathers problems, so that the user hears of all of them at once."""

    def __init__(self) -> None:
        self.found: list[str] = []

    def __bool__(self) -> bool:
        return bool(self.found)

    def add(self, problem: str) -> None:
        self.found.append(problem)

    @contextmanager
    def collect(self, where: str = "") -> Iterator[None]:
        """Keep the problems of an `InputError` raised inside, each prefixed with `where`."""
        try:
            yield
        except InputError as error:
            self.found.extend(f"{where}: {problem}" if where else problem for problem in error.problems)

    def raise_if_any(self) -> None:
        if self.found:
            raise InputError(*dict.fromkeys(self.found))
