"""Label atlases and the lists that name their regions."""

from __future__ import annotations

import logging
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine
from numpy.typing import ArrayLike, NDArray

from hippoage.errors import InputError
from hippoage.io.cell_values import clean, is_number, name_key
from hippoage.io.delimited import read_text, split_text
from hippoage.io.grid import Grid
from hippoage.io.images import Volume, read_labels, resample
from hippoage.io.tables import opening
from hippoage.io.workbook import is_workbook, read_workbook
from hippoage.phrasing import listing

log = logging.getLogger(__name__)
UNLABELLED = "unlabelled"
_LIST_ENDINGS = ("_labels.tsv", "_labels.csv", "_labels.txt", "_label.txt", ".tsv", ".txt", ".nii.txt")
Rows = Sequence[Sequence[str]]
# For each region: its label, its name, and the cells from which the name was taken.
Named = list[tuple[str, str, Sequence[str]]]
_INDEX_HEADERS = ("index", "id", "label", "value", "number", "roilabel", "roiid", "labelid")
_NAME_HEADERS = ("name", "region", "labelname", "roiname", "regionname", "structure", "label")
_BACKGROUND = ("background", "unknown", "???")
_LABEL = re.compile(r"-?\d+(\.0+)?")
_COLOUR = re.compile("#[0-9a-fA-F]{6,8}")
_TITLE_ROWS = 3
_REMEDY = "Give a table with the columns index and name."


@dataclass(frozen=True, eq=False)
class Atlas:
    """`labels` is (x, y, z) on `grid`, 0 where there is no region. Every label is in `names`."""

    labels: NDArray[np.int32]
    grid: Grid
    names: dict[int, str]

    def on(self, grid: Grid) -> Atlas:
        """The atlas on another grid, by nearest neighbour."""
        return Atlas(resample(Volume(self.labels, self.grid), grid, order=0), grid, self.names)

    def select(self, regions: Iterable[str | int]) -> NDArray[np.bool_]:
        """The voxels of the regions given by number, name or pattern (``*HIP*``), in any case."""
        matches = {str(region): self._matching(str(region)) for region in regions}
        examples = ", ".join(list(self.names.values())[:4])
        if unknown := [region for region, found in matches.items() if not found]:
            raise InputError(
                f"The atlas has no region {', '.join(unknown)}. Give numbers, or names such as {examples}."
            )
        return np.isin(self.labels, [label for found in matches.values() for label in found])

    def name_at(self, xyz_mm: ArrayLike) -> str:
        """The region at a point."""
        return self.names.get(int(self._labels_at(np.reshape(xyz_mm, (1, 3)))[0]), UNLABELLED)

    def describe(self, points_mm: ArrayLike, most: int = 4) -> str:
        """The regions that hold most of the (points, 3), as ``L_H 61%; unlabelled 39%``."""
        labels, counts = np.unique(self._labels_at(points_mm), return_counts=True)
        return "; ".join(
            f"{self.names.get(int(labels[i]), UNLABELLED)} {counts[i] / counts.sum():.0%}"
            for rank, i in enumerate(np.argsort(-counts, kind="stable")[:most])
            if rank == 0 or counts[i] >= 0.01 * counts.sum()
        )

    def _matching(self, region: str) -> list[int]:
        exact = [label for label, name in self.names.items() if region in (name, str(label))]
        return exact or [
            label for label, name in self.names.items() if fnmatchcase(name.lower(), region.lower())
        ]

    def _labels_at(self, points_mm: ArrayLike) -> NDArray[np.int32]:
        voxels = np.floor(apply_affine(np.linalg.inv(self.grid.affine), points_mm) + 0.5).astype(int)
        within = ((voxels >= 0) & (voxels < self.grid.shape)).all(axis=1)
        labels = np.zeros(len(voxels), dtype=np.int32)
        labels[within] = self.labels[tuple(voxels[within].T)]
        return labels


