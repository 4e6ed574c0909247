"""What a reader must know about a voxelwise result before trusting it."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from hippoage.stats.design import Design
from hippoage.stats.inference import Inference
from hippoage.stats.linear import Tail, nuisance_residuals, voxel_chunks
from hippoage.stats.shuffles import Shuffles

# Normal values have a kurtosis of 3. Far above it, a few people decide a voxel's t.
_HEAVY_KURTOSIS = 10
_FEW_DF = 4


def cautions(
    data: NDArray[Any], design: Design, inference: Inference, alpha: float, tail: Tail
) -> Iterator[str]:
    """Plain sentences, none when all is well."""
    if not design.has_intercept and data.min() >= 0:
        yield (
            "No map has a negative value, so their mean is above zero whatever they show. "
            "Test signed maps, or a difference between groups or conditions."
        )
    if design.sandwich is not None and design.df < _FEW_DF:
        yield (
            f"The test rests on few independent people or families ({design.df:.1f} degrees of freedom). "
            "It has little power, and its p values are approximate."
        )
    if inference.null is not None:
        if (smallest := Shuffles.of(design).smallest_p(design.tested, tail == "two")) > alpha:
            yield (
                f"With so few people, no p can be below {smallest:.2g}. "
                f"Finding nothing at {alpha:g} says nothing about the effect."
            )
    elif design.equal_variance and (heavy := _heavy_tailed(data, design, inference.significant)):
        yield (
            f"In {heavy:,} of the {inference.significant.sum():,} significant voxels a few maps lie far from "
            "the rest, so p values that assume normal errors may be too small there. "
            "Confirm them with equal_variance=false."
        )


def _heavy_tailed(data: NDArray[Any], design: Design, significant: NDArray[np.bool_]) -> int:
    """How many significant voxels have heavy tails, if they are over a twentieth of them."""
    count, direction = 0, design.basis[:, 0]
    for columns in voxel_chunks(data.shape):
        if significant[columns].any():
            residuals = nuisance_residuals(data[:, columns][:, significant[columns]], design)[0]
            squares = (residuals - np.outer(direction, direction @ residuals)) ** 2
            count += int(((squares**2).mean(axis=0) > _HEAVY_KURTOSIS * squares.mean(axis=0) ** 2).sum())
    return count if count > 0.05 * significant.sum() else 0
