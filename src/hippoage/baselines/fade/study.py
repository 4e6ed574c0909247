"""Scoring a whole cohort: within itself by two halves, or against another cohort's reference."""

from __future__ import annotations

import logging
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from hippoage.baselines.fade.maps import UNNAMED, ContrastMap, MapValues, read_values
from hippoage.baselines.fade.people import score_column
from hippoage.baselines.fade.reference import Reference, build_reference
from hippoage.baselines.fade.scores import Scores, score
from hippoage.errors import InputError, Problems
from hippoage.io.atomic import file_digest
from hippoage.io.mask import Mask
from hippoage.io.progress import track
from hippoage.phrasing import listing

log = logging.getLogger(__name__)

ALL_YOUNG = "all_young"
EXTERNAL = "external"
_NO_T_MAP = "no t_map: FADE compares t values inside and outside the young activation, so only SAME is given"

References = dict[str, dict[str, Reference]]
"""By contrast, then by whom the reference is made of."""


@dataclass(frozen=True)
class Study:
    """``scores`` has a row a map, indexed by its row of the cohort. ``by_person`` has each person's
    first scores side by side, with those against the other references."""

    scores: pd.DataFrame
    by_person: pd.DataFrame
    references: References

    @property
    def for_new_people(self) -> dict[str, Reference]:
        return {c: named.get(ALL_YOUNG) or named[EXTERNAL] for c, named in self.references.items()}


@dataclass(frozen=True)
class Rules:
    """The voxels that count, and the threshold of every reference."""

    mask: Mask
    alpha: float = 0.05
    extent: int = 10

    def reference(self, maps: Sequence[ContrastMap]) -> Reference:
        """A reference from the first map of each person among ``maps``."""
        first = list({entry.person: entry for entry in reversed(maps)}.values())
        first.sort(key=lambda entry: entry.row)
        values = (self.mask.apply(read_values(e, self.mask, with_t=False).contrast) for e in first)
        built = build_reference(values, len(first), self.mask, alpha=self.alpha, extent=self.extent)
        return replace(built, digests=tuple(sorted(file_digest(entry.image)[:16] for entry in first)))

    def references(self, maps: Sequence[ContrastMap]) -> dict[str, Reference]:
        """A reference for each contrast, from everybody in ``maps``."""
        return {contrast: self.reference(entries) for contrast, entries in _by_contrast(maps).items()}


def score_within(
    maps: Sequence[ContrastMap], people: pd.DataFrame, replication: pd.Series, rules: Rules
) -> Study:
    """Score everybody against the young of the other half of their own cohort.

    ``people`` has ``age_group`` and ``cv_group``. The main cohort's older adults are also scored
    against every other reference, to show how much the choice matters.
    """
    members = _reference_members(maps, people, replication)
    references: References = defaultdict(dict)
    for (contrast, name), entries in track(members.items(), "Building references"):
        references[contrast][name] = rules.reference(entries)

    def choose(entry: ContrastMap) -> list[str]:
        own = f"half_{3 - people['cv_group'][entry.person]}"
        if replication[entry.person]:
            return [f"replication_{own}"]
        older = people["age_group"][entry.person] == "older"
        others = [
            n for n in (ALL_YOUNG, "half_1", "half_2", "replication") if n in references[entry.contrast]
        ]
        return [own, *others] if older else [own]

    return _score_all(maps, dict(references), choose, rules.mask)


def score_against(maps: Sequence[ContrastMap], references: Mapping[str, Reference], mask: Mask) -> Study:
    """Score everybody against the reference of the same contrast."""
    matched = match_contrasts(maps, list(references))
    chosen = {contrast: {EXTERNAL: references[name]} for contrast, name in matched.items()}
    return _score_all(maps, chosen, lambda _: [EXTERNAL], mask)


def match_contrasts(maps: Sequence[ContrastMap], available: Sequence[str]) -> dict[str, str]:
    """Each contrast's name in a reference. A lone unnamed contrast matches any lone other."""
    wanted = list(_by_contrast(maps))
    if len(wanted) == len(available) == 1 and UNNAMED in (*wanted, *available):
        return {wanted[0]: available[0]}
    if missing := [name for name in wanted if name not in available]:
        raise InputError(
            f"The reference has the contrasts {list(available)}, and not {missing}. Use the same names "
            "in a contrast column, or choose among them with contrasts=[...]."
        )
    return {name: name for name in wanted}


