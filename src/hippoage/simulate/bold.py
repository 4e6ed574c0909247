"""Simulated resting-state runs, whose hippocampal connectivity follows that of `simulate_fc`."""

import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Literal

import nibabel as nib
import numpy as np
import pandas as pd
from isal import igzip

from hippoage.connectivity.cleaning import temporal_basis
from hippoage.connectivity.method import Method
from hippoage.connectivity.nuisance import Nuisance
from hippoage.errors import Problems
from hippoage.io.atomic import atomic_path, write_json
from hippoage.io.bold import RunFiles
from hippoage.io.grid import Grid
from hippoage.io.images import write_volume
from hippoage.io.progress import track
from hippoage.io.tables import write_table
from hippoage.simulate.anatomy import Anatomy, Orientation, load_anatomy
from hippoage.simulate.fc import true_maps
from hippoage.simulate.motion import Nuisances
from hippoage.simulate.people import AgeGroup, Clinic, Population
from hippoage.simulate.regions import DEFAULT_REGIONS, Region, plant

Layout = Literal["table", "hcp", "fmriprep"]

_HCP_RUNS = {"young": (("LR", "RL"), "_hp2000_clean"), "ageing": (("AP", "PA"), "_hp0_clean")}
_BAND_HZ = (0.01, 0.1)
_BASELINE, _FLUCTUATION = 1000.0, 8.0
_BLOCK_FRAMES = 200
_CHANCE_KEPT = 0.25
_FILES = ("bold", "segmentation", "mask", "confounds")


def simulate_bold(
    folder: str | Path,
    *,
    n: int = 20,
    cohort: AgeGroup = "ageing",
    voxel_mm: float = 6.0,
    seed: int = 0,
    effect: float = 1.0,
    twins: float = 0.3,
    sites: int = 3,
    layout: Layout = "table",
    runs: int = 1,
    frames: int = 150,
    tr: float = 2.0,
    regions: Sequence[Region] = DEFAULT_REGIONS,
    orientation: Orientation | None = None,
) -> Path:
    """Write resting-state runs with segmentations, masks and confounds, and ``truth/``.

    Args:
        folder, n, cohort, voxel_mm, seed, effect, twins, sites, regions: As in `simulate_fc`.
        layout: ``table`` gives a table with a row a run. With ``hcp`` or ``fmriprep`` it has a row a person,
            and ``folder`` is the root in which to find the runs.
        runs: Runs a person, 1 to 16.
        frames: Frames a run.
        tr: Seconds between frames.
        orientation: The order of voxels in the files; by default RAS, but LAS for ``hcp``.

    Returns:
        The path of ``participants.tsv``.

    Raises:
        InputError: If an argument is out of its range.
    """
    _check(layout, runs, frames, tr)
    folder, ids = Path(folder), _id_format(layout, cohort)
    population = Population(n=n, cohort=cohort, seed=seed, twins=twins, sites=sites, id_format=ids)
    anatomy = load_anatomy(voxel_mm, orientation or ("LAS" if layout == "hcp" else "RAS"))
    truth = plant(anatomy, population, regions, effect, Clinic())
    people, rows, written = truth.table, [], set[Path]()
    for i, z in enumerate(track(true_maps(truth), "Simulating people", total=n)):
        person = people.iloc[i].to_dict()
        # Older people move more; each also has their own restlessness.
        mean_fd_mm = 0.12 * np.exp(effect * (person["age"] - 55) / 100)
        mean_fd_mm *= population.rng("person", i, 1).lognormal(0, 0.2)
        for run in range(runs):
            files = _run_files(layout, cohort, person["participant_id"], run)
            rng = population.rng("run", i, run)
            _write_run(folder, files, layout, anatomy, z, Nuisances.draw(rng, frames, mean_fd_mm), tr, rng)
            _write_anatomy(folder, files, anatomy, written)
            rows.append(person | {name: getattr(files, name).as_posix() for name in _FILES} | {"tr": tr})
    if layout == "fmriprep":
        description = {"Name": "Simulated by hippoage", "BIDSVersion": "1.9.0", "DatasetType": "derivative"}
        write_json(folder / "dataset_description.json", description | {"GeneratedBy": [{"Name": "hippoage"}]})
    truth.write(folder / "truth")
    write_table(folder / "participants.tsv", pd.DataFrame(rows) if layout == "table" else people)
    return folder / "participants.tsv"


