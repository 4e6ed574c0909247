"""People who were scanned more than once: how their gap changes, and how well it repeats."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from hippoage.group.patients import Groups, adjustments
from hippoage.group.people import MIN_PEOPLE, MIN_PER_GROUP, People, Skipped, attempt
from hippoage.stats.design import encode
from hippoage.stats.linear import Effect, estimate

EVERYBODY = "everybody"


def analyse_visits(people: People, groups: Groups | None, skipped: dict[str, str]) -> dict[str, pd.DataFrame]:
    """The gap's change a year within people, and its test-retest reliability.

    A model pulls predictions towards the mean age, so a raw gap falls as anyone grows older, and it repeats well
    for that reason alone. The ``adjusted_gap`` is free of both: it is the gap less that of others of the same age.

    Args:
        people: Held-out predictions of people of known age.
        groups: The same people as controls and patients, who are then taken apart and compared.
        skipped: Gains the reason for each analysis that is absent.

    Returns:
        The tables ``visits``, ``reliability``, ``gap_change`` and ``gap_change_effects``, where the cohort allows them.
    """
    returned = people.persons.duplicated(keep=False).to_numpy()
    if not returned.any():
        return {}
    levels = groups.levels if groups else {EVERYBODY: np.ones(len(people), dtype=bool)}
    predicted = people.numbers("predicted_age")
    gap = predicted - people.numbers("age")
    levels = {name: rows & np.isfinite(gap) for name, rows in levels.items()}
    scans, repeats, changes, effects = [], [], [], []
    for name, rows in levels.items():
        with attempt(f"repeat visits of {name}", skipped):
            own, again = people.subset(rows), returned[rows]
            if (count := own.subset(again).n_unrelated) < MIN_PEOPLE:
                raise Skipped(
                    f"It needs {MIN_PEOPLE} unrelated people with two scans or more; there are {count}."
                )
            values = {
                "predicted_age": predicted[rows],
                "gap": gap[rows],
                "adjusted_gap": _adjusted(own, gap[rows]),
            }
            scans.append(
                pd.DataFrame(
                    {"participant_id": own.persons, "group": name, "age": own.numbers("age"), **values}
                )[again]
            )
            repeats += [{"group": name, "measure": each, **_reliability(scans[-1], each)} for each in values]
            with attempt(f"change in the gap of {name}", skipped):
                changes += [{"group": name, **row} for row in _changes(own, gap[rows])]
        if groups and name != groups.control:
            with attempt(f"change in the gap, {name} against controls", skipped):
                both = rows | levels[groups.control]
                effects.append({"group": name, **_difference(people.subset(both), gap[both], rows[both])})
    tables = {"reliability": repeats, "gap_change": changes, "gap_change_effects": effects}
    found = {name: pd.DataFrame(rows) for name, rows in tables.items() if rows}
    return found | {"visits": pd.concat(scans, ignore_index=True)} if scans else found


def intraclass_correlation(values: np.ndarray, persons: np.ndarray) -> tuple[float, float, float, float]:
    """ICC(1,1) of Shrout and Fleiss (1979), for any number of scans a person.

    Returns:
        The ICC, the bounds of its 95% interval, and the SD within a person, in the units of `values`.
    """
    by_person = pd.Series(values).groupby(persons)
    sizes, means = by_person.size().to_numpy(), by_person.transform("mean").to_numpy()
    df = len(sizes) - 1, len(values) - len(sizes)
    between, within = ((means - values.mean()) ** 2).sum() / df[0], ((values - means) ** 2).sum() / df[1]
    size = (len(values) - (sizes**2).sum() / len(values)) / df[0]
    f = between / max(within, 1e-300) / np.array([1, *special.fdtri(*df, [0.975, 0.025])])
    icc, lower, upper = (f - 1) / (f + size - 1) if between else [np.nan] * 3
    return float(icc), float(lower), float(upper), float(np.sqrt(within))


def _reliability(scans: pd.DataFrame, measure: str) -> dict[str, float]:
    ages = scans.groupby("participant_id")["age"]
    found = intraclass_correlation(scans[measure].to_numpy(), scans["participant_id"].to_numpy())
    return {
        "n_people": ages.ngroups,
        "median_span_years": (ages.max() - ages.min()).median(),
        **dict(zip(("icc", "lower", "upper", "within_sd"), found, strict=True)),
    }


def _adjusted(people: People, gap: np.ndarray) -> np.ndarray:
    """The gap less what age, sex, site and fold explain; else these would pass for a steady trait."""
    terms = encode(adjustments(people), len(people))
    terms = (terms - terms.mean(axis=0)) / np.maximum(terms.std(axis=0), 1e-9)
    return np.asarray(gap - gap.mean() - terms @ np.linalg.lstsq(terms, gap, rcond=1e-8)[0])


def _within(people: People, values: np.ndarray) -> np.ndarray:
    """`values`, (scans,) or (scans, columns), about each person's own mean."""
    frame = pd.DataFrame(values)
    return (
        (frame - frame.groupby(people.persons.to_numpy()).transform("mean"))
        .to_numpy()
        .round(9)
        .reshape(values.shape)
    )


def _followed(people: People) -> np.ndarray:
    """The rows of those whose scans differ in age."""
    return (people.table["age"].groupby(people.persons.to_numpy()).transform("nunique") > 1).to_numpy()


def _moves(people: People) -> np.ndarray:
    """Changes of site within a person, which are no change in the brain."""
    return _within(people, encode(adjustments(people).filter(people.site_columns), len(people)))


def _changes(people: People, gap: np.ndarray) -> Iterator[dict[str, object]]:
    rows = _followed(people)
    followed = people.subset(rows)
    if followed.n_unrelated < MIN_PEOPLE:
        raise Skipped(
            f"It needs {MIN_PEOPLE} unrelated people whose visits differ in age; there are {followed.n_unrelated}."
        )
    years = _within(people, people.numbers("age"))
    design = followed.design(years[rows], _moves(followed))
    yield _row(followed, estimate(_within(followed, gap[rows]), design), measure="gap")
    # Beside the curve in age, the years within a person get what their slope has over that between people.
    terms = np.hstack([encode(adjustments(people), len(people)), _moves(people)])
    yield _row(followed, estimate(gap, people.design(years, terms)), measure="adjusted_gap")
    if np.isfinite(corrected := followed.numbers("corrected_gap")).all():
        yield _row(followed, estimate(_within(followed, corrected), design), measure="corrected_gap")


def _difference(people: People, gap: np.ndarray, is_patient: np.ndarray) -> dict[str, object]:
    """The patients' change a year less that of controls of the same age, sex and site."""
    rows = _followed(people)
    people, gap, is_patient = people.subset(rows), gap[rows], is_patient[rows]
    if min(people.subset(side).n_unrelated for side in (is_patient, ~is_patient)) < MIN_PER_GROUP:
        raise Skipped(f"It needs {MIN_PER_GROUP} unrelated people on each side whose visits differ in age.")
    terms = encode(adjustments(people).filter(regex=r"^(?!age at site)"), len(people))
    years = _within(people, people.numbers("age"))[:, None]
    rates = years * np.hstack([np.ones_like(years), terms - _within(people, terms)])
    design = people.design(years[:, 0] * is_patient, np.hstack([rates, _moves(people)]))
    return _row(people.subset(is_patient), estimate(_within(people, gap), design))


def _row(people: People, fit: Effect, **names: str) -> dict[str, object]:
    return {
        **names,
        "n_people": people.n_people,
        "per_year": fit.effect,
        "lower": fit.lower,
        "upper": fit.upper,
        "p": fit.p,
    }
