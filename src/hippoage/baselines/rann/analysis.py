"""The whole RANN method on one set of task maps: derive, bootstrap, classify, score, and relate the scores to people."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from itertools import combinations, product
from typing import Annotated, Literal

import numpy as np
import pandas as pd
import scipy
from pydantic import Field

from hippoage.baselines.rann import ageing
from hippoage.baselines.rann import networks as rann
from hippoage.baselines.rann.gram import Floats
from hippoage.baselines.rann.screening import DERIVATION, VALIDATION
from hippoage.baselines.rann.similarity import delta_z_difference, delta_z_test, task_similarity
from hippoage.baselines.rann.task_maps import TaskMaps
from hippoage.data.splits import split
from hippoage.errors import InputError
from hippoage.io.atlas import Atlas
from hippoage.io.mask import Mask
from hippoage.stats import label_clusters
from hippoage.stats.clusters import peak_table

ACCURACY = "classification_accuracy"
_CONNECTIVITY = 18
_VOLUME_NAMES = ("gm_volume", "grey_matter_volume", "gray_matter_volume", "cortical_volume", "volume")
_NOT_COVARIATES = frozenset(
    {"participant_id", "task", "domain", "sample", "group", "row", "channel", "decade"}
    | {"performance", "performance_z", "accuracy", "reaction_time", "chance"}
)
log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class RannOptions:
    """See ``configs/rann.yaml``."""

    k: Annotated[int, Field(ge=1)] | None = None
    max_k: Annotated[int, Field(ge=1)] = rann.MAX_COMPONENTS
    bootstraps: Annotated[int, Field(ge=2)] = 500
    resample: Literal["maps", "people"] = "maps"
    covariates: tuple[str, ...] | None = None
    volume: str | None = None
    last_decade: Annotated[int, Field(ge=0, multiple_of=10)] = 70
    draws: Annotated[int, Field(ge=1)] = 10_000
    decade_draws: Annotated[int, Field(ge=0)] = 1000
    folds: Annotated[int, Field(ge=2)] | None = None
    z_threshold: Annotated[float, Field(gt=0)] = 3.0
    cluster_voxels: Annotated[int, Field(ge=0)] = 50
    seed: Annotated[int, Field(ge=0)] = 0


@dataclass(frozen=True)
class RannAnalysis:
    """What the method found.

    Attributes:
        networks, common: The patterns of the derivation sample.
        tables: By the names of their files; docs/rann.md lists them.
        volumes: The RAS maps, likewise; none for plain arrays.
        decades: Analysis E, if it was made.
        skipped: Why an analysis was not made, under its letter.
    """

    networks: rann.Networks
    common: rann.CommonPattern
    tables: Mapping[str, pd.DataFrame]
    volumes: Mapping[str, Floats]
    decades: ageing.DecadePatterns | None
    skipped: Mapping[str, str]


def analyse(maps: TaskMaps, options: RannOptions, atlas: Atlas | None = None) -> RannAnalysis:
    """Run every step. NaNs in maps outside the derivation sample are overwritten with its mean, which favours no domain."""
    values, table, covariates = maps.values, maps.table, _covariates(maps.table, options)
    # The folds come first: the gaps are then filled with a mean that they must not see.
    held_out = [_cross_validated(values, table, options.folds, options)] if options.folds else []
    derived = (table["sample"] == DERIVATION).to_numpy()
    networks, common, patterns = _derive(values[derived], table[derived], options)
    _fill_gaps(values, networks.mean, table)
    loadings = pd.DataFrame(networks.loadings(values), columns=list(networks.domains))
    table = table.assign(predicted=loadings.idxmax(axis=1), common=rann.project(values, common.weights))
    people = _people(values, table, networks, covariates, options.last_decade)
    validation, task_scores = people[people["sample"] == VALIDATION], rann.by_task(table, table["common"])
    classified = table[["participant_id", "task", "domain", "sample", "predicted", "performance_z", "common"]]
    tables = {
        "scores": people.reset_index(),
        "task_scores": task_scores.add_prefix("common_").reset_index(names="participant_id"),
        "classification": classified.assign(participant_id=table["given_id"]).join(
            loadings.add_prefix("loading_")
        ),
        **_accuracy([*(part for _, part in table.groupby("sample")), *held_out], networks.domains),
        "accuracy_by_decade": _accuracy_by_decade(people, len(networks.domains)),
        "aic": pd.DataFrame({"k": np.arange(1, len(networks.aic) + 1), "aic": networks.aic}),
        "correlations": _correlations(
            validation, table["domain"].unique(), list(covariates.dropna(axis=1, how="all"))
        ),
        "moderation": _moderation(validation, table["domain"].unique(), covariates, options),
        **_similarity(task_scores, people["sample"], table, options),
        "excluded": maps.excluded,
    }
    decades, skipped, volumes = None, {}, dict[str, np.ndarray]()
    if tables["moderation"].empty:
        skipped["B"] = "It needs six validation people with an age, and performance or a grey-matter volume."
    if tables["delta_z"].empty:
        skipped["D"] = "It needs a domain of two or more tasks, and four people who did each pair of tasks."
    if not options.decade_draws:
        skipped["E"] = "It was turned off by decade_draws=0."
    elif len(ageing.usable_decades(people["decade"].to_numpy())) < ageing.MIN_DECADES:
        skipped["E"] = (
            f"It needs {ageing.MIN_DECADES} decades with {ageing.MIN_DECADE_PEOPLE} or more people each."
        )
    else:
        ids, draws = table["participant_id"], options.decade_draws
        decades = ageing.decade_patterns(
            values, table["task"], ids, people["decade"][ids], draws=draws, seed=options.seed
        )
        tables |= decades.tables()
    if maps.mask:
        plain = {"mask": np.ones(maps.mask.n_voxels), "mean": networks.mean}
        if decades:
            plain |= {
                f"common_{start}s": one for start, one in zip(decades.decades, decades.patterns, strict=True)
            }
        tables["peaks"], volumes = _robust_clusters(patterns, maps.mask, options, atlas)
        volumes |= {name: maps.mask.unmask(one) for name, one in plain.items()}
    else:
        tables["features"] = _robust_features(patterns, maps.features, options.z_threshold)
    return RannAnalysis(networks, common, tables, volumes, decades, skipped)


def _covariates(table: pd.DataFrame, options: RannOptions) -> pd.DataFrame:
    """Age and the chosen covariates, one row a person; by default, all that describe people."""
    by_person = table.groupby("participant_id", sort=False)
    numeric = [name for name in table.select_dtypes("number") if name not in _NOT_COVARIATES]
    asked = [*(options.covariates or ()), *([options.volume] if options.volume else [])]
    if unknown := [name for name in asked if name not in numeric]:
        raise InputError(
            f"The table has no covariate of numbers called {', '.join(unknown)}. "
            f"Choose covariates and volume among: {', '.join(numeric)}."
        )
    if options.covariates is None:
        asked += [name for name in numeric if by_person[name].nunique().max() == 1]
    covariates = by_person[list(dict.fromkeys(["age", *asked]))].mean()
    kinds = ("network", "common", "performance", ACCURACY)
    taken = {*kinds, *(f"{kind}_{domain}" for kind in kinds for domain in table["domain"].unique())}
    return covariates.rename(columns={name: f"covariate_{name}" for name in taken})


def _cross_validated(maps: Floats, table: pd.DataFrame, folds: int, options: RannOptions) -> pd.DataFrame:
    """Each map's predicted domain when everyone is held out once, whatever their age; k is chosen in each fold."""
    predicted, groups = np.empty(len(table), dtype=object), table["group"].to_numpy()
    for fold in split(table[["participant_id", "age"]], groups, folds=folds, seed=options.seed):
        known = np.isfinite(maps[fold.train]).all(axis=0)
        if not known.any():
            raise InputError("No voxel has a value in every training map. Leave folds out.")
        domains = table["domain"].to_numpy()[fold.train]
        networks = rann.derive_networks(
            maps[np.ix_(fold.train, known)], domains, k=options.k, max_k=options.max_k
        )
        held_out = maps[np.ix_(fold.test, known)]
        np.copyto(held_out, networks.mean, where=~np.isfinite(held_out))
        predicted[fold.test] = networks.classify(held_out)
    return table.assign(predicted=predicted, sample="cross-validated")