def read_atlas(path: Path | str, names: Path | str | None = None, grid: Grid | None = None) -> Atlas:
    """Read an image of whole-number labels, on `grid` if one is given.

    `names` is a table with the columns ``index`` and ``name``, lines of ``number name ...`` as
    FreeSurfer and AAL write them, or one name a line for labels 1, 2, ... By default it is looked
    for beside the image. A label without a name is called ``label 17``.
    """
    path = Path(path)
    volume = read_labels(path)
    found = np.unique(volume.data[volume.data != 0])
    if not len(found) or (found != found.round()).any():
        raise InputError(
            f"{path}: an atlas holds a whole number for each region, but this image has "
            f"{'fractions' if len(found) else 'only zeros'}. Give labels that were neither interpolated nor "
            "scaled into a smaller type, and not probabilities."
        )
    present = [int(label) for label in found]
    listing = Path(names) if names else _list_beside(path)
    listed = _read_names(listing, present) if listing else {}
    named = {label: listed.get(label, f"label {label}") for label in present}
    atlas = Atlas(volume.data.astype(np.int32), volume.grid, named)
    if grid is not None and not (atlas := atlas.on(grid)).labels.any():
        raise InputError(f"{path}: no region lies on the images' grid. Give an atlas in the images' space.")
    return atlas


def _list_beside(path: Path) -> Path | None:
    stem = Path(path.name.removesuffix(".gz")).stem
    return next((file for end in _LIST_ENDINGS if (file := path.with_name(stem + end)).is_file()), None)


def _read_names(path: Path, present: list[int]) -> dict[int, str]:
    names = read_label_list(path, present)
    unnamed = [label for label in present if label not in names]
    if len(unnamed) == len(present):
        raise InputError(f"{path}: names none of the atlas's labels. Give the list made for this atlas.")
    if unnamed:
        log.warning(
            "%s has no name for %d of the atlas's labels, such as %d. Check that it belongs to this atlas.",
            *(path.name, len(unnamed), unnamed[0]),
        )
    return names


def read_label_list(path: Path, present: list[int]) -> dict[int, str]:
    """The names of labels, of which the atlas has those in `present`."""
    lines, rows, is_delimited = _read(path)
    if not lines or lines[0].startswith("<"):
        raise InputError(f"{path}: is no list of labels. {_REMEDY}")
    named = (
        _by_header(rows)
        or (_by_position(path, rows) if is_delimited else None)
        or _by_spaces([line.replace('"', " ").split() for line in lines])
    )
    return _checked(path, named, present) if named else _one_a_line(path, lines, present)


def _read(path: Path) -> tuple[list[str], Rows, bool]:
    """The lines that are no comments, their cells, and whether more than spaces separates those."""
    with opening(path) as file:
        if is_workbook(file):
            rows = next(
                ([row.cells for row in sheet.rows] for sheet in read_workbook(file) if sheet.rows), []
            )
            return [" ".join(row) for row in rows], rows, True
        text = read_text(file, encoding=None, key=None)
    kept = [line for line in text.splitlines() if clean(line) and not line.lstrip().startswith("#")]
    sheet = split_text(path, "\n".join(kept))
    return [*map(clean, kept)], [row.cells for row in sheet.rows], sheet.separator != " "


def _by_header(rows: Rows) -> Named:
    for top, header in enumerate(rows[: _TITLE_ROWS + 1]):
        keys = [*map(name_key, header)]
        body = [[*row, *[""] * (len(keys) - len(row))] for row in rows[top + 1 :]]
        numeric = {at for at in range(len(keys)) if sum(_is_label(row[at]) for row in body) > len(body) / 2}
        index = next((at for key in _INDEX_HEADERS for at in sorted(numeric) if keys[at] == key), None)
        name = next(
            (keys.index(key) for key in _NAME_HEADERS if key in keys and keys.index(key) != index), None
        )
        if index is not None and name is not None:
            filled = (row for row in body if _is_label(row[index]) and row[name] not in ("", "n/a"))
            return [(row[index], row[name], row[:index] + row[index + 1 :]) for row in filled]
    return []


