"""The runs given to `compare runs=[...]`: their predictions, their saliency, and which are repeats."""

import logging
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hippoage.data.controls import Controls
from hippoage.data.where import unmet_rows
from hippoage.errors import InputError, Problems
from hippoage.io.tables import Table, read_table
from hippoage.phrasing import counted
from hippoage.records import flatten, optional_record, path_follower
from hippoage.stats.checked import failed_checks

log = logging.getLogger(__name__)

# Keys that say where or with which random numbers a model was trained, not which model it is.
_INCIDENTAL = re.compile(
    r"(.*\.)?(seed|split_seed|cache|workers)|output|overwrite|fold|(logger|launcher)(\..*)?"
)
# The same weights give slightly different ages on other hardware or in another precision.
_SAME_PREDICTION_YEARS = 0.25


@dataclass(frozen=True, eq=False)
class RunFolder:
    """`predictions`, and each method's paths of maps in `saliency`, are indexed by scan.

    `training` is the `train` output behind `folder`, and `config` its keys, or None if it is gone.
    """

    folder: Path
    training: Path
    config: dict[str, Any] | None
    predictions: pd.DataFrame
    saliency: dict[str, "SaliencyMaps"]
    warnings: tuple[str, ...]
    name: str = ""
    arm: str = ""


@dataclass(frozen=True, eq=False)
class SaliencyMaps:
    folder: Path
    paths: pd.Series

    @property
    def brain(self) -> Path:
        """An image that is non-zero where to test. Saliency itself spills beyond the brain."""
        mask = self.folder.parents[1] / "group" / "mask.nii.gz"
        return mask if mask.is_file() else self.folder / "mean.nii.gz"

    @property
    def signed(self) -> bool:
        """Whether the maps are summed up by their slope on age, as their mean is near zero."""
        return (self.folder / "age_share.nii.gz").is_file()

    @cached_property
    def failed(self) -> list[str] | None:
        """The checks that `evaluate` saw these maps fail, or None if it made none."""
        return failed_checks(self.folder)


def read_runs(
    folders: Sequence[Path], arms: Sequence[str] | None = None, where: str | None = None
) -> list[RunFolder]:
    """Named runs, each with its arm, cut to the scans that all of them predicted and that meet `where`, in one order."""
    problems, runs = Problems(), []
    if len(folders) < 2:
        problems.add("runs needs at least two folders, as in runs=[whole,anterior,posterior].")
    if arms is not None and len(arms) != len(folders):
        problems.add(
            f"arms has {counted(len(arms), 'name', 'names')} for {len(folders)} runs. Give one name for each run."
        )
    for folder in folders:
        with problems.collect():
            runs.append(_read_run(Path(os.path.abspath(folder)), where))  # noqa: PTH100 (keeps a link's own name)
    problems.raise_if_any()
    runs = [replace(run, name=name) for run, name in zip(runs, _short_names(runs), strict=True)]
    runs = _on_shared_scans(runs)
    return [replace(run, arm=arm) for run, arm in zip(runs, _arms(runs, arms), strict=True)]


def differing_keys(runs: Sequence[RunFolder]) -> pd.DataFrame:
    """One row for each key on which the runs' trainings differ, one column a run."""
    configs = {run.name: run.config for run in runs if run.config is not None}
    table = pd.DataFrame({name: pd.Series(config, dtype=object).map(str) for name, config in configs.items()})
    differing = table[table.nunique(axis=1, dropna=False) > 1]
    return differing.reset_index(names="key", allow_duplicates=True)


def _read_run(folder: Path, where: str | None) -> RunFolder:
    record = optional_record(folder / "run.json")
    if not (folder / "predictions.tsv").is_file() or record.get("finished") is False:
        state = "holds no finished predictions.tsv" if folder.is_dir() else "no such folder"
        raise InputError(f"{folder}: {state}. Give the output of `hippoage train` or `hippoage evaluate`.")
    if record.get("command") not in ("train", "evaluate", "predict", None):
        raise InputError(
            f"{folder}: is the output of `hippoage {record['command']}`. Give that of `train` or `evaluate`."
        )
    config, training = optional_record(folder / "config.yaml"), folder
    if isinstance(config.get("run"), str):
        training = path_follower(folder)(folder / config["run"])
        config = optional_record(training / "config.yaml")
    predictions = _read_predictions(folder / "predictions.tsv", where)
    warnings = optional_record(training / "run.json").get("warnings", [])
    keys = dict(flatten(config)) if config else None
    return RunFolder(
        folder, training, keys, predictions, _find_saliency(folder, predictions), tuple(warnings)
    )


def _read_predictions(path: Path, where: str | None = None) -> pd.DataFrame:
    """With controls, their rows alone: a patient's gap is no error. An adapted age stands for the predicted one."""
    table, metrics = read_table(path), optional_record(path.with_name("metrics.json"))
    if "observed" in table.frame and "corrected_gap" not in table.frame:
        raise InputError(
            f"{path.parent}: predicts another column than age. To compare such runs, give that column as target= too."
        )
    predicted = "adapted_age" if "unadapted_mae" in metrics else "predicted_age"
    ages = {
        "age": table.numbers(table.require("age")),
        "predicted_age": table.numbers(table.require(predicted)),
    }
    frame = table.frame.assign(**ages).set_axis(_scans(table))
    typed = table.typed()
    kept = ~typed.reset_index().index.isin(unmet_rows(where, typed, name=str(path)))
    if controls := Controls(**metrics.get("controls") or {}):
        kept &= controls.among(typed[table.require(str(controls.column))], str(path))
    return frame[kept].dropna(subset=list(ages))


