"""Maps packed for the slice viewer in `assets/viewer.js`."""

from __future__ import annotations

import base64
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from hippoage.io.template import template_at
from hippoage.report.colours import ColourScale, shown_voxels
from hippoage.report.slices import brain_box, greys_beneath, peak_voxel

if TYPE_CHECKING:
    from hippoage.io.grid import Grid

# A 2 mm brain fits; finer grids are thinned so that the page can still be sent by mail.
_MAX_VOXELS = 1_000_000
_LEVELS = 2000
_TEMPLATE_MM = 1.8


@dataclass(frozen=True, eq=False)
class Layer:
    """A 3D map in RAS order. The viewer opens it at `threshold`, which the reader can move."""

    name: str
    data: np.ndarray
    signed: bool = False
    threshold: float | None = None


def pack_layers(layers: Sequence[Layer], grid: Grid, background: np.ndarray | None = None) -> dict[str, Any]:
    """Everything that the viewer needs, as plain values."""
    filled = np.any([shown_voxels(layer.data, None) for layer in layers], axis=0).astype(float)
    beneath = greys_beneath(filled, grid, background)
    first, last = brain_box(filled, grid, beneath)
    stride = int(np.ceil((np.prod(last - first + 1) / _MAX_VOXELS) ** (1 / 3)))
    window = tuple(slice(a, b + 1, stride) for a, b in zip(first, last, strict=True))
    shape = np.array(filled[window].shape)
    affine = grid.affine @ np.block([[stride * np.eye(3), first[:, None]], [np.zeros(3), 1]])
    voxel_mm = stride * grid.voxel_mm
    if beneath is None:
        zoom = np.maximum(1, np.rint(voxel_mm / _TEMPLATE_MM)).astype(int)
        fine = (np.moveaxis(np.indices(tuple(shape * zoom)), 0, -1) + 0.5) / zoom - 0.5
        greys = template_at(fine @ affine[:3, :3].T + affine[:3, 3])
    else:
        zoom, greys = np.ones(3, dtype=int), beneath[window]
    return {
        "shape": shape.tolist(),
        "zoom": zoom.tolist(),
        "voxel_mm": voxel_mm.tolist(),
        "affine": affine.tolist(),
        "anatomy": _packed(4 * np.rint(63 * greys).astype(np.uint8)),
        "layers": [_pack_layer(layer, layer.data[window]) for layer in layers],
    }


def _pack_layer(layer: Layer, data: np.ndarray) -> dict[str, Any]:
    data = np.where(np.isfinite(data), data, 0).astype(np.float64)
    shown = shown_voxels(data, layer.threshold)
    scale = ColourScale.fit(data[shown], signed=layer.signed)
    step = (float(np.abs(data).max()) or 1.0) / _LEVELS
    peak = peak_voxel(data, shown, signed=layer.signed) if shown.any() else np.array(data.shape) // 2
    return {
        "name": layer.name,
        "values": _packed(np.rint(data / step).astype("<i2")),
        "step": step,
        "low": scale.low,
        "high": scale.high,
        "threshold": float(layer.threshold or 0),
        "peak": peak.tolist(),
        "palette": np.rint(255 * scale.rgb(np.linspace(scale.low, scale.high, 128))).astype(int).tolist(),
    }


def _packed(array: np.ndarray) -> str:
    return base64.b64encode(zlib.compress(array.tobytes(order="C"), 4)).decode("ascii")
