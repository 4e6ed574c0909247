"""The folder where an unfinished run keeps its checkpoints, and the plan that they belong to."""

import hashlib
import re
from contextlib import ExitStack, suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from hippoage.data.scans import Scans
from hippoage.data.source import CohortSource
from hippoage.errors import InputError
from hippoage.io.atomic import file_digest, remove, write_json
from hippoage.io.locks import locked
from hippoage.phrasing import listing
from hippoage.records import check_version, flatten, read_record
from hippoage.training.plan import Plan
from hippoage.training.recipe import Hardware, Recipe, first_release_model

FORMAT_VERSION = 2
# The tables are compared by what is in them, and a requeued job may land on other hardware.
_FREE = (
    "pretrain.run",
    *(f"pretrain.{key.name}" for key in fields(CohortSource)),
    *(f"trainer.{key.name}" for key in fields(Hardware)),
)
_PLAN_START = b'{\n  "format_version"'
_LOCK = re.compile(r"(plan|pretrain|journal|study|(fold|trial)-\d+(-scratch)?)\.lock")
_WORK = re.compile(
    r"journal\.log|(pretrain|fold-\d+(-scratch)?)"
    r"(/(network-\d+|(network-\d+/)?(last|previous)\.ckpt|result\.json|model(/(manifest\.json|fold-0\.safetensors))?))?"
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


def claim_plan(folder: Path, plan: Plan) -> None:
    """Record what is being trained, or refuse if the checkpoints in `folder` are of something else."""
    with locked(folder / "plan.lock", wait=True):
        if changes := plan_changes(folder, plan):
            raise InputError(
                f"{folder.parent}: holds work that differs from this command. Repeat its command to go "
                "on, give another output=, or start again with overwrite=true. The differences:\n  "
                + "\n  ".join(changes)
            )
        if not _stored_plan(folder):
            _remove_work(folder)
            write_json(folder / "plan.json", _record(plan))


def discard_other_plan(folder: Path, plan: Plan) -> None:
    """Delete checkpoints that are of another plan, unless a live run is using them."""
    check_workspace(folder)
    with locked(folder / "plan.lock", wait=True), ExitStack() as held:
        if plan_changes(folder, continued(folder, plan)):
            for lock in folder.glob("fold-*.lock"):
                held.enter_context(locked(lock, wait=False))
            _remove_work(folder)


def continued(folder: Path, plan: Plan) -> Plan:
    """`plan`, with the defaults of the first release if that began the work in `folder`."""
    if (stored := _stored_plan(folder) or {}).get("format_version") == 1:
        return replace(plan, recipe=plan.recipe.as_first_released(stored["settings"].get("calibration")))
    return plan


def plan_changes(folder: Path, plan: Plan) -> list[str]:
    """How `plan` differs from the one in `folder`, if there is one."""
    if not (before := _stored_plan(folder)):
        return []
    check_version(folder / "plan.json", before, FORMAT_VERSION)
    now, usual, stored = _record(plan), _settings(Recipe()), before["settings"]
    if before["format_version"] == 1:
        model = first_release_model(
            {key[6:]: value for key, value in stored.items() if key.startswith("model.")}
        )
        stored = stored | _settings(Recipe(model=model), only="model.")
        usual = _settings(Recipe().as_first_released(None))
    stored = {key: value for key, value in flatten(stored) if value != {} and not key.startswith(_FREE)}
    # A key that an older release did not have counts as its default.
    was = {key: stored.get(key, usual.get(key)) for key in sorted(stored | now["settings"])}
    changes = [
        f"{key}: was {value}, is now {now['settings'].get(key)}"
        for key, value in was.items()
        if value != now["settings"].get(key)
    ]
    for name in ("cohort", "pretraining cohort"):
        changes += _cohort_changes(name, before[name], now[name])
    return changes + [
        f"the {name} changed" for name in ("mask", "starting weights") if before[name] != now[name]
    ]


def _stored_plan(folder: Path) -> dict[str, Any] | None:
    """None if no plan of ours is there, and empty if ours was cut short, so that the work beside it is of no use."""
    if not (path := folder / "plan.json").is_file():
        return None
    try:
        record = read_record(path)
    except InputError:
        return {} if _PLAN_START.startswith(path.read_bytes()[: len(_PLAN_START)]) else None
    return record if {"format_version", "starting weights"} <= record.keys() else None


def _contents(folder: Path) -> tuple[list[Path], list[Path]]:
    """What is ours, in an order that is safe to delete in, and what is not. Locks are neither.

    Others name their checkpoints as we do, so without our plan nothing is ours.
    """
    plan, ours, others = folder / "plan.json", [], []
    waiting = sorted(folder.glob("*"))
    planned = _stored_plan(folder) is not None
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


def _record(plan: Plan) -> dict[str, Any]:
    start = plan.start
    scans = [plan.scans, *([start.scans] if start and start.scans else [])]
    weights = start.member.model.state_dict().values() if start and start.member else []
    file = plan.recipe.network and plan.recipe.network.weights
    return {
        "format_version": FORMAT_VERSION,
        "settings": _settings(plan.recipe),
        "cohort": _people(plan.scans, plan.recipe.controls.rows(plan.scans.cohort)),
        "pretraining cohort": _people(start.scans) if start and start.scans else {},
        "mask": _digest([each.volumes.mask.inside for each in scans if each.volumes.mask]),
        "starting weights": file_digest(file) if file else _digest([value.numpy() for value in weights]),
    }


def _settings(recipe: Recipe, only: str = "") -> dict[str, Any]:
    """Dotted keys. Files are compared by what is in them, and a pooling that was left open by what it came to."""
    if recipe.network:
        recipe = recipe.with_network(**vars(recipe.network.settled()))
    flat = flatten(recipe.config())
    return {
        key: value
        for key, value in flat
        if key.startswith(only) and value != {} and not key.startswith(_FREE)
    }


def _people(scans: Scans, learnt: np.ndarray | None = None) -> dict[str, dict[str, list[str]]]:
    """For each person, what of them bears on training."""
    table = scans.cohort.table
    columns = {
        name: table[name].fillna("").astype(str).tolist() for name in ("family_id", "site") if name in table
    }
    columns |= {
        "age" if scans.target.is_age else "target": [f"{value:.9g}" for value in scans.values],
        "image": list(map("".join, scans.volumes.fingerprints)),
    }
    if learnt is not None and not learnt.all():
        columns["group"] = list(map(str, learnt))
    ids = table["participant_id"].tolist()
    people: dict[str, dict[str, list[str]]] = {}
    for row in scans.in_order(np.arange(len(table))):
        for name, values in columns.items():
            people.setdefault(ids[row], {}).setdefault(name, []).append(values[row])
    return people


def _cohort_changes(name: str, before: dict[str, Any], now: dict[str, Any]) -> list[str]:
    both = sorted(before.keys() & now.keys())
    changes = {"added": sorted(now.keys() - before.keys()), "removed": sorted(before.keys() - now.keys())}
    for column in ("age", "target", "group", "image", "family_id", "site"):
        changes[f"another {column} for"] = [i for i in both if before[i].get(column) != now[i].get(column)]
    return [f"{name}: {what} {listing(ids, 5)}" for what, ids in changes.items() if ids]


def _digest(arrays: list[np.ndarray]) -> str:
    return hashlib.sha256(b"".join(array.tobytes() for array in arrays)).hexdigest()
