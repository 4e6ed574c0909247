"""The folder where an unfinished run keeps its checkpoints, and the plan that they belong to."""

import hashlib
import re
from contextlib import ExitStack, suppress
from dataclasses import asdict, fields
from pathlib import Path
from typing import Any

import numpy as np

from hippoage.data.source import CohortSource
from hippoage.errors import InputError
from hippoage.io.atomic import plain, remove, write_json
from hippoage.io.locks import locked
from hippoage.phrasing import listing
from hippoage.records import check_version, optional_record, read_record
from hippoage.training.recipe import Hardware, Recipe
from hippoage.training.study import Scanned, Study

FORMAT_VERSION = 1
# The tables are compared by what is in them, and a requeued job may land on other hardware.
_FREE = {f"pretrain.{key.name}" for key in fields(CohortSource)} | {
    f"trainer.{key.name}" for key in fields(Hardware)
}
_LOCK = re.compile(r"(plan|pretrain|journal|study|(fold|trial)-\d+)\.lock")
_WORK = re.compile(
    r"journal\.log|(pretrain|fold-\d+)(/(last\.ckpt|result\.json|model(/(manifest\.json|fold-0\.safetensors))?))?"
)


def check_workspace(folder: Path) -> None:
    """Refuse a `folder` that holds anything but our own work and hidden files."""
    if folder.exists() and not folder.is_dir():
        raise InputError(
            f"{folder}: is a file, where hippoage needs a folder. Move it, or give another output=."
        )
    _, others = _contents(folder)
    if names := [path.relative_to(folder).as_posix() for path in others if not path.name.startswith(".")]:
        raise InputError(
            f"{folder}: holds {listing(names, 3)}, which hippoage did not write, and it needs this folder for "
            "its unfinished work. Move them, or give another output=."
        )


def remove_workspace(folder: Path) -> None:
    """Delete our own work and locks, and `folder` too if nothing else is in it."""
    _remove_work(folder)
    for lock in folder.glob("*.lock"):
        if _LOCK.fullmatch(lock.name):
            remove(lock)
    with suppress(OSError):
        folder.rmdir()


def claim_plan(folder: Path, study: Study) -> None:
    """Record what is being trained, or refuse if the checkpoints in `folder` are of something else."""
    with locked(folder / "plan.lock", wait=True):
        if changes := plan_changes(folder, study):
            raise InputError(
                f"{folder.parent}: holds work that differs from this command. Repeat its command to go "
                "on, give another output=, or start again with overwrite=true. The differences:\n  "
                + "\n  ".join(changes)
            )
        if not (folder / "plan.json").exists():
            write_json(folder / "plan.json", _plan(study))


def discard_other_plan(folder: Path, study: Study) -> None:
    """Delete checkpoints that are of another study, unless a live run is using them."""
    check_workspace(folder)
    with locked(folder / "plan.lock", wait=True), ExitStack() as held:
        if plan_changes(folder, study):
            for lock in folder.glob("fold-*.lock"):
                held.enter_context(locked(lock, wait=False))
            _remove_work(folder)


def plan_changes(folder: Path, study: Study) -> list[str]:
    """How `study` differs from the plan in `folder`, if there is one."""
    if not (folder / "plan.json").exists():
        return []
    before, now = read_record(folder / "plan.json"), _plan(study)
    check_version(folder / "plan.json", before, FORMAT_VERSION)
    # A key that an older release did not have counts as its default.
    settings = _settings(Recipe()) | before["settings"]
    changes = [
        f"{key}: was {settings.get(key)}, is now {now['settings'].get(key)}"
        for key in sorted(settings | now["settings"])
        if settings.get(key) != now["settings"].get(key)
    ]
    for name in ("cohort", "pretraining cohort"):
        changes += _cohort_changes(name, before[name], now[name])
    return changes + [
        f"the {name} changed" for name in ("mask", "starting weights") if before[name] != now[name]
    ]


def _contents(folder: Path) -> tuple[list[Path], list[Path]]:
    """What is ours, in an order that is safe to delete in, and what is not. Locks are neither.

    Others name their checkpoints as we do, so without our plan nothing is ours.
    """
    plan, ours, others = folder / "plan.json", [], []
    waiting = sorted(folder.glob("*"))
    planned = {"format_version", "starting weights"} <= optional_record(plan).keys()
    while waiting:
        path = waiting.pop(0)
        name = path.relative_to(folder).as_posix()
        if path.name.startswith(".partial-" if path.parent == folder else "."):
            ours.append(path)
        elif planned and _WORK.fullmatch(name):
            ours.append(path)
            with suppress(FileNotFoundError):  # Another job may be replacing it.
                waiting += sorted(path.glob("*"))
        elif not _LOCK.fullmatch(name) and not (planned and path == plan):
            others.append(path)
    # The plan goes last, so that a kill cannot leave its stages to another plan.
    return [*sorted(ours, reverse=True), *[plan] * planned], others


def _remove_work(folder: Path) -> None:
    ours, others = _contents(folder)
    for path in ours:
        if not any(path in other.parents for other in others):
            remove(path)


def _plan(study: Study) -> dict[str, Any]:
    start = study.start
    scanned = [study.scanned, *([start.scanned] if start and start.scanned else [])]
    weights = start.member.model.state_dict().values() if start and start.member else []
    return {
        "format_version": FORMAT_VERSION,
        "settings": _settings(study.recipe),
        "cohort": _people(study.scanned),
        "pretraining cohort": _people(start.scanned) if start and start.scanned else {},
        "mask": _digest([each.volumes.mask.inside for each in scanned if each.volumes.mask]),
        "starting weights": _digest([value.numpy() for value in weights]),
    }


def _settings(recipe: Recipe) -> dict[str, Any]:
    whole = plain(asdict(recipe))
    flat: dict[str, Any] = {}
    for key in fields(Recipe):
        value = whole[key.name]
        flat |= (
            {f"{key.name}.{k}": v for k, v in value.items()} if isinstance(value, dict) else {key.name: value}
        )
    return {key: value for key, value in flat.items() if key not in _FREE and key != "pretrain.run"}


def _people(scanned: Scanned) -> dict[str, dict[str, list[str]]]:
    """For each person, what of them bears on training."""
    table = scanned.cohort.table
    columns = {
        name: table[name].fillna("").astype(str).tolist() for name in ("family_id", "site") if name in table
    }
    columns |= {
        "age": [f"{age:.9g}" for age in scanned.age],
        "image": list(map("".join, scanned.volumes.fingerprints)),
    }
    ids = table["participant_id"].tolist()
    people: dict[str, dict[str, list[str]]] = {}
    for row in scanned.in_order(np.arange(len(table))):
        for name, values in columns.items():
            people.setdefault(ids[row], {}).setdefault(name, []).append(values[row])
    return people


def _cohort_changes(name: str, before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    both = sorted(before.keys() & now.keys())
    changes = {"added": sorted(now.keys() - before.keys()), "removed": sorted(before.keys() - now.keys())}
    for column in ("age", "image", "family_id", "site"):
        changes[f"another {column} for"] = [i for i in both if before[i].get(column) != now[i].get(column)]
    return [f"{name}: {what} {listing(ids, 5)}" for what, ids in changes.items() if ids]


def _digest(arrays: list[np.ndarray]) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
