"""Derive a signature in each cohort, and test how well its regions explain the outcome in all (analyses A to E)."""

import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import scipy
from numpy.typing import ArrayLike, NDArray

from hippoage.baselines.signature.atlas_models import AtlasModels
from hippoage.baselines.signature.outcome_maps import OutcomeMaps, SignatureInputs
from hippoage.baselines.signature.regions import (
    ClusterTest,
    Floats,
    Signature,
    confirm_signature,
    derive_signature,
)
from hippoage.errors import InputError
from hippoage.io.atlas import Atlas
from hippoage.io.mask import Mask
from hippoage.stats import Design, cluster_table, dice, infer, label_clusters
from hippoage.stats.design import encode

Region = NDArray[np.bool_]
_RANK_TOLERANCE = 1e-7  # the maps are stored in single precision
log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Transfer:
    """What the method found.

    Attributes:
        signatures: By cohort.
        tables: By the names of their files; docs/signature.md lists them.
    """

    signatures: Mapping[str, Signature]
    tables: Mapping[str, pd.DataFrame]


def transfer_signatures(
    inputs: SignatureInputs,
    test: ClusterTest,
    models: AtlasModels,
    *,
    atlas: Atlas | None = None,
    seed: int = 0,
    scratch: Path | None = None,
) -> Transfer:
    """Each signature depends on its own cohort alone; only its masks reach the others. `atlas` names the clusters."""
    cohorts, grid = inputs.cohorts, inputs.cohorts[0].volumes.grid
    found = {cohort.name: _derive(cohort, test, seed, scratch) for cohort in cohorts}
    unions = {model: _union(list(regions.values())) for model, regions in models.items()}
    candidates = {("signature", name): list(one.regions.values()) for name, one in found.items()}
    candidates |= {("atlas", model): [union] for model, union in unions.items()}
    candidates |= {("atlas_regions", model): list(regions.values()) for model, regions in models.items()}
    transfer = pd.DataFrame([row for target in cohorts for row in _apply(candidates, target, cohorts)])
    wide = transfer.query("kind == 'signature'").pivot(index="model", columns="target", values="adjusted_r2")
    sizes = pd.DataFrame(
        {"derived_in": list(found), "n_regions": [len(one.regions) for one in found.values()]}
    )
    pairs, overlaps, clusters = [], [], {}
    for a, b in combinations(cohorts, 2):
        one, other = found[a.name], found[b.name]
        pairs.append(
            (a.name, b.name, eta_squared(one.t, other.t), dice(one.union, other.union), a.overlaps(b))
        )
    for name, one in found.items():
        overlaps += [
            (name, model, dice(one.union, its), its.sum(), "; ".join(models[model]))
            for model, its in unions.items()
        ]
        labels = label_clusters(np.sign(one.level), test.connectivity)
        clusters[name] = cluster_table(np.nan_to_num(one.t), labels, grid, atlas, name="t")
    tables = {
        "transfer": transfer,
        "adjusted_r2": sizes.join(wide[list(found)].add_prefix("in_"), on="derived_in"),
        "levels": _stacked({name: one.levels for name, one in found.items()}),
        "clusters": _stacked(clusters),
        "similarity": pd.DataFrame(
            pairs, columns=["cohort", "other_cohort", "eta_squared", "dice", "share_people"]
        ),
        "atlas_overlap": pd.DataFrame(
            overlaps, columns=["cohort", "model", "dice", "model_voxels", "regions"]
        ),
        "outcomes": _stacked(
            {cohort.name: cohort.people[["participant_id", "outcome"]] for cohort in cohorts}
        ),
        **_demographics(cohorts, inputs.outcome),
        "excluded": inputs.excluded,
    }
    return Transfer(found, tables)


def _stacked(parts: dict[str, pd.DataFrame]) -> pd.DataFrame:
    filled = {name: part for name, part in parts.items() if len(part)} or parts
    return pd.concat(filled, names=["cohort"]).reset_index(level=0).reset_index(drop=True)


def _derive(cohort: OutcomeMaps, test: ClusterTest, seed: int, scratch: Path | None) -> Signature:
    mask, people = cohort.brain(), cohort.people
    if not mask.n_voxels:
        raise InputError(
            f"{cohort.name}: no voxel has a value in everyone. Check that the maps are in one space."
        )
    maps = cohort.maps(mask)
    outcome, groups = people["outcome"], people["group"]
    try:
        signature = derive_signature(
            maps,
            outcome,
            mask.inside,
            cohort.covariates,
            test=test,
            groups=groups,
            seed=seed,
            scratch=scratch,
        )
    except InputError as error:
        remedy = " Or set halves=false." if cohort.parent else ""
        raise InputError(f"{cohort.name}, with the outcome as the tested variable: {error}{remedy}") from None
    if not signature.union.any():
        log.warning(f"{cohort.name}: no cluster survived, so its signature is empty and adds nothing.")
    elif design := _safe_design(cohort):
        return replace(signature, p_safe=confirm_signature(maps, design, mask.inside, test, seed, scratch))
    return signature


def _safe_design(cohort: OutcomeMaps) -> Design | None:
    """None if the outcome's effect rests on one person or family."""
    try:
        people = cohort.people
        return Design.regression(people["outcome"], cohort.covariates, people["group"], equal_variance=False)
    except InputError:
        return None


def confirm_transfer(means: Floats, design: Design) -> float:
    """The p that any region's mean, (people, regions), follows the outcome, by the largest t of `design`."""
    return float(np.fmin.reduce(infer(means, design, correction="max_t", n_permutations=1999).p_corrected))


def _union(regions: Sequence[Region]) -> Region:
    return np.asarray(np.any(regions, axis=0))