def _id_format(layout: Layout, cohort: AgeGroup) -> str:
    if layout != "hcp":
        return Population.id_format
    return "9{number:05d}" if cohort == "young" else "HCA{number:07d}"


def _run_files(layout: Layout, cohort: AgeGroup, person: str, run: int) -> RunFiles:
    """Paths relative to the cohort's folder, for a person's run counted from 0."""
    if layout == "hcp":
        directions, ending = _HCP_RUNS[cohort]
        name = f"rfMRI_REST{run // 2 + 1}_{directions[run % 2]}"
        space = Path(person if cohort == "young" else f"{person}_V1_MR", "MNINonLinear")
        return RunFiles(
            participant_id=person,
            bold=space / "Results" / name / f"{name}{ending}.nii.gz",
            segmentation=space / "ROIs" / "ROIs.2.nii.gz",
            mask=space / "Results" / name / "brainmask_fs.2.nii.gz",
            confounds=space / "Results" / name / "Movement_Regressors.txt",
        )
    if layout == "fmriprep":
        stem = f"{person}/func/{person}_task-rest_run-{run + 1}"
        return RunFiles(
            participant_id=person,
            bold=Path(f"{stem}_space-MNI152NLin2009cAsym_desc-preproc_bold.nii.gz"),
            segmentation=Path(f"{stem}_space-MNI152NLin2009cAsym_desc-aseg_dseg.nii.gz"),
            mask=Path(f"{stem}_space-MNI152NLin2009cAsym_desc-brain_mask.nii.gz"),
            confounds=Path(f"{stem}_desc-confounds_timeseries.tsv"),
        )
    return RunFiles(
        participant_id=person,
        bold=Path(f"images/{person}_run-{run + 1}_bold.nii.gz"),
        segmentation=Path("images/segmentation.nii.gz"),
        mask=Path("images/mask.nii.gz"),
        confounds=Path(f"images/{person}_run-{run + 1}_confounds.tsv"),
    )


def top_level_names(layout: Layout, cohort: AgeGroup, n: int) -> list[str]:
    """What a cohort puts directly in its folder, besides its table and truth."""
    people = Population(n=n, cohort=cohort, id_format=_id_format(layout, cohort)).table()["participant_id"]
    folders = dict.fromkeys(_run_files(layout, cohort, person, 0).bold.parts[0] for person in people)
    return [*folders, *(["dataset_description.json"] if layout == "fmriprep" else [])]


def _check(layout: str, runs: int, frames: int, tr_s: float) -> None:
    problems = Problems()
    if layout not in ("table", "hcp", "fmriprep"):
        problems.add(f'layout is "{layout}". Choose table, hcp or fmriprep.')
    if not 1 <= runs <= 16:
        problems.add(f"runs is {runs}. Give 1 to 16.")
    if not 0.1 <= tr_s < 5:
        problems.add(f"tr is {tr_s:g}. Give seconds, from 0.1 to under 5.")
    elif not 10 <= frames <= 5000 or frames * tr_s < 30:
        problems.add(f"frames is {frames}. Give 10 to 5,000 frames, lasting 30 s or more.")
    problems.raise_if_any()


def _write_anatomy(folder: Path, files: RunFiles, anatomy: Anatomy, written: set[Path]) -> None:
    if files.mask and files.mask not in written:
        write_volume(folder / files.mask, anatomy.inside, anatomy.grid)
        written.add(files.mask)
    if files.segmentation and files.segmentation not in written:
        labels = np.select([anatomy.hippocampus(side) >= 0.5 for side in ("left", "right")], [17, 53])
        write_volume(folder / files.segmentation, anatomy.unmask(labels), anatomy.grid)
        written.add(files.segmentation)


def _write_run(
    folder: Path,
    files: RunFiles,
    layout: Layout,
    anatomy: Anatomy,
    z: np.ndarray,
    nuisances: Nuisances,
    tr_s: float,
    rng: np.random.Generator,
) -> None:
    series, patterns = _sources(anatomy, z, nuisances, tr_s, rng)
    header = _header(anatomy.grid, len(series), tr_s, np.float32 if layout == "hcp" else np.int16)
    blocks = _with_noise(series, patterns, tr_s, rng)
    global_signal = _write_frames(folder / files.bold, anatomy, blocks, header)
    assert files.confounds
    if layout == "hcp":
        nuisances.write_hcp(folder / files.confounds)
    else:
        nuisances.write_fmriprep(folder / files.confounds, global_signal, tr_s)
    if layout == "fmriprep":
        sidecar = (folder / files.bold).with_suffix("").with_suffix(".json")
        write_json(sidecar, {"RepetitionTime": tr_s, "TaskName": "rest", "SkullStripped": True})


