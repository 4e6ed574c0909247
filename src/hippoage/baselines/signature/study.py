"""The whole signature method on a set of cohorts: derive in each, and test in all (analyses A to E)."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hippoage.baselines.signature.atlas_models import AtlasModels
from hippoage.baselines.signature.regions import ClusterTest, Signature, derive_signature
from hippoage.baselines.signature.sample import SignatureCohort
from hippoage.baselines.signature.transfer import eta_squared, fit_regions, region_means
from hippoage.errors import InputError
from hippoage.io.mask import Mask
from hippoage.stats import dice

Region = NDArray[np.bool_]
log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class SignatureStudy:
    """``transfer`` has one row a model and target; its ``kind`` is signature, atlas or atlas_regions."""

    signatures: Mapping[str, Signature]
    transfer: pd.DataFrame
    similarity: pd.DataFrame
    atlas_overlap: pd.DataFrame


def study_signatures(
    cohorts: Sequence[SignatureCohort],
    test: ClusterTest,
    models: AtlasModels,
    seed: int,
    scratch: Path | None = None,
) -> SignatureStudy:
    """Each signature depends on its own cohort alone; only its masks reach the others."""
    signatures = {cohort.name: _derive(cohort, test, seed, scratch) for cohort in cohorts}
    unions = {model: _union(list(regions.values())) for model, regions in models.items()}
    candidates = {("signature", name): list(one.regions.values()) for name, one in signatures.items()}
    candidates |= {("atlas", model): [union] for model, union in unions.items()}
    candidates |= {("atlas_regions", model): list(regions.values()) for model, regions in models.items()}
    pairs = [(a.name, b.name, a.overlaps(b)) for a, b in combinations(cohorts, 2)]
    return SignatureStudy(
        signatures=signatures,
        transfer=pd.DataFrame([row for target in cohorts for row in _apply(candidates, target, cohorts)]),
        similarity=pd.DataFrame(
            [
                (
                    a,
                    b,
                    eta_squared(signatures[a].t, signatures[b].t),
                    dice(signatures[a].union, signatures[b].union),
                    shared,
                )
                for a, b, shared in pairs
            ],
            columns=["cohort", "other_cohort", "eta_squared", "dice", "share_people"],
        ),
        atlas_overlap=pd.DataFrame(
            [
                (name, model, dice(one.union, union), union.sum(), "; ".join(models[model]))
                for name, one in signatures.items()
                for model, union in unions.items()
            ],
            columns=["cohort", "model", "dice", "model_voxels", "regions"],
        ),
    )


def _derive(cohort: SignatureCohort, test: ClusterTest, seed: int, scratch: Path | None) -> Signature:
    mask, people = cohort.brain(), cohort.people
    if not mask.n_voxels:
        raise InputError(
            f"{cohort.name}: no voxel has a value in everyone. Check that the maps are in one space."
        )
    maps = cohort.maps(mask)
    try:
        signature = derive_signature(
            maps,
            people["outcome"],
            mask.inside,
            cohort.covariates,
            test=test,
            groups=people["group"],
            seed=seed,
            scratch=scratch,
        )
    except InputError as error:
        remedy = " Or set halves=false." if cohort.parent else ""
        raise InputError(f"{cohort.name}, with the outcome as the tested variable: {error}{remedy}") from None
    if not signature.union.any():
        log.warning(
            f"{cohort.name}: no cluster survived, so its signature is empty and adds nothing to the "
            "covariates."
        )
    return signature


def _union(regions: Sequence[Region]) -> Region:
    return np.asarray(np.any(regions, axis=0))


def _apply(
    candidates: Mapping[tuple[str, str], list[Region]],
    target: SignatureCohort,
    cohorts: Sequence[SignatureCohort],
) -> Iterator[dict[str, object]]:
    measured = target.measured()
    needed = np.zeros_like(measured.inside)
    for region in (region for regions in candidates.values() for region in regions):
        needed |= region & measured.inside
    maps = target.maps(Mask(measured.grid, needed))
    overlapping = {cohort.name for cohort in cohorts if cohort.overlaps(target)}
    related = target.people["group"].duplicated().any()
    for (kind, name), regions in candidates.items():
        model = fit_regions(region_means(maps, needed, regions), target.people["outcome"], target.covariates)
        optimistic = kind == "signature" and name in overlapping
        coverage = needed[_union(regions)].mean() if regions else np.nan
        if kind == "signature" and coverage < 0.9:
            log.warning(
                f"Only {coverage:.0%} of the signature of {name} has values in everyone in {target.name}."
            )
        yield {
            "kind": kind,
            "model": name,
            "target": target.name,
            **asdict(model),
            # The F test needs independent people, who had no part in choosing the regions.
            "p_gain": np.nan if optimistic or related else model.p_gain,
            "optimistic": optimistic,
            "empty": model.n_regions == 0,
            "coverage": coverage,
        }
