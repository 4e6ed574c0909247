"""A finished run, in memory and as a folder."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import pandas as pd

from hippoage.errors import InputError
from hippoage.io.atomic import write_json
from hippoage.io.tables import read_table, write_table
from hippoage.models.bundle import Bundle, load_bundle, save_bundle
from hippoage.records import check_version, optional_record, read_record
from hippoage.stats.metrics import RESULT_COLUMNS

FORMAT_VERSION = 2
_TABLES = ("predictions", "history", "cohort", "roles", "excluded", "pretraining")
RUN_FILES = ("model", "metrics.json", *(f"{name}.tsv" for name in _TABLES))


@dataclass(frozen=True, eq=False)
class Run:
    """What cross-validation gives. `predictions`, `cohort` and `roles` have a row a scan, in one order.

    Attributes:
        predictions: Each scan's held-out prediction, with the columns of ``predictions.tsv``.
        metrics: As in ``metrics.json``; errors are in the target's units.
        history: A row for each stage and epoch of a network.
        bundle: The folds' models.
        cohort: The table as it was understood.
        roles: What each scan was used for in each fold: fit, validation, calibration, test or unused.
        excluded: The rows that were left out, with the reasons.
        pretraining: The people behind the starting weights.
        warnings: What a reader of the results must know.
        config: The command's keys, if one made the run.
        folder: Where it was read from or written by a command.
    """

    predictions: pd.DataFrame
    metrics: dict[str, Any]
    history: pd.DataFrame
    bundle: Bundle
    cohort: pd.DataFrame
    roles: pd.DataFrame
    excluded: pd.DataFrame
    pretraining: pd.DataFrame | None = None
    warnings: tuple[str, ...] = ()
    config: dict[str, Any] = field(default_factory=dict)
    folder: Path | None = None

    def save(self, folder: Path | str) -> None:
        """Write the models, the tables and ``metrics.json`` into `folder`, for `open_run` and the commands."""
        folder = Path(folder)
        save_bundle(self.bundle, folder / "model")
        for name in _TABLES:
            if (table := getattr(self, name)) is not None:
                write_table(folder / f"{name}.tsv", table)
        write_json(
            folder / "metrics.json",
            {**self.metrics, "warnings": self.warnings, "format_version": FORMAT_VERSION},
        )

    @property
    def fold_summaries(self) -> list[dict[str, Any]]:
        """Each fold's sizes, kept epoch and errors."""
        return [stage for name, stage in self.metrics["stages"].items() if name.startswith("fold")]


def open_run(folder: Path | str) -> Run:
    """Open a finished run.

    Args:
        folder: The output of ``hippoage train``, or of `Run.save`.

    Returns:
        The run, with its models on the CPU.

    Raises:
        InputError: If it is unfinished, damaged, from a newer release, or names code that was not trusted.
    """
    folder = Path(folder)
    if (folder / "checkpoints").is_dir() and not (folder / "metrics.json").exists():
        raise InputError(
            f"{folder}: this run is unfinished. Repeat its `hippoage train` command to finish it."
        )
    bundle = load_bundle(folder)
    if not (folder / "metrics.json").is_file():
        raise InputError(
            f"{folder}: is not a whole run folder, having no metrics.json. Give the output of `hippoage train`."
        )
    metrics, record = read_record(folder / "metrics.json"), optional_record(folder / "run.json")
    check_version(folder / "metrics.json", metrics, FORMAT_VERSION)
    del metrics["format_version"]
    warnings = tuple(dict.fromkeys([*metrics.pop("warnings", ()), *record.get("warnings", ())]))
    predictions, history, cohort, roles = (_read(folder / f"{name}.tsv") for name in _TABLES[:4])
    numbers = (
        ["age", *RESULT_COLUMNS]
        if bundle.target.is_age
        else ["observed", "predicted", "error", "lower", "upper"]
    )
    if bundle.target.labels:
        numbers, text = [], read_table(folder / "predictions.tsv").frame
        predictions[["observed", "predicted"]] = text[["observed", "predicted"]]
    elif "median_mae" not in metrics:
        bundle, metrics = _with_medians(bundle, predictions, roles, metrics)
    return Run(
        predictions=predictions.astype(dict.fromkeys(numbers, float) | {"fold": "Int64"}),
        metrics=metrics,
        history=history.assign(kept=history["kept"].astype(str).str.lower() == "true"),
        bundle=bundle,
        cohort=cohort,
        roles=roles,
        excluded=_read(folder / "excluded.tsv"),
        pretraining=read_people(folder, "pretraining.tsv"),
        warnings=warnings,
        config=optional_record(folder / "config.yaml"),
        folder=folder.absolute(),
    )


def read_people(folder: Path, name: str) -> pd.DataFrame | None:
    """A table of a run folder; None for a bare `model/`, which holds no ids."""
    return _read(folder / name) if (folder / name).is_file() else None


def _with_medians(
    bundle: Bundle, predictions: pd.DataFrame, roles: pd.DataFrame, metrics: dict[str, Any]
) -> tuple[Bundle, dict[str, Any]]:
    """The first release did not store the training medians, but its tables give them."""
    age, parts = predictions["age"], [roles[f"fold_{index}"] for index in range(len(bundle.folds))]
    medians = [float(age[~part.isin(["test", "unused"])].median()) for part in parts]
    folds = tuple(
        replace(member, median_age=median) for member, median in zip(bundle.folds, medians, strict=True)
    )
    error = (age - predictions["fold"].map(dict(enumerate(medians)))).abs().mean()
    return replace(bundle, folds=folds), metrics | {"median_mae": float(error)}


def _read(path: Path) -> pd.DataFrame:
    table = read_table(path)
    labels = [name for name in ("participant_id", "family_id", "site", "session_id") if name in table.frame]
    return table.typed().assign(**{name: table.frame[name] for name in labels})
