"""Each person's model evidences: computed from one reading of the runs, kept, and not computed twice."""

import hashlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hippoage.errors import InputError, Problems
from hippoage.firstlevel.design import NotEstimableError, RunDesign, why_not_estimable
from hippoage.firstlevel.evidence import split_run
from hippoage.firstlevel.fit import residual_df
from hippoage.firstlevel.model_evidence import EvidenceOptions, compare_models, filter_runs
from hippoage.firstlevel.models import Model, ModelSpace
from hippoage.firstlevel.participant import Note, Participant, for_each_task, warn_of_absent_values
from hippoage.firstlevel.regressors import Floats
from hippoage.io.atomic import atomic_path, safe_name, write_json, write_text
from hippoage.io.images import image_files, read_volume, write_volume
from hippoage.io.mask import Mask
from hippoage.io.progress import track
from hippoage.records import check_version, read_record

FORMAT_VERSION = 1


@dataclass(frozen=True, eq=False)
class EvidencePlan:
    """One design a run for each model that is estimable, and the reason for each that is not."""

    participant: Participant
    designs: dict[str, list[RunDesign]]
    not_estimable: dict[str, str]
    notes: list[Note]


@dataclass(frozen=True)
class StoredEvidence:
    """A person's folder: ``evidence.npy`` (models, voxels of ``mask.nii.gz``) and ``record.json``."""

    folder: Path
    fingerprints: dict[str, str]
    """A hash of the inputs behind each model, in the order of the array's rows."""
    lag_one: dict[str, float]
    options: dict[str, Any]
    warnings: list[str]
    runs: list[str]
    """Where the images were; early records do not say."""

    def mask(self) -> Mask:
        volume = read_volume(self.folder / "mask.nii.gz")
        return Mask(volume.grid, volume.data > 0)

    def read(self, models: Sequence[str], voxels: NDArray[np.intp] | slice = slice(None)) -> Floats:
        """(models, voxels), touching only that part of the file."""
        values = np.load(self.folder / "evidence.npy", mmap_mode="r").view(np.ndarray)
        rows = {model: row for row, model in enumerate(self.fingerprints)}
        return np.array([values[rows[model]][voxels] for model in models], dtype=np.float64)


def plan_evidence(
    participant: Participant, models: Mapping[str, Model], options: EvidenceOptions
) -> EvidencePlan:
    """Build every design and find those that are not estimable, without reading a voxel."""
    plan, problems = EvidencePlan(participant, {}, {}, []), Problems()
    person, first = participant.participant_id, participant.runs[0].label
    if len({run.confounds.shape[1] for run in participant.runs}) > 1:
        raise InputError(f"{first}: this person's runs differ in their confounds. Give all the same ones.")
    for name, model in models.items():
        with problems.collect():
            try:
                designs = participant.designs(model, options)
                if reason := why_not_estimable(designs) or _why_too_short(participant, designs, options):
                    raise NotEstimableError(reason)
            except NotEstimableError as error:
                plan.not_estimable[name] = str(error)
                continue
            plan.designs[name] = designs
            for run, design in zip(participant.runs, designs, strict=True):
                plan.notes.extend(Note(person, run.label, text) for text in design.notes)
            for column in _untrained_columns(designs, options):
                text = "its trials fall in only one half or run, which lowers the model's evidence"
                plan.notes.append(Note(person, f"{participant.name}, {name}, column {column}", text))
    problems.raise_if_any()
    return plan


def open_evidence(folder: Path) -> StoredEvidence | None:
    """What a person's folder holds; None if it is missing or damaged."""
    try:
        record = read_record(folder / "record.json")
    except InputError:
        return None
    if "format_version" in record:
        check_version(folder / "record.json", record, FORMAT_VERSION)
    try:
        stored = _from_record(folder, record)
        shape = np.load(folder / "evidence.npy", mmap_mode="r").shape
        return stored if shape == (len(stored.fingerprints), stored.mask().n_voxels) else None
    except (OSError, EOFError, ValueError, KeyError, TypeError):
        return None


def finished_evidence(plan: EvidencePlan, folder: Path, options: EvidenceOptions) -> StoredEvidence | None:
    """The stored evidence, if it covers the plan's models and came from the same inputs and options."""
    stored = open_evidence(folder / plan.participant.name)
    if stored is None or stored.options != options.stored:
        return None
    return stored if _fingerprints(plan, options).items() <= stored.fingerprints.items() else None


def write_evidence(plan: EvidencePlan, folder: Path, options: EvidenceOptions) -> StoredEvidence:
    """Read the runs once, and store the evidence of all the plan's models."""
    participant, fingerprints = plan.participant, _fingerprints(plan, options)
    mask, series = participant.read_series(options)
    runs = filter_runs(series, [run.drift(options) for run in participant.runs], options)
    matrices = {name: [design.matrix for design in designs] for name, designs in plan.designs.items()}
    try:
        found = compare_models(runs, matrices, options)
    except InputError as error:
        raise InputError(f"{participant.runs[0].label}: {error}") from None
    record = {
        "fingerprints": fingerprints,
        "lag_one": dict(zip(matrices, found.lag_one, strict=True)),
        "options": options.stored,
        "warnings": found.warnings,
        "runs": [str(run.bold.resolve()) for run in participant.runs],
    }
    with atomic_path(folder / participant.name) as partial:
        write_volume(partial / "mask.nii.gz", mask.inside, mask.grid)
        np.save(partial / "evidence.npy", found.log_evidence.astype(np.float32))
        write_json(partial / "record.json", {"format_version": FORMAT_VERSION, **record})
    return _from_record(folder / participant.name, record)


