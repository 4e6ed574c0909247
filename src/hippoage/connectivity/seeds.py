"""Seeds: what the user asks for, and the voxels that this means in one run."""

import re
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Literal

import numpy as np
from nibabel.affines import apply_affine

from hippoage.errors import InputError, Problems
from hippoage.io.atlas import Atlas, read_atlas
from hippoage.io.grid import Grid
from hippoage.io.images import Volume, read_labels, read_volume, resample
from hippoage.io.mask import is_graded
from hippoage.io.transforms import warp_labels

Label = int | str
Point = tuple[float, float, float]

HIPPOCAMPUS_LABELS = {"left": 17, "right": 53}
# The centres of the two halves of each hippocampus in the HCP's subcortical atlas, cut at y = -21.
HIPPOCAMPUS_SPHERES_MM: dict[str, tuple[Point, Point]] = {
    "left": ((-24.0, -13.0, -20.0), (-26.0, -32.0, -8.0)),
    "right": ((26.0, -13.0, -20.0), (27.0, -31.0, -7.0)),
}
# Further than this from its place in MNI space, a hippocampus is in doubt; and it is another region.
_DOUBTFUL_MM, _ELSEWHERE_MM = 15, 20
_NOT_ADULT_MNI = re.compile("^(?!.*MNI)|Infant|Pediatric", re.IGNORECASE)
_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9_.-]{0,59}")
_last_warped: dict[object, Atlas] = {}


@dataclass(frozen=True, kw_only=True)
class Seeds:
    """A set of seeds, which become the channels of one table. By default, the two hippocampi.

    Attributes:
        name: Goes into file names. Left empty, it is the part, or ``hippocampus``, or ``seed``.
        labels: Each seed's labels, by number or name, in `atlas` or else in each run's own segmentation.
        atlas: One label image for everyone.
        masks: Each seed's mask file.
        spheres: Each seed's centre, in MNI millimetres.
        radius_mm: The radius of the spheres.
        part: Keep the whole of every seed, or its anterior or posterior part.
        split_y_mm: The MNI y at which the anterior part starts.
        split: A label image to cut by instead, in which 1 is anterior and 2 posterior.
    """

    name: str = ""
    labels: Mapping[str, Label | tuple[Label, ...]] | None = None
    atlas: Path | None = None
    masks: Mapping[str, Path] | None = None
    spheres: Mapping[str, Point] | None = None
    radius_mm: float = 6.0
    part: Literal["whole", "anterior", "posterior"] = "whole"
    split_y_mm: float = -21.0
    split: Path | None = None

    def __post_init__(self) -> None:
        whole = "hippocampus" if self.default_labels and not (self.masks or self.spheres) else "seed"
        object.__setattr__(self, "name", self.name or (whole if self.part == "whole" else self.part))

    @property
    def default_labels(self) -> bool:
        """Whether FreeSurfer's labels of the hippocampi stand in, as no other seeds are named."""
        return not self.labels and bool(self.atlas or not (self.masks or self.spheres))

    @property
    def wanted_labels(self) -> dict[str, tuple[Label, ...]]:
        """The labels that make up each seed."""
        labels = HIPPOCAMPUS_LABELS if self.default_labels else self.labels or {}
        return {name: (one,) if isinstance(one, Label) else tuple(one) for name, one in labels.items()}

    @property
    def channels(self) -> tuple[str, ...]:
        """The seeds' names, in the order of the table's image columns."""
        return (*self.wanted_labels, *(self.masks or {}), *(self.spheres or {}))

    @property
    def files(self) -> list[Path]:
        """The images that everyone's seeds come from."""
        return [Path(path) for path in (self.atlas, self.split, *(self.masks or {}).values()) if path]


@dataclass(frozen=True, eq=False)
class PlacedSeeds:
    """A boolean RAS volume for each `SET_CHANNEL`, and where they came from."""

    masks: dict[str, np.ndarray] = field(default_factory=dict)
    sources: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


def seed_keys(sets: Iterable[Seeds]) -> list[str]:
    """Each seed as ``SET_CHANNEL``, which names its maps."""
    return [f"{seeds.name}_{channel}" for seeds in sets for channel in seeds.channels]


