"""Scoring a cohort's contrast maps: within itself by two halves, or against another cohort's reference."""

import logging
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from pydantic import Field

from hippoage.baselines.fade.people import UNNAMED, read_fade_cohort, score_column
from hippoage.baselines.fade.reference import (
    Reference,
    Scores,
    build_reference,
    find_references,
    read_references,
    score,
)
from hippoage.data.cache import cache_volumes
from hippoage.data.cohort import Cohort
from hippoage.data.resampling import resample_smoothly
from hippoage.data.source import CohortSource
from hippoage.data.visits import first_ids, visit_labels, visit_order
from hippoage.errors import InputError, Problems
from hippoage.io.atomic import file_digest
from hippoage.io.grid import Grid
from hippoage.io.images import Volume, grid_of, open_image, read_volume, warn_of_orientation
from hippoage.io.mask import Mask, read_mask
from hippoage.io.progress import track
from hippoage.phrasing import listing

_BACKGROUND_SHARE = 0.05
ALL_YOUNG = "all_young"
EXTERNAL = "external"
_NO_T_MAP = "no t_map: FADE compares t values inside and outside the young activation, so only SAME is given"
References = dict[str, dict[str, Reference]]
"""By contrast, then by whom the reference is made of."""
log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class ReferenceSource:
    table: Path | None = None
    folder: Path | None = None


@dataclass(frozen=True, kw_only=True)
class ScoringOptions:
    """What is scored, and against what; see ``configs/fade.yaml``."""

    reference: ReferenceSource = field(default_factory=ReferenceSource)
    contrasts: tuple[str, ...] | None = None
    alpha: Annotated[float, Field(gt=0, lt=1)] = 0.05
    extent: Annotated[int, Field(ge=1)] = 10


@dataclass(frozen=True)
class ContrastMap:
    """One map; ``row`` is its row of the cohort, and ``person`` the id of its owner's first visit."""

    row: int
    person: str
    contrast: str
    image: Path
    t_map: Path | None
    where: str


@dataclass(frozen=True)
class MapValues:
    """RAS volumes, NaN outside the person's mask, and what is doubtful about them."""

    contrast: NDArray[np.float64]
    t: NDArray[np.float64] | None
    cautions: list[str]


def contrast_maps(cohort: Cohort, wanted: Sequence[str] | None = None) -> list[ContrastMap]:
    """The cohort's maps, in the order of each person's visits.

    Contrasts are named by a ``contrast`` or ``task`` column, or else by ``image_NAME`` columns,
    whose t maps are ``t_map_NAME``.
    """
    table, problems, maps = cohort.table, Problems(), []
    seen: dict[tuple[str, str | None, str], str] = {}
    named_by = cohort.raw.find("contrast", "task")
    if named_by and len(cohort.channels) > 1:
        raise InputError(
            f"{cohort.path.name}: has both a {named_by} column and several image columns. "
            "Choose one of those with data.channels=[NAME]."
        )
    t_maps = [_t_maps(cohort, channel) for channel in cohort.channels]
    people, visits = first_ids(table), visit_labels(table)
    for row in map(int, visit_order(table)):
        names = cohort.channels if len(cohort.channels) > 1 else (UNNAMED,)
        if named_by:
            names = (cohort.raw.frame[named_by].iloc[cohort.rows[row]],)
        person, session, where = people[row], visits[row], cohort.where(row)
        for name, image, t in zip(names, cohort.images[row], t_maps, strict=False):
            if pd.isna(name):
                problems.add(f"{where}: {named_by} is empty. Name the contrast, or leave the row out.")
            elif seen.setdefault((person, session, name), where) != where:
                problems.add(
                    f"{where}: repeats the person and contrast of {seen[person, session, name]}. "
                    "Tell them apart with a contrast or session_id column."
                )
            maps.append(ContrastMap(row, person, name, image, t[row], where))
    present = list(dict.fromkeys(m.contrast for m in maps))
    for name in set(wanted or ()) - set(present):
        problems.add(f'{cohort.path.name}: has no contrast "{name}". Choose from {present}.')
    problems.raise_if_any()
    return [m for m in maps if wanted is None or m.contrast in wanted]


def _t_maps(cohort: Cohort, channel: str) -> Sequence[Path | None]:
    plain = ("t_map", "tmap") if len(cohort.channels) == 1 else ()
    column = cohort.raw.find(f"t_map_{channel}", *plain)
    return cohort.paths(column) if column else [None] * len(cohort)


