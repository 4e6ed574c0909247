"""A row of slices through one map: three through its peak, and axial ones across the rest."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from hippoage.io.template import looks_like_mni, template_at
from hippoage.report.colours import ColourScale, shown_voxels

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from hippoage.io.grid import Grid

_N_PARALLEL = 5
_PIXELS = 160
_MNI_BRAIN_MM = np.array([[-74, -108, -72], [74, 76, 84]])
_ENDS = (("L", "R"), ("P", "A"))


@dataclass(frozen=True)
class _Scene:
    """A map and what lies beneath it. ``box`` (2, 3) holds the first and last voxel drawn."""

    data: np.ndarray
    grid: Grid
    shown: np.ndarray
    scale: ColourScale
    beneath: np.ndarray | None
    box: np.ndarray


def draw_slices(
    data: np.ndarray,
    grid: Grid,
    *,
    signed: bool = False,
    threshold: float | None = None,
    unit: str = "",
    background: np.ndarray | None = None,
) -> Figure:
    """Draw ``data`` (x, y, z in RAS order) with the brain's left on the left."""
    from matplotlib.figure import Figure

    data = np.asarray(data, dtype=np.float64)
    if data.shape != tuple(grid.shape):
        raise ValueError(f"A map of shape {data.shape} does not fit a grid of {grid.shape}.")
    shown = shown_voxels(data, threshold)
    beneath = greys_beneath(data, grid, background)
    scale = ColourScale.fit(data[shown], signed=signed)
    scene = _Scene(data, grid, shown, scale, beneath, brain_box(data, grid, beneath))

    fig = Figure(figsize=(8.6, 1.75))
    ax = fig.add_axes((0.005, 0.1, 0.9, 0.8))
    left_mm = 0.0
    for axis, index in _cuts(scene):
        left_mm += 1.04 * _draw_cut(ax, scene, axis, index, left_mm)
    _frame(ax, left_mm)
    if shown.any():
        scale.draw(fig, (0.912, 0.16, 0.011, 0.68), unit)
    else:
        fig.text(0.91, 0.5, "no voxel\nto show", fontsize=8, va="center")
    return fig


def draw_gallery(
    maps: Mapping[str, np.ndarray],
    grid: Grid,
    *,
    signed: bool = False,
    threshold: float | None = None,
    unit: str = "",
    background: np.ndarray | None = None,
) -> Figure:
    """Maps on one colour scale, each as the axial slice that shows most of them together."""
    from matplotlib.figure import Figure

    mean = np.abs(list(maps.values())).mean(axis=0)
    beneath = greys_beneath(mean, grid, background)
    values = np.concatenate([data[shown_voxels(data, threshold)] for data in maps.values()])
    scale, box = ColourScale.fit(values, signed=signed), brain_box(mean, grid, beneath)
    # The highest voxel may be a stray one at the tip of the brainstem, whose slice shows nothing else.
    mass = sum(
        np.where(shown_voxels(data, threshold), np.abs(data), 0).sum(axis=(0, 1)) for data in maps.values()
    )
    level = int(np.argmax(mass)) if values.size else int(box[:, 2].mean())
    fig = Figure(figsize=(8.6, 1.8))
    ax = fig.add_axes((0.005, 0.1, 0.9, 0.62))
    left_mm = 0.0
    for name, data in maps.items():
        scene = _Scene(data, grid, shown_voxels(data, threshold), scale, beneath, box)
        width = _draw_cut(ax, scene, 2, level, left_mm)
        ax.text(left_mm + width / 2, 1.16, name, size=8, ha="center", transform=ax.get_xaxis_transform())
        left_mm += 1.1 * width
    _frame(ax, left_mm)
    if values.size:
        scale.draw(fig, (0.912, 0.12, 0.011, 0.66), unit)
    return fig


def greys_beneath(data: np.ndarray, grid: Grid, background: np.ndarray | None) -> np.ndarray | None:
    """Greys from 0 (outside) to 1 on the grid, or None where the MNI template serves."""
    if background is None:
        return None if looks_like_mni(grid) else 0.8 * shown_voxels(data, None)
    inside = np.isfinite(background) & (background != 0)
    if not inside.any():
        return np.zeros(data.shape)
    low, high = np.quantile(background[inside], [0.01, 0.99])
    level = (background - low) / (high - low) if high > low else np.full(data.shape, 0.7)
    return np.where(inside, 0.25 + 0.7 * np.clip(level, 0, 1), 0.0)