def check_seeds(sets: Sequence[Seeds]) -> None:
    """All that can be checked without a run."""
    problems = Problems()
    if not sets:
        problems.add("seeds is empty. Give at least one.")
    for names in ([seeds.name for seeds in sets], seed_keys(sets)):
        for name, count in Counter(name.lower() for name in names).items():
            if count > 1:
                problems.add(f'The seed "{name}" is asked for {count} times. Give each its own name.')
    for seeds in sets:
        for name in (seeds.name, *seeds.channels):
            if not _NAME.fullmatch(name):
                problems.add(f'"{name}" cannot name a seed. Use letters, digits, "_", "." and "-".')
        if not seeds.radius_mm > 0 or not np.isfinite(list((seeds.spheres or {}).values())).all():
            problems.add("A sphere needs a finite centre and seeds.radius_mm above 0.")
        with problems.collect():
            for path in (seeds.masks or {}).values():
                read_volume(path)
            if seeds.split:
                _labelled(seeds.split).select([1, 2])
            if seeds.atlas:
                _check_atlas(seeds, Path(seeds.atlas))
    problems.raise_if_any()


def place_seeds(
    sets: Sequence[Seeds],
    grid: Grid,
    segmentation: Path | None,
    space: str | None = None,
    transform: Path | None = None,
) -> PlacedSeeds:
    """Bring every seed to a run's grid, by nearest neighbour. An empty one is an `InputError`.

    `space` is the name of the run's space, if it has one, and `transform` takes the segmentation there.
    """
    placed = PlacedSeeds()
    if space and _NOT_ADULT_MNI.search(space) and any(one.part != "whole" and not one.split for one in sets):
        placed.notes.append(
            f"The run is in space-{space}, but the seeds are cut at a plane that is meant for MNI space in adults. "
            "Give runs in MNI space, or the cut as seeds.split."
        )
    for seeds in sets:
        masks = _from_labels(seeds, grid, segmentation, transform, placed)
        for name, path in (seeds.masks or {}).items():
            masks[name] = _from_mask(Path(path), grid, placed)
        for name, centre in (seeds.spheres or {}).items():
            masks[name] = _sphere(grid, centre, seeds.radius_mm)
            placed.sources.append("spheres")
        for name, mask in masks.items():
            key = f"{seeds.name}_{name}"
            placed.masks[key] = _part(mask, seeds, grid)
            if not placed.masks[key].any():
                what = f"has no {seeds.part} voxel" if mask.any() else "is empty"
                raise InputError(
                    f"The seed {key} {what} on the run's grid ({grid.describe()}). "
                    "Check that it is in the run's space, and not smaller than a voxel."
                )
        pair = [masks.get(side) for side in ("left", "right")]
        left, right = (None if mask is None else centre_mm(mask, grid)[0] for mask in pair)
        if left is not None and right is not None and left > right:
            placed.notes.append("The seed named left lies to the right of the seed named right. Check them.")
    return placed


def _check_atlas(seeds: Seeds, path: Path) -> None:
    atlas = _labelled(path)
    for name, labels in seeds.wanted_labels.items():
        mask = _select(atlas, path, name, labels)
        # In another atlas than FreeSurfer's, 17 and 53 are other regions.
        if seeds.default_labels and _mm_from_hippocampus(mask, atlas.grid, name) > _ELSEWHERE_MM:
            raise InputError(
                f"{path}: label {labels[0]} is not where the {name} hippocampus is in MNI space. "
                "Name the labels to use, as in seeds.labels.left=9 seeds.labels.right=1."
            )


def _mm_from_hippocampus(mask: np.ndarray, grid: Grid, side: str) -> float:
    return float(np.linalg.norm(centre_mm(mask, grid) - np.mean(HIPPOCAMPUS_SPHERES_MM[side], axis=0)))


def _is_displaced(mask: np.ndarray, grid: Grid, labels: tuple[Label, ...]) -> bool:
    sides = [side for side, label in HIPPOCAMPUS_LABELS.items() if labels == (label,)]
    return bool(mask.any()) and any(_mm_from_hippocampus(mask, grid, side) > _DOUBTFUL_MM for side in sides)


def _from_labels(
    seeds: Seeds, grid: Grid, segmentation: Path | None, transform: Path | None, placed: PlacedSeeds
) -> dict[str, np.ndarray]:
    wanted, path = seeds.wanted_labels, seeds.atlas or segmentation
    if not wanted:
        return {}
    if path:
        placed.sources.append("atlas" if seeds.atlas else "segmentation")
        atlas = _labelled(path)
        if transform and not seeds.atlas:
            atlas = _warped(atlas, transform, grid)
        masks = {name: _select(atlas, Path(path), name, labels) for name, labels in wanted.items()}
        if not seeds.atlas and any(_is_displaced(masks[name], atlas.grid, wanted[name]) for name in wanted):
            placed.notes.append(
                f"The segmentation's hippocampus (label 17 or 53) lies over {_DOUBTFUL_MM} mm from its place in "
                "MNI space; qc.tsv has the seeds' centres. Check that the segmentation is in the run's space."
            )
        return {name: _on_grid(mask, atlas.grid, grid) for name, mask in masks.items()}
    if not seeds.default_labels:
        raise InputError("The run has no segmentation to find seeds.labels in. Give one, or seeds.atlas.")
    placed.sources.append("fallback spheres")
    placed.notes.append(
        f"There is no segmentation, so each hippocampus falls back to spheres of {seeds.radius_mm:g} mm radius, "
        "placed from the HCP's atlas in adult MNI space. For its true shape give seeds.atlas, a segmentation "
        "column, or an fMRIPrep folder that was run with FreeSurfer."
    )
    return {
        side: _sphere(grid, front, seeds.radius_mm) | _sphere(grid, back, seeds.radius_mm)
        for side, (front, back) in HIPPOCAMPUS_SPHERES_MM.items()
    }


