"""The whole RANN method on one table of maps."""

import logging
from dataclasses import dataclass
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from hippoage.baselines.rann import scores
from hippoage.baselines.rann.analyses import Analyses, run_analyses
from hippoage.baselines.rann.decades import decade_of
from hippoage.baselines.rann.gram import Floats
from hippoage.baselines.rann.networks import (
    MAX_COMPONENTS,
    Networks,
    bootstrap_networks,
    derive_networks,
    products_of,
    project,
)
from hippoage.baselines.rann.screening import DERIVATION
from hippoage.baselines.rann.shared_pattern import (
    CommonPattern,
    bootstrap_common_pattern,
    derive_common_pattern,
)
from hippoage.data.splits import split
from hippoage.errors import InputError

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
    max_k: Annotated[int, Field(ge=1)] = MAX_COMPONENTS
    bootstraps: Annotated[int, Field(ge=2)] = 500
    resample: Literal["maps", "people"] = "maps"
    covariates: tuple[str, ...] | None = None
    volume: str | None = None
    last_decade: Annotated[int, Field(ge=0, multiple_of=10)] = 70
    draws: Annotated[int, Field(ge=1)] = 10_000
    decade_draws: Annotated[int, Field(ge=0)] = 1000
    seed: Annotated[int, Field(ge=0)] = 0


@dataclass(frozen=True, kw_only=True)
class RannStudy:
    """``maps`` has one row a map and ``people`` one a person; ``network_z`` is (voxels, domains)."""

    networks: Networks
    network_z: Floats
    common: CommonPattern
    common_z: Floats
    maps: pd.DataFrame
    people: pd.DataFrame
    task_scores: pd.DataFrame
    accuracy: pd.DataFrame
    confusion: pd.DataFrame
    accuracy_by_decade: pd.DataFrame
    analyses: Analyses

    @property
    def weight_maps(self) -> dict[str, Floats]:
        return self._named(self.networks.weights, self.common.weights)

    @property
    def z_maps(self) -> dict[str, Floats]:
        return self._named(self.network_z, self.common_z)

    def _named(self, networks: Floats, common: Floats) -> dict[str, Floats]:
        names = (f"network_{domain}" for domain in self.networks.domains)
        return dict(zip(names, networks.T, strict=True)) | {"common": common}


def study_networks(maps: Floats, table: pd.DataFrame, options: RannOptions) -> RannStudy:
    """Derive, bootstrap, classify, score and analyse.

    ``table`` describes each row of ``maps`` (maps, voxels): ``participant_id``, ``task``,
    ``domain``, ``sample``, ``group``, ``age``, ``performance_z`` and any covariates. NaNs in maps
    outside the derivation sample are overwritten with its mean, so they favour no domain.
    """
    covariates = person_covariates(table, options)
    derived = (table["sample"] == DERIVATION).to_numpy()
    networks, network_z, common, common_z = _derive(maps[derived], table[derived], options)
    _fill_gaps(maps, networks.mean, table)
    loadings = pd.DataFrame(networks.loadings(maps), columns=list(networks.domains))
    table = table.assign(predicted=loadings.idxmax(axis=1).to_numpy())
    expression = project(maps, common.weights)
    people = _people(maps, table, networks, expression, covariates, options.last_decade)
    task_scores = scores.by_task(table, expression)
    per_map = table[["participant_id", "task", "domain", "sample", "predicted", "performance_z"]]
    per_map = per_map.assign(participant_id=table.get("given_id", table["participant_id"]))
    return RannStudy(
        networks=networks,
        network_z=network_z,
        common=common,
        common_z=common_z,
        maps=per_map.reset_index(drop=True).assign(common=expression).join(loadings.add_prefix("loading_")),
        people=people.reset_index(),
        task_scores=task_scores.rename_axis("participant_id"),
        accuracy=scores.accuracy_table(table),
        confusion=scores.confusion_table(table, networks.domains),
        accuracy_by_decade=scores.accuracy_by_decade(people, len(networks.domains)),
        analyses=run_analyses(
            maps,
            table,
            people,
            task_scores,
            covariates=[name for name in covariates if covariates[name].notna().any()],
            volume=_volume_column(covariates, options.volume),
            draws=options.draws,
            decade_draws=options.decade_draws,
            seed=options.seed,
        ),
    )


