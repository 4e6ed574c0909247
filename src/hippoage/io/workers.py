"""Work on several people at once, without one person's bad file stopping the others."""

import traceback
from collections.abc import Callable, Sequence
from concurrent.futures.process import BrokenProcessPool
from typing import TypeVar

from hippoage.errors import InputError, RunError
from hippoage.io.progress import track

Item = TypeVar("Item")
Result = TypeVar("Result")

_MAX_DEFAULT_JOBS = 8


def attempt_all(
    work: Callable[[Item], Result], items: Sequence[Item], description: str, jobs: int | None = None
) -> list[Result | InputError]:
    """Each item's result, or the `InputError` that it met, in the items' order.

    `jobs` of -1 is every core, and None up to eight of them.
    """
    if len(items) < 2 or jobs == 1:
        return [_attempt(work, item) for item in track(items, description)]

    import joblib

    jobs = joblib.effective_n_jobs(jobs or min(joblib.cpu_count(), _MAX_DEFAULT_JOBS))
    parallel = joblib.Parallel(min(jobs, len(items)), return_as="generator", max_nbytes=None)
    try:
        return list(
            track(parallel(joblib.delayed(_attempt)(work, item) for item in items), description, len(items))
        )
    except BrokenProcessPool:
        raise RunError(
            "A worker was killed, most likely for want of memory. Run again with fewer jobs."
        ) from None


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


def require_main_guard() -> None:
    """Refuse to work in a worker process that is only importing the user's script, and so running it again."""
    for frame, _ in traceback.walk_stack(None):
        if frame.f_code.co_name == "<module>" and frame.f_globals.get("__name__") == "__mp_main__":
            raise InputError(
                f"{frame.f_code.co_filename}: a worker process imports this script, which would start it all over. "
                'Put its work under `if __name__ == "__main__":`.'
            )
