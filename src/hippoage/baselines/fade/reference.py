"""The young reference: a one-sample test, thresholded as SPM thresholds it; scores against it; and its files."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hippoage.errors import InputError
from hippoage.io.atomic import atomic_path, safe_name, write_json
from hippoage.io.grid import Grid
from hippoage.io.images import read_volume, write_volume
from hippoage.io.mask import Mask
from hippoage.records import check_version, read_record
from hippoage.stats import label_clusters
from hippoage.stats.random_field import count_resels, estimate_fwhm, fwe_threshold, smoothness_images

FORMAT_VERSION = 1
MANIFEST = "reference.json"
_SETS = ("positive", "negative", "two_sided")
_NUMBERS = ("n", "alpha", "extent", "t_threshold", "f_threshold")
_LISTS = ("fwhm_voxels", "resels", "digests")


@dataclass(frozen=True, eq=False)
class Reference:
    """What some young people share in one contrast. Volumes are RAS, and NaN outside `inside`.

    Attributes:
        grid: The grid of the volumes.
        n: The number of people.
        mean, variance: Of their maps, in the contrast's units and their square.
        positive, negative: The voxels that pass the one-sided t threshold.
        two_sided: The voxels that pass the F threshold.
        alpha: The family-wise error rate of those sets.
        extent: Their smallest cluster, in voxels.
        fwhm_voxels: The residuals' smoothness, along the axes as the grid's files store them.
        resels: The resel counts of the search volume, in 0 to 3 dimensions.
        t_threshold, f_threshold: The smaller of the random-field and Bonferroni thresholds.
        digests: Hashes of the files behind it, if known, so that nobody is scored against themselves unawares.
    """

    grid: Grid
    n: int
    mean: NDArray[np.float64]
    variance: NDArray[np.float64]
    positive: NDArray[np.bool_]
    negative: NDArray[np.bool_]
    two_sided: NDArray[np.bool_]
    alpha: float
    extent: int
    fwhm_voxels: tuple[float, ...]
    resels: tuple[float, ...]
    t_threshold: float
    f_threshold: float
    digests: tuple[str, ...] = ()

    @property
    def inside(self) -> NDArray[np.bool_]:
        return np.isfinite(self.mean)

    @property
    def t(self) -> NDArray[np.float64]:
        return self.mean / np.sqrt(self.variance / self.n)

    @cached_property
    def activated(self) -> NDArray[np.bool_]:
        """The paper's J+, as SAME uses it."""
        return self.two_sided & (self.mean > 0)

    @cached_property
    def deactivated(self) -> NDArray[np.bool_]:
        """The paper's J-."""
        return self.two_sided & (self.mean < 0)


def build_reference(
    maps: Iterable[NDArray[np.floating]],
    n: int,
    mask: Mask,
    *,
    alpha: float = 0.05,
    extent: int = 10,
) -> Reference:
    """Summarise young people's contrast maps, holding at most 64 of them at a time.

    Args:
        maps: A map a person, each listing the voxels of ``mask`` (``mask.apply(volume)``), NaN where they have no data.
        n: The number of maps.
        mask: The voxels to consider.
        alpha: The family-wise error rate of the voxel sets.
        extent: The fewest voxels in a cluster; they must share a face or an edge.

    Returns:
        The reference, over the voxels that everybody has.

    Raises:
        InputError: If there are under 2 maps, or no voxel is in all of them and differs between them.

    Example:
        >>> from hippoage.io.grid import Grid
        >>> mask = Mask(Grid.from_affine((8, 8, 8), np.eye(4)), np.ones((8, 8, 8), bool))
        >>> response = np.zeros((8, 8, 8))
        >>> response[:3], response[5:] = 5, -5
        >>> young = response + np.random.default_rng(0).normal(size=(20, 8, 8, 8))
        >>> reference = build_reference(map(mask.apply, young), 20, mask)
        >>> round(score(reference, response - np.sign(response)).same)  # one SD weaker in both sets
        -2
    """
    if n < 2:
        raise InputError(f"A reference needs the maps of at least 2 people, and has {n}.")
    mean, variance, sampled = _moments(maps, n, mask.n_voxels)
    varies = np.isfinite(variance) & (variance > 0)
    if not varies.any():
        raise InputError(
            f"No voxel is present in all {n} reference maps and differs between them. "
            "Check that the maps overlap, and that they are not copies of one file."
        )
    mean[~varies] = variance[~varies] = np.nan
    inside = mask.unmask(varies)
    sampled = (sampled[:, varies] - mean[varies]) / np.sqrt(variance[varies])
    fwhm, resels = _smoothness(sampled, inside, mask.grid, n)
    t_threshold = fwe_threshold(n - 1, resels, int(varies.sum()), alpha).value
    f_threshold = fwe_threshold((1, n - 1), resels, int(varies.sum()), alpha).value
    t = mask.unmask(mean / np.sqrt(variance / n), np.nan)
    positive, negative, two_sided = (
        label_clusters(above, connectivity=18, min_size=extent) > 0
        for above in (t > t_threshold, -t > t_threshold, t**2 > f_threshold)
    )
    return Reference(
        grid=mask.grid,
        n=n,
        mean=mask.unmask(mean, np.nan),
        variance=mask.unmask(variance, np.nan),
        positive=positive,
        negative=negative,
        two_sided=two_sided,
        alpha=alpha,
        extent=extent,
        fwhm_voxels=tuple(fwhm.tolist()),
        resels=tuple(resels.tolist()),
        t_threshold=t_threshold,
        f_threshold=f_threshold,
    )


