"""The tables of analyses A, B, D and E, and why any of them could not be made."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd

from hippoage.baselines.rann.behaviour import age_interaction, decade_decline, pearson_table
from hippoage.baselines.rann.decades import (
    MIN_DECADE_PEOPLE,
    MIN_DECADES,
    DecadePatterns,
    decade_patterns,
    usable_decades,
)
from hippoage.baselines.rann.gram import Floats
from hippoage.baselines.rann.scores import ACCURACY
from hippoage.baselines.rann.screening import DERIVATION, VALIDATION
from hippoage.baselines.rann.similarity import delta_z_difference, delta_z_test, task_similarity


@dataclass(frozen=True, kw_only=True)
class Analyses:
    """An analysis that the data do not allow is empty, and ``skipped`` says why under its letter."""

    correlations: pd.DataFrame
    moderation: pd.DataFrame
    similarity: Mapping[str, pd.DataFrame]
    delta_z: pd.DataFrame
    decades: DecadePatterns | None
    skipped: Mapping[str, str]


def run_analyses(
    maps: Floats,
    table: pd.DataFrame,
    people: pd.DataFrame,
    task_scores: pd.DataFrame,
    *,
    covariates: list[str],
    volume: str | None,
    draws: int,
    decade_draws: int,
    seed: int,
) -> Analyses:
    """``table`` has one row a map; ``people`` and ``task_scores`` are indexed by participant."""
    domains = list(table["domain"].unique())
    validation = people[people["sample"] == VALIDATION]
    moderation = _moderation(validation, domains, volume, draws, seed)
    samples = {name: task_scores[people["sample"] == name] for name in (DERIVATION, VALIDATION)}
    similarity = {
        name: pd.DataFrame(task_similarity(scores.to_numpy()), scores.columns, scores.columns)
        for name, scores in samples.items()
    }
    domain_of = table.groupby("task")["domain"].first()[task_scores.columns].to_numpy()
    delta_z = _delta_z(samples, similarity, domain_of, draws, seed)
    decades = None
    if decade_draws and len(usable_decades(people["decade"].to_numpy())) >= MIN_DECADES:
        ids = table["participant_id"]
        decades = decade_patterns(
            maps, table["task"], ids, people["decade"][ids], draws=decade_draws, seed=seed
        )
    skipped = {}
    if moderation.empty:
        skipped["B"] = "It needs six validation people with an age, and performance or a grey-matter volume."
    if delta_z.empty:
        skipped["D"] = "It needs a domain of two or more tasks, and four people who did each pair of tasks."
    if decades is None:
        enough = f"It needs {MIN_DECADES} decades of age with {MIN_DECADE_PEOPLE} or more people each."
        skipped["E"] = enough if decade_draws else "It was turned off by decade_draws=0."
    return Analyses(
        correlations=_correlations(validation, domains, covariates),
        moderation=moderation,
        similarity=similarity,
        delta_z=delta_z,
        decades=decades,
        skipped=skipped,
    )


def _correlations(people: pd.DataFrame, domains: list[str], covariates: list[str]) -> pd.DataFrame:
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
    people: pd.DataFrame, domains: list[str], volume: str | None, draws: int, seed: int
) -> pd.DataFrame:
    age, decade = people["age"].to_numpy(float), people["decade"].to_numpy(float)
    records = []
    for domain in domains:
        score = people[f"network_{domain}"].to_numpy(float)
        for name in (f"performance_{domain}", volume):
            if name is None or name not in people:
                continue
            outcome = people[name].to_numpy(float)
            fit = age_interaction(score, age, outcome)
            if np.isfinite(fit.interaction):
                decline = decade_decline(score, decade, outcome, draws=draws, seed=seed)
                records.append({"network": domain, "outcome": name, **asdict(fit), **asdict(decline)})
    return pd.DataFrame(records)


def _delta_z(
    samples: Mapping[str, pd.DataFrame],
    similarity: Mapping[str, pd.DataFrame],
    domains: np.ndarray,
    draws: int,
    seed: int,
) -> pd.DataFrame:
    tests = {
        name: delta_z_test(z.to_numpy(), domains, draws=draws, seed=seed) for name, z in similarity.items()
    }
    first, second = (scores.to_numpy() for scores in samples.values())
    tests["difference"] = delta_z_difference(first, second, domains, draws=draws, seed=seed)
    return pd.DataFrame([{"sample": name, **asdict(test)} for name, test in tests.items() if test.draws])
