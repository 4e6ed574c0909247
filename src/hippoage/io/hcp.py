"""The resting-state runs in a folder of HCP Young Adult or HCP Aging data."""

import logging
import os
import re
from pathlib import Path
from typing import Literal

from hippoage.errors import InputError
from hippoage.io.bold import RunFiles
from hippoage.phrasing import counted

log = logging.getLogger(__name__)

Variant = Literal["clean", "tclean", "preproc"]

# What follows the run's name. Young Adult high-passes at 2000 s before ICA-FIX; Aging only detrends (hp0).
_ENDINGS: dict[Variant, tuple[str, ...]] = {
    "clean": ("_hp2000_clean", "_hp0_clean"),
    "tclean": ("_hp2000_clean_rclean_tclean", "_hp0_clean_rclean_tclean"),
    "preproc": ("",),
}
# Not rfMRI_REST, which joins the single runs, nor the 7 T runs, which are on another grid.
_SINGLE_RUN = re.compile(r"rfMRI_REST\d[a-z]?_(LR|RL|AP|PA)")
_VISIT = re.compile(r"(.+)_(V\d+\w*?)_MR")


def find_hcp_runs(root: Path, *, variant: Variant | None = None) -> list[RunFiles]:
    """One variant of every run, ICA-FIX cleaned if there is any; none if `root` is not HCP."""
    results = next(filter(None, (sorted(root.glob("*/" * n + "MNINonLinear/Results")) for n in range(4))), [])
    folders = [folder for person in results for folder in _run_folders(person)]
    found = {
        name: {folder: _first(folder, *_images(folder, endings)) for folder in folders}
        for name, endings in _ENDINGS.items()
    }
    present = [name for name, files in found.items() if any(files.values())]
    if results and not present:
        raise InputError(
            f"{root}: is laid out as HCP data, but has no resting-state volume (rfMRI_REST*.nii.gz). "
            "Download the volume packages; CIFTI files are not read."
        )
    if not present:
        return []
    variant = variant or present[0]
    if variant not in present:
        raise InputError(f"{root}: has no {variant} runs. Set data.variant to one of {', '.join(present)}.")
    log.info(f"Using the HCP's {variant} runs (data.variant; found: {', '.join(present)}).")
    if lacking := [folder for folder, bold in found[variant].items() if bold is None]:
        log.warning(
            f"{counted(len(lacking), 'run is', 'runs are')} left out for want of a {variant} volume; "
            f"the first is {lacking[0]}."
        )
    if joined := [folder for folder in folders if folder.name == "rfMRI_REST"]:
        log.warning(
            f"{counted(len(joined), 'person has', 'people have')} only joined runs, each filtered as one run; "
            f"the first is {joined[0]}."
        )
    return [_run_files(bold) for bold in found[variant].values() if bold]


def _run_folders(results: Path) -> list[Path]:
    single = [folder for folder in sorted(results.glob("rfMRI_REST*")) if _SINGLE_RUN.fullmatch(folder.name)]
    if any(_first(folder, *_images(folder, sum(_ENDINGS.values(), ()))) for folder in single):
        return single
    return list(results.glob("rfMRI_REST")) or single


def _images(folder: Path, endings: tuple[str, ...]) -> list[str]:
    return [folder.name + ending + extension for ending in endings for extension in (".nii.gz", ".nii")]


def _run_files(bold: Path) -> RunFiles:
    folder, space, person = bold.parent, bold.parents[2], bold.parents[3].name
    visit = _VISIT.fullmatch(person)
    return RunFiles(
        participant_id=visit[1] if visit else person,
        session_id=visit[2] if visit else None,
        bold=bold,
        # ROIs/Atlas_ROIs.2 lies beside these, but is the same for everyone.
        segmentation=_first(space, "ROIs/ROIs.2.nii.gz", "ROIs/wmparc.2.nii.gz", "aparc+aseg.nii.gz"),
        mask=_first(folder, "brainmask_fs.2.nii.gz") or _first(space, "brainmask_fs.2.nii.gz"),
        confounds=_first(folder, "Movement_Regressors.txt", "Movement_Regressors_hp0_clean.txt"),
    )


def _first(folder: Path, *names: str) -> Path | None:
    """A dangling link counts, so that a file not yet fetched is reported and not passed over."""
    return next((folder / name for name in names if os.path.lexists(folder / name)), None)
