"""How the error changes when part of the brain is replaced by the training mean."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from hippoage.saliency.explainer import Explainer

_RANDOM_DRAWS = 2
_RANDOM_FWHM_MM = 24.0


@dataclass(frozen=True, eq=False)
class Deletion:
    """Absolute errors in years, one a scan: as it is, without each method's `top` voxels, without `random`
    regions of that size, and of guessing the training mean. Related scans share a `family`."""

    intact: np.ndarray
    top: dict[str, np.ndarray]
    random: np.ndarray
    guess: np.ndarray
    family: np.ndarray

    @classmethod
    def join(cls, parts: "list[Deletion]") -> "Deletion":
        top = {method: np.concatenate([part.top[method] for part in parts]) for method in parts[0].top}
        names = ("intact", "random", "guess", "family")
        return cls(
            top=top, **{name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        )


def delete(explainer: Explainer, index: int, rows: np.ndarray, maps: Mapping[str, np.ndarray]) -> Deletion:
    """With fold `index`'s model, on those of `rows` that have an age. `maps` rank the voxels, on the full grid."""
    from scipy import ndimage

    mapper, ages = explainer.mappers[index], explainer.cohort.table["age"].to_numpy(dtype=np.float64)
    preparation, mean, share = mapper.preparation, mapper.mean_input, explainer.settings.deleted_share
    rows, brain = rows[np.isfinite(ages[rows])], preparation.mask.inside[preparation.box]
    rng = np.random.default_rng([explainer.seed, index])
    sigma = _RANDOM_FWHM_MM / np.sqrt(8 * np.log(2)) / preparation.mask.grid.voxel_mm

    def random_region() -> np.ndarray:
        """Smooth, as a map's top voxels are: scattered voxels would be too easy a rival."""
        noise = rng.standard_normal(brain.shape, dtype=np.float32)
        return _top(ndimage.gaussian_filter(noise, sigma, mode="wrap", truncate=2.5), brain, share)

    def errors(inputs: Tensor, batch: np.ndarray, region: np.ndarray) -> np.ndarray:
        with torch.no_grad():
            years = mapper.model(torch.where(torch.from_numpy(region).to(inputs.device), mean, inputs))
        return np.abs(years.cpu().numpy() - ages[batch])

    tops = [_top(values[preparation.box], brain, share) for values in maps.values()]
    found = [np.zeros((1 + len(tops) + _RANDOM_DRAWS, 0))]
    for batch in mapper.batches(rows):
        inputs = mapper.model.inputs(explainer.volumes, batch)
        draws = [np.stack([random_region() for _ in batch])[:, None] for _ in range(_RANDOM_DRAWS)]
        found.append(
            np.stack([errors(inputs, batch, region) for region in (np.zeros_like(brain), *tops, *draws)])
        )
    intact, *others = np.concatenate(found, axis=1)
    return Deletion(
        intact,
        dict(zip(maps, others, strict=False)),
        np.mean(others[len(tops) :], axis=0),
        np.abs(explainer.bundle.folds[index].mean_age - ages[rows]),
        explainer.cohort.groups[rows],
    )


def _top(values: np.ndarray, brain: np.ndarray, share: float) -> np.ndarray:
    """The `share` of `brain` with the highest values. Ties are cut, so that every region has the same size."""
    voxels = np.flatnonzero(brain)
    count = max(1, round(share * len(voxels)))
    region = np.zeros(brain.size, dtype=bool)
    region[voxels[np.argpartition(values[brain], -count)[-count:]]] = True
    return region.reshape(brain.shape)
