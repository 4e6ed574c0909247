"""Every command as a function, which writes the same folder and record, and returns the result.

A function's keywords are the command's keys. Write a nested key as a dict, ``trainer={"max_epochs": 5}``, with two
underscores, ``trainer__max_epochs=5``, or with dots through ``**``. A preset is given by name, as in ``loss="huber"``.
Where a key takes a ``_target_``, it takes the object too. A table may be a DataFrame, whose paths are then relative to
the working directory; it is saved in the output folder.
"""

import dataclasses
import logging
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from hippoage import components
from hippoage.commands import catalogue
from hippoage.commands.config import compose_settings
from hippoage.console import logging_to_stderr
from hippoage.data.image_paths import save_frame
from hippoage.errors import InputError
from hippoage.io.workers import require_main_guard
from hippoage.records import optional_record
from hippoage.settings import as_config
from hippoage.workflows.execution import execute

if TYPE_CHECKING:
    from hippoage.training import Prediction, Run

Table: TypeAlias = Path | str | pd.DataFrame
Folder = Path | str | None
trust = components.trust
_OPTIONAL = ("callbacks", "transforms", "controls", "pretrain", "logger", "debug")


def run_command(command: str, table: Table | None = None, **keys: Any) -> Any:
    """Run any command by name.

    Args:
        command: As typed after ``hippoage``.
        table: Its ``data.table``, or a `CohortSource` for all the ``data.*`` keys.
        **keys: Its other keys, and ``trust``, ``config`` and ``config_dir``. With no ``output``, it writes to
            ``outputs/COMMAND``, or to a numbered folder beside that if it holds a finished result.

    Returns:
        The command's result, or None if the work was handed to a cluster.

    Raises:
        InputError: If a key or an input cannot be used.
        RunError: If the work could not be finished.
    """
    require_main_guard()
    if command not in catalogue.COMMANDS:
        raise InputError(f'"{command}" is not a command. Choose from {", ".join(catalogue.COMMANDS)}.')
    keys = {key.replace("__", "."): one for key, one in keys.items()}
    for target in _each(keys.pop("trust", ())):
        trust(target)
    if table is not None:
        keys = {"data" if dataclasses.is_dataclass(table) else "data.table": table} | keys
    if keys.get("output") is None:
        keys.pop("output", None)
        if not keys.get("overwrite") and (free := _free_output(command)):
            keys["output"] = free
    words = [f"--config-dir={folder}" for folder in _each(keys.pop("config_dir", ()))]
    groups, given = [*catalogue.groups(command, at_least=1), "config", "experiment"], {}
    usual = Path(keys.get("run", ""), "evaluation") if command == "evaluate" else Path("outputs", command)
    folder = Path(keys.get("output", usual))
    for key, value in keys.items():
        presets = [str(one) for one in _each(value) if key in groups and isinstance(one, str | Path)]
        if presets:
            words.append(
                f"{key}={value}" if isinstance(value, str | Path) else f"{key}=[{','.join(presets)}]"
            )
            value = [one for one in _each(value) if not isinstance(one, str | Path)]
        if value if presets else value is not None or key not in (*_OPTIONAL, "config", "experiment"):
            given[key] = _plain(key, value, folder)
    with nullcontext() if logging.getLogger("hippoage").hasHandlers() else logging_to_stderr():
        return execute(command, compose_settings(command, words, keys=given))


def train(table: Table, output: Folder = None, **keys: Any) -> "Run":
    """Cross-validate a model, as ``hippoage train`` does. After an interruption, the same call goes on.

    Args:
        table: The cohort, with a row a scan.
        output: The run's folder.
        **keys: Such as ``model="ridge"``, ``folds=5``, ``target="memory"`` or ``trainer={"max_epochs": 40}``.

    Returns:
        The run, whose ``predictions`` has each scan's held-out prediction, in years or the target's units.

    Raises:
        InputError: If a key or an input cannot be used. It lists every problem that was found.
        RunError: If training fails, as when the loss turns NaN.

    Example:
        >>> from hippoage.simulate import simulate_fc
        >>> run = train(simulate_fc("cohort", n=60, voxel_mm=12), "ridge", model="ridge", folds=3)  # doctest: +ELLIPSIS
        Held-out results...
        >>> len(run.predictions), run.metrics["mae"] < run.metrics["median_mae"]
        (60, True)
    """
    run: Run = run_command("train", table, output=output, **keys)
    return run


def predict(run: "Run | Path | str", table: Table, output: Folder = None, **keys: Any) -> "Prediction":
    """Apply a trained run to a cohort, as ``hippoage predict`` does.

    Args:
        run: The run's folder, or what `train` returned.
        table: The scans. Their ages are optional.
        output: The folder to write.
        **keys: Such as ``data={"resample": True}``, or ``trust=`` for a model of your own.

    Returns:
        The result, whose ``predictions`` has a row a scan, in years or the target's units.

    Raises:
        InputError: If a key or an input cannot be used. It lists every problem that was found.
    """
    result: Prediction = run_command("predict", table, run=_folder_of(run), output=output, **keys)
    return result


def evaluate(run: "Run | Path | str", table: Table | None = None, output: Folder = None, **keys: Any) -> Any:
    """Explain a run, test its maps and gaps, and write the report, as ``hippoage evaluate`` does.

    Args:
        run: The run's folder, or what `train` returned.
        table: A new cohort; None is the run's own people.
        output: The folder to write; None is ``evaluation`` inside the run's.
        **keys: Such as ``atlas="atlas.nii.gz"`` or ``saliency={"methods": ["layercam"]}``.

    Returns:
        The predictions, the metrics and the checks, with the folder that holds ``report.html``.

    Raises:
        InputError: If a key or an input cannot be used. It lists every problem that was found.
    """
    return run_command("evaluate", table, run=_folder_of(run), output=output, **keys)


