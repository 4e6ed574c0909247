"""Maps on the inflated cortex (fsaverage5): lateral and medial views of each hemisphere.

nilearn samples the volume. The views are fixed, so what each pixel shows is worked out once and
every map is then a look-up, where matplotlib's 3D axes would sort 80,000 triangles for each. In a PDF the
shaded cortex is an image of 300 dots an inch, and the outlines, the text and the colour bar are vectors.
"""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from typing import TYPE_CHECKING, Any

import numpy as np

from hippoage.report.colours import ColourScale, shown_voxels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from hippoage.io.atlas import Atlas
    from hippoage.io.grid import Grid

_WIDTH_PIXELS = 540
# Hemisphere, name, and the side from which it is seen (-1: from the left).
_VIEWS = (("left", "lateral", -1), ("left", "medial", 1), ("right", "medial", -1), ("right", "lateral", 1))


@dataclass(frozen=True)
class _View:
    """For each pixel that shows cortex: its triangle's `vertices` and their `weights`, both (pixels, 3).

    `faces` are the triangles in sight, and `flat` is where each vertex lies, in pixels.
    """

    cortex: np.ndarray
    vertices: np.ndarray
    weights: np.ndarray
    light: np.ndarray
    grey: np.ndarray
    faces: np.ndarray
    flat: np.ndarray


def draw_surfaces(
    maps: Mapping[str, np.ndarray],
    grid: Grid,
    *,
    signed: bool = False,
    threshold: float | None = None,
    unit: str = "",
    outlines: Atlas | None = None,
) -> Figure:
    """Draw each of `maps`, in MNI space, as a named row of four views, with one colour bar and an atlas's `outlines`."""
    from matplotlib.figure import Figure
    from matplotlib.patches import PathPatch

    data = np.stack(list(maps.values()), axis=-1)
    shown = shown_voxels(data, threshold)
    scale = ColourScale.fit(data[shown], signed=signed)
    sampled = {side: sample_cortex(data, shown, grid, side) for side in ("left", "right")}
    labels = {side: label_cortex(outlines, side) for side in sampled if outlines}
    height, left = 1.4 * len(maps) + 0.25, 0.04 if any(maps) else 0.005
    fig, step, row_height = Figure(figsize=(8.6, height)), (0.905 - left) / 4, 1.4 / height
    for column, (side, name, seen_from) in enumerate(_VIEWS):
        view, (values, share) = _view(side, seen_from), sampled[side]
        borders = _borders(view, labels[side]) if labels else None
        for row in range(len(maps)):
            ax = fig.add_axes(
                (left + step * column, 1 - (row + 1) * row_height, 0.96 * step, 0.98 * row_height)
            )
            ax.imshow(
                _paint(view, values[:, row], share[:, row], scale), origin="lower", interpolation="none"
            )
            if borders is not None:
                ax.add_artist(
                    PathPatch(borders, fill=False, color="#20242a", linewidth=0.25, capstyle="round")
                )
            ax.set_axis_off()
        fig.text(
            left + step * (column + 0.48),
            0.05 / height,
            f"{side} {name}",
            size=7,
            color="#444c56",
            ha="center",
        )
    for row, title in enumerate(maps):
        fig.text(left / 2, 1 - (row + 0.5) * row_height, title, size=8, rotation=90, ha="center", va="center")
    if shown.any():
        bar = min(2.2 / height, 0.68)
        scale.draw(fig, (0.912, (1 - bar) / 2, 0.011, bar), unit)
    return fig


def label_cortex(atlas: Atlas, side: str) -> np.ndarray:
    """Each vertex's region, or 0: the commonest across the cortex's depth, there and at its neighbours."""
    from nibabel.affines import apply_affine
    from scipy import ndimage, sparse

    pial, white = (_meshes()[name].parts[side] for name in ("pial", "white_matter"))
    points = np.linspace(white.coordinates, pial.coordinates, 5).reshape(-1, 3)
    voxels = apply_affine(np.linalg.inv(atlas.grid.affine), points).T
    names, found = np.unique(ndimage.map_coordinates(atlas.labels, voxels, order=0), return_inverse=True)
    vertices, faces = np.tile(np.arange(len(pial.coordinates)), 5), np.asarray(pial.faces)
    votes = sparse.csr_array((np.ones(len(found)), (vertices, found)))
    edges = sparse.csr_array((np.ones(faces.size), (faces.ravel(), np.roll(faces, 1, axis=1).ravel())))
    # An atlas's ribbon seldom fills this cortex, so a gap counts for little.
    return names[((2 * votes + edges @ votes).toarray() * np.where(names == 0, 0.25, 1)).argmax(axis=1)]


def _borders(view: _View, labels: np.ndarray) -> Any:
    """One path that runs between the middles of the edges whose ends lie in different regions."""
    from matplotlib.path import Path

    ends = np.roll(view.faces, 1, axis=1)
    crossed = labels[view.faces] != labels[ends]
    middles = (view.flat[view.faces] + view.flat[ends]) / 2 - 0.5
    meetings = (middles * crossed[..., None]).sum(axis=1) / np.maximum(crossed.sum(axis=1), 1)[:, None]
    segments = np.stack([middles[crossed], meetings[np.nonzero(crossed)[0]]], axis=1)
    return Path(segments.reshape(-1, 2), np.tile([Path.MOVETO, Path.LINETO], len(segments)))


def sample_cortex(
    data: np.ndarray, shown: np.ndarray, grid: Grid, side: str
) -> tuple[np.ndarray, np.ndarray]:
    """At each vertex: the mean of the shown voxels across the cortex's depth, and their share of it.

    `data` and `shown` are (x, y, z), or (x, y, z, maps) for results of (vertices, maps).
    """
    import nibabel as nib
    from nilearn.surface import vol_to_surf

    meshes = _meshes()
    both = np.stack([np.where(shown, np.nan_to_num(data), 0), shown], axis=-1).astype(np.float32)
    with warnings.catch_warnings():
        # Vertices beyond a tightly cropped grid have nothing to average.
        warnings.filterwarnings("ignore", message="Mean of empty slice")
        sampled = vol_to_surf(
            nib.Nifti1Image(both.reshape(*grid.shape, -1), grid.affine),
            meshes["pial"].parts[side],
            inner_mesh=meshes["white_matter"].parts[side],
            n_samples=3,
        )
    total, share = np.moveaxis(np.nan_to_num(sampled).reshape(-1, *both.shape[3:]), -1, 0)
    share[_measure("thickness")[side] < 1] = 0  # The medial wall is no cortex, and would show the thalamus.
    return total / np.maximum(share, 1e-6) * (share > 0), share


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
def _measure(name: str) -> Any:
    from nilearn.datasets import load_fsaverage_data

    return load_fsaverage_data("fsaverage5", data_type=name).data.parts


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
    in_sulcus = np.tanh(25 * (weights * _measure("curvature")[side][vertices]).sum(axis=1))
    return _View(
        cortex, vertices, weights, light, 0.8 - 0.09 * in_sulcus, faces[np.unique(face_at[cortex])], flat
    )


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
