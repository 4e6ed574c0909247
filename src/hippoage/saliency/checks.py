"""Whether a method's maps depend on what the network learned, tested on the user's own scans."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import torch
from torch import Tensor

from hippoage.data import ranks
from hippoage.io.progress import track
from hippoage.models.bundle import ENSEMBLE
from hippoage.models.precision import full_float32
from hippoage.saliency.explainer import Explainer, evenly
from hippoage.saliency.layers import differentiating
from hippoage.saliency.mapper import MAIN, Mapper, Method
from hippoage.saliency.verdicts import Check, Deletion, Judge

# Scans a fold behind a mean map by a slow method, which takes tens to hundreds of passes a scan.
_SLOW_SCANS = 4
# A slope on age needs more scans than a mean does.
_SIGNED_FACTOR = 3
# Untrained networks differ far more than scans do, so there are many, each with a few scans of its own.
_RANDOM_NETWORKS = 20
_RANDOM_SCANS = 4
# A centre from fewer scans is noisy enough to make every map look less like an untrained one.
_RANDOM_CENTRING_SCANS = 12
_FEWEST_A_FOLD = 4
_RANDOM_REGIONS = 2
_RANDOM_REGION_FWHM_MM = 24.0


@dataclass
class _Found:
    """One method's maps, as the brain's voxels: one for each fold, and several untrained networks' for each."""

    trained: list[np.ndarray] = field(default_factory=list)
    untrained: list[list[np.ndarray]] = field(default_factory=list)
    n_scans: int = 0


@full_float32()
def check_saliency(explainer: Explainer) -> list[Check]:
    """Test each method's maps against untrained networks, the mean input, the other folds, and deletion.

    Call it on every rank; the first does the work.

    Args:
        explainer: The models, the scans and the methods. About ``saliency.check_scans`` of the scans are used.

    Returns:
        Four verdicts for each method; none if ``saliency.checks`` is off.
    """
    if not explainer.settings.checks or not explainer.methods:
        return []
    return ranks.on_first(partial(_check, explainer))