def _derive(
    maps: Floats, table: pd.DataFrame, options: RannOptions
) -> tuple[rann.Networks, rann.CommonPattern, dict[str, tuple[Floats, Floats]]]:
    """The patterns, and by name the weights and Z of each."""
    products, domains, tasks = rann.products_of(maps, len(table)), table["domain"], table["task"]
    networks = rann.derive_networks(products, domains, k=options.k, max_k=options.max_k)
    if options.k is None and networks.aic.argmin() == len(networks.aic) - 1 == networks.k - 1:
        log.warning(
            f"AIC was still falling at k = {networks.k}, the most that is allowed (the least of "
            "max_k, a third of the derivation maps, and their rank). The limit chose k, not AIC."
        )
    common = rann.derive_common_pattern(products, tasks)
    groups = table["group"] if options.resample == "people" else None
    draws, seed = options.bootstraps, options.seed
    z = rann.bootstrap_networks(products, domains, networks, draws=draws, seed=seed, groups=groups)
    common_z = rann.bootstrap_common_pattern(products, tasks, common, draws=draws, seed=seed, groups=groups)
    patterns = {
        f"network_{name}": (networks.weights[:, i], z[:, i]) for i, name in enumerate(networks.domains)
    }
    return networks, common, patterns | {"common": (common.weights, common_z)}


