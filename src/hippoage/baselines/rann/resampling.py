"""Bootstrap draws of maps, and the Z maps that they give."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import ArrayLike

from hippoage.baselines.rann.gram import Floats, Ints
from hippoage.errors import InputError

_MAX_REDRAWS = 1000


def bootstrap_counts(
    classes: Ints, draws: int, seed: int, groups: ArrayLike | None = None
) -> Iterator[Floats]:
    """How often each map is drawn in each resample; one that loses a class is drawn again.

    Maps are drawn singly, or a whole group (a person or a family) at a time.
    """
    if draws < 2:
        raise InputError(f"{draws} bootstraps give no standard deviation. Use 2 or more.")
    rng = np.random.default_rng(seed)
    units = np.arange(len(classes))
    if groups is not None:
        units = np.unique(np.asarray(groups), return_inverse=True)[1]
    n_units = units.max() + 1
    for _ in range(draws):
        for _ in range(_MAX_REDRAWS):
            counts = np.bincount(rng.integers(n_units, size=n_units), minlength=n_units)[units]
            if np.bincount(classes, counts).all():
                yield counts.astype(float)
                break
        else:
            raise InputError(
                f"{_MAX_REDRAWS} resamples in a row lacked a task or domain: too many have only "
                "one or two derivation maps. Leave those tasks out, or derive from more people."
            )


def z_scores(pattern: Floats, sd: Floats) -> Floats:
    """``pattern / sd``, and 0 at a voxel that never varies."""
    return np.divide(pattern, sd, out=np.zeros(np.shape(pattern)), where=sd > 0)