def _apply(
    candidates: Mapping[tuple[str, str], list[Region]],
    target: OutcomeMaps,
    cohorts: Sequence[OutcomeMaps],
) -> Iterator[dict[str, object]]:
    measured = target.measured()
    needed = np.zeros_like(measured.inside)
    for region in (region for regions in candidates.values() for region in regions):
        needed |= region & measured.inside
    maps = target.maps(Mask(measured.grid, needed))
    overlapping = {cohort.name for cohort in cohorts if cohort.overlaps(target)}
    related, design = target.people["group"].duplicated().any(), _safe_design(target)
    for (kind, name), regions in candidates.items():
        means = region_means(maps, needed, regions)
        model = fit_regions(means, target.people["outcome"], target.covariates)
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
            "p_safe": confirm_transfer(means, design)
            if design and model.n_regions and not optimistic
            else np.nan,
            "optimistic": optimistic,
            "empty": model.n_regions == 0,
            "coverage": coverage,
        }


@dataclass(frozen=True)
class RegionModel:
    """``outcome ~ 1 + region means + covariates``, fitted in one cohort.

    ``gain`` is ``adjusted_r2 - covariates_r2``, and ``p_gain`` the F test of the regions. Both
    mean what they seem only if these people had no part in choosing the regions.
    """

    n: int
    n_regions: int
    adjusted_r2: float
    covariates_r2: float
    gain: float
    p_gain: float


def region_means(maps: Floats, inside: NDArray[np.bool_], regions: Iterable[NDArray[np.bool_]]) -> Floats:
    """(people, regions) means of ``maps`` (people, voxels of ``inside``).

    A region is averaged over its part within ``inside``, and left out if it has none.
    """
    members = [columns for region in regions if len(columns := np.flatnonzero(region[inside]))]
    means = [[row[columns].mean(dtype=np.float64) for columns in members] for row in maps]
    return np.array(means).reshape(len(maps), len(members))


def fit_regions(
    means: Floats, outcome: ArrayLike, covariates: pd.DataFrame | ArrayLike | None = None
) -> RegionModel:
    """Refit the coefficients here: only the masks travel. With no region, the covariates remain."""
    y = np.asarray(outcome, dtype=float)
    fixed = encode(covariates, len(y))
    base_left, base_df = _unexplained(fixed, y)
    left, df = _unexplained(np.column_stack([fixed, means]), y)
    base, full = (
        1 - share * (len(y) - 1) / n if n > 0 else np.nan for share, n in ((base_left, base_df), (left, df))
    )
    p = np.nan
    if base_df > df > 0:
        p = scipy.special.betainc(df / 2, (base_df - df) / 2, min(left / base_left, 1))
    return RegionModel(len(y), means.shape[1], full, base, full - base, float(p))


def eta_squared(a: Floats, b: Floats) -> float:
    """Similarity of two maps where both are finite: 1 if equal, about 0.5 if unrelated."""
    both = np.isfinite(a) & np.isfinite(b)
    pair = np.array([a[both], b[both]], dtype=float)
    total = ((pair - pair.mean()) ** 2).sum() if both.any() else 0
    return float(1 - ((pair - pair.mean(axis=0)) ** 2).sum() / total) if total else float("nan")


def _unexplained(predictors: Floats, y: Floats) -> tuple[float, int]:
    """1 - R², and the residual degrees of freedom by the design's rank."""
    y = y - y.mean()
    varying = predictors[:, np.ptp(predictors, axis=0) > 0]
    standard = (varying - varying.mean(axis=0)) / varying.std(axis=0)
    weights, _, rank, _ = np.linalg.lstsq(standard, y, rcond=_RANK_TOLERANCE)
    residual = y - standard @ weights
    return float(residual @ residual / (y @ y)), len(y) - 1 - int(rank)


def _demographics(cohorts: Sequence[OutcomeMaps], outcome: str) -> dict[str, pd.DataFrame]:
    """Each cohort's means or counts, and Welch's t or Pearson's chi-squared between separate cohorts, uncorrected."""
    variables = {one.name: {outcome: one.people["outcome"], **one.covariates} for one in cohorts}
    rows: list[tuple[object, ...]] = []
    for cohort, columns in variables.items():
        for name, values in columns.items():
            if pd.api.types.is_numeric_dtype(values):
                rows.append((cohort, name, len(values), values.mean(), values.std(), None))
            else:
                counts = "; ".join(f"{level} {n}" for level, n in values.value_counts().sort_index().items())
                rows.append((cohort, name, len(values), np.nan, np.nan, counts))
    tests = [
        (a.name, b.name, name, *_compare(values, variables[b.name][name]))
        for a, b in combinations(cohorts, 2)
        if not a.overlaps(b)
        for name, values in variables[a.name].items()
    ]
    return {
        "demographics": pd.DataFrame(rows, columns=["cohort", "variable", "n", "mean", "sd", "counts"]),
        "differences": pd.DataFrame(
            tests, columns=["cohort", "other_cohort", "variable", "test", "statistic", "p"]
        ),
    }


def _compare(first: pd.Series, second: pd.Series) -> tuple[object, ...]:
    if pd.api.types.is_numeric_dtype(first) and pd.api.types.is_numeric_dtype(second):
        varies = min(first.nunique(), second.nunique()) > 1
        return "Welch t", *(
            scipy.stats.ttest_ind(first, second, equal_var=False) if varies else (np.nan, np.nan)
        )
    counts = pd.DataFrame([first.astype(str).value_counts(), second.astype(str).value_counts()]).fillna(0)
    return "chi-squared", *scipy.stats.chi2_contingency(counts, correction=False)[:2]
