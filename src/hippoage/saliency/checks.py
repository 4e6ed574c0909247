"""Whether a method's maps depend on what the network learned, tested on the user's own scans."""

from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from hippoage.data import ranks
from hippoage.data.cache import Volumes
from hippoage.io.progress import track
from hippoage.saliency.cams import MAIN
from hippoage.saliency.deletion import Deletion, delete
from hippoage.saliency.explainer import ENSEMBLE, Explainer, evenly
from hippoage.saliency.mapper import Mapper
from hippoage.saliency.settings import CAMS
from hippoage.saliency.verdicts import Check, Judge

# Scans a fold behind a mean map by Captum's methods, which take tens to hundreds of passes a scan.
_SLOW_SCANS = 4
# Untrained networks differ far more than scans do, so there are many, each with a few scans of its own.
_RANDOM_NETWORKS = 20
_RANDOM_SCANS = 4
# A centre from fewer scans is noisy enough to make every map look less like an untrained one.
_RANDOM_CENTRING_SCANS = 12


def check_saliency(explainer: Explainer) -> list[Check]:
    """Four checks a method, on about `check_scans` scans. Call it on every rank; the first does the work."""
    if not explainer.settings.checks or not explainer.methods:
        return []
    return ranks.on_first(partial(_check, explainer))


def _check(explainer: Explainer) -> list[Check]:
    sample, methods, volumes = _sample(explainer), explainer.methods, explainer.volumes
    trained, random, deletions = [], [], []
    networks = max(_SLOW_SCANS, _RANDOM_NETWORKS // len(sample))
    for index, rows in track(sample.items(), "Checking saliency"):
        mapper = explainer.mappers[index]
        trained.append(_mean_maps(mapper, volumes, methods, rows, evenly(rows, _SLOW_SCANS)))
        random.append(list(_random_maps(explainer, index, rows, networks)))
        deletions.append(delete(explainer, index, rows, trained[-1]))
    preparations = [explainer.mappers[index].preparation for index in sample]
    brain = np.all([each.restore(each.mask.inside[each.box]) for each in preparations], axis=0)
    mean_input = volumes.mean(np.concatenate(list(sample.values())))[:, brain]
    checks = []
    for method in methods:
        folds = [maps[method][brain] for maps in trained]
        untrained = [[maps[method][brain] for maps in fold if method in maps] for fold in random]
        mapped = [len(rows if method in CAMS else evenly(rows, _SLOW_SCANS)) for rows in sample.values()]
        judge = Judge(method, sum(mapped))
        checks += [
            judge.random_network(folds, untrained),
            judge.mean_input(np.mean(folds, axis=0), mean_input),
            judge.fold_agreement(folds),
            judge.deletion(Deletion.join(deletions), explainer.settings.deleted_share),
        ]
    return checks


def _sample(explainer: Explainer) -> dict[int, np.ndarray]:
    """Each fold's own scans, spread over the ages. The ensemble's scans are dealt out among the folds."""
    fold, count = explainer.fold.copy(), len(explainer.mappers)
    shared = explainer.by_age(np.flatnonzero(fold == ENSEMBLE))
    fold[shared] = np.arange(len(shared)) % count
    present = np.unique(fold).tolist()
    limit = max(2, explainer.settings.check_scans // len(present))
    return {index: evenly(explainer.by_age(np.flatnonzero(fold == index)), limit) for index in present}


def _mean_maps(
    mapper: Mapper, volumes: Volumes, methods: Sequence[str], rows: np.ndarray, slow_rows: np.ndarray
) -> dict[str, np.ndarray]:
    """The CAMs' over `rows`, and the other methods' over `slow_rows`, if there are any."""
    means: dict[str, np.ndarray] = {}
    quick, slow = [name for name in methods if name in CAMS], [name for name in methods if name not in CAMS]
    for chosen, scans in ((quick, rows), (slow, slow_rows)):
        for batch in mapper.batches(scans) if chosen else ():
            maps = mapper.maps(volumes, batch, chosen, main_only=True)
            for method in chosen:
                means[method] = means.get(method, 0) + maps[method, MAIN].sum(axis=0) / len(scans)
    return means


def _random_maps(
    explainer: Explainer, index: int, rows: np.ndarray, networks: int
) -> Iterator[dict[str, np.ndarray]]:
    """The mean maps of re-initialised copies of a fold's network, among which its `rows` are dealt out."""
    mapper, slow = explainer.mappers[index], np.resize(evenly(rows, _SLOW_SCANS), _SLOW_SCANS)
    training = mapper.training() if "layercam_centred" in explainer.methods else None
    # Not the seed that training began from.
    seeds = np.random.default_rng([mapper.seed, index, 4]).integers(2**62, size=networks)
    for k, seed in enumerate(seeds.tolist()):
        scans = training and training.subset(
            _hand(np.arange(len(training)), k, networks, _RANDOM_CENTRING_SCANS)
        )
        own = _hand(rows, k, networks, _RANDOM_SCANS)
        yield _mean_maps(
            mapper.reinitialised(seed, scans), explainer.volumes, explainer.methods, own, slow[k : k + 1]
        )


def _hand(rows: np.ndarray, k: int, hands: int, size: int) -> np.ndarray:
    """Hand `k` of `hands`: `size` of `rows` if there are so many, evenly spaced, and shared only if need be."""
    places = (np.arange(size) + (k + 0.5) / hands) * len(rows) / size
    return rows[np.unique(places.astype(int))]