def _sources(
    anatomy: Anatomy, z: np.ndarray, nuisances: Nuisances, tr_s: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """A run without its noise, as (frames, sources) series times (sources, voxels) patterns.

    The seeds' two series come first. Against noise of unit variance, a weight of sinh(z) gives a correlation of tanh(z).
    """
    frames = len(nuisances.motion)
    common, lateral = _slow_series(rng, frames, tr_s)
    left, right = anatomy.hippocampus("left"), anatomy.hippocampus("right")
    sources = [
        (common, np.sinh(z.mean(axis=0)) + 1.5 * (left + right)),
        (lateral, left - right),
        (np.ones(frames), _BASELINE / _FLUCTUATION * (0.7 + 0.3 * anatomy.grey)),
        (np.linspace(-1, 1, frames), 1 + anatomy.smooth_noise(rng, 60.0)),
        (nuisances.tissue.mean(axis=1), 0.2 * (1 - anatomy.grey)),
        (nuisances.motion[:, 2], anatomy.smooth_noise(rng, 40.0)),
        (np.nan_to_num(nuisances.displacement_mm), -np.ones(len(anatomy.grey))),
    ]
    series, patterns = (np.array(parts, np.float32) for parts in zip(*sources, strict=True))
    return series.T, _FLUCTUATION * patterns


def _slow_series(rng: np.random.Generator, frames: int, tr_s: float) -> np.ndarray:
    """Two uncorrelated series of unit variance, well inside the usual band."""
    hz = np.fft.rfftfreq(frames, tr_s)
    spectra = np.fft.rfft(rng.standard_normal((2, frames))) * ((hz >= 0.02) & (hz <= 0.075))
    return np.linalg.qr(np.fft.irfft(spectra, frames).T)[0].T * np.sqrt(frames)


def _with_noise(
    series: np.ndarray, patterns: np.ndarray, tr_s: float, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """The run as (frames, voxels) blocks, with white noise whose part inside the band has unit variance.

    Most of the noise's chance likeness to the seeds' series, as the default cleaning sees it, is taken
    out, so that a run of a few minutes gives a map as steady as that of a far longer one.
    """
    noise_sd = np.float32(_FLUCTUATION / np.sqrt(2 * tr_s * (_BAND_HZ[1] - _BAND_HZ[0])))
    cleaning = temporal_basis(Nuisance(None, np.ones(len(series), bool)), tr_s, Method()).weights
    seen = cleaning.T @ (cleaning @ series[:, :2])
    for frames in np.array_split(np.arange(len(series)), -(-len(series) // _BLOCK_FRAMES)):
        values = rng.standard_normal((len(frames), patterns.shape[1]), dtype=np.float32)
        seeds = np.linalg.qr(seen[frames])[0]
        values -= seeds @ ((1 - _CHANCE_KEPT) * (seeds.T @ values))
        values *= noise_sd
        values += series[frames] @ patterns
        yield values


def _write_frames(
    path: Path, anatomy: Anatomy, blocks: Iterable[np.ndarray], header: nib.Nifti1Header
) -> np.ndarray:
    """Write a frame at a time; return each frame's mean over the brain."""
    shape, grid = anatomy.grid.stored_shape, anatomy.grid
    places = grid.from_stored(np.arange(math.prod(shape)).reshape(shape, order="F"))[anatomy.inside]
    frame, means = np.zeros(math.prod(shape), header.get_data_dtype()), []
    with (
        atomic_path(path) as partial,
        partial.open("wb") as raw,
        igzip.IGzipFile("", "wb", 1, raw, 0) as file,
    ):
        header.write_to(file)
        for block in blocks:
            for values in block:
                frame[places] = values
                file.write(frame.data)
            means.append(block.mean(axis=1))
    return np.concatenate(means)


def _header(grid: Grid, frames: int, tr_s: float, dtype: type) -> nib.Nifti1Header:
    header = nib.Nifti1Header()
    header.set_data_shape((*grid.stored_shape, frames))
    header.set_data_dtype(dtype)
    header.set_qform(grid.stored_affine, grid.space_code)
    header.set_sform(grid.stored_affine, grid.space_code)
    header.set_zooms((*grid.voxel_mm, tr_s))
    header.set_xyzt_units("mm", "sec")
    return header
