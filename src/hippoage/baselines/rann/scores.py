"""Classification accuracy and expression scores (steps 9 and 10).

``table`` has one row a map, with ``participant_id``, ``task`` and ``domain``; for accuracy also
``sample`` and ``predicted``.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from hippoage.baselines.rann.gram import Floats
from hippoage.baselines.rann.networks import Networks, project

ACCURACY = "classification_accuracy"


def by_task(table: pd.DataFrame, values: Floats | pd.Series) -> pd.DataFrame:
    """One value a map to (people, tasks): repeats are averaged, and a missing task is NaN."""
    keys = [table["participant_id"].to_numpy(), table["task"].to_numpy()]
    wide = pd.Series(np.asarray(values, dtype=float)).groupby(keys).mean().unstack()
    return wide.reindex(index=table["participant_id"].unique(), columns=table["task"].unique())


def by_domain(table: pd.DataFrame, values: Floats | pd.Series) -> pd.DataFrame:
    """(people, domains): the mean over the tasks that a person has, and NaN when they have none."""
    domain_of = dict(zip(table["task"], table["domain"], strict=True))
    return by_task(table, values).T.groupby(domain_of, sort=False).mean().T


def expression_scores(maps: Floats, table: pd.DataFrame, networks: Networks) -> pd.DataFrame:
    """(people, domains): each network's uncentred product with the maps of its own domain."""
    own = pd.Index(networks.domains).get_indexer(table["domain"].astype(str))
    products = project(maps, networks.weights)[np.arange(len(table)), own]
    return by_domain(table, np.where(own >= 0, products, np.nan))


def person_accuracy(table: pd.DataFrame) -> pd.DataFrame:
    """The share of each person's maps that were classified correctly, overall and by domain."""
    correct = (table["predicted"] == table["domain"]).astype(float)
    overall = correct.groupby(table["participant_id"], sort=False).mean().rename(ACCURACY)
    domains = correct.groupby([table["participant_id"], table["domain"]]).mean().unstack()
    domains = domains.reindex(index=overall.index, columns=table["domain"].unique())
    return pd.concat([overall, domains.add_prefix(f"{ACCURACY}_")], axis=1)


def accuracy_table(table: pd.DataFrame) -> pd.DataFrame:
    """Pooled and per-person accuracy of each sample; the overall row has the domain ``all``."""
    records = []
    for sample, maps in table.groupby("sample"):
        for domain, part in [("all", maps), *maps.groupby("domain")]:
            correct = part["predicted"] == part["domain"]
            people = correct.groupby(part["participant_id"]).mean()
            records.append(
                (sample, domain, len(people), len(part), correct.mean(), people.mean(), people.std())
            )
    columns = ["sample", "domain", "n_people", "n_maps", "accuracy", "person_mean", "person_sd"]
    return pd.DataFrame(records, columns=columns)


def confusion_table(table: pd.DataFrame, domains: Sequence[str]) -> pd.DataFrame:
    """For each sample and actual domain, the share of maps given to each domain."""
    parts = []
    for sample, maps in table.groupby("sample"):
        counts = pd.crosstab(maps["domain"], maps["predicted"])
        counts = counts.reindex(index=domains, columns=domains, fill_value=0)
        shares = counts.div(counts.sum(axis=1), axis=0).add_prefix("as_", axis=1)
        parts.append(shares.rename_axis(index="actual", columns=None).assign(sample=sample))
    return pd.concat(parts).reset_index().set_index("sample").reset_index()


def accuracy_by_decade(people: pd.DataFrame, n_domains: int) -> pd.DataFrame:
    """Two-tailed t tests of people's accuracy against 1/D; undefined where all score alike."""
    from scipy.stats import ttest_1samp

    records = []
    for (sample, decade), values in people.groupby(["sample", "decade"])[ACCURACY]:
        t, p = ttest_1samp(values, 1 / n_domains) if values.nunique() > 1 else (np.nan, np.nan)
        records.append((sample, int(decade), len(values), values.mean(), values.std(), t, p))
    return pd.DataFrame(records, columns=["sample", "decade", "n", "mean", "sd", "t", "p"])