def _moments(
    maps: Iterable[NDArray[np.floating]], n: int, n_voxels: int
) -> tuple[NDArray[np.float64], NDArray[np.float64], NDArray[np.floating]]:
    """Mean, variance, and the maps from which smoothness is estimated."""
    wanted, sampled = set(smoothness_images(n).tolist()), []
    first, total, squares = np.zeros((3, n_voxels))
    for i, values in zip(range(n), maps, strict=True):
        if i == 0:
            first[:] = values
        # Measured from the first map, identical values give a variance of exactly 0.
        with np.errstate(invalid="ignore"):
            shifted = values - first
            total += shifted
            squares += shifted * shifted
        if i in wanted:
            sampled.append(np.array(values))
    with np.errstate(invalid="ignore"):
        return first + total / n, (squares - total**2 / n) / (n - 1), np.stack(sampled)


def _smoothness(
    residuals: NDArray[np.floating], inside: NDArray[np.bool_], grid: Grid, n: int
) -> tuple[NDArray[np.float64], NDArray[np.float64]]:
    """FWHM and resels in the files' own orientation, where SPM takes its forward differences."""
    number = np.zeros(inside.shape, dtype=np.intp)
    number[inside] = np.arange(residuals.shape[1])
    stored = grid.to_stored(inside)
    fwhm = estimate_fwhm(residuals[:, grid.to_stored(number)[stored]], stored, n_images=n, df=n - 1)
    return fwhm, count_resels(stored, fwhm)


@dataclass(frozen=True)
class Scores:
    """One map's scores. One whose voxel set is empty is NaN.

    Attributes:
        fade: In units of t; higher is further from the young.
        activation, deactivation: The two terms of `same`, in young SDs; higher is more like the young.
        empty: The names of the empty voxel sets.
    """

    fade: float
    activation: float
    deactivation: float
    empty: tuple[str, ...]

    @property
    def same(self) -> float:
        return self.activation + self.deactivation


def score(
    reference: Reference, contrast: NDArray[np.floating], t: NDArray[np.floating] | None = None
) -> Scores:
    """Score one person's contrast against a young reference.

    ``FADE = mean t outside the positive set - mean t inside it``, and with
    ``z = (contrast - young mean) / young SD``, ``SAME = mean z in J+ - mean z in J-``.

    Args:
        reference: From `build_reference` or `read_references`.
        contrast: A RAS volume on its grid and in its units, NaN outside the person's mask.
        t: The t map of that contrast. Without it, FADE is NaN.

    Returns:
        FADE, and SAME with its two terms.
    """
    own = np.isfinite(contrast) if t is None else np.isfinite(contrast) & np.isfinite(t)
    empty = []

    def average(name: str, values: NDArray[np.floating]) -> float:
        if not values.size:
            empty.append(name)
        return float(values.mean(dtype=np.float64)) if values.size else np.nan

    def z(voxels: NDArray[np.bool_]) -> NDArray[np.floating]:
        at = np.nonzero(voxels & own)
        return (contrast[at] - reference.mean[at]) / np.sqrt(reference.variance[at])

    fade = np.nan
    if t is not None:
        outside = average("outside (FADE)", t[own & ~reference.positive])
        fade = outside - average("positive (FADE)", t[own & reference.positive])
    activation = average("J+ (SAME)", z(reference.activated))
    deactivation = -average("J- (SAME)", z(reference.deactivated))
    return Scores(fade, activation, deactivation, tuple(empty))


def write_references(folder: Path, references: Mapping[str, Reference]) -> None:
    """Save references as NIfTI maps and a manifest, which hold no person's data.

    Args:
        folder: Is replaced, whole or not at all.
        references: By the name of their contrast; each gets a subfolder.
    """
    with atomic_path(folder) as partial:
        entries = {}
        for contrast, reference in references.items():
            for name in ("mean", "variance", "t", *_SETS):
                path = partial / safe_name(contrast) / f"{name}.nii.gz"
                write_volume(path, getattr(reference, name), reference.grid)
            entries[contrast] = {name: getattr(reference, name) for name in (*_NUMBERS, *_LISTS)}
        write_json(partial / MANIFEST, {"format_version": FORMAT_VERSION, "contrasts": entries})


def find_references(folder: Path) -> Path:
    """The folder that holds the manifest, given it or the output of the run that wrote it."""
    for candidate in (Path(folder), Path(folder) / "reference"):
        if (candidate / MANIFEST).is_file():
            return candidate
    raise InputError(f"{folder}: holds no {MANIFEST}. Give the reference folder of a `hippoage fade` run.")


def read_references(folder: Path) -> dict[str, Reference]:
    """Read what `write_references` saved.

    Args:
        folder: That folder, or the output of the `hippoage fade` run that holds it.

    Returns:
        The references, by contrast.

    Raises:
        InputError: If the folder holds none, is damaged, or comes from a newer release.
    """
    path = find_references(folder) / MANIFEST
    manifest = read_record(path)
    check_version(path, manifest, FORMAT_VERSION)
    try:
        return {c: _read(path.parent / safe_name(c), entry) for c, entry in manifest["contrasts"].items()}
    except InputError:
        raise
    except (ValueError, KeyError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: is damaged ({error!r}). Copy or make the reference again.") from error


def _read(folder: Path, entry: dict[str, Any]) -> Reference:
    volumes = {n: read_volume(folder / f"{n}.nii.gz", np.float64) for n in ("mean", "variance", *_SETS)}
    grid = volumes["mean"].grid
    if not all(volume.grid.matches(grid) for volume in volumes.values()):
        raise InputError(f"{folder}: its maps are on different grids. Copy or make the reference again.")
    fields: dict[str, Any] = {n: v.data > 0 if n in _SETS else v.data for n, v in volumes.items()}
    fields |= {name: entry[name] for name in _NUMBERS}
    fields |= {name: tuple(np.nan if x is None else x for x in entry[name]) for name in _LISTS}
    return Reference(grid=grid, **fields)
