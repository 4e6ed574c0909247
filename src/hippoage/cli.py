"""The `hippoage` command. Help and the version answer before anything heavy is imported."""

import difflib
import errno
import gc
import importlib
import io
import logging
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from hippoage import __version__
from hippoage.commands import catalogue
from hippoage.errors import InputError, RunError

_PROBLEMS_SHOWN = 100


def main(argv: Sequence[str] | None = None, *, command: str | None = None) -> int:
    """Run `hippoage COMMAND key=value ...`; the exit code is 0, 2 for bad input, or 1 for a failed run."""
    arguments = ([command] if command else []) + list(sys.argv[1:] if argv is None else argv)
    if argv is None and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A batch job's locale may lack a name's letters.
    try:
        with _logging_to_stderr():
            return _dispatch(arguments, own_process=argv is None)
    except InputError as error:
        _show(error.problems)
        return 2
    except RunError as error:
        _show([str(error)])
        return 1
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except OSError as error:
        from hippoage.io.access import access_fault

        if error.filename and (fault := access_fault(error)):
            _show([f"{error.filename}: {fault}"])
            return 2
        if error.errno not in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise
        _show([f"The disk is full ({error}). Free some space, then run the same command again."])
        return 1
    except KeyboardInterrupt:
        _show(["Interrupted."])
        return 130


def _dispatch(arguments: list[str], *, own_process: bool) -> int:
    command, *rest = arguments or ["--help"]
    if command in ("-h", "--help", "help"):
        print(catalogue.overview())
    elif command == "--version":
        print(f"hippoage {__version__}")
    elif command == "--completion":
        print(catalogue.completion_script(rest[0] if rest else "bash"))
    elif command == "--complete":
        print("\n".join(catalogue.completions(rest)))
    elif command not in catalogue.COMMANDS:
        close = difflib.get_close_matches(command, catalogue.COMMANDS, n=1)
        raise InputError(
            f'"{command}" is not a command. '
            + (f"Did you mean {close[0]}?" if close else "See hippoage --help.")
        )
    elif {"-h", "--help"} & set(rest):
        print(catalogue.command_help(command))
    elif {"-m", "--multirun"} & set(rest):
        from hippoage.commands.multirun import multirun

        return multirun(command, [word for word in rest if word not in ("-m", "--multirun")])
    else:
        if own_process:
            _import_quickly("hippoage.commands.config", f"hippoage.workflows.{command}")

        from hippoage.commands.config import run_command

        return run_command(command, rest)
    return 0


def _import_quickly(*modules: str) -> None:
    """Import without the garbage collector, which would search the libraries' objects again and again, and at exit."""
    gc.disable()
    try:
        for module in modules:
            importlib.import_module(module)
    finally:
        gc.freeze()
        gc.enable()


def _show(problems: Sequence[str]) -> None:
    for problem in problems[:_PROBLEMS_SHOWN]:
        print(f"error: {problem}", file=sys.stderr)
    if len(problems) > _PROBLEMS_SHOWN:
        print(f"... and {len(problems) - _PROBLEMS_SHOWN} more.", file=sys.stderr)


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


@contextmanager
def _logging_to_stderr() -> Iterator[None]:
    from hippoage.workflows.warnings import recording_warnings

    log, handler = logging.getLogger("hippoage"), logging.StreamHandler(sys.stderr)
    handler.setFormatter(_Formatter())
    handler.addFilter(_Once())
    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        with recording_warnings():
            yield
    finally:
        log.removeHandler(handler)
        log.setLevel(level)