def _from_record(folder: Path, record: dict[str, Any]) -> StoredEvidence:
    return StoredEvidence(
        folder,
        record["fingerprints"],
        record["lag_one"],
        record["options"],
        record["warnings"],
        record.get("runs", []),
    )


def _why_too_short(
    participant: Participant, designs: list[RunDesign], options: EvidenceOptions
) -> str | None:
    try:
        if len(designs) == 1:
            split_run(designs[0].matrix.shape, options.discard)
        for run, design in zip(participant.runs, designs, strict=True):
            residual_df(design.matrix, run.drift(options))
    except InputError as error:
        return str(error)
    return None


def _untrained_columns(designs: list[RunDesign], options: EvidenceOptions) -> list[str]:
    """A column that only one fold has is scored under the flat prior, which costs 11 log units or more."""
    if len(designs) > 1:
        folds = [design.matrix for design in designs]
    else:
        matrix = designs[0].matrix
        folds = [matrix[half] for half in split_run(matrix.shape, options.discard)]
    present = np.sum([fold.any(axis=0) for fold in folds], axis=0)
    return [column.name for column, count in zip(designs[0].task, present, strict=False) if count < 2]


def _fingerprints(plan: EvidencePlan, options: EvidenceOptions) -> dict[str, str]:
    """Images count by size and time, since hashing them would be a second reading."""
    inputs: list[object] = [
        (file.name, file.stat().st_size, file.stat().st_mtime_ns, run.tr_s)
        for run in plan.participant.runs
        for image in (run.bold, *run.masks)
        for file in image_files(image)
    ] + ["graded"] * any(run.has_graded_mask for run in plan.participant.runs)
    fingerprints = {}
    for name, designs in plan.designs.items():
        digest = hashlib.sha256(repr(inputs).encode())
        for design in designs:
            # Rounded, so that another machine's last digits do not count as a change.
            digest.update((design.matrix.round(7) + 0.0).tobytes())
        fingerprints[name] = digest.hexdigest()
    if options.shared_noise is not False:  # each evidence then depends on every design
        return dict.fromkeys(
            fingerprints, hashlib.sha256(repr(sorted(fingerprints.items())).encode()).hexdigest()
        )
    return fingerprints


def plan_evidences(
    participants: Sequence[Participant], models: Mapping[str, Model], options: EvidenceOptions
) -> list[EvidencePlan]:
    """One plan a participant. All must be on one grid, as voxels are compared between people."""
    warn_of_absent_values(participants, models.values())
    by_task = {name: for_each_task(participants, model) for name, model in models.items()}
    plans, problems, first = [], Problems(), participants[0].runs[0]
    for participant in track(participants, "Building designs"):
        if not (run := participant.runs[0]).grid.matches(first.grid):
            problems.add(
                f"{run.label}: its grid ({run.grid.describe()}) is not that of {first.bold.name} "
                f"({first.grid.describe()}). Bring everyone to one space and grid."
            )
        with problems.collect():
            plans.append(
                plan_evidence(participant, {n: m[participant.task] for n, m in by_task.items()}, options)
            )
    problems.raise_if_any()
    if not any(plan.designs for plan in plans):
        reasons = [
            f"{first.label}: {model}: {why.rstrip('.')}." for model, why in plans[0].not_estimable.items()
        ]
        raise InputError(
            "No model is estimable for anyone. Check the models against the events.", *reasons[:5]
        )
    return plans


@dataclass(frozen=True)
class EvidenceMap:
    """One of a person's images of log evidence."""

    kind: str
    """``model``, ``family`` or ``bayes_factor``."""
    name: str
    image: Path


def write_evidence_maps(person: tuple[StoredEvidence, list[str]], space: ModelSpace) -> list[EvidenceMap]:
    """Write every map that a person's evidence and estimable models allow, unless they are already there."""
    stored, models = person
    folder = stored.folder / "maps"
    sides = {}
    for kind, prefix, names in _wanted(space):
        if set(space.needed_by(*names)) <= set(models):
            name = "_vs_".join(names)
            sides[EvidenceMap(kind, name, folder / f"{prefix}_{safe_name(name)}.nii.gz")] = names
    recipe = [(entry.image.name, list(map(space.weights, names))) for entry, names in sides.items()]
    stamp = f".{hashlib.sha256(repr(recipe).encode()).hexdigest()[:16]}"
    if not _are_whole(folder, stamp, sides):
        mask, evidence = stored.mask(), dict(zip(models, stored.read(models), strict=True))
        with atomic_path(folder) as partial:
            for entry, (first, *against) in sides.items():
                values = space.evidence_of(first, evidence) - sum(
                    space.evidence_of(a, evidence) for a in against
                )
                write_volume(partial / entry.image.name, mask.unmask(values, np.nan), mask.grid)
            write_text(partial / stamp, _sizes(partial, sides))
    return list(sides)


def _sizes(folder: Path, maps: Iterable[EvidenceMap]) -> str:
    return " ".join(str((folder / entry.image.name).stat().st_size) for entry in maps)


def _are_whole(folder: Path, stamp: str, maps: Iterable[EvidenceMap]) -> bool:
    try:
        return (folder / stamp).read_bytes() == _sizes(folder, maps).encode()
    except OSError:
        return False


def _wanted(space: ModelSpace) -> Iterator[tuple[str, str, tuple[str, ...]]]:
    yield from (("model", "cvlme", (name,)) for name in space.models)
    yield from (("family", "lfe", (name,)) for name in space.families)
    for comparison in space.comparisons.values():
        if comparison.against is not None:
            yield from (("bayes_factor", "lbf", (side, comparison.against)) for side in comparison.between)
        elif len(comparison.between) == 2:
            yield "bayes_factor", "lbf", comparison.between