def shared_grid(
    cohort: Cohort, maps: Sequence[ContrastMap], source: CohortSource, expected: Grid | None = None
) -> Grid:
    """Check every header, and return the grid: ``expected``, or else the commonest or the one to resample to."""
    problems, found = Problems(), []
    for entry in maps:
        for path in filter(None, (entry.image, entry.t_map)):
            with problems.collect(entry.where):
                image = open_image(path)
                if np.prod(image.shape[3:]) != 1:
                    raise InputError(f"{path} holds several volumes. Give one 3D map a row.")
                found.append((entry.where, path, grid_of(image)))
    if not found:
        raise InputError(*problems.found or ["There are no maps to score. Check the table's image column."])
    if source.resample:
        problems.raise_if_any()
        # This also refuses maps that are plainly in another space.
        used = cohort.subset(sorted({entry.row for entry in maps}))
        return cache_volumes(used, folder=source.cache, strict=False, onto=expected or source.resample).grid
    layouts = pd.Series([g.describe() + str(g.stored_affine.round(2)) for _, _, g in found])
    expected = expected or found[int(np.argmax(layouts == layouts.mode()[0]))][2]
    for where, path, grid in found:
        if not grid.matches(expected):
            problems.add(
                f"{where}: {path.name} has {grid.describe()}, and the reference's grid is "
                f"{expected.describe()}. Resample all maps to one grid, as data.resample=true does."
            )
    problems.raise_if_any()
    warn_of_orientation({path: grid for _, path, grid in found})
    return expected


def read_values(entry: ContrastMap, mask: Mask, *, with_t: bool = True) -> MapValues:
    """Read a map. Zeros mark the outside too, as in FSL, if they outnumber NaNs or fill 5% of the volume."""
    try:
        volume = read_volume(entry.image, np.float64)
        t_volume = read_volume(entry.t_map, np.float64) if with_t and entry.t_map else None
    except InputError as error:
        raise InputError(*(f"{entry.where}: {problem}" for problem in error.problems)) from error
    outside, zeros = ~np.isfinite(volume.data), volume.data == 0
    zero_filled = bool(zeros.mean() > min(outside.mean(), _BACKGROUND_SHARE))
    volume.data[outside | (zeros & zero_filled)] = np.nan
    contrast, t = _on_grid(volume, mask.grid), None
    if t_volume:
        if not t_volume.grid.matches(mask.grid) and zero_filled:
            t_volume.data[t_volume.data == 0] = np.nan
        t = _on_grid(t_volume, mask.grid)
    contrast[~mask.inside] = np.nan
    if np.isnan(contrast).all():
        raise InputError(f"{entry.where}: {entry.image.name} is empty. Make it again, or leave the row out.")
    cautions = ["the map's zeros were taken to lie outside the person's mask"] * zero_filled
    if t is not None and np.count_nonzero(contrast * t < 0) > 0.1 * np.count_nonzero(contrast * t > 0):
        cautions.append("image and t_map often differ in sign; check that they are of one contrast")
    return MapValues(contrast, t, cautions)


def _on_grid(volume: Volume, grid: Grid) -> NDArray[np.float64]:
    if volume.grid.matches(grid):
        return volume.data
    values = resample_smoothly(volume, grid).astype(np.float64)
    return np.where(values == 0, np.nan, values)  # beyond the map's field of view


@dataclass(frozen=True)
class ScoredMaps:
    """``scores`` has a row a map, indexed by its row of the cohort. ``by_person`` has each person's
    first scores side by side, with those against the other references."""

    scores: pd.DataFrame
    by_person: pd.DataFrame
    references: References

    @property
    def for_new_people(self) -> dict[str, Reference]:
        return {c: named.get(ALL_YOUNG) or named[EXTERNAL] for c, named in self.references.items()}

    def describe_references(self) -> pd.DataFrame:
        """A row a reference: its size, smoothness, thresholds and voxel sets."""
        return pd.DataFrame(
            {
                "contrast": contrast,
                "reference": name,
                "n": reference.n,
                "voxels": int(reference.inside.sum()),
                "fwhm_voxels": float(np.cbrt(np.prod(reference.fwhm_voxels))),
                "t_threshold": reference.t_threshold,
                "f_threshold": reference.f_threshold,
                "positive": int(reference.positive.sum()),
                "j_plus": int(reference.activated.sum()),
                "j_minus": int(reference.deactivated.sum()),
            }
            for contrast, named in self.references.items()
            for name, reference in named.items()
        )

    def table(self, cohort: Cohort, people: pd.DataFrame) -> pd.DataFrame:
        """A row a map: its scores, the person's groups, then the cohort's other columns."""
        table = self.scores.join(people.filter(["age_group", "cv_group", "aprime"]), on="participant_id")
        table["participant_id"] = cohort.table["participant_id"]
        others = [name for name in cohort.table if name not in table and not name.startswith("t_map")]
        table = table.join(cohort.table[others])
        return table.drop(columns="contrast") if (table["contrast"] == UNNAMED).all() else table


