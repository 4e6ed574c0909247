"""What a command shows on the terminal: its log, and its errors as a message and an exit code."""

import errno
import logging
import os
import sys
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from hippoage.errors import InputError, RunError

_PROBLEMS_SHOWN = 100


def exit_code(work: Callable[[], object]) -> int:
    """Do `work`. The code is 0; 2 for bad input; or 1 for a failed run, or a result that says it has `failed`."""
    try:
        with logging_to_stderr():
            return int(bool(getattr(work(), "failed", False)))
    except InputError as error:
        return _show(error.problems, 2)
    except RunError as error:
        return _show([str(error)], 1)
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        from hippoage.io.access import access_fault

        if error.filename and (fault := access_fault(error)):
            return _show([f"{error.filename}: {fault}"], 2)
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        return _show([f"The disk is full ({error}). Free some space, then run the same command again."], 1)
    except KeyboardInterrupt:
        return _show(["Interrupted."], 130)


@contextmanager
def logging_to_stderr() -> Iterator[None]:
    log, handler = logging.getLogger("hippoage"), logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter())
    handler.addFilter(_Once())
    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


def _show(problems: Sequence[str], code: int) -> int:
    for problem in problems[:_PROBLEMS_SHOWN]:
        print(f"error: {problem}", file=sys.stderr)
    if len(problems) > _PROBLEMS_SHOWN:
        print(f"... and {len(problems) - _PROBLEMS_SHOWN} more.", file=sys.stderr)
    return code


class _Once(logging.Filter):
    """A command may read a table several times, and need not say the same of it each time."""

    def __init__(self) -> None:
        super().__init__()
        self.said: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        is_new = record.getMessage() not in self.said
        self.said.add(record.getMessage())
        return is_new


class _Formatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return ("warning: " if record.levelno >= logging.WARNING else "") + record.getMessage()