def _by_contrast(maps: Sequence[ContrastMap]) -> dict[str, list[ContrastMap]]:
    contrasts: dict[str, list[ContrastMap]] = {m.contrast: [] for m in sorted(maps, key=lambda m: m.row)}
    for entry in maps:
        contrasts[entry.contrast].append(entry)
    return contrasts


def _reference_members(
    maps: Sequence[ContrastMap], people: pd.DataFrame, replication: pd.Series
) -> dict[tuple[str, str], list[ContrastMap]]:
    members, problems = {}, Problems()
    for contrast, entries in _by_contrast(maps).items():
        for whole, prefix, replicates in ((ALL_YOUNG, "", False), ("replication", "replication_", True)):
            cohort = [e for e in entries if replication[e.person] == replicates]
            if replicates and not cohort:
                continue
            young = [e for e in cohort if people["age_group"][e.person] == "young"]
            halves = [[e for e in young if people["cv_group"][e.person] == half] for half in (1, 2)]
            sizes = [len({entry.person for entry in half}) for half in halves]
            if min(sizes) < 2:
                problems.add(
                    f"{contrast}: the two halves of the {'replication ' * replicates}cohort have {sizes[0]} and "
                    f"{sizes[1]} young people, too few for a reference. Give an age column, raise "
                    "young_below, or score against another cohort with reference.table=..."
                )
            members[contrast, whole] = young
            members |= {(contrast, f"{prefix}half_{i}"): half for i, half in enumerate(halves, 1)}
    problems.raise_if_any()
    return members


def _score_all(
    maps: Sequence[ContrastMap],
    references: References,
    choose: Callable[[ContrastMap], list[str]],
    mask: Mask,
) -> Study:
    """``choose`` names a map's own reference first, then any others to try."""
    rows, cautions = [], defaultdict(list)
    by_person: dict[str, dict[str, float]] = defaultdict(dict)
    for entry in track(maps, "Scoring"):
        values, names = read_values(entry, mask), choose(entry)
        named = references[entry.contrast]
        found = {name: score(named[name], values.contrast, values.t) for name in names}
        own, own_reference = found[names[0]], named[names[0]]
        notes = _notes(entry, values, own, own_reference)
        for note in [*notes, *_cautions(values)]:
            cautions[note].append(entry.person)
        for name, scores in [(None, own), *((name, found[name]) for name in names[1:])]:
            for kind in ("fade", "same"):
                column = score_column(entry.contrast, kind, name)
                by_person[entry.person].setdefault(column, getattr(scores, kind))
        terms = (own.fade, own.same, own.activation, own.deactivation)
        rows.append((entry.row, entry.person, entry.contrast, *terms, names[0], "; ".join(notes) or None))
    for note, people in cautions.items():
        log.warning(f"{listing(list(dict.fromkeys(people)), 4)}: {note}.")
    columns = ["fade", "same", "same_activation", "same_deactivation", "reference", "note"]
    table = pd.DataFrame(rows, columns=["row", "participant_id", "contrast", *columns]).set_index("row")
    order = [score_column(contrast, kind) for contrast in references for kind in ("fade", "same")]
    wide = pd.DataFrame.from_dict(by_person, orient="index")
    return Study(table.sort_index(kind="stable"), wide[list(dict.fromkeys([*order, *wide]))], references)


def _notes(entry: ContrastMap, values: MapValues, scores: Scores, reference: Reference) -> list[str]:
    """Why a score is missing, or cannot be trusted."""
    of = "" if entry.contrast == UNNAMED else f" of {entry.contrast}"
    notes = []
    if scores.empty:
        notes.append(
            f"no voxel{of} is in the set {' or '.join(scores.empty)}, so that score is missing "
            "(more young people, a lower extent or a higher alpha give larger sets)"
        )
    if values.t is None:
        notes.append(_NO_T_MAP)
    if file_digest(entry.image)[:16] in reference.digests:
        notes.append("the map is part of its own reference, which makes it look younger")
    return notes


def _cautions(values: MapValues) -> list[str]:
    cautions = []
    if values.zero_filled:
        cautions.append("the map's zeros were taken to lie outside the person's mask")
    if values.t is not None:
        products = values.contrast * values.t
        if np.count_nonzero(products < 0) > 0.1 * np.count_nonzero(products > 0):
            cautions.append("image and t_map often differ in sign; check that they are of one contrast")
    return cautions