def brain_box(data: np.ndarray, grid: Grid, beneath: np.ndarray | None) -> np.ndarray:
    """The first and last voxel (2, 3) of a box round the map and what lies beneath it."""
    last = np.array(grid.shape) - 1
    filled = shown_voxels(data, None)
    corners = np.argwhere(filled if beneath is None else filled | (beneath > 0))
    if beneath is None:
        brain = (_MNI_BRAIN_MM - grid.affine[:3, 3]) / np.diag(grid.affine)[:3]
        corners = np.vstack([corners, np.rint(brain).astype(int)])
    if len(corners) == 0:
        return np.array([0 * last, last])
    return np.clip([corners.min(axis=0) - 1, corners.max(axis=0) + 1], 0, last)


def peak_voxel(data: np.ndarray, shown: np.ndarray, *, signed: bool) -> np.ndarray:
    """The index of the highest shown voxel; of a plateau, one near its middle."""
    size = np.where(shown, np.abs(data) if signed else data, -np.inf)
    peaks = np.argwhere(size == size.max())
    return peaks[np.argmin(np.linalg.norm(peaks - peaks.mean(axis=0), axis=1))]


def _cuts(scene: _Scene) -> list[tuple[int, int]]:
    """(axis, index) of each slice. A view that would be one voxel thick is left out."""
    shape = scene.data.shape
    axes = [a for a in range(3) if min(np.delete(shape, a)) > 1] or [int(np.argmin(shape))]
    main = axes[-1]
    if scene.shown.any():
        peak = peak_voxel(scene.data, scene.shown, signed=scene.scale.signed)
        levels = np.nonzero(scene.shown)[main]
    else:
        peak = scene.box.sum(axis=0) // 2
        levels = np.arange(scene.box[0, main], scene.box[1, main] + 1)
    spread = np.quantile(levels, np.linspace(0.1, 0.9, _N_PARALLEL), method="nearest")
    spread[np.argmin(np.abs(spread - peak[main]))] = peak[main]
    return [(a, int(peak[a])) for a in axes[:-1]] + [(main, int(i)) for i in np.unique(spread)]


def _draw_cut(ax: Axes, scene: _Scene, axis: int, index: int, left_mm: float) -> float:
    """Draw one slice with its left edge at ``left_mm``, and return its width in mm."""
    across, up = (a for a in range(3) if a != axis)
    size_mm = (np.diff(scene.box, axis=0)[0] + 1) * np.asarray(scene.grid.voxel_mm)
    width, half = float(size_mm[across]), float(size_mm[up]) / 2
    ax.imshow(
        _pixels(scene, axis, index),
        origin="lower",
        extent=(left_mm, left_mm + width, -half, half),
        interpolation="none",
    )
    centre = np.append(scene.box.mean(axis=0), 1)
    centre[axis] = index
    place = f"{'xyz'[axis]} = {round((scene.grid.affine @ centre)[axis])}"
    style = {"fontsize": 7, "color": "#444c56", "transform": ax.get_xaxis_transform()}
    ax.text(left_mm + width / 2, -0.02, place, style, ha="center", va="top")
    for end, part in zip(_ENDS[across], (0.12, 0.88), strict=True):
        ax.text(left_mm + part * width, 1.0, end, style, ha="center", va="bottom")
    return width


def _frame(ax: Axes, width_mm: float) -> None:
    top_mm = max(image.get_extent()[3] for image in ax.images)
    ax.set(xlim=(0, width_mm), ylim=(-top_mm, top_mm))
    ax.set_axis_off()


def _pixels(scene: _Scene, axis: int, index: int) -> np.ndarray:
    """The slice's colours (up, across, 3), sampled finely enough to show the template's detail."""
    steps = []
    for a, (first, last) in enumerate(scene.box.T):
        n_voxels = last - first + 1
        per_voxel = max(1, round(_PIXELS / n_voxels))
        fine = first - 0.5 + (np.arange(n_voxels * per_voxel) + 0.5) / per_voxel
        steps.append(np.array([float(index)]) if a == axis else fine)
    points = np.stack(np.meshgrid(*steps, indexing="ij"), axis=-1).squeeze(axis)
    voxels = tuple(np.moveaxis(np.rint(points).astype(int), -1, 0))
    if scene.beneath is None:
        grey = template_at(points @ scene.grid.affine[:3, :3].T + scene.grid.affine[:3, 3])
    else:
        grey = scene.beneath[voxels]
    grey = np.where(grey > 0, 0.25 + 0.68 * grey, 1.0)
    colours = scene.scale.rgb(scene.data[voxels])
    pixels = np.where(scene.shown[voxels][..., None], colours, grey[..., None])
    return np.rint(255 * pixels.swapaxes(0, 1)).astype(np.uint8)