def person_covariates(table: pd.DataFrame, options: RannOptions) -> pd.DataFrame:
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
    kinds = ("network", "common", "performance", scores.ACCURACY)
    taken = {*kinds, *(f"{kind}_{domain}" for kind in kinds for domain in table["domain"].unique())}
    return covariates.rename(columns={name: f"covariate_{name}" for name in taken})


def cross_validate(maps: Floats, table: pd.DataFrame, folds: int, options: RannOptions) -> pd.DataFrame:
    """Accuracy when everyone is held out once, whatever their age; k is chosen in each fold."""
    predicted = np.empty(len(table), dtype=object)
    for fold in split(
        table[["participant_id", "age"]], table["group"].to_numpy(), folds=folds, seed=options.seed
    ):
        known = np.isfinite(maps[fold.train]).all(axis=0)
        if not known.any():
            raise InputError("No voxel has a value in every training map. Leave folds out.")
        domains = table["domain"].to_numpy()[fold.train]
        networks = derive_networks(maps[np.ix_(fold.train, known)], domains, k=options.k, max_k=options.max_k)
        held_out = maps[np.ix_(fold.test, known)]
        np.copyto(held_out, networks.mean, where=~np.isfinite(held_out))
        predicted[fold.test] = networks.classify(held_out)
    return table.assign(predicted=predicted, sample="cross-validated")


def _derive(
    maps: Floats, table: pd.DataFrame, options: RannOptions
) -> tuple[Networks, Floats, CommonPattern, Floats]:
    products = products_of(maps, len(table))
    networks = derive_networks(products, table["domain"], k=options.k, max_k=options.max_k)
    if options.k is None and networks.aic.argmin() == len(networks.aic) - 1 == networks.k - 1:
        log.warning(
            f"AIC was still falling at k = {networks.k}, the most that is allowed (the least of "
            "max_k, a third of the derivation maps, and their rank). The limit chose k, not AIC."
        )
    common = derive_common_pattern(products, table["task"])
    groups = table["group"] if options.resample == "people" else None
    draws, seed = options.bootstraps, options.seed
    return (
        networks,
        bootstrap_networks(products, table["domain"], networks, draws=draws, seed=seed, groups=groups),
        common,
        bootstrap_common_pattern(products, table["task"], common, draws=draws, seed=seed, groups=groups),
    )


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
            f"most {shares.max():.1%}: {worst['participant_id']}, {worst['task']}). The derivation "
            "mean stands in there."
        )


def _people(
    maps: Floats,
    table: pd.DataFrame,
    networks: Networks,
    expression: Floats,
    covariates: pd.DataFrame,
    last_decade: int,
) -> pd.DataFrame:
    common = scores.by_domain(table, expression)
    performance = scores.by_domain(table, table["performance_z"])
    columns = [
        table.groupby("participant_id", sort=False)["sample"].first(),
        covariates.assign(decade=decade_of(covariates["age"], last_decade)),
        scores.person_accuracy(table),
        scores.expression_scores(maps, table, networks).add_prefix("network_"),
        common.add_prefix("common_").assign(common=common.mean(axis=1)),
    ]
    if performance.notna().any(axis=None):
        columns.append(performance.add_prefix("performance_").assign(performance=performance.mean(axis=1)))
    return pd.concat(columns, axis=1).rename_axis("participant_id")


def _volume_column(covariates: pd.DataFrame, name: str | None) -> str | None:
    known = {str(column).lower(): str(column) for column in covariates}
    return name or next((known[usual] for usual in _VOLUME_NAMES if usual in known), None)
