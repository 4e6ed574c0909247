"""BIDS file names, inherited sidecars, and the runs in a folder of fMRIPrep or XCP-D derivatives."""

import logging
import os
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from hippoage.errors import InputError
from hippoage.io.bold import RunFiles
from hippoage.phrasing import counted
from hippoage.records import optional_record, read_record

log = logging.getLogger(__name__)

_NIFTI = (".nii.gz", ".nii")
_NESTINGS = (".", "fmriprep", "derivatives/fmriprep", "derivatives", "derivatives/*", "*")
# XCP-D's, best first. It called them residual before version 0.2.
_DENOISED = ("denoised", "residual", "denoisedSmoothed")


@dataclass(frozen=True)
class BidsName:
    """`sub-01_task-rest_bold.nii.gz` has two entities, the suffix `bold` and the extension `.nii.gz`."""

    path: Path
    entities: dict[str, str]
    suffix: str
    extension: str

    @classmethod
    def parse(cls, path: Path) -> "BidsName":
        *pairs, last = path.name.split("_")
        suffix, dot, extension = last.partition(".")
        entities = {key: value for key, _, value in (pair.partition("-") for pair in pairs)}
        return cls(path, entities, suffix, dot + extension)

    @property
    def template(self) -> str | None:
        """The space with its cohort, as fMRIPrep spells it in a transform's name: ``MNIPediatricAsym+2``."""
        return "+".join(filter(None, map(self.entities.get, ("space", "cohort")))) or None

    @property
    def is_denoised(self) -> bool:
        """Whether it is named as XCP-D names a cleaned run. tedana's have no space, and are not filtered."""
        return self.entities.get("desc") in _DENOISED and "space" in self.entities

    def applies_to(self, other: "BidsName", *ignored: str) -> bool:
        """Whether `other` has all of this name's entities, except perhaps the `ignored`."""
        return all(other.entities.get(k) == v for k, v in self.entities.items() if k not in ignored)


def read_sidecar(path: Path) -> dict[str, Any]:
    """An image's JSON metadata. By BIDS inheritance, nearer and more specific files win."""
    name = BidsName.parse(path)
    files = [
        sidecar.path
        for folder in reversed(list(_levels(path)))
        for sidecar in sorted(_names(folder, "*.json"), key=lambda found: len(found.entities))
        if sidecar.suffix == name.suffix and "sub" in name.entities and sidecar.applies_to(name)
    ]
    own = path.with_name(Path(path.name.removesuffix(".gz")).stem + ".json")
    metadata: dict[str, Any] = {}
    for file in [*files, *([own] if own.is_file() else [])]:
        metadata |= read_record(file)
    return metadata


def mixed_templates(paths: Iterable[Path]) -> str | None:
    """A sentence if the images' names put them in different spaces, or in different cohorts of one template."""
    first = {name.template: name.path.name for name in map(BidsName.parse, paths) if name.template}
    if len(first) < 2:
        return None
    (one, a), (other, b), *_ = first.items()
    return f"{a} is in the space {one} and {b} in {other}, so their voxels do not correspond. Give one space."


def session_of(path: Path) -> str | None:
    """The label of a file's session, from its name or else from a folder such as ``sub-01/ses-2``."""
    folders = (folder.name for folder in path.parents if folder.parent.name.startswith("sub-"))
    of_folder = next((name.removeprefix("ses-") for name in folders if name.startswith("ses-")), None)
    return BidsName.parse(path).entities.get("ses") or of_folder


def raw_datasets(path: Path) -> list[Path]:
    """The datasets in whose ``derivatives`` folder `path` lies, nearest first."""
    return [folder.parent for folder in (path, *path.absolute().parents) if folder.name == "derivatives"]


def outliers_beside(bold: Path) -> Path | None:
    """XCP-D's table of the frames that it censored in a run."""
    return _own_table(BidsName.parse(bold), "outliers")