@dataclass(frozen=True)
class Scorer:
    """The maps to score, the voxels that count, and the threshold of every reference that is built.

    ``young`` are another cohort's maps and ``saved`` its references, if either was given. ``files`` were all read.
    """

    maps: Sequence[ContrastMap]
    mask: Mask
    alpha: float
    extent: int
    young: Sequence[ContrastMap]
    saved: Mapping[str, Reference]
    files: Sequence[Path | None]

    def against_others(self) -> ScoredMaps:
        """Score everybody against the other cohort's reference of the same contrast."""
        offered = self.saved or {
            name: self._reference(maps) for name, maps in _by_contrast(self.young).items()
        }
        matched = match_contrasts(self.maps, list(offered))
        return self._score(
            {own: {EXTERNAL: offered[name]} for own, name in matched.items()}, lambda _: [EXTERNAL]
        )

    def within(self, people: pd.DataFrame, replication: pd.Series) -> ScoredMaps:
        """Score everybody against the young of the other half of their own cohort.

        ``people`` has ``age_group`` and ``cv_group``. The main cohort's older adults are also scored
        against every other reference, to show how much the choice matters.
        """
        members = _reference_members(self.maps, people, replication)
        references: References = {}
        for (contrast, name), entries in track(members.items(), "Building references"):
            references.setdefault(contrast, {})[name] = self._reference(entries)

        def choose(entry: ContrastMap) -> list[str]:
            own = f"half_{3 - people['cv_group'][entry.person]}"
            if replication[entry.person]:
                return [f"replication_{own}"]
            others = (ALL_YOUNG, "half_1", "half_2", "replication") * (
                people["age_group"][entry.person] == "older"
            )
            return [own, *(name for name in others if name in references[entry.contrast])]

        return self._score(references, choose)

    def _reference(self, maps: Sequence[ContrastMap]) -> Reference:
        """A reference from the first map of each person among ``maps``."""
        first = sorted({entry.person: entry for entry in reversed(maps)}.values(), key=lambda e: e.row)
        values = (self.mask.apply(read_values(e, self.mask, with_t=False).contrast) for e in first)
        built = build_reference(values, len(first), self.mask, alpha=self.alpha, extent=self.extent)
        return replace(built, digests=tuple(sorted(file_digest(entry.image)[:16] for entry in first)))

    def _score(self, references: References, choose: Callable[[ContrastMap], list[str]]) -> ScoredMaps:
        """``choose`` names a map's own reference first, then any others to try."""
        rows, cautions = [], defaultdict(list)
        by_person: dict[str, dict[str, float]] = defaultdict(dict)
        for entry in track(self.maps, "Scoring"):
            values, names = read_values(entry, self.mask), choose(entry)
            named = references[entry.contrast]
            found = {name: score(named[name], values.contrast, values.t) for name in names}
            own, own_reference = found[names[0]], named[names[0]]
            notes = _notes(entry, values, own, own_reference)
            for note in [*notes, *values.cautions]:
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
        wide = wide[list(dict.fromkeys([*order, *wide]))]
        return ScoredMaps(table.sort_index(kind="stable"), wide, references)


def prepare_scoring(cohort: Cohort, source: CohortSource, options: ScoringOptions) -> Scorer:
    """Check the cohort's maps, and those of its reference."""
    maps, young, saved = contrast_maps(cohort, options.contrasts), [], {}
    reference, grid = options.reference, None
    files = [source.mask, reference.table]
    if reference.table:
        # Nothing else about the reference people is used, so nothing else about them can be wrong.
        columns = replace(source.columns, age="none", sex="none", site="none", family_id="none")
        theirs = replace(source, table=reference.table, sheet=None, where=None, columns=columns)
        offered = _by_contrast(contrast_maps(others := read_fade_cohort(theirs, "reference")))
        needed = match_contrasts(maps, list(offered)).values()
        young = [replace(entry, t_map=None) for name in needed for entry in offered[name]]
        grid = shared_grid(others, young, source)
    if reference.folder:
        if not isinstance(source.resample, bool):
            raise InputError(
                "A saved reference has a grid of its own. Give data.resample=true, not a voxel size."
            )
        saved = read_references(reference.folder)
        grid = saved[next(iter(match_contrasts(maps, list(saved)).values()))].grid
        files += sorted(find_references(reference.folder).rglob("*.*"))
    grid = shared_grid(cohort, maps, source, grid)
    mask = read_mask(source.mask, grid) if source.mask else Mask(grid, np.ones(grid.shape, bool))
    files += [path for entry in (*maps, *young) for path in (entry.image, entry.t_map)]
    return Scorer(maps, mask, options.alpha, options.extent, young, saved, files)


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
