"""Which maps take part, and in which sample (steps 1 and 2)."""

import logging
from collections.abc import Sequence
from typing import Literal

import numpy as np
import pandas as pd

from hippoage.errors import InputError
from hippoage.phrasing import counted

DERIVATION, VALIDATION, RELATIVES = "derivation", "validation", "relatives"
Split = Literal["auto", "age", "random", "column"]
_MIN_DERIVATION_PEOPLE = 3

log = logging.getLogger(__name__)


def screen(
    table: pd.DataFrame,
    *,
    chance: float | None = None,
    timed_domains: Sequence[str] = ("SPEED",),
    min_timed_accuracy: float = 0.75,
) -> pd.DataFrame:
    """Add ``performance_z``, and the ``reason`` for dropping each map (missing if it stays).

    ``table`` has one row a map: ``task``, ``domain``, and any of ``performance``, ``accuracy``,
    ``reaction_time`` and ``chance``. ``performance`` stands for the accuracy, except in a timed
    domain of a table with no ``reaction_time``. A higher ``performance_z`` is always better.
    """
    timed = table["domain"].str.casefold().isin([name.casefold() for name in timed_domains])
    accuracy, seconds = _measures(table, timed)
    floor = _column(table, "chance").fillna(np.nan if chance is None else chance)
    _check_proportions(table, accuracy.where(timed | floor.notna()), floor)
    reason = pd.Series(None, index=table.index, dtype=object)
    reason[timed & (accuracy < min_timed_accuracy)] = f"accuracy below {min_timed_accuracy:g} in a timed task"
    reason[accuracy <= floor] = "performance at or below chance"
    score = (-seconds).where(timed, accuracy).where(reason.isna())
    by_task = score.groupby(table["task"])
    z = (score - by_task.transform("mean")) / by_task.transform("std")
    varies = by_task.transform("nunique") > 1
    return table.assign(performance_z=z.where(varies), reason=reason)


def assign_samples(
    table: pd.DataFrame, *, split: Split = "auto", max_age: float = 30, seed: int = 0
) -> tuple[pd.Series, str]:
    """The sample of each map, and a sentence on how they were chosen.

    ``table`` has ``participant_id``, ``age`` and ``group`` (shared by relatives). A person stays
    whole, and relatives of the derivation sample form a sample of their own, as their maps are no
    independent test.
    """
    age = table["age"].groupby(table["participant_id"]).transform("mean")
    young = age <= max_age
    n_young = table["participant_id"][young].nunique()
    n_older = table["participant_id"][age > max_age].nunique()
    if split == "auto":
        split = "age" if n_young >= _MIN_DERIVATION_PEOPLE and n_older else "random"
        if split == "random":
            why = f"{n_young} people are {max_age:g} or younger and {n_older} older"
            log.warning(
                f"{why if age.notna().any() else 'No ages were given'}, so the networks come from "
                "a random half of the people, not from the young as published."
            )
    if split == "age":
        derived, rule = young, f"everyone aged {max_age:g} or younger"
        if age.isna().any():
            log.warning("People without an age were put in the validation sample.")
    elif split == "column":
        derived, rule = _from_column(table), "the people named by the table's sample column"
    else:
        groups = np.random.default_rng(seed).permutation(np.unique(table["group"]))
        derived = table["group"].isin(groups[: (len(groups) + 1) // 2])
        rule = "a random half of the people, families kept whole"
    related = table["group"].isin(table["group"][derived])
    sample = pd.Series(np.select([derived, related], [DERIVATION, RELATIVES], VALIDATION), index=table.index)
    _check_samples(table, sample, rule)
    return sample, rule


def _measures(table: pd.DataFrame, timed: pd.Series) -> tuple[pd.Series, pd.Series]:
    """Each map's accuracy and, in a timed domain, its reaction time."""
    accuracy, performance = _column(table, "accuracy"), _column(table, "performance")
    if "reaction_time" not in table:
        if performance[timed].max() <= 1:
            log.warning(
                "In a timed domain, performance is read as reaction time (lower is better), yet it "
                "never exceeds 1. If it is a proportion correct, set timed_domains=[]."
            )
        return accuracy.fillna(performance.where(~timed)), performance.where(timed)
    # By task, since some reaction times in seconds are under 1 too.
    unread = timed & (performance.groupby(table["task"]).transform("max") > 1)
    if (unscreened := unread & accuracy.isna()).any():
        log.warning(
            f"In {table['task'][unscreened].iloc[0]}, performance exceeds 1 and is not used, so the task is not "
            "screened. Give a proportion correct there, and the times in reaction_time."
        )
    return accuracy.fillna(performance.where(~unread)), _column(table, "reaction_time").where(timed)


def _column(table: pd.DataFrame, name: str) -> pd.Series:
    return table[name].astype(float) if name in table else pd.Series(np.nan, index=table.index)


def _check_proportions(table: pd.DataFrame, accuracy: pd.Series, floor: pd.Series) -> None:
    for name, values in (("accuracy", accuracy), ("chance", floor)):
        wrong = (values < 0) | (values > 1)
        if wrong.any():
            row = wrong.idxmax()
            place = table["where"][row] if "where" in table else f"Map {row}"
            raise InputError(
                f"{place}: {name} is {values[row]:g}, not a proportion ({wrong.sum()} such maps). "
                "Give 0 to 1; if these are reaction times, name their domain in timed_domains."
            )


def _from_column(table: pd.DataFrame) -> pd.Series:
    named = table["sample"].astype(str).str.casefold() if "sample" in table else None
    if named is None or not named.isin([DERIVATION, VALIDATION]).all():
        raise InputError(
            "split=column needs a sample column that says derivation or validation in every row."
        )
    mixed = named.groupby(table["participant_id"]).nunique() > 1
    if mixed.any():
        raise InputError(f"{mixed.idxmax()} has maps in both samples. Put all of a person's maps in one.")
    return named == DERIVATION


def _check_samples(table: pd.DataFrame, sample: pd.Series, rule: str) -> None:
    derived = table[sample == DERIVATION]
    n_people = derived["participant_id"].nunique()
    if n_people < _MIN_DERIVATION_PEOPLE:
        raise InputError(
            f"The derivation sample ({rule}) has {n_people} people, and needs at least "
            f"{_MIN_DERIVATION_PEOPLE}. Raise max_age, choose another split, or add people."
        )
    if absent := sorted(set(table["domain"]) - set(derived["domain"])):
        raise InputError(
            f"The derivation sample ({rule}) has no map of {', '.join(absent)}. "
            "Leave those tasks out, or choose another split."
        )
    if not (sample == VALIDATION).any():
        raise InputError(
            f"The derivation sample ({rule}) and its relatives leave nobody for validation. "
            "Lower max_age, or set split=random."
        )
    if n_related := table["participant_id"][sample == RELATIVES].nunique():
        log.warning(
            f"{counted(n_related, 'person has', 'people have')} a relative in the derivation sample. "
            "They are scored, but kept out of the validation sample."
        )