def _fill_gaps(maps: Floats, mean: Floats, table: pd.DataFrame) -> None:
    shares = np.zeros(len(maps))
    for row, values in enumerate(maps):
        missing = ~np.isfinite(values)
        if missing.any():
            values[missing], shares[row] = mean[missing], missing.mean()
    if shares.any():
        worst = table.iloc[int(shares.argmax())]
        log.warning(
            f"{np.count_nonzero(shares)} held-out maps lack values inside the derivation mask (at "
            f'most {shares.max():.1%}: "{worst["participant_id"]}", {worst["task"]}). The derivation '
            "mean stands in there."
        )


def _people(
    maps: Floats, table: pd.DataFrame, networks: rann.Networks, covariates: pd.DataFrame, last_decade: int
) -> pd.DataFrame:
    common, performance = (rann.by_domain(table, table[name]) for name in ("common", "performance_z"))
    ids, correct = table["participant_id"], (table["predicted"] == table["domain"]).astype(float)
    by_domain = correct.groupby([ids, table["domain"]]).mean().unstack()[table["domain"].unique()]
    columns = [
        table["sample"].groupby(ids, sort=False).first(),
        covariates.assign(decade=ageing.decade_of(covariates["age"], last_decade)),
        correct.groupby(ids).mean().rename(ACCURACY),
        by_domain.add_prefix(f"{ACCURACY}_"),
        rann.expression_scores(maps, table, networks).add_prefix("network_"),
        common.add_prefix("common_").assign(common=common.mean(axis=1)),
    ]
    if performance.notna().any(axis=None):
        columns.append(performance.add_prefix("performance_").assign(performance=performance.mean(axis=1)))
    return pd.concat(columns, axis=1).rename_axis("participant_id")


def _accuracy(samples: Sequence[pd.DataFrame], domains: Sequence[str]) -> dict[str, pd.DataFrame]:
    """Pooled and per-person accuracy in each sample, and the share of each domain's maps given to each domain."""
    rows, confusion = [], []
    for maps in samples:
        sample = maps["sample"].iloc[0]
        for domain, part in [("all", maps), *maps.groupby("domain")]:
            correct = part["predicted"] == part["domain"]
            people = correct.groupby(part["participant_id"]).mean()
            rows.append((sample, domain, len(people), len(part), correct.mean(), people.mean(), people.std()))
        for actual in domains:
            given = maps["predicted"][maps["domain"] == actual]
            confusion.append((sample, actual, *((given == domain).mean() for domain in domains)))
    columns = ["sample", "domain", "n_people", "n_maps", "accuracy", "person_mean", "person_sd"]
    return {
        "accuracy": pd.DataFrame(rows, columns=columns),
        "confusion": pd.DataFrame(
            confusion, columns=["sample", "actual", *(f"as_{name}" for name in domains)]
        ),
    }


def _accuracy_by_decade(people: pd.DataFrame, n_domains: int) -> pd.DataFrame:
    """Two-tailed t tests of people's accuracy against 1/D; undefined where all score alike."""
    records = []
    for (sample, decade), values in people.groupby(["sample", "decade"])[ACCURACY]:
        t, p = scipy.stats.ttest_1samp(values, 1 / n_domains) if values.nunique() > 1 else (np.nan, np.nan)
        records.append((sample, int(decade), len(values), values.mean(), values.std(), t, p))
    return pd.DataFrame(records, columns=["sample", "decade", "n", "mean", "sd", "t", "p"])


def pearson_table(people: pd.DataFrame, rows: list[str], columns: list[str]) -> pd.DataFrame:
    """r, uncorrected p and n of each of ``rows`` with each of ``columns``, pairwise complete."""
    records = []
    for row, column in product(rows, columns):
        x, y = ageing.complete(people[row].to_numpy(float), people[column].to_numpy(float))
        r, p = scipy.stats.pearsonr(x, y) if len(x) > 2 and np.ptp(x) and np.ptp(y) else (np.nan, np.nan)
        records.append((row, column, r, p, len(x), bool(p <= 0.05)))
    return pd.DataFrame(records, columns=["variable", "against", "r", "p", "n", "p_le_05"])


