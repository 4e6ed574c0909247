"""The `hippoage` command. Help and the version answer before anything heavy is imported."""

import difflib
import gc
import importlib
import io
import sys
from collections.abc import Sequence

from hippoage import __version__
from hippoage.commands import catalogue
from hippoage.console import exit_code
from hippoage.errors import InputError, Problems


def main(argv: Sequence[str] | None = None, *, command: str | None = None) -> int:
    """Run `hippoage COMMAND key=value ...`; the exit code is 0, 2 for bad input, or 1 for a failed run."""
    arguments = ([command] if command else []) + list(sys.argv[1:] if argv is None else argv)
    if argv is None and isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # A batch job's locale may lack a name's letters.
    return exit_code(lambda: _dispatch(arguments, own_process=argv is None))


def _dispatch(arguments: list[str], *, own_process: bool) -> object:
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

        multirun(command, [word for word in rest if word not in ("-m", "--multirun")])
    else:
        if own_process:
            _import_quickly("hippoage.commands.config", f"hippoage.workflows.{command}")
        return _run(command, rest)
    return None


def _run(command: str, words: Sequence[str]) -> object:
    """If a key is wrong, the command's `preflight` adds the inputs' problems, so that all are told at once."""
    from hippoage.commands.config import compose_settings, shown_config
    from hippoage.workflows.execution import execute, workflow

    if (shown := shown_config(command, words)) is not None:
        return print(shown, end="")
    problems = Problems()
    settings = compose_settings(command, words, problems)
    if problems and hasattr(workflow(command), "preflight"):
        with problems.collect():
            workflow(command).preflight(settings)
    problems.raise_if_any()
    return execute(command, settings)


def _import_quickly(*modules: str) -> None:
    """Import without the garbage collector, which would search the libraries' objects again and again, and at exit."""
    gc.disable()
    try:
        for module in modules:
            importlib.import_module(module)
    finally:
        gc.freeze()
        gc.enable()
