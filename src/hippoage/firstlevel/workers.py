"""Work on several people at once, without one person's bad file stopping the others."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TypeVar

import joblib

from hippoage.errors import InputError
from hippoage.io.progress import track

Item = TypeVar("Item")
Result = TypeVar("Result")

_MAX_DEFAULT_JOBS = 8


def attempt_all(
    work: Callable[[Item], Result], items: Sequence[Item], description: str, jobs: int | None = None
) -> list[Result | InputError]:
    """Each item's result, or the `InputError` that it met, in the items' order."""
    jobs = min(jobs or min(joblib.cpu_count(), _MAX_DEFAULT_JOBS), len(items))
    if jobs <= 1:
        return [_attempt(work, item) for item in track(items, description)]
    parallel = joblib.Parallel(jobs, return_as="generator", max_nbytes=None)
    results = parallel(joblib.delayed(_attempt)(work, item) for item in items)
    return list(track(results, description, len(items)))


def run_all(
    work: Callable[[Item], Result], items: Sequence[Item], description: str, jobs: int | None = None
) -> list[Result]:
    """Each item's result. Errors are raised together, once every item has been tried."""
    results = attempt_all(work, items, description, jobs)
    if problems := [text for error in results if isinstance(error, InputError) for text in error.problems]:
        raise InputError(*problems)
    return [result for result in results if not isinstance(result, InputError)]


def _attempt(work: Callable[[Item], Result], item: Item) -> Result | InputError:
    try:
        return work(item)
    except InputError as error:
        return error