def _correlations(people: pd.DataFrame, domains: Sequence[str], covariates: list[str]) -> pd.DataFrame:
    def columns(kind: str) -> list[str]:
        return [name for name in (kind, *(f"{kind}_{domain}" for domain in domains)) if name in people]

    network, common, performance = columns("network"), columns("common"), columns("performance")
    tables = {
        "accuracy": pearson_table(people, columns(ACCURACY), covariates + network + common + performance),
        "network": pearson_table(people, network, covariates + performance),
        "common": pearson_table(people, common, covariates + performance),
    }
    filled = {name: table for name, table in tables.items() if len(table)}
    return pd.concat(filled, names=["table"]).reset_index(level=0).reset_index(drop=True)


def _moderation(
    people: pd.DataFrame, domains: Sequence[str], covariates: pd.DataFrame, options: RannOptions
) -> pd.DataFrame:
    known = {str(column).lower(): str(column) for column in covariates}
    volume = options.volume or next((known[usual] for usual in _VOLUME_NAMES if usual in known), None)
    records = []
    for domain in domains:
        for name in (name for name in (f"performance_{domain}", volume) if name in people):
            score, age, decade, outcome = (
                people[[f"network_{domain}", "age", "decade", name]].to_numpy(float).T
            )
            if np.isfinite((fit := ageing.age_interaction(score, age, outcome)).interaction):
                decline = ageing.decade_decline(
                    score, decade, outcome, draws=options.draws, seed=options.seed
                )
                records.append({"network": domain, "outcome": name, **asdict(fit), **asdict(decline)})
    return pd.DataFrame(records)


def _similarity(
    scores: pd.DataFrame, sample: pd.Series, table: pd.DataFrame, options: RannOptions
) -> dict[str, pd.DataFrame]:
    tasks, draws, seed = scores.columns, options.draws, options.seed
    domains = table.groupby("task")["domain"].first()[tasks].to_numpy()
    samples = {name: scores[sample == name].to_numpy() for name in (DERIVATION, VALIDATION)}
    pairs, tests = [], {}
    for name, z in zip(samples, map(task_similarity, samples.values()), strict=True):
        pairs += [(name, tasks[i], tasks[j], z[i, j]) for i, j in combinations(range(len(z)), 2)]
        tests[name] = delta_z_test(z, domains, draws=draws, seed=seed)
    tests["difference"] = delta_z_difference(
        samples[DERIVATION], samples[VALIDATION], domains, draws=draws, seed=seed
    )
    return {
        "similarity": pd.DataFrame(pairs, columns=["sample", "task", "other_task", "atanh_r"]),
        "delta_z": pd.DataFrame(
            [{"sample": name, **asdict(test)} for name, test in tests.items() if test.draws]
        ),
    }


def _robust_clusters(
    patterns: Mapping[str, tuple[Floats, Floats]], mask: Mask, options: RannOptions, atlas: Atlas | None
) -> tuple[pd.DataFrame, dict[str, Floats]]:
    """A row a peak, for each pattern and sign by cluster size and then by |Z|; and each pattern's volumes."""
    parts, volumes = [], dict[str, np.ndarray]()
    for name, pattern in patterns.items():
        weights, z = map(mask.unmask, pattern)
        signs = np.sign(z) * (np.abs(z) > options.z_threshold)
        labels = label_clusters(signs, _CONNECTIVITY, options.cluster_voxels + 1)
        volumes |= {
            f"{name}_weights": weights,
            f"{name}_z": z,
            f"{name}_z_thresholded": np.where(labels, z, 0),
        }
        peaks = peak_table(z, labels, mask.grid, atlas)
        peaks.insert(0, "sign", np.where(peaks["peak_z"] > 0, "positive", "negative"))
        peaks.insert(0, "network", name)
        parts.append(peaks.sort_values("sign", ascending=False, kind="stable"))
    return pd.concat(parts, ignore_index=True), volumes


def _robust_features(
    patterns: Mapping[str, tuple[Floats, Floats]], features: Sequence[str], threshold: float
) -> pd.DataFrame:
    """Parcels have no neighbours to cluster with: a row for each pattern and feature, by |Z|."""
    parts = []
    for name, (weights, z) in patterns.items():
        part = pd.DataFrame({"network": name, "feature": features, "weight": weights, "z": z})
        parts.append(
            part.assign(robust=np.abs(z) > threshold).sort_values(
                "z", key=np.abs, ascending=False, kind="stable"
            )
        )
    return pd.concat(parts, ignore_index=True)