def _scans(table: Table) -> pd.MultiIndex:
    """What identifies a scan in any run: the person, the age, and a count over sessions at that age."""
    keys = pd.DataFrame(
        {
            "person": table.cells(table.require("participant_id")),
            "years": table.numbers(table.require("age")).round(2),
            "session": table.cells("session_id") if "session_id" in table.frame else "",
        }
    )
    count = keys.sort_values("session", kind="stable").groupby(["person", "years"], dropna=False).cumcount()
    return pd.MultiIndex.from_frame(keys[["person", "years"]].assign(count=count))


def _find_saliency(folder: Path, predictions: pd.DataFrame) -> dict[str, SaliencyMaps]:
    if not (folder / "saliency").is_dir():
        folder = folder / "evaluation"
        if not (folder / "predictions.tsv").is_file():
            return {}
        evaluated = _read_predictions(folder / "predictions.tsv")["predicted_age"]
        if not (evaluated - predictions["predicted_age"]).abs().max() <= _SAME_PREDICTION_YEARS:
            log.warning(
                f"{folder}: is of other people or of an earlier training, so its saliency is not used."
            )
            return {}
    tables = {path.parent: read_table(path) for path in sorted(folder.glob("saliency/*/maps.tsv"))}
    return {
        method.name: SaliencyMaps(method, pd.Series(table.paths("image"), index=_scans(table)).dropna())
        for method, table in tables.items()
    }


def _short_names(runs: Sequence[RunFolder]) -> list[str]:
    """The fewest last parts of each path that tell the runs apart."""
    paths = [run.folder.parent if run.folder.name == "evaluation" else run.folder for run in runs]
    for depth in range(1, max(len(path.parts) for path in paths) + 1):
        names = ["/".join(path.parts[-depth:]) for path in paths]
        if len(set(names)) == len(set(paths)):
            break
    return _numbered(names)


def _numbered(names: Sequence[str]) -> list[str]:
    return [
        f"{name} ({names[:i].count(name) + 1})" if name in names[:i] else name for i, name in enumerate(names)
    ]


def _on_shared_scans(runs: list[RunFolder]) -> list[RunFolder]:
    shared = runs[0].predictions.index
    for run in runs[1:]:
        shared = shared.intersection(run.predictions.index, sort=False)
    counts = ", ".join(f"{run.name} has {len(run.predictions)}" for run in runs)
    if len(shared) < 3:
        raise InputError(
            f"The runs share {len(shared)} scans with the same participant_id and age ({counts}). "
            "Compare runs that were trained or evaluated on the same people."
        )
    if any(len(run.predictions) > len(shared) for run in runs):
        log.warning(
            f"Only the {len(shared)} scans with the same id and age in every run are compared: {counts}."
        )
    return [replace(run, predictions=run.predictions.loc[shared]) for run in runs]


def _arms(runs: list[RunFolder], given: Sequence[str] | None) -> list[str]:
    kinds = list(given) if given is not None else [_recipe(run) for run in runs]
    for index, run in enumerate(runs):
        # A copy would pass for a second training that differs by nothing: a floor of zero.
        if original := next((other for other in runs[:index] if _same_training(run, other)), None):
            problem = f"{run.name} is the same training as {original.name}, not a repeat of it."
            if given is not None and kinds[index] == kinds[runs.index(original)]:
                raise InputError(f"{problem} Leave it out, or train again with another seed=.")
            log.warning(f"{problem} A repeat needs another seed=.")
            kinds[index] = kinds[index] if given is not None else run.name
    if given is not None:
        return kinds
    members = {
        kind: [run.name for run, its in zip(runs, kinds, strict=True) if its == kind] for kind in kinds
    }
    names = dict(zip(members, _numbered([_shared_name(names) for names in members.values()]), strict=True))
    return [names[kind] for kind in kinds]


def _recipe(run: RunFolder) -> str:
    if run.config is None:
        log.warning(
            f"{run.training}: has no config.yaml, so {run.name} is an arm of its own. Set arms=[...]."
        )
        return run.name
    return repr(sorted(item for item in run.config.items() if not _INCIDENTAL.fullmatch(item[0])))


def _same_training(a: RunFolder, b: RunFolder) -> bool:
    ages = (run.predictions["predicted_age"].to_numpy() for run in (a, b))
    return a.training.resolve() == b.training.resolve() or bool(np.abs(np.subtract(*ages)).max() < 1e-4)


def _shared_name(names: list[str]) -> str:
    """``whole_seed1`` and ``whole_seed2`` are the arm ``whole``."""
    if len(names) == 1:
        return names[0]
    prefix = os.path.commonprefix(names)  # noqa: RUF071 (these are names, not paths)
    return re.sub(r"([\W_]+(seed|s|rep|run)?[\W_]*)?\d*$", "", prefix) or names[0]
