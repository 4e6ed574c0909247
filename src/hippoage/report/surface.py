"""A map on the inflated cortex (fsaverage5): lateral and medial views of each hemisphere.

nilearn samples the volume. The views are fixed, so what each pixel shows is worked out once and
every map is then a look-up, where matplotlib's 3D axes would sort 80,000 triangles for each.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from hippoage.report.colours import ColourScale, shown_voxels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hippoage.io.grid import Grid

_WIDTH_PIXELS = 400
# Hemisphere, name, and the side from which it is seen (-1: from the left).
_VIEWS = (("left", "lateral", -1), ("left", "medial", 1), ("right", "medial", -1), ("right", "lateral", 1))


@dataclass(frozen=True)
class _View:
    """For each pixel that shows cortex: its triangle's `vertices` and their `weights`, both (pixels, 3)."""

    cortex: np.ndarray
    vertices: np.ndarray
    weights: np.ndarray
    light: np.ndarray
    grey: np.ndarray


def draw_surface(
    data: np.ndarray, grid: Grid, *, signed: bool = False, threshold: float | None = None, unit: str = ""
) -> Figure:
    """Draw a map in MNI space (x, y, z in RAS order), in the colours that its slices have."""
    from matplotlib.figure import Figure

    shown = shown_voxels(data, threshold)
    scale = ColourScale.fit(data[shown], signed=signed)
    sampled = {side: sample_cortex(data, shown, grid, side) for side in ("left", "right")}
    fig = Figure(figsize=(8.6, 1.65))
    for column, (side, name, seen_from) in enumerate(_VIEWS):
        ax = fig.add_axes((0.005 + 0.225 * column, 0.1, 0.215, 0.88))
        ax.imshow(_paint(_view(side, seen_from), *sampled[side], scale), origin="lower", interpolation="none")
        ax.set_axis_off()
        fig.text(0.1125 + 0.225 * column, 0.03, f"{side} {name}", fontsize=7, color="#444c56", ha="center")
    if shown.any():
        scale.draw(fig, (0.912, 0.16, 0.011, 0.68), unit)
    return fig


def sample_cortex(
    data: np.ndarray, shown: np.ndarray, grid: Grid, side: str
) -> tuple[np.ndarray, np.ndarray]:
    """At each vertex: the mean of the shown voxels across the cortex's depth, and their share of it."""
    import nibabel as nib
    from nilearn.surface import vol_to_surf

    meshes = _meshes()
    both = np.stack([np.where(shown, np.nan_to_num(data), 0), shown], axis=-1).astype(np.float32)
    with warnings.catch_warnings():
        # Vertices beyond a tightly cropped grid have nothing to average.
        warnings.filterwarnings("ignore", message="Mean of empty slice")
        sampled = vol_to_surf(
            nib.Nifti1Image(both, grid.affine),
            meshes["pial"].parts[side],
            inner_mesh=meshes["white_matter"].parts[side],
            n_samples=3,
        )
    total, share = np.nan_to_num(sampled).T
    return total / np.maximum(share, 1e-6), share


def _paint(view: _View, values: np.ndarray, share: np.ndarray, scale: ColourScale) -> np.ndarray:
    weights = view.weights * share[view.vertices]
    covered = weights.sum(axis=1)
    colours = scale.rgb((weights * values[view.vertices]).sum(axis=1) / np.maximum(covered, 1e-6))
    pixels = np.full((*view.cortex.shape, 3), 255, dtype=np.uint8)
    pixels[view.cortex] = (
        255 * view.light[:, None] * np.where(covered[:, None] > 0.4, colours, view.grey[:, None])
    )
    return pixels


@cache
def _meshes() -> Any:
    from nilearn.datasets import load_fsaverage

    return load_fsaverage("fsaverage5")


@cache
def _curvature() -> Any:
    from nilearn.datasets import load_fsaverage_data

    return load_fsaverage_data("fsaverage5", data_type="curvature").data.parts


@cache
def _view(side: str, seen_from: int) -> _View:
    mesh = _meshes()["inflated"].parts[side]
    points, faces = np.asarray(mesh.coordinates, dtype=np.float64), np.asarray(mesh.faces)
    flat = points[:, 1:] * [seen_from, 1]
    flat = (flat - flat.min(axis=0)) * _WIDTH_PIXELS / np.ptp(flat[:, 0])
    normals = np.cross(points[faces[:, 1]] - points[faces[:, 0]], points[faces[:, 2]] - points[faces[:, 0]])
    facing = seen_from * normals[:, 0] / np.linalg.norm(normals, axis=1)
    far_to_near = np.argsort(seen_from * points[faces, 0].mean(axis=1))
    face_at = _rasterise(flat, faces, far_to_near[facing[far_to_near] > 1e-3])

    cortex = face_at >= 0
    vertices = faces[face_at[cortex]]
    weights = _barycentric(flat[vertices], np.argwhere(cortex)[:, ::-1] + 0.5)
    vertex_facing = np.bincount(faces.ravel(), np.repeat(facing, 3)) / np.bincount(faces.ravel())
    light = 0.55 + 0.45 * np.clip((weights * vertex_facing[vertices]).sum(axis=1), 0, 1)
    in_sulcus = np.tanh(25 * (weights * _curvature()[side][vertices]).sum(axis=1))
    return _View(cortex, vertices, weights, light, 0.8 - 0.09 * in_sulcus)


def _rasterise(flat: np.ndarray, faces: np.ndarray, order: np.ndarray) -> np.ndarray:
    """The last face in `order` that covers each pixel, or -1."""
    from PIL import Image, ImageDraw

    width, height = np.ceil(flat.max(axis=0)).astype(int) + 1
    image = Image.new("I", (int(width), int(height)), -1)
    draw = ImageDraw.Draw(image)
    for face, corners in zip(order.tolist(), flat[faces[order]].reshape(-1, 6).tolist(), strict=True):
        draw.polygon(corners, fill=face)
    return np.asarray(image)


def _barycentric(corners: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Weights (n, 3) of the `corners` (n, 3, 2) at `points` (n, 2), which may lie just outside."""
    after, before = (np.roll(corners - points[:, None], shift, axis=1) for shift in (-1, 1))
    areas = after[..., 0] * before[..., 1] - after[..., 1] * before[..., 0]
    weights = np.clip(areas / areas.sum(axis=1, keepdims=True), 0, None)
    return weights / weights.sum(axis=1, keepdims=True)
