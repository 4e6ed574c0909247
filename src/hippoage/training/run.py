"""A finished run, in memory and as a folder."""

import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import yaml

from hippoage.errors import InputError
from hippoage.io.atomic import write_json
from hippoage.io.tables import read_table, write_table
from hippoage.models.bundle import Bundle, load_bundle, save_bundle

FORMAT_VERSION = 1
_TABLES = ("predictions", "history", "cohort", "roles", "excluded", "pretraining")
RUN_FILES = ("model", "metrics.json", *(f"{name}.tsv" for name in _TABLES))


@dataclass(frozen=True, eq=False)
class Run:
    """What cross-validation gives.

    `predictions`, `cohort` and `roles` have a row a scan, in one order. `roles` says what each scan was used
    for in each fold: fit, validation, calibration or test. `history` has a row a stage and epoch.
    `pretraining` lists the people behind the starting weights. `config` is the command's, if one made the run.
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

    def save(self, folder: Path | str) -> None:
        folder = Path(folder)
        save_bundle(self.bundle, folder / "model")
        for name in _TABLES:
            if (table := getattr(self, name)) is not None:
                write_table(folder / f"{name}.tsv", table)
        write_json(
            folder / "metrics.json",
            {**self.metrics, "warnings": self.warnings, "format_version": FORMAT_VERSION},
        )


def open_run(folder: Path | str) -> Run:
    """The output of `hippoage train`, or of `Run.save`."""
    folder = Path(folder)
    if (folder / "checkpoints").is_dir() and not (folder / "metrics.json").exists():
        raise InputError(
            f"{folder}: this run is unfinished. Repeat its `hippoage train` command to finish it."
        )
    bundle = load_bundle(folder)
    try:
        metrics = json.loads((folder / "metrics.json").read_bytes())
        config = _optional(folder / "config.yaml", yaml.safe_load)
        record = _optional(folder / "run.json", json.loads)
    except (OSError, ValueError, yaml.YAMLError) as error:
        raise InputError(
            f"{folder}: is not a whole run folder ({error}). Give the output of `hippoage train`."
        ) from None
    if metrics.pop("format_version", 1) > FORMAT_VERSION:
        raise InputError(f"{folder}: is from a newer hippoage. Upgrade to open it.")
    warnings = tuple(dict.fromkeys([*metrics.pop("warnings", ()), *record.get("warnings", ())]))
    predictions, history, cohort, roles = (_read(folder / f"{name}.tsv") for name in _TABLES[:4])
    numbers = ["age", "predicted_age", "corrected_age", "gap", "corrected_gap", "lower", "upper"]
    return Run(
        predictions=predictions.astype(dict.fromkeys(numbers, float) | {"fold": "Int64"}),
        metrics=metrics,
        history=history.assign(kept=history["kept"].astype(str).str.lower() == "true"),
        bundle=bundle,
        cohort=cohort,
        roles=roles,
        excluded=pd.read_csv(folder / "excluded.tsv", sep="\t", dtype={"participant_id": str}),
        pretraining=read_people(folder, "pretraining.tsv"),
        warnings=warnings,
        config=config,
    )


def read_people(folder: Path, name: str) -> pd.DataFrame | None:
    """A table of a run folder; None for a bare `model/`, which holds no ids."""
    return _read(folder / name) if (folder / name).is_file() else None


def _read(path: Path) -> pd.DataFrame:
    table = read_table(path)
    labels = [name for name in ("participant_id", "family_id", "site", "session_id") if name in table.frame]
    return table.typed().assign(**{name: table.frame[name] for name in labels})


def _optional(path: Path, parse: Any) -> dict[str, Any]:
    return dict(parse(path.read_text(encoding="utf-8"))) if path.is_file() else {}