def _check(explainer: Explainer) -> list[Check]:
    folds, methods = _deal(explainer), list(explainer.chosen.values())
    limit = max(2, explainer.settings.check_scans // len(folds))
    networks = max(_SLOW_SCANS, _RANDOM_NETWORKS // len(folds))
    found, deletions = {name: _Found() for name in explainer.methods}, []
    for index, rows in track(folds.items(), "Checking saliency"):
        few = evenly(rows, limit)
        scans = {
            one.name: evenly(rows, _SIGNED_FACTOR * limit)
            if one.signed
            else evenly(few, _SLOW_SCANS)
            if one.slow
            else few
            for one in methods
        }
        maps = _maps(explainer, explainer.mappers[index], scans)
        untrained = list(_untrained_maps(explainer, index, scans, networks))
        for method in methods:
            own = found[method.name]
            own.trained.append(_summary(method, maps[method.name], explainer.slope_on(scans[method.name])))
            own.untrained.append([each[method.name] for each in untrained if method.name in each])
            own.n_scans += len(scans[method.name])
        # The voxels to delete are chosen without the ages on which the deletion is then scored.
        rankings = {
            one.name: _summary(one, maps[one.name], np.full(len(scans[one.name]), np.nan)) for one in methods
        }
        deletions.append(delete(explainer, index, few, rankings))
    sample = np.concatenate([evenly(rows, limit) for rows in folds.values()])
    mean_input, checks = explainer.brain.apply(explainer.volumes.mean(sample)), []
    for method in methods:
        own = found[method.name]
        judge = Judge(method.name, own.n_scans, method.signed, explainer.bundle.target)
        checks += [
            judge.random_network(own.trained, own.untrained),
            judge.mean_input(np.mean(own.trained, axis=0), mean_input),
            judge.fold_agreement(own.trained),
            judge.deletion(Deletion.join(deletions), explainer.settings.deleted_share),
        ]
    return checks


def _deal(explainer: Explainer) -> dict[int, np.ndarray]:
    """Each fold's own scans, from young to old. The ensemble's scans are dealt out among the folds.

    Patients, and scans without an age, serve only if the others are too few."""
    fold, known = explainer.fold.copy(), np.isfinite(explainer.observed)
    used = known | (known.sum() < _FEWEST_A_FOLD * len(explainer.mappers))
    shared = explainer.by_age(np.flatnonzero(used & (fold == ENSEMBLE)))
    fold[shared] = np.arange(len(shared)) % len(explainer.mappers)
    return {
        index: explainer.by_age(np.flatnonzero(used & (fold == index)))
        for index in np.unique(fold[used]).tolist()
    }


def _maps(explainer: Explainer, mapper: Mapper, scans: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """Each method's main maps of its `scans`, (scans, voxels). Methods with the same scans share their passes."""
    maps: dict[str, list[np.ndarray]] = {}
    for rows in dict.fromkeys(tuple(rows) for rows in scans.values()):
        methods = [explainer.chosen[name] for name in scans if tuple(scans[name]) == rows]
        for batch in mapper.batches(np.array(rows)):
            found = mapper.maps(explainer.volumes, batch, methods)
            for method in methods:
                maps.setdefault(method.name, []).append(explainer.brain.apply(found[method.name, MAIN]))
    return {name: np.concatenate(parts) for name, parts in maps.items()}


def _summary(method: Method, maps: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The mean; or of signed maps the slope on age, for which their own totals stand in if ages are lacking."""
    if not method.signed:
        return maps.mean(axis=0)
    known = np.isfinite(observed)
    maps, ages = (maps[known], observed[known]) if len(set(observed[known])) > 1 else (maps, maps.sum(axis=1))
    ages = ages - ages.mean()
    return ages @ maps / max(ages @ ages, 1e-30)


def _untrained_maps(
    explainer: Explainer, index: int, scans: Mapping[str, np.ndarray], networks: int
) -> Iterator[dict[str, np.ndarray]]:
    """The summaries of re-initialised copies of a fold's network, among which each method's `scans` are dealt out."""
    mapper, methods = explainer.mappers[index], explainer.chosen
    training = mapper.training() if any(method.centred for method in methods.values()) else None
    # Not the seed that training began from.
    seeds = np.random.default_rng([mapper.seed, index, 4]).integers(2**62, size=networks)
    for k, seed in enumerate(seeds.tolist()):
        centre = training and training.subset(
            _hand(np.arange(len(training)), k, networks, _RANDOM_CENTRING_SCANS)
        )
        own = {
            name: np.resize(rows, _SLOW_SCANS)[k : k + 1]
            if methods[name].slow
            else _hand(rows, k, networks, _RANDOM_SCANS * (_SIGNED_FACTOR if methods[name].signed else 1))
            for name, rows in scans.items()
        }
        maps = _maps(explainer, mapper.reinitialised(seed, centre), own)
        yield {name: _summary(methods[name], maps[name], explainer.slope_on(own[name])) for name in maps}


def _hand(rows: np.ndarray, k: int, hands: int, size: int) -> np.ndarray:
    """Hand `k` of `hands`: `size` of `rows` if there are so many, evenly spaced, and shared only if need be."""
    places = (np.arange(size) + (k + 0.5) / hands) * len(rows) / size
    return rows[np.unique(places.astype(int))]


def delete(
    explainer: Explainer, index: int, rows: np.ndarray, rankings: Mapping[str, np.ndarray]
) -> Deletion:
    """The errors of fold `index`'s model, on those of `rows` that have an age, when part of the brain is replaced by
    the training mean. Each of `rankings` has a value for each of the brain's voxels.

    A label's error is the probability given to the other labels, weighted so that any constant guess scores alike."""
    from scipy import ndimage

    mapper, brain, observed = explainer.mappers[index], explainer.brain, explainer.observed
    rows, box = rows[np.isfinite(observed[rows])], mapper.model.preparation.box
    rng, labels = np.random.default_rng([explainer.seed, index]), len(explainer.bundle.target.labels)
    weights, guess = np.ones(len(rows)), np.abs(explainer.bundle.folds[index].mean_age - observed[rows])
    if labels:
        _, label, counts = np.unique(observed[rows], return_inverse=True, return_counts=True)
        weights, guess = len(rows) / (len(counts) * counts[label]), np.full(len(rows), 1 - 1 / labels)
    sigma = _RANDOM_REGION_FWHM_MM / np.sqrt(8 * np.log(2)) / brain.grid.voxel_mm

    def top(values: np.ndarray) -> np.ndarray:
        """Ties are cut, so that every region has the same size."""
        count, region = (
            max(1, round(explainer.settings.deleted_share * len(values))),
            np.zeros(len(values), bool),
        )
        region[np.argpartition(values, -count)[-count:]] = True
        return brain.unmask(region)[box]

    def random_region() -> np.ndarray:
        """Smooth, as a map's top voxels are: scattered voxels would be too easy a rival."""
        noise = rng.standard_normal(brain.grid.shape, dtype=np.float32)
        return top(brain.apply(ndimage.gaussian_filter(noise, sigma, mode="wrap", truncate=2.5)))

    def errors(inputs: Tensor, batch: np.ndarray, region: np.ndarray) -> np.ndarray:
        inputs = torch.where(torch.tensor(region, device=inputs.device), mapper.mean_input, inputs)
        with differentiating(mapper.model), torch.no_grad():
            predicted = mapper.model.read_out(mapper.model.outputs(inputs)).cpu().numpy()
        if labels:
            return 1 - predicted[np.arange(len(batch)), observed[batch].astype(int)]
        return np.abs(predicted - observed[batch])

    tops = [top(values) for values in rankings.values()]
    found = [np.zeros((1 + len(tops) + _RANDOM_REGIONS, 0))]
    for batch in mapper.batches(rows):
        inputs = mapper.model.inputs(explainer.volumes, batch)
        draws = [np.stack([random_region() for _ in batch])[:, None] for _ in range(_RANDOM_REGIONS)]
        found.append(
            np.stack([errors(inputs, batch, region) for region in (np.zeros_like(tops[0]), *tops, *draws)])
        )
    intact, *others = np.concatenate(found, axis=1) * weights
    return Deletion(
        intact,
        dict(zip(rankings, others, strict=False)),
        np.mean(others[len(tops) :], axis=0),
        guess * weights,
        explainer.cohort.groups[rows],
    )
