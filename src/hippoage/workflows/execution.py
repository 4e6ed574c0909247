"""Running a command's workflow: here, on several ranks, or as cluster jobs."""

import importlib
from dataclasses import replace
from functools import partial
from types import ModuleType
from typing import Any

from hippoage.workflows.warnings import recording_warnings


def workflow(command: str) -> ModuleType:
    """A command's module, which has `Settings` and `run`, and may have `preflight`, `jobs` and `SHARED_AMONG_RANKS`."""
    return importlib.import_module(f"hippoage.workflows.{command}")


def execute(command: str, settings: Any) -> Any:
    """The workflow's result, or None if it was handed to a cluster."""
    module = workflow(command)
    if getattr(getattr(settings, "launcher", None), "name", "none") != "none":
        from hippoage.training.launcher import Launcher, submit

        jobs = [partial(execute, command, replace(one, launcher=Launcher())) for one in module.jobs(settings)]
        return submit(settings.launcher, settings.trainer, jobs, settings.output)
    if hasattr(module, "SHARED_AMONG_RANKS"):
        from hippoage.training.processes import on_ranks

        return on_ranks(settings.trainer, partial(_run, command, settings))
    return _run(command, settings)


def _run(command: str, settings: Any) -> Any:
    with recording_warnings():
        return workflow(command).run(settings)