def _by_position(path: Path, rows: Rows) -> Named:
    """The label comes first, and the cells of text make the name, as in ``1, L, Hippocampus, 220, 216, 20``."""
    body = _numbered(rows)
    if not body and sum(len(row) > 1 and any(map(_is_label, row)) for row in rows) <= len(rows) / 2:
        return []
    # Under names that we do not know, the first of several columns of numbers need not be the label.
    if not body or any(len(title) >= len(body[0]) > 2 for title in rows[: -len(body)]):
        raise InputError(
            f"{path}: begins with {listing(list(rows[0]))}, so its columns are unclear. {_REMEDY}"
        )
    named: Named = []
    for label, *cells in body:
        texts = [cell for cell in cells if not is_number(cell) and not _COLOUR.fullmatch(cell)]
        named.append((label, " ".join(_without_colours(" ".join(texts).split())) or cells[0], cells))
    return named


def _by_spaces(rows: Rows) -> Named:
    """AAL follows each name with a code, as in ``1 Precentral_L 2001``; the 44 of ``Area 44`` is no code."""
    body = _numbered(rows)
    names = [_without_colours(row[1:]) for row in body]
    coded = [
        len(words) == 2 and (words[1] == row[0] or bool(re.fullmatch(r"\d{4,}", words[1])))
        for row, words in zip(body, names, strict=True)
    ]
    if sum(coded) > len(body) / 2 and len({words[0] for words in names}) == len(body):
        names = [words[:1] if has_code else words for words, has_code in zip(names, coded, strict=True)]
    return [(row[0], " ".join(words), row[1:]) for row, words in zip(body, names, strict=True)]


def _numbered(rows: Rows) -> Rows:
    """The rows below any title, if each of them is a label followed by more."""
    fits = [len(row) > 1 and _is_label(row[0]) for row in rows]
    top = fits.index(True) if any(fits) else len(rows)
    return rows[top:] if top <= min(_TITLE_ROWS, len(rows) / 2) and all(fits[top:]) else []


def _without_colours(words: Sequence[str]) -> Sequence[str]:
    """FreeSurfer puts RGBA after the name; ITK-SNAP and FSLeyes put colours before it."""
    texts = [at for at, word in enumerate(words) if not is_number(word)] or [0]
    before, after = texts[0], len(words) - 1 - texts[-1]
    return words[before if before >= 3 else 0 : len(words) - (min(after, 4) if after >= 3 else 0)]


def _checked(path: Path, named: Named, present: list[int]) -> dict[int, str]:
    names: dict[int, str] = {}
    sources, used = defaultdict(set), set(present)
    for cell, name, cells in named:
        label = int(cell.partition(".")[0])
        if label in used:
            if names.setdefault(label, name) != name:
                raise InputError(f'{path}: label {label} is both "{names[label]}" and "{name}". Keep one.')
            sources[name].add(tuple(cells))
    if shared := [name for name, rows in sources.items() if len(rows) > 1]:
        log.warning(
            f"{path.name}: rows that differ were read as one name: {listing(shared, 5)}. To tell these regions "
            "apart, give a table with the columns index and name, and each its own name."
        )
    return names


def _one_a_line(path: Path, lines: list[str], present: list[int]) -> dict[int, str]:
    names = lines[1:] if lines[0].lower() in _BACKGROUND else lines
    if len(names) != max(present):
        raise InputError(
            f"{path}: has {len(names)} names, one a line, but the atlas's labels go up to {max(present)}. {_REMEDY}"
        )
    return dict(enumerate(names, start=1))


def _is_label(cell: str) -> bool:
    return bool(_LABEL.fullmatch(cell))
