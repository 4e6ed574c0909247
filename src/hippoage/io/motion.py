"""Head motion and other confounds, from fMRIPrep, the HCP, FSL, SPM or AFNI."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Literal

import numpy as np
import pandas as pd

from hippoage.errors import InputError
from hippoage.io.cell_values import MISSING, is_number, name_key, read_numbers
from hippoage.io.delimited import read_delimited
from hippoage.io.tables import read_table

MotionFormat = Literal["auto", "fsl", "spm", "hcp", "afni"]

MOTION = ("trans_x", "trans_y", "trans_z", "rot_x", "rot_y", "rot_z")
_HEAD_RADIUS_MM = 50.0
_DIRECT_BYTES = 16 * 2**20
# Where MOTION's columns are in a file without a header, and radians per unit of rotation.
_FORMATS = {
    "fsl": ((3, 4, 5, 0, 1, 2), 1.0),
    "spm": ((0, 1, 2, 3, 4, 5), 1.0),
    "hcp": ((0, 1, 2, 3, 4, 5), np.pi / 180),
    "afni": ((4, 5, 3, 1, 2, 0), np.pi / 180),
}
_EARLY_SHIFTS = dict(zip("XYZ", MOTION, strict=False))
_FMRIPREP = {
    name_key(name): name
    for name in (*MOTION, "framewise_displacement", "white_matter", "global_signal", "csf", "std_dvars")
}
_SHIFT = re.compile("((t|d|trans|translation)?[xyz]|d[slp])(mm)?")
_TURN = re.compile("(pitch|roll|yaw|(r|rot|rotation)[xyz])(rad|radians|deg|degrees)?")


@dataclass(frozen=True, eq=False)
class ConfoundFile:
    """One row a frame, under fMRIPrep's names where they are known; NaN where a value is missing.

    Columns without a header are `column_1`, `column_2`, ... `motion_columns` are the three shifts in mm and
    then the three turns, if `radians` (per unit of turn) is known; else they are in any order. `notes` says
    what had to be inferred, and `faults` what is wrong with a column, which matters only if it is used.
    """

    path: Path
    frame: pd.DataFrame
    motion_columns: tuple[str, ...] = ()
    radians: float | None = None
    notes: tuple[str, ...] = ()
    faults: Mapping[str, tuple[str, ...]] = field(default_factory=dict)

    def matching(self, pattern: str) -> list[str]:
        """The column of that name, else those that fit it as a pattern, in any case."""
        if pattern in self.frame:
            return [pattern]
        return [name for name in self.frame if fnmatchcase(name.lower(), pattern.lower())]

    def values(self, names: Sequence[str]) -> np.ndarray:
        """(frames, columns), as a copy."""
        if problems := [problem for name in names for problem in self.faults.get(name, ())]:
            raise InputError(*problems)
        return np.array(self.frame[list(names)], dtype=np.float64)

    @property
    def displacement_mm(self) -> np.ndarray | None:
        """Framewise displacement (Power et al., 2012); NaN for the first frame."""
        if "framewise_displacement" in self.frame:
            return np.append(np.nan, self.values(["framewise_displacement"])[1:])
        if self.radians is None:
            return None
        steps = np.abs(np.diff(self.values(self.motion_columns), axis=0))
        return np.append(np.nan, steps @ np.repeat([1, _HEAD_RADIUS_MM * self.radians], 3))


def read_confounds(
    path: Path, n_frames: int | None = None, motion_format: MotionFormat = "auto"
) -> ConfoundFile:
    """Read a table with a header, or rows of bare numbers. `n_frames` is checked if it is given."""
    path = Path(path)
    try:
        content = _as_fmriprep_writes(path) or _any_layout(path)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Correct the path.") from None
    if isinstance(content, ConfoundFile):
        confounds = _with_header(content, motion_format)
    else:
        confounds = _without_header(path, content, motion_format)
    if n_frames is not None and len(confounds.frame) != n_frames:
        raise InputError(
            f"{path}: has {len(confounds.frame)} rows, but its run has {n_frames} frames. "
            "Give that run's own confounds, one row a frame."
        )
    return confounds


def _as_fmriprep_writes(path: Path) -> ConfoundFile | None:
    """A tidy table of usual size is parsed directly, as the general reader would cost more than a short run."""
    if path.stat().st_size > _DIRECT_BYTES:
        return None
    with suppress(ValueError):
        header, *lines = path.read_text(encoding="ascii").strip().splitlines()
        names = header.split("\t")
        if lines and all(map(str.isidentifier, names)) and len(set(names)) == len(names):
            values = np.loadtxt(
                [line.replace("n/a", "nan") for line in lines], delimiter="\t", ndmin=2, comments=None
            )
            return ConfoundFile(path, pd.DataFrame(values, columns=_modern_names(names)))
    return None


def _any_layout(path: Path) -> ConfoundFile | np.ndarray:
    sheet = read_delimited(path, encoding=None, key=None)
    rows = {
        row.number: _cells(row.cells, sheet.separator or "\t")
        for row in sheet.rows
        if not row.cells[0].startswith("#") or row.cells[0].casefold() in MISSING
    }
    if len(rows) < 2:
        raise InputError(f"{path}: is empty. Give the run's confounds, one row a frame.")
    if all(is_number(cell) or cell.casefold() in MISSING for cell in next(iter(rows.values()))):
        return _bare_numbers(path, rows)
    table, columns, faults = read_table(path), {}, {}
    for header, name in zip(table.frame, _modern_names(list(table.frame)), strict=True):
        try:
            columns[name] = table.numbers(header)
        except InputError as error:
            if any(map(is_number, filter(None, table.cells(header)))):
                columns[name], faults[name] = np.full(len(table), np.nan), error.problems
    # R and pandas write the rows' numbers under no name.
    columns.pop("column 1", None)
    return ConfoundFile(path, pd.DataFrame(columns, index=range(len(table))), faults=faults)


def _cells(cells: list[str], separator: str) -> list[str]:
    """Comments, or decimal commas, can hide that numbers are parted by blanks."""
    by_blanks = separator.isspace() or any(" " in cell for cell in cells)
    return separator.join(cells).split() if by_blanks else cells


def _bare_numbers(path: Path, rows: dict[int, list[str]]) -> np.ndarray:
    cells = {cell for row in rows.values() for cell in row}
    values = {cell: np.nan for cell in cells if cell.casefold() in MISSING}
    values |= read_numbers(cells - values.keys(), commas_are_decimal=True)
    width = len(next(iter(rows.values())))
    for number, row in rows.items():
        wrong = [f'"{cell}"' for cell in row if cell not in values]
        if wrong or len(row) != width:
            cause = wrong[0] if wrong else f"{len(row)} values, and the first has {width}"
            raise InputError(f"{path}: is not rows of numbers (row {number} has {cause}). Repair it.")
    return np.array([[values[cell] for cell in row] for row in rows.values()])


def _modern_names(headers: list[str]) -> list[str]:
    """Today's fMRIPrep's names for those of its early versions, and for its own in capitals."""
    names = list(headers)
    for place, header in enumerate(headers):
        name = _EARLY_SHIFTS.get(header) or _FMRIPREP.get(name_key(header))
        name = name or (header.lower() if header.isupper() else re.sub("^Cosine", "cosine", header))
        name = name.replace("NonSteadyStateOutlier", "non_steady_state_outlier")
        names[place] = header if name in names else name
    return names


def _with_header(confounds: ConfoundFile, motion_format: str) -> ConfoundFile:
    """The names tell which columns are motion, and in what unit, as far as they can; the format does the rest."""
    names = list(confounds.frame)
    if set(MOTION) <= set(names):
        radians = 1.0 if motion_format == "auto" else _FORMATS[motion_format][1]
        return replace(confounds, motion_columns=MOTION, radians=radians)
    if motion_format == "auto":
        motion_format = _format_by_name(confounds.path.name, len(names))
    shifts, turns = ([name for name in names if kind.fullmatch(name_key(name))] for kind in (_SHIFT, _TURN))
    if len(shifts) == len(turns) == 3:
        confounds = replace(confounds, motion_columns=(*shifts, *turns))
        if unit := re.search("deg|rad", name_key(turns[0])):
            return replace(confounds, radians=np.pi / 180 if unit[0] == "deg" else 1.0)
    elif len(names) == 6 and motion_format != "auto":
        confounds = replace(confounds, motion_columns=tuple(names[i] for i in _FORMATS[motion_format][0]))
    else:
        return confounds
    if motion_format != "auto":
        return replace(confounds, radians=_FORMATS[motion_format][1])
    if _format_by_size(confounds.frame[list(confounds.motion_columns)].to_numpy()) != "spm":
        return confounds
    note = (
        "By their size, the motion file's rotations are taken as radians. Set motion_format=spm to confirm."
    )
    return replace(confounds, radians=1.0, notes=(note,))


def _without_header(path: Path, values: np.ndarray, motion_format: str) -> ConfoundFile:
    notes: tuple[str, ...] = ()
    width = values.shape[1]
    if motion_format == "auto":
        motion_format = _format_by_name(path.name, width)
    if motion_format == "auto" and width == 6 and (motion_format := _format_by_size(values)) != "auto":
        place = "first" if motion_format == "fsl" else "last"
        notes = (
            f"The motion file has no header; by their size its {place} three columns are taken as radians. "
            f"Set motion_format={motion_format} to confirm.",
        )
    # The HCP's *_clean.txt holds 24 normalised regressors, which are no longer distances.
    if motion_format == "auto" or width not in (6, 12) or path.name.endswith("_clean.txt"):
        names = [f"column_{i + 1}" for i in range(width)]
        return ConfoundFile(path, pd.DataFrame(values, columns=names), tuple(names) if width == 6 else ())
    order, radians = _FORMATS[motion_format]
    scale = np.repeat([1.0, radians], 3)
    frame = pd.DataFrame(values[:, order] * scale, columns=list(MOTION))
    if width == 12:
        frame[[f"{name}_derivative1" for name in MOTION]] = values[:, 6:][:, order] * scale
    return ConfoundFile(path, frame, MOTION, 1.0, notes)


def _format_by_name(name: str, columns: int) -> str:
    if "movement_regressors" in name.lower() and columns in (6, 12):
        return "hcp"
    patterns = {"fsl": r".*\.par", "spm": r"rp_.*", "afni": r".*\.1D"}
    return next((key for key, text in patterns.items() if columns == 6 and re.fullmatch(text, name)), "auto")


def _format_by_size(values: np.ndarray) -> str:
    """A head's turns in radians are tens of times smaller than its shifts in mm; in degrees they are not."""
    first, last = np.abs(np.diff(values, axis=0)).reshape(-1, 2, 3).sum(axis=(0, 2))
    return "fsl" if 10 * first < last else "spm" if 10 * last < first else "auto"