def find_bids_runs(
    root: Path,
    *,
    task: str | None = None,
    space: str | None = None,
    cohort: str | None = None,
    res: str | None = None,
) -> list[RunFiles]:
    """The preprocessed or denoised runs of one space, template cohort and resolution; none if `root` is not BIDS."""
    names = _preprocessed(root)
    if not names:
        return []
    tasks = {name.entities.get("task", "") for name in names}
    wanted = {task} if task else {found for found in tasks if _is_rest(found)}
    if len(wanted) > 1:
        log.warning(
            f"{root}: the tasks {', '.join(sorted(wanted))} are all taken as rest, and a visit's runs of them "
            "are averaged. data.task chooses one."
        )
    if not wanted and len(tasks) == 1:
        log.warning(f"{root}: no task is named rest, so task-{min(tasks)} is used.")
        wanted = tasks
    if not wanted & tasks:
        raise InputError(
            f"{root}: has no run of task {task or 'rest'}. Set data.task to one of {', '.join(sorted(tasks))}."
        )
    names = [name for name in names if name.entities.get("task", "") in wanted]
    standard = [name for name in names if name.entities.get("space", "").startswith("MNI")]
    if not standard and space is None:
        raise InputError(
            f"{root}: no run is in an MNI space, so people's maps would not line up. "
            "Run fMRIPrep with an MNI output space, or name another with data.space."
        )
    chosen = _choose(root, names if space else standard, "space", space, ("MNI152NLin6Asym",))
    chosen = _choose(root, chosen, "cohort", cohort, ())
    chosen = _choose(root, chosen, "res", res, ("2", "02"))
    if lost := sorted({_acquisition(name) for name in names} - {_acquisition(name) for name in chosen}):
        log.warning(
            f"{counted(len(lost), 'run is', 'runs are')} left out for want of that space, cohort and resolution; "
            f"the first is {lost[0]}."
        )
    return [_run_files(name) for name in _without_joined(chosen)]


def _is_rest(task: str) -> bool:
    """`restingstate` and `eyesOpenRest` are; `forrest` is not."""
    return any(word.lower().startswith("rest") for word in re.findall("[A-Z]+(?![a-z])|[A-Z]?[a-z]+", task))


def _preprocessed(root: Path) -> list[BidsName]:
    raw = False
    for nesting in _NESTINGS:
        names = [
            name
            for visit in ("", "ses-*/")
            for name in _names(root, f"{nesting}/sub-*/{visit}func/sub-*_bold.nii*")
            if name.extension in _NIFTI and name.entities.get("part", "mag") == "mag"
        ]
        raw = raw or bool(names)
        names = [name for name in names if {"space", "desc"} & name.entities.keys()]
        kinds = (
            [n for n in names if n.entities.get("desc", "preproc") == d] for d in ("preproc", *_DENOISED)
        )
        names = next(filter(None, kinds), [])
        datasets = sorted({str(list(_levels(name.path))[-1]) for name in names})
        if len(datasets) > 1:
            raise InputError(
                f"{root}: holds several datasets ({', '.join(datasets)}). Give one as data.root."
            )
        if names:
            # A run that is there both zipped and unzipped counts once.
            return list({tuple(name.entities.items()): name for name in names}.values())
    if raw:
        raise InputError(
            f"{root}: its runs are not preprocessed (no desc-preproc_bold file). "
            "Give fMRIPrep's or XCP-D's output folder."
        )
    return []


def _choose(
    root: Path, names: list[BidsName], entity: str, wanted: str | None, preferred: Sequence[str]
) -> list[BidsName]:
    """Keep one value of an entity: the one asked for, else the commonest."""
    absent = "none" if entity == "cohort" else "native"
    counts = Counter(name.entities.get(entity, absent) for name in names)
    options = ", ".join(sorted(counts))
    if wanted is None:
        wanted = max(sorted(counts), key=lambda value: (counts[value], value in preferred))
        if len(counts) > 1:
            log.warning(f"{root}: has runs with {entity} {options}. Using {wanted}; data.{entity} chooses.")
    kept = [name for name in names if name.entities.get(entity, absent).lstrip("0") == wanted.lstrip("0")]
    if not kept:
        raise InputError(f"{root}: has no run with {entity}-{wanted}. Set data.{entity} to one of {options}.")
    return kept


def _acquisition(name: BidsName, *ignored: str) -> str:
    """What all the files made from one run share."""
    variants = ("space", "cohort", "res", "desc", "echo", "part", *ignored)
    return "_".join(f"{key}-{value}" for key, value in name.entities.items() if key not in variants)


def _without_joined(names: list[BidsName]) -> list[BidsName]:
    """XCP-D can also write a visit's runs end to end, under their name less `run` and `dir`."""
    joined = {
        _acquisition(name, *lacking)
        for name in names
        for lacking in (("run",), ("run", "dir"))
        if name.is_denoised and set(lacking) & name.entities.keys()
    }
    return [name for name in names if _acquisition(name) not in joined]


