"""Which voxels of a map are shown, and in what colours."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.cm import ScalarMappable
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class ColourScale:
    """Colours from ``low`` to ``high``; ``clipped`` if the map goes beyond them."""

    low: float
    high: float
    signed: bool
    clipped: bool

    @classmethod
    def fit(cls, values: np.ndarray, *, signed: bool) -> ColourScale:
        """A scale for the shown ``values`` that a few extreme voxels cannot flatten."""
        values = values[np.isfinite(values)]
        if values.size == 0:
            return cls(-1.0 if signed else 0.0, 1.0, signed, clipped=False)
        sizes = np.abs(values) if signed else values
        high = float(np.quantile(sizes, 0.998, method="higher"))
        low = -high if signed else float(values.min())
        if low >= high:
            high = float(sizes.max())
            low, high = (low, high) if low < high else (min(low, 0.0), max(high, 0.0))
        return cls(low, high, signed, clipped=bool(sizes.max() > high))

    def mappable(self) -> ScalarMappable:
        from matplotlib import cm, colormaps, colors

        # Inferno's darkest part would hide in the anatomy, and its blue would read as negative.
        warm = colors.ListedColormap(colormaps["inferno"](np.linspace(0.35, 0.96, 256)))
        palette = colormaps["RdBu_r"] if self.signed else warm
        return cm.ScalarMappable(colors.Normalize(self.low, self.high), palette)

    def rgb(self, values: np.ndarray) -> np.ndarray:
        """Colours (..., 3) from 0 to 1."""
        clipped = np.clip(np.nan_to_num(values), self.low, self.high)
        mappable = self.mappable()
        return np.asarray(mappable.cmap(mappable.norm(clipped)))[..., :3]

    def draw(self, fig: Figure, box: tuple[float, float, float, float], unit: str) -> None:
        """Add the colour bar at ``box`` (left, bottom, width, height, as parts of the figure)."""
        from matplotlib.ticker import FuncFormatter, MaxNLocator

        bar = fig.colorbar(
            self.mappable(),
            cax=fig.add_axes(box),
            extend="neither" if not self.clipped else "both" if self.signed else "max",
            ticks=MaxNLocator(4, symmetric=self.signed),
            format=FuncFormatter(lambda value, _: f"{value:.4g}"),
        )
        bar.ax.tick_params(labelsize=7, length=2)
        bar.ax.spines["outline"].set_visible(False)
        if len(unit) > 3:
            bar.set_label(unit, fontsize=7, labelpad=2)
        else:
            bar.ax.set_title(unit, fontsize=7)


def shown_voxels(data: np.ndarray, threshold: float | None) -> np.ndarray:
    """True where the map is a number other than zero, and at least ``threshold`` in size."""
    size = np.abs(data)
    return (size > 0) & (size >= (threshold or 0))
