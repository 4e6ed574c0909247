"""Every scan's maps on disk, with their tables, their means and the age share."""

import logging
import os
import shutil
from collections.abc import Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from hippoage.data import ranks
from hippoage.data.cohort import carry_covariates
from hippoage.errors import InputError
from hippoage.io.atomic import atomic_path
from hippoage.io.images import write_volume
from hippoage.io.progress import track
from hippoage.io.tables import write_table
from hippoage.models.bundle import ENSEMBLE
from hippoage.phrasing import listing
from hippoage.saliency.explainer import Explainer
from hippoage.saliency.mapper import MAIN, Maps
from hippoage.saliency.share import AgeShare, fit_share, share_design
from hippoage.saliency.stack import Stack, Stacker, map_file, person_weights, suffix, workspace
from hippoage.saliency.verdicts import Check
from hippoage.stats import Design
from hippoage.stats.checked import header_note, with_verdict
from hippoage.stats.regions import Regions

# Fewer than gzip has been seen to leave of a map's float32, so that only a hopeless export is refused.
_BYTES_PER_VOXEL = 1.5
_MANY_FILES = 5000
_FEWEST_FOR_SHARE = 10
_MOST_REMAINDER = 0.25
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Exported:
    """One method's main maps.

    Attributes:
        method: Its name.
        description: What it does, in a sentence or two.
        table: Its ``maps.tsv``, which is written only if the maps were kept.
        maps: A file for each row of the cohort; none if they were not kept.
        mean: Their mean, (x, y, z) in RAS order, in which each person counts once.
        stack: All the maps as one matrix. For signed maps, ``stack.share`` is their `AgeShare`.
    """

    method: str
    description: str
    table: Path
    maps: tuple[Path, ...]
    mean: np.ndarray
    stack: Stack | None = None


def export_saliency(
    explainer: Explainer,
    folder: Path | str,
    *,
    checks: Sequence[Check] = (),
    regions: Regions | None = None,
    work: Path | None = None,
) -> dict[str, Exported]:
    """Explain every scan, and write each method's maps, tables, means and age share under ``folder/METHOD``.

    Call it on every rank: each makes its share of the maps, and the first writes the tables last of all. After a
    job was killed, the same call goes on with the maps that were made.

    Args:
        explainer: The models, the scans and the methods.
        folder: Where to write.
        checks: What `check_saliency` found. It is written as ``checks.tsv``, and a failure is noted in every file.
        regions: An atlas's regions among the voxels of ``explainer.brain``, to sum the age share over.
        work: A folder for partial maps, which the caller then removes; by default a hidden one in `folder`.

    Returns:
        Each method's maps, by its name. Only the first rank gets their `stack`.

    Raises:
        InputError: If the disk is too small, or ``saliency.keep`` names a map that no method gives.
        RunError: If a map is not a number.
    """
    folder = Path(folder)
    if not explainer.methods:
        return {}
    ranks.on_first(partial(_require_space, explainer, folder))
    failed = {
        method: tuple(check.name for check in checks if check.method == method and check.passed is False)
        for method in explainer.methods
    }
    stacks: dict[str, Stack] = {}
    with nullcontext(work) if work else workspace(folder / ".work") as scratch:
        stacker = Stacker(
            explainer, scratch, {method: header_note(names) for method, names in failed.items()}
        )
        totals = stacker.run()

        def finish() -> None:
            folder.mkdir(parents=True, exist_ok=True)
            if checks:
                write_table(folder / "checks.tsv", pd.DataFrame(checks))
            for name, method in explainer.chosen.items():
                outside = float(person_weights(explainer) @ totals[name, "outside_brain"])
                stack = Stack(
                    stacker.matrix(name),
                    explainer.brain,
                    method.signed,
                    failed[name],
                    outside,
                    scratch=folder,
                )
                _warn(explainer, name, stack, totals)
                if method.signed:
                    stack = replace(stack, share=_age_share(explainer, name, stack, regions))
                _write(stacker, name, stack, totals, folder)
                stacks[name] = stack

        ranks.on_first(finish)
    return {
        name: Exported(
            name,
            method.description,
            folder / name / "maps.tsv",
            tuple(
                folder / map_file(name, MAIN, scan)
                for scan in stacker.names
                if (name, MAIN) in explainer.kept
            ),
            totals[name, MAIN].astype(np.float32),
            stacks.get(name),
        )
        for name, method in explainer.chosen.items()
    }


def mean_saliency(explainer: Explainer, method: str = "layercam_centred") -> np.ndarray:
    """One map for the whole cohort, with nothing written.

    Args:
        explainer: The models and the scans.
        method: The name of a shipped method, or of one of the explainer's own.

    Returns:
        (x, y, z) in RAS order: the mean map, in which each person counts once. Signed maps, whose mean is near zero,
        give their age share.

    Raises:
        InputError: If the method is unknown, or an age share is wanted and too few people have an age.
    """
    weights = person_weights(explainer)
    if explainer.method(method).signed:
        rows, design = _share_rows(explainer)
        weights = np.zeros(len(weights))
        weights[rows] = design.residual / (design.residual @ design.residual)
    total = np.zeros(explainer.volumes.grid.shape)
    for rows in track(
        explainer.batches(ranks.share(np.argsort(explainer.fold, kind="stable"))), "Explaining"
    ):
        total += np.tensordot(
            weights[rows].astype(np.float32), explainer.maps(rows, [method])[method, MAIN], 1
        )
    return np.sum(ranks.gather(total), axis=0).astype(np.float32)


