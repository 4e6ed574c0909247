"""One person's FADE and SAME."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hippoage.baselines.fade.reference import Reference


@dataclass(frozen=True)
class Scores:
    """Higher ``fade`` is further from the young; higher ``same`` is more like them.

    A score whose voxel set is empty is NaN, and ``empty`` names the set.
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
    """Score RAS volumes that are NaN outside the person's mask; without ``t``, FADE is NaN.

    ``FADE = mean t outside the positive set - mean t inside it``, and with
    ``z = (contrast - young mean) / young SD``, ``SAME = mean z in J+ - mean z in J-``.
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