def _run_files(bold: BidsName) -> RunFiles:
    session = bold.entities.get("ses")
    folders = [bold.path.parent, *(_preprocessing_folder(bold) if bold.is_denoised else ())]
    func = [name for f in folders for name in _names(f, "sub-*") if _acquisition(name) == _acquisition(bold)]
    images = [name for name in func if name.template == bold.template and name.extension in _NIFTI]
    own = _companion(bold, images, ("aseg", "aparcaseg"), ("dseg",))
    segmentation, transform = (own, None) if own else _anatomy(bold, folders[-1])
    tables = [name for name in func if name.extension == ".tsv"]
    confounds = _companion(bold, tables, ("confounds",), ("timeseries", "regressors"))
    return RunFiles(
        participant_id=f"sub-{bold.entities['sub']}",
        session_id=session and f"ses-{session}",
        bold=bold.path,
        segmentation=segmentation,
        segmentation_transform=transform,
        mask=_companion(bold, images, ("brain",), ("mask",)),
        confounds=_own_table(bold, "motion") if bold.is_denoised else confounds,
    )


def _preprocessing_folder(bold: BidsName) -> list[Path]:
    """XCP-D keeps no aseg, so look in the fMRIPrep folder that it links to, or that lies beside it."""
    *_, dataset = _levels(bold.path)
    links = optional_record(dataset / "dataset_description.json").get("DatasetLinks")
    linked = links.get("preprocessed") if isinstance(links, dict) else None
    roots = [*([dataset / linked] if isinstance(linked, str) else []), dataset.parent / "fmriprep"]
    inside = Path(os.path.relpath(bold.path.parent, dataset))
    return [root / inside for root in roots if os.path.isdir(root / inside)][:1]  # noqa: PTH112 (never raises)


def _own_table(bold: BidsName, suffix: str) -> Path | None:
    tables = _names(bold.path.parent, f"sub-*_{suffix}.tsv")
    return next((name.path for name in tables if _acquisition(name) == _acquisition(bold)), None)


def _anatomy(bold: BidsName, func: Path) -> tuple[Path | None, Path | None]:
    """The person's segmentation in the run's space; or in T1w space, with the transform from there."""
    folders = [func.parent / "anat"]
    if "ses" in bold.entities:
        # Anatomy from one visit alone is kept in that visit's folder, and serves them all.
        folders += [func.parents[1] / "anat", *sorted(func.parents[1].glob("ses-*/anat"))]
    for folder in folders:
        names = _names(folder, "sub-*")
        labels = [
            name
            for desc in ("aseg", "aparcaseg")
            for name in names
            if name.entities.get("desc") == desc and name.suffix == "dseg" and name.extension in _NIFTI
        ]
        # Anatomy without a space entity is in T1w space, and must never be laid over an MNI run as it is.
        if aligned := [name for name in labels if (name.template or "T1w") == bold.template]:
            return max(
                aligned, key=lambda name: name.entities.get("res") == bold.entities.get("res")
            ).path, None
        for native in (name for name in labels if (name.template or "T1w") == "T1w"):
            for name in names:
                if _is_transform_to(name, bold) and native.applies_to(name, "desc", "space"):
                    return native.path, name.path
    return None, None


def _is_transform_to(name: BidsName, bold: BidsName) -> bool:
    target = "+".join(filter(None, map(name.entities.get, ("to", "cohort"))))
    is_anatomical = name.entities.get("from") in ("T1w", "T2w", "anat")
    return is_anatomical and name.extension == ".h5" and target == bold.template


def _companion(
    bold: BidsName, names: list[BidsName], descriptions: Sequence[str], suffixes: Sequence[str]
) -> Path | None:
    fitting = [
        name
        for name in names
        if name.suffix in suffixes
        and name.entities.get("desc") in descriptions
        and name.applies_to(bold, "desc", "res")
    ]

    def closeness(name: BidsName) -> tuple[bool, int, bool]:
        same_res = name.entities.get("res") == bold.entities.get("res")
        return same_res, len(name.entities), name.entities["desc"] == descriptions[0]

    return max(fitting, key=closeness).path if fitting else None


def _levels(path: Path) -> Iterator[Path]:
    """The folders from an image's own up to its dataset's root."""
    folders = Path(os.path.abspath(path)).parents[:4]  # noqa: PTH100 (links into an annex must not be followed)
    subject = next((i for i, folder in enumerate(folders) if folder.name.startswith("sub-")), -1)
    yield from folders[: subject + 2]


def _names(folder: Path, pattern: str) -> list[BidsName]:
    return [BidsName.parse(path) for path in sorted(folder.glob(pattern)) if not path.name.startswith(".")]