def _share_rows(explainer: Explainer) -> tuple[np.ndarray, Design]:
    rows, target = np.flatnonzero(np.isfinite(explainer.observed)), explainer.bundle.target
    groups = explainer.cohort.groups[rows]
    if len(target.labels) > 2:
        raise InputError(
            f"A share is a slope, and the {len(target.labels)} labels of {target.column} have no order."
        )
    if len(set(groups)) < _FEWEST_FOR_SHARE:
        known = "ages" if target.is_age else target.column
        raise InputError(
            f"It needs the {known} of {_FEWEST_FOR_SHARE} unrelated people, and has {len(set(groups))}."
        )
    return rows, share_design(explainer.observed[rows], explainer.fold[rows], groups)


def _age_share(explainer: Explainer, method: str, stack: Stack, regions: Regions | None) -> AgeShare | None:
    try:
        rows, design = _share_rows(explainer)
    except InputError as reason:
        log.warning(f"{method} has no {explainer.bundle.target.column or 'age'} share. {reason}")
        return None
    return fit_share(stack.subset(rows).values, design, stack.mask, regions)


def _write(stacker: Stacker, method: str, stack: Stack, totals: Maps, folder: Path) -> None:
    explainer, here = stacker.explainer, folder / method
    own = {kind: total for (name, kind), total in totals.items() if name == method}
    images = {f"mean{suffix(kind)}": total for kind, total in own.items() if total.ndim > 1}
    if share := stack.share:
        images |= {"age_share": share.share, "age_share_lower": share.lower, "age_share_upper": share.upper}
        if share.regions is not None:
            write_table(here / "age_share_regions.tsv", with_verdict(share.regions, stack.failed))
    for name, image in images.items():
        write_volume(here / f"{name}.nii.gz", image, explainer.volumes.grid, stacker.notes[method])
    people = explainer.cohort.table[["participant_id", "age"]].assign(
        fold=pd.Series(explainer.fold, dtype="Int64").mask(explainer.fold == ENSEMBLE)
    )
    numbers = {kind: total for kind, total in own.items() if total.ndim == 1}
    for kind in (kind for name, kind in explainer.kept if name == method):
        files = [map_file(method, kind, scan) for scan in stacker.names]
        for file in files:
            _link(stacker.folder / file, folder / file)
        table = people.assign(image=[file.relative_to(method).as_posix() for file in files])
        table = carry_covariates(table, explainer.cohort.table.drop(columns=list(numbers), errors="ignore"))
        write_table(here / f"maps{suffix(kind)}.tsv", with_verdict(table.assign(**numbers), stack.failed))


def _link(source: Path, target: Path) -> None:
    """The partial maps stay where they are until all else is done, in case the job is killed before then."""
    with atomic_path(target) as partial:
        try:
            os.link(source, partial)
        except OSError:
            shutil.copyfile(source, partial)


def _warn(explainer: Explainer, method: str, stack: Stack, totals: Maps) -> None:
    if empty := [row for row, values in enumerate(stack.values) if not values.any()]:
        ids = listing(list(explainer.cohort.table["participant_id"][empty]), 3)
        log.warning(
            f"{method}: the maps of {len(empty)} of {len(stack)} scans ({ids}) are all zero in the brain, because the "
            "method finds nothing there that moves the prediction."
        )
    if (remainder := totals.get((method, "remainder"))) is not None:
        part = np.abs(remainder).sum() / (sum(np.abs(values).sum() for values in stack.values) + 1e-30)
        if part > _MOST_REMAINDER:
            log.warning(
                f"{method}: the gradients did not account for {part:.0%} of the maps, which was shared out to make "
                "them add up. Raise saliency.path_steps, or name layers that the whole signal passes through."
            )


def _require_space(explainer: Explainer, folder: Path) -> None:
    files, voxels = len(explainer.kept) * len(explainer.cohort), explainer.brain.n_voxels
    needed = voxels * (files * _BYTES_PER_VOXEL + 4 * len(explainer.methods) * len(explainer.cohort))
    free = shutil.disk_usage(
        next(each for each in (folder, *folder.absolute().parents) if each.exists())
    ).free
    if needed > free:
        raise InputError(
            f"{folder}: the maps need over {needed / 1e9:.2g} GB, and {free / 1e9:.2g} GB is free. Choose another "
            "output or fewer saliency.methods, or write less with saliency.layers=false or saliency.keep=[]."
        )
    if files > _MANY_FILES and explainer.settings.keep is None:
        log.info(
            f"Writing {files:,} maps. Group results need none of them: saliency.keep chooses which are kept."
        )