def compare(
    table: Table | None = None, methods: Sequence[str] | None = None, output: Folder = None, **keys: Any
) -> Any:
    """Set several estimators side by side on the same folds, as ``hippoage compare`` does.

    Args:
        table: The cohort; None with ``runs=[...]`` compares those runs with one another.
        methods: Their names, such as ``["ridge", "cnn"]``; None is all but ``gp``, ``texture`` and ``stack``.
        output: The folder to write.
        **keys: Those of `train`, ``runs``, and ``baseline``, which names estimators of your own: ``{"svr": SVR()}``.

    Returns:
        The result, whose ``errors`` has a row a method, and ``predictions`` a row for each method and scan.

    Raises:
        InputError: If a key or an input cannot be used. It lists every problem that was found.
        RunError: If training fails, as when the loss turns NaN.
    """
    keys |= {"runs": list(map(_folder_of, keys["runs"]))} if "runs" in keys else {}
    if isinstance(methods, Mapping) or not all(isinstance(one, str) for one in _each(methods or [])):
        raise InputError(
            'methods takes names. Name an estimator of your own first: baseline={"svr": SVR()}, methods=["svr"].'
        )
    keys |= {} if methods is None else {"methods": _each(methods)}
    return run_command("compare", table, output=output, **keys)


def validate(table: Table, analysis: str, output: Folder = None, **keys: Any) -> Any:
    """Repeat a cross-validation and draw the outcome, as ``hippoage validate`` does.

    Args:
        table: The cohort.
        analysis: ``learning_curve``, ``permutation`` or ``seeds``.
        output: The folder to write.
        **keys: Those of `train`, and ``repeats`` and ``sizes``.

    Returns:
        The result, whose ``repeats`` has a row for each cross-validation, and ``summary`` the curve, p or spread.

    Raises:
        InputError: If a key or an input cannot be used. It lists every problem that was found.
        RunError: If training fails, as when the loss turns NaN.
    """
    return run_command("validate", table, analysis=analysis, output=output, **keys)


def doctor(**keys: Any) -> Any:
    """Check on a simulated cohort that this machine computes what it should, as ``hippoage doctor`` does.

    Args:
        **keys: ``accelerator="cpu"`` checks the CPU though there is a GPU, and ``ranks=False`` starts no processes.

    Returns:
        The result, whose ``checks`` has a row a check, and whose ``failed`` says whether any failed.

    Raises:
        InputError: If a key or an input cannot be used. It lists every problem that was found.
    """
    return run_command("doctor", **keys)


def _as_function(command: str, name: str = "") -> Any:
    def function(table: Table | None = None, output: Folder = None, **keys: Any) -> Any:
        return run_command(command, table, output=output, **keys)

    function.__name__ = function.__qualname__ = name or command
    function.__doc__ = f"""{catalogue.summary(command)}

    Args:
        table: Its ``data.table``, as a path or a DataFrame, if the command reads one.
        output: The folder to write.
        **keys: The other keys of ``hippoage {command} --help``, with the same names, units and defaults.

    Returns:
        The command's result, with its main tables and its folder.

    Raises:
        InputError: If a key or an input cannot be used.
    """
    return function


check, demo, sweep, cache = map(_as_function, ("check", "demo", "sweep", "cache"))
fade, rann, signature, glm, bms = map(_as_function, ("fade", "rann", "signature", "glm", "bms"))
# These commands share their names with packages.
compute_connectivity = _as_function("connectivity", "compute_connectivity")
simulate_cohort = _as_function("simulate", "simulate_cohort")
group_statistics = _as_function("stats", "group_statistics")


def _free_output(command: str) -> Path | None:
    """The first of ``outputs/COMMAND``, ``outputs/COMMAND-2``, ... with no finished result, if that is where it writes."""
    if command == "evaluate" or "output=" not in catalogue.completions([command, ""]):
        return None
    folders = (Path("outputs", f"{command}-{number}".removesuffix("-1")) for number in count(1))
    return next(one for one in folders if not optional_record(one / "run.json").get("finished"))


def _plain(key: str, value: Any, folder: Path) -> Any:
    if isinstance(value, pd.DataFrame):
        return save_frame(value, folder)
    if key in ("callbacks", "transforms") and not isinstance(value, Mapping):
        value = {f"{type(one).__name__}_{index}": one for index, one in enumerate(_each(value))}
    if key == "trainer" and hasattr(value, "fit"):
        raise InputError(
            'trainer: each fold gets a new Trainer, so give its arguments, as in trainer={"max_epochs": 40}.'
        )
    if key == "model" and dataclasses.is_dataclass(value) and hasattr(value, "parts"):
        value = vars(value)
    if isinstance(value, Mapping):
        return {name: _plain(f"{key}.{name}", one, folder) for name, one in value.items()}
    is_ours = dataclasses.is_dataclass(value) and type(value).__module__.startswith("hippoage.")
    is_settings = is_ours and not (hasattr(value, "fit") or callable(value))
    spec = components.spec_of(as_config(value) if is_settings else value)
    return components.with_own_rates(spec) if key == "optimizer" else spec


def _each(value: Any) -> list[Any]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _folder_of(run: "Run | Path | str") -> Path:
    if isinstance(run, Path | str):
        return Path(run)
    if run.folder is None:
        raise InputError("This run is only in memory. Write it with run.save(FOLDER), and give that folder.")
    return run.folder