def _select(atlas: Atlas, path: Path, name: str, labels: Sequence[Label]) -> np.ndarray:
    try:
        return atlas.select(labels)
    except InputError:
        examples = ", ".join(list(atlas.names.values())[:4])
        raise InputError(
            f"{path}: the seed {name} is empty, for want of label {' or '.join(map(str, labels))}. "
            f"Give an image that has it, or set seeds.labels to others (it has {examples}, ...)."
        ) from None


def _from_mask(path: Path, grid: Grid, placed: PlacedSeeds) -> np.ndarray:
    volume = read_labels(path)
    values = volume.data
    placed.sources.append("masks")
    if len(np.unique(values[values > 0])) < 2:
        return _on_grid(values > 0, volume.grid, grid)
    if np.array_equal(values, values.round()) and not is_graded(values):
        placed.notes.append(f"{path.name} has several values, and all above 0 are taken as one seed.")
        return _on_grid(values > 0, volume.grid, grid)
    placed.notes.append(f"{path.name} is not binary; the seed is what reaches half of the largest.")
    return _on_grid(values >= values.max() / 2, volume.grid, grid)


def _on_grid(mask: np.ndarray, own: Grid, grid: Grid) -> np.ndarray:
    return resample(Volume(mask.view(np.uint8), own), grid, order=0) > 0


def _sphere(grid: Grid, centre_mm: Point, radius_mm: float) -> np.ndarray:
    """The voxels whose centres are in the sphere, and always the one that holds its centre."""
    index = np.ogrid[tuple(slice(size) for size in grid.shape)]
    offsets = (sum(map(np.multiply, row[:3], index)) + row[3] for row in grid.affine[:3])
    squared = sum((offset - mm) ** 2 for offset, mm in zip(offsets, centre_mm, strict=True))
    inside = np.asarray(squared <= radius_mm**2 + 1e-6)
    nearest = np.floor(apply_affine(np.linalg.inv(grid.affine), centre_mm) + 0.5)
    if ((nearest >= 0) & (nearest < grid.shape)).all():
        inside[tuple(nearest.astype(int))] = True
    return inside


def _part(mask: np.ndarray, seeds: Seeds, grid: Grid) -> np.ndarray:
    if seeds.part == "whole":
        return mask
    if seeds.split:
        halves = _labelled(seeds.split)
        return mask & _on_grid(halves.labels == (1 if seeds.part == "anterior" else 2), halves.grid, grid)
    anterior = apply_affine(grid.affine, np.argwhere(mask))[:, 1] >= seeds.split_y_mm - 1e-4
    part = np.zeros(mask.shape, bool)
    part[mask] = anterior == (seeds.part == "anterior")
    return part


def centre_mm(mask: np.ndarray, grid: Grid) -> np.ndarray:
    """The mean position of a boolean volume's voxels, in millimetres."""
    return apply_affine(grid.affine, np.argwhere(mask).mean(axis=0))


def _labelled(path: Path) -> Atlas:
    """A person's runs share a segmentation, and a cohort an atlas."""
    return _read_labelled(Path(path).absolute(), _version(Path(path)))


def _warped(atlas: Atlas, transform: Path, grid: Grid) -> Atlas:
    """A person's runs share their transform, which takes seconds to read."""
    key = (atlas, transform, _version(transform), grid.shape, grid.affine.tobytes())
    if key not in _last_warped:
        _last_warped.clear()
        _last_warped[key] = Atlas(
            warp_labels(Volume(atlas.labels, atlas.grid), transform, grid), grid, atlas.names
        )
    return _last_warped[key]


def _version(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_size, path.stat().st_ctime_ns) if path.is_file() else None


@lru_cache(maxsize=2)
def _read_labelled(path: Path, version: object) -> Atlas:
    return read_atlas(path)
