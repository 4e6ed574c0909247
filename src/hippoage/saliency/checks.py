"""Whether a method's maps depend on what the network learned, tested on the user's own scans."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import torch

from hippoage.data import ranks
from hippoage.data.cache import Volumes
from hippoage.io.progress import track
from hippoage.models.age import AgeModel
from hippoage.saliency.cams import MAIN
from hippoage.saliency.deletion import Deletion, delete
from hippoage.saliency.explainer import ENSEMBLE, Explainer, evenly
from hippoage.saliency.mapper import Mapper
from hippoage.saliency.settings import CAMS
from hippoage.saliency.verdicts import Check, Judge

# Scans a fold behind a mean map by Captum's methods, which take tens to hundreds of passes a scan.
_SLOW_SCANS = 4
_RANDOM_CENTRING_SCANS = 12


def check_saliency(explainer: Explainer) -> list[Check]:
    """Four checks a method, on about `check_scans` scans. Call it on every rank; the first does the work."""
    if not explainer.settings.checks or not explainer.methods:
        return []
    return ranks.on_first(partial(_check, explainer))


def _check(explainer: Explainer) -> list[Check]:
    sample, methods, volumes = _sample(explainer), explainer.methods, explainer.volumes
    trained, random, deletions = [], [], []
    for index, rows in track(sample.items(), "Checking saliency"):
        mapper = explainer.mappers[index]
        trained.append(_mean_maps(mapper, volumes, rows, methods))
        random.append(_mean_maps(_reinitialised(mapper, index), volumes, rows, methods))
        deletions.append(delete(explainer, index, rows, trained[-1]))
    preparations = [explainer.mappers[index].preparation for index in sample]
    brain = np.all([each.restore(each.mask.inside[each.box]) for each in preparations], axis=0)
    mean_input = volumes.mean(np.concatenate(list(sample.values())))[:, brain]
    checks = []
    for method in methods:
        folds, untrained = ([maps[method][brain] for maps in each] for each in (trained, random))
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
    mapper: Mapper, volumes: Volumes, rows: np.ndarray, methods: Sequence[str]
) -> dict[str, np.ndarray]:
    means = {method: np.zeros(volumes.grid.shape, dtype=np.float32) for method in methods}
    quick, slow = [name for name in methods if name in CAMS], [name for name in methods if name not in CAMS]
    for chosen, scans in ((quick, rows), (slow, evenly(rows, _SLOW_SCANS))):
        for batch in mapper.batches(scans) if chosen else ():
            maps = mapper.maps(volumes, batch, chosen, main_only=True)
            for method in chosen:
                means[method] += maps[method, MAIN].sum(axis=0) / len(scans)
    return means


def _reinitialised(mapper: Mapper, index: int) -> Mapper:
    def training() -> Volumes | None:
        scans = mapper.training()
        return scans and scans.subset(evenly(np.arange(len(scans)), _RANDOM_CENTRING_SCANS))

    trained = mapper.model
    with torch.random.fork_rng(devices=[]):
        # Not the seed that training began from.
        torch.default_generator.manual_seed(
            int(np.random.default_rng([mapper.seed, index, 4]).integers(2**62))
        )
        model = AgeModel(trained.architecture, trained.preparation, trained.age_offset, trained.age_scale)
    return Mapper(
        model, mapper.settings, training, channels=mapper.channels, device=mapper.device, seed=mapper.seed
    )
