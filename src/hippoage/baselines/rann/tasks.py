"""One row a map: whose it is, of which task and domain, and how well the task was done."""

import logging
from pathlib import Path

import numpy as np
import pandas as pd

from hippoage.baselines.rann.arrays import MapArray
from hippoage.data.cohort import Cohort
from hippoage.data.ids import related_groups
from hippoage.data.side_tables import matching_rows
from hippoage.errors import InputError
from hippoage.io.tables import read_table
from hippoage.phrasing import counted

_MEASURES = ("performance", "accuracy", "reaction_time", "chance")
log = logging.getLogger(__name__)


def image_maps(cohort: Cohort, channels: tuple[str, ...]) -> pd.DataFrame:
    """The maps of a table with a row for each task, or with an image column for each."""
    rows = _described(cohort)
    if len(channels) == 1:
        return _with_tasks(rows.assign(channel=0), cohort.path)
    parts = []
    for index, name in enumerate(channels):
        own = {measure: _numbers(cohort, f"{measure}_{name}") for measure in _MEASURES}
        part = rows.drop(
            columns=[f"{measure}_{name}" for measure in own for name in channels], errors="ignore"
        )
        part = part.assign(**{measure: values for measure, values in own.items() if values is not None})
        parts.append(part.assign(channel=index, task=rows["task"] + f":{name}" if "task" in rows else name))
    return pd.concat(parts).sort_values(["row", "channel"]).reset_index(drop=True)


def array_maps(arrays: MapArray, path: Path, cohort: Cohort | None) -> pd.DataFrame:
    """The maps of an array file; ``row`` becomes each map's row in ``arrays.values``."""
    table = arrays.table.assign(position=np.arange(len(arrays.table)), where=path.name)
    if cohort is not None:
        table = _join(table, arrays.n_rows, path, cohort)
    elif "participant_id" not in table and len(table) == arrays.n_rows:
        raise InputError(
            f"{path}: does not say whose each map is. Add a participant_id array, or describe its "
            "rows with data.table=."
        )
    if "participant_id" not in table:
        table["participant_id"] = (table["row"] + 1).astype(str)
    if "group" not in table:
        table["group"] = related_groups(table)
    if "age" not in table:
        table["age"] = np.nan
    table = table.drop(columns="row").rename(columns={"position": "row"})
    return _with_tasks(table, path if cohort is None else cohort.path)


def with_domains(table: pd.DataFrame, listing: Path | None) -> pd.DataFrame:
    """Give each map its domain: from the listing, the table, or else its task.

    The domain is missing for a task that the listing leaves out.
    """
    if listing is not None:
        table = _listed_domains(table, listing)
    elif "domain" not in table:
        table = table.assign(domain=table["task"])
    elif table["domain"].isna().any():
        raise InputError(f"{table['where'][table['domain'].isna().idxmax()]}: has no domain. Fill it in.")
    mixed = table.groupby("task")["domain"].nunique() > 1
    if mixed.any():
        raise InputError(f"The task {mixed.idxmax()} is in two domains. Give each task one domain.")
    if (table["domain"] == "all").any():
        raise InputError('A domain is called "all", as the overall rows of the results are. Rename it.')
    if table["domain"].nunique() < 2:
        raise InputError(
            "RANN tells domains apart, but the maps have only "
            f"{', '.join(table['domain'].dropna().unique())}. Give maps of two or more tasks or "
            "contrasts, in two or more domains."
        )
    return table


def _described(cohort: Cohort) -> pd.DataFrame:
    raw = cohort.raw
    rows = np.arange(len(cohort))
    table = cohort.table.assign(
        row=rows, group=cohort.groups, where=[cohort.where(row) for row in rows.tolist()]
    )
    for name in ("task", "contrast", "domain", "sample"):
        if column := raw.find(name):
            table = table.drop(columns=column, errors="ignore")
            table[name] = cohort.text(column)
    for name in _MEASURES:
        if (values := _numbers(cohort, name)) is not None:
            table = table.drop(columns=raw.find(name), errors="ignore").assign(**{name: values})
    if "contrast" in table and (
        "task" not in table or table["task"].nunique() == 1 < table["contrast"].nunique()
    ):
        table["task"] = table["contrast"]
    return table.drop(columns="contrast", errors="ignore")


def _numbers(cohort: Cohort, name: str) -> np.ndarray | None:
    column = cohort.raw.find(name)
    return None if column is None else cohort.numbers(column)


def _with_tasks(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    if "task" not in table and "domain" in table:
        table = table.assign(task=table["domain"])
    if "task" not in table:
        raise InputError(
            f"{path}: does not say which task each map is of. Add a task or contrast column, or "
            "give an image_<task> column for each task."
        )
    if table["task"].isna().any():
        raise InputError(f"{table['where'][table['task'].isna().idxmax()]}: has no task. Fill it in.")
    return table


def _join(table: pd.DataFrame, n_rows: int, path: Path, cohort: Cohort) -> pd.DataFrame:
    """Match by name where both sides name people and the table is of people; else by position."""
    described = _described(cohort).rename(columns={"row": "match"})
    if described["age"].isna().all():
        described = described.drop(columns="age")
    named = "participant_id" in table
    at_position = table["row"].map(pd.Series(range(len(cohort)), index=cohort.rows))
    pairs = table.assign(match=matching_rows(table, described) if named else at_position).explode("match")
    pairs = pairs.dropna(subset="match").astype({"match": int})
    keys = ["match", "task"] if "task" in table and "task" in described else ["match"]
    described = described.drop(columns=["participant_id"] if named else [])
    joined = pairs.drop(columns=described.columns.difference(keys), errors="ignore").merge(described, on=keys)
    if not named or joined["position"].duplicated().any():
        if len(cohort.raw) != n_rows:
            raise InputError(
                f"{cohort.path.name} has {len(cohort.raw)} rows but {path.name} has {n_rows}. They are "
                "matched by position: give one row for each, or a participant_id array."
            )
        joined = joined[joined["row"] == cohort.rows[joined["match"]]]
    if joined.empty:
        raise InputError(f"{cohort.path.name} names nobody in {path.name}. Spell the ids alike in both.")
    if len(joined) < len(table):
        log.warning(
            f"{path.name}: {counted(len(table) - len(joined), 'map was', 'maps were')} left out for want of "
            f"a row in {cohort.path.name}."
        )
    return joined.drop(columns="match").reset_index(drop=True)


def _listed_domains(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    listing = read_table(path)
    task, domain = listing.find("task", "contrast", "condition"), listing.find("domain")
    if domain is None and listing.find("condition") and listing.find("task"):
        task, domain = listing.find("condition"), listing.find("task")
    if task is None or domain is None:
        raise InputError(f"{path}: needs the columns task and domain. Rename its headers.")
    tasks = listing.frame[task]
    if tasks.duplicated().any():
        row = int(np.argmax(tasks.duplicated()))
        raise InputError(f"{listing.where(row)}: lists the task {tasks[row]} again. Give each task one row.")
    table = table.assign(domain=table["task"].map(dict(zip(tasks, listing.frame[domain], strict=True))))
    if table["domain"].isna().all():
        examples = ", ".join(table["task"].unique()[:4])
        raise InputError(f"{path}: lists none of the maps' tasks. Spell them as the maps do: {examples}.")
    if chance := listing.find("chance"):
        listed = table["task"].map(dict(zip(tasks, listing.numbers(chance), strict=True)))
        table = table.assign(chance=table["chance"].fillna(listed) if "chance" in table else listed)
    return table
