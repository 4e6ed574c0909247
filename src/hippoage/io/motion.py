"""Head motion and other confounds, from fMRIPrep, the HCP, FSL, SPM or AFNI."""

import re
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from hippoage.errors import InputError
from hippoage.io.tables import read_table

MotionFormat = Literal["auto", "fsl", "spm", "hcp", "afni"]

MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_HEAD_RADIUS_MM = 50.0
# Where MOTION's columns are in a file without a header, and radians per unit of rotation.
_FORMATS = {
    "fsl": ((3, 4, 5, 0, 1, 2), 1.0),
    "spm": ((0, 1, 2, 3, 4, 5), 1.0),
    "hcp": ((0, 1, 2, 3, 4, 5), np.pi / 180),
    "afni": ((4, 5, 3, 1, 2, 0), np.pi / 180),
}
_EARLY_FMRIPREP = {
    **dict(zip(("X", "Y", "Z", "RotX", "RotY", "RotZ"), MOTION, strict=True)),
    "FramewiseDisplacement": "framewise_displacement",
    "WhiteMatter": "white_matter",
    "GlobalSignal": "global_signal",
    "CSF": "csf",
    "stdDVARS": "std_dvars",
}


@dataclass(frozen=True, eq=False)
class ConfoundFile:
    """One row a frame, under fMRIPrep's names, in mm and radians; NaN where a value is missing.

    Columns of unknown meaning are `column_1`, `column_2`, ... `notes` says what had to be inferred.
    """

    path: Path
    frame: pd.DataFrame
    notes: tuple[str, ...] = ()

    @property
    def motion(self) -> np.ndarray | None:
        """(frames, 6) parameters, fit for regression even where their order and units are unknown."""
        for names in (list(MOTION), [f"column_{i + 1}" for i in range(6)]):
            if set(names) <= set(self.frame) and "column_7" not in self.frame:
                return self.frame[names].to_numpy()
        return None

    @property
    def displacement_mm(self) -> np.ndarray | None:
        """Framewise displacement (Power et al., 2012); NaN for the first frame."""
        if "framewise_displacement" in self.frame:
            return np.append(np.nan, self.frame["framewise_displacement"].to_numpy()[1:])
        if not set(MOTION) <= set(self.frame):
            return None
        steps = np.abs(np.diff(self.frame[list(MOTION)].to_numpy(), axis=0))
        return np.append(np.nan, steps[:, :3].sum(axis=1) + _HEAD_RADIUS_MM * steps[:, 3:].sum(axis=1))


def read_confounds(
    path: Path, n_frames: int | None = None, motion_format: MotionFormat = "auto"
) -> ConfoundFile:
    """Read a table with a header, or rows of bare numbers. `n_frames` is checked if it is given."""
    path = Path(path)
    lines = _lines(path)
    if re.fullmatch(r"[-+.,\deE\s]*\d[-+.,\deE\s]*", lines[0][:200]):
        confounds = _without_header(path, _bare_numbers(path, lines), motion_format)
    else:
        confounds = ConfoundFile(path, _with_header(path, lines).rename(columns=_modern_name))
    if n_frames is not None and len(confounds.frame) != n_frames:
        raise InputError(
            f"{path}: has {len(confounds.frame)} rows, but its run has {n_frames} frames. "
            "Give that run's own confounds, one row a frame."
        )
    return confounds


def _lines(path: Path) -> list[str]:
    try:
        text = path.read_bytes().decode("utf-8-sig", errors="replace")
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Correct the path.") from None
    lines = [line for line in text.splitlines() if line.strip() and not line.startswith("#")]
    if len(lines) < 2:
        raise InputError(f"{path}: is empty. Give the run's confounds, one row a frame.")
    return lines


def _bare_numbers(path: Path, lines: list[str]) -> np.ndarray:
    try:
        return np.loadtxt(lines, delimiter="," if "," in lines[0] else None, ndmin=2)
    except ValueError as error:
        reason = str(error).split(";")[0].rstrip(".")
        raise InputError(f"{path}: is not rows of numbers ({reason}). Repair it.") from None


def _with_header(path: Path, lines: list[str]) -> pd.DataFrame:
    """A file just as fMRIPrep writes it is parsed directly: the general reader costs more than a short run."""
    names = lines[0].split("\t")
    if re.fullmatch(r"[\w\t]+", lines[0]) and len(set(names)) == len(names):
        with suppress(ValueError):
            rows = [line.replace("n/a", "nan") for line in lines[1:]]
            return pd.DataFrame(np.loadtxt(rows, delimiter="\t", ndmin=2), columns=names)
    table = read_table(path)
    return pd.DataFrame({name: table.numbers(name) for name in table.frame})


def _modern_name(header: str) -> str:
    name = re.sub(r"^Cosine", "cosine", _EARLY_FMRIPREP.get(header, header))
    return name.replace("NonSteadyStateOutlier", "non_steady_state_outlier")


def _without_header(path: Path, values: np.ndarray, motion_format: str) -> ConfoundFile:
    notes: tuple[str, ...] = ()
    if motion_format == "auto":
        motion_format = _format_by_name(path.name, values.shape[1])
    if motion_format == "auto" and values.shape[1] == 6:
        motion_format, notes = _format_by_size(values)
    # The HCP's *_clean.txt holds 24 normalised regressors, which are no longer distances.
    if motion_format == "auto" or values.shape[1] not in (6, 12) or path.name.endswith("_clean.txt"):
        names = [f"column_{i + 1}" for i in range(values.shape[1])]
        return ConfoundFile(path, pd.DataFrame(values, columns=names), notes)
    order, radians = _FORMATS[motion_format]
    scale = np.repeat([1.0, radians], 3)
    frame = pd.DataFrame(values[:, order] * scale, columns=list(MOTION))
    if values.shape[1] == 12:
        frame[[f"{name}_derivative1" for name in MOTION]] = values[:, 6:][:, order] * scale
    return ConfoundFile(path, frame, notes)


def _format_by_name(name: str, columns: int) -> str:
    if "movement_regressors" in name.lower() and columns in (6, 12):
        return "hcp"
    patterns = {"fsl": r".*\.par", "spm": r"rp_.*", "afni": r".*\.1D"}
    return next((key for key, text in patterns.items() if columns == 6 and re.fullmatch(text, name)), "auto")


def _format_by_size(values: np.ndarray) -> tuple[str, tuple[str, ...]]:
    """A head's turns in radians are tens of times smaller than its shifts in mm; in degrees they are not."""
    first, last = np.abs(np.diff(values, axis=0)).reshape(-1, 2, 3).sum(axis=(0, 2))
    if max(first, last) <= 10 * min(first, last):
        return "auto", (
            "The motion file's column order is unknown, so displacement is too. Set motion_format.",
        )
    name, place = ("fsl", "first") if first < last else ("spm", "last")
    return name, (
        f"The motion file has no header; by their size its {place} three columns are taken as radians. "
        f"Set motion_format={name} to confirm.",
    )
