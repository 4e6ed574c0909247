"""A cohort: who was scanned, how old they were, and where the images are."""

import logging
import os
import re
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from hippoage.data.columns import age_like
from hippoage.data.ids import name_scans, near_duplicates, person_of, related_groups
from hippoage.data.image_paths import ImagePaths, find_images, image_column, require_images
from hippoage.data.people import Roster, open_table, read_people, unused_name
from hippoage.data.repeats import merge_copies, scan_marks, settle_repeats, sharing
from hippoage.data.sessions import with_session_ages
from hippoage.data.source import CohortSource
from hippoage.data.where import UNMET, unmet_rows
from hippoage.errors import InputError, Problems
from hippoage.io.bids import mixed_templates
from hippoage.io.cell_values import AS_GIVEN, UNKNOWN, is_number, name_key
from hippoage.io.tables import Table
from hippoage.phrasing import counted, listing

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Cohort:
    """A table as understood: one row a scan, with its person, age, covariates and image paths.

    Attributes:
        table: ``participant_id`` and ``age`` in years; then ``sex`` (F or M), ``site``, ``family_id`` and
            ``session_id`` where any row has them; then the covariates.
        channels: The names of a scan's images, such as ``("left", "right")``.
        images: For each row, an absolute path for each channel.
        excluded: ``participant_id``, ``row`` and ``reason`` for each row of the file that was left out.
        raw: The file as it was read, with every cell as text.
        rows: The position in `raw` of each row of `table`.
        headers: The file's own header for each of our column names.
    """

    table: pd.DataFrame
    channels: tuple[str, ...]
    images: tuple[tuple[Path, ...], ...]
    excluded: pd.DataFrame
    raw: Table
    rows: NDArray[np.int64]
    headers: dict[str, str]

    def __len__(self) -> int:
        return len(self.table)

    @property
    def path(self) -> Path:
        """The table's file."""
        return self.raw.path

    @property
    def files(self) -> list[Path]:
        """The table and every image."""
        return [self.path, *(path for paths in self.images for path in paths)]

    def with_images(self) -> pd.DataFrame:
        """`table` with the images' absolute paths, which reads back the same from any folder."""
        columns = {
            image_column(channel): [str(paths[index]) if paths else None for paths in self.images]
            for index, channel in enumerate(self.channels)
        }
        return self.table.assign(**columns)

    @cached_property
    def groups(self) -> NDArray[np.int64]:
        """A number for each row, shared by a person's scans and their family, whatever the order of rows."""
        return related_groups(self.table)

    @cached_property
    def people(self) -> tuple[str, ...]:
        """Each row's person: the same for ``sub-01``, ``01`` and ``01_MR2``."""
        return tuple(map(person_of, self.table["participant_id"]))

    @cached_property
    def scan_names(self) -> tuple[str, ...]:
        """A safe file stem for each row, all different even where the file system ignores case."""
        sessions = self.table.get("session_id", [None] * len(self))
        order = [
            "\n".join(f"{path.parent.name}/{path.name}" for path in paths) + f"\n{row:08d}" * (not paths)
            for row, paths in zip(self.rows, self.images, strict=True)
        ]
        labels = [session if isinstance(session, str) else None for session in sessions]
        return name_scans(list(self.table["participant_id"]), labels, order)

    def where(self, row: int) -> str:
        """A row as messages name it, such as ``participants.tsv, row 14 (sub-013)``."""
        return f"{self.raw.where(self.rows[row])} ({self.table['participant_id'].iloc[row]})"

    def column(self, name: str) -> str:
        """The column of `table` that a user means by `name`: ours, or the file's header, in any case."""
        loose = self._by_key.get(name_key(name), name)
        spellings = (name, name + AS_GIVEN, loose, self._by_key.get(name_key(loose + AS_GIVEN)))
        column = next((spelling for spelling in spellings if spelling in self.table), None)
        if column is None:
            columns = listing(list(self.table), 30)
            raise InputError(f'{self.path.name}: has no values for "{name}". Choose from {columns}.')
        if self.is_covariate(column) and self.table[column].dtype.kind not in "if":
            self._question_text(self.header(column))
        return column

    @cached_property
    def _by_key(self) -> dict[str, str]:
        """The column of `table` for each header's `name_key`."""
        roles = {name_key(header): role for role, header in self.headers.items()}
        return roles | {name_key(column): column for column in reversed(self.table.columns)}

    def has(self, name: str) -> bool:
        """Whether `column` would find `name`."""
        with suppress(InputError):
            return bool(self.column(name))
        return False

    def header(self, column: str) -> str:
        """The file's header for a covariate, which `table` may have under a name ending in ``_as_given``."""
        while column not in self.raw.frame and column.endswith(AS_GIVEN):
            column = column.removesuffix(AS_GIVEN)
        return column

    def is_covariate(self, column: str) -> bool:
        """Whether a column of `table` was carried along from the file, with no role."""
        header = self.header(column)
        return column not in self.headers and header in self.raw.frame and header not in self.headers.values()

    def _question_text(self, column: str) -> None:
        """A measure that stayed text would enter a model as categories."""
        cells = {
            cell: row
            for row, cell in enumerate(self.raw.cells(column))
            if cell and cell.casefold() not in UNKNOWN
        }
        words = [cell for cell in cells if not is_number(cell)]
        if words and len(words) < len(cells) / 3:
            log.warning(
                f'{self.raw.where(cells[words[0]])}: {column} is "{words[0]}", so this column of numbers is '
                "read as text. Write a plain number, or n/a."
            )
        elif not words and any("," in cell for cell in cells):
            log.warning(
                f"{self.path.name}: {column} is read as text, as a comma or point in it may be decimal "
                "or for thousands. Set data.decimal=comma or data.decimal=point."
            )

    def paths(self, column: str) -> list[Path | None]:
        """The files that a column names, as absolute paths; None for an empty cell."""
        paths = self.raw.paths(self.header(column))
        return [paths[row] for row in self.rows]

    def text(self, header: str) -> pd.Series:
        """A column of the file as it was typed: a task called 01 is no number."""
        return self.raw.frame[self.header(header)].iloc[self.rows].reset_index(drop=True)

    def numbers(self, header: str) -> NDArray[np.float64]:
        """A column of the file, NaN where missing; text in it is an error."""
        return self.raw.numbers(self.header(header))[self.rows]

    def subset(self, rows: ArrayLike) -> Self:
        """The cohort of some rows, given as positions or as a boolean for each row."""
        kept = np.arange(len(self))[np.asarray(rows)] if np.size(rows) else np.arange(0)
        table = self.table.iloc[kept].reset_index(drop=True)
        return replace(
            self, table=table, images=tuple(self.images[row] for row in kept), rows=self.rows[kept]
        )


def read_cohort(
    source: CohortSource | Path | str,
    *,
    need_age: bool = True,
    need_images: bool = True,
    distinct_by: Sequence[str] = (),
    problems: Problems | None = None,
    key: str = "data",
) -> Cohort:
    """Read and check a cohort table, without opening any image.

    Rows that lack a needed age or image, or do not meet `source.where`, go to `Cohort.excluded`.

    Args:
        source: The table's path, or a `CohortSource` that also says how to read it.
        need_age: If false, a row without a usable age is kept with NaN, and no age column is needed.
        need_images: If false, a row without images is kept with ``()`` for them.
        distinct_by: Further columns that tell one person's scans apart.
        problems: If given, collects the faults of single rows, and the other rows are returned.
        key: The config group that messages name.

    Returns:
        The usable rows, in the file's order.

    Raises:
        InputError: If the table cannot be read, a column is missing or ambiguous, or no row is usable.

    Example:
        >>> _ = Path("people.csv").write_text("Subject,Age\\n01,63.5\\n02,24\\n")
        >>> source = CohortSource(table=Path("people.csv"), where="age >= 40")
        >>> read_cohort(source, need_images=False).table["age"].tolist()
        [63.5]
    """
    source = CohortSource.of(source)
    people, images = _read(source, need_age=need_age, need_images=need_images, key=key)
    table, faults = people.table, Problems() if problems is None else problems
    files = [tuple(paths[row] for paths in images.files.values()) for row in range(len(table))]
    people = with_session_ages(people, files, source)
    reasons = _image_reasons(images, skip_missing=source.skip_missing) if need_images else {}
    reasons |= people.age_reasons if need_age else {}
    if source.where is not None:
        reasons |= unmet_rows(source.where, people.named_columns(), name=table.path.name, key=key)
    reasons |= people.id_reasons
    rows = [row for row in range(len(table)) if row not in reasons]
    frame = people.frame.drop(columns=list(images.columns), errors="ignore")
    # Phenotype tables are published with repeats. In a table that lists images, one is a mistake.
    if source.images or not need_images:
        repeats = settle_repeats(
            table, frame, rows, [files, *scan_marks(table, people.roles, distinct_by)], key=key
        )
        frame, reasons = merge_copies(frame, repeats), reasons | repeats.conflicts
        rows = [row for row in rows if row not in reasons and row not in repeats.copies]
    rows = _without_shared_images(people, files, rows, faults, within_person=need_images)
    if not rows:
        raise InputError(_nobody_left(people, reasons, key))
    cohort = Cohort(
        table=frame.iloc[rows].reset_index(drop=True),
        channels=tuple(images.files),
        images=tuple(() if None in files[row] else tuple(filter(None, files[row])) for row in rows),
        excluded=_excluded_rows(people, reasons),
        raw=table,
        rows=np.array(rows, dtype=np.int64),
        headers=people.roles,
    )
    _report(cohort, people, source, need_images=need_images, key=key)
    if problems is None:
        faults.raise_if_any()
    return cohort


def carry_covariates(results: pd.DataFrame, table: pd.DataFrame) -> pd.DataFrame:
    """`results`, followed by the other columns of a cohort's `table`, row for row.

    A covariate named like a result, such as ``fold`` or ``gap``, is kept as ``gap_as_given``.
    """
    own = [column for column in ("participant_id", "age") if column in results]
    others = table.drop(columns=own, errors="ignore").reset_index(drop=True)
    names = {column: unused_name(column, {*results, *others}) for column in others if column in results}
    return pd.concat([results.reset_index(drop=True), others.rename(columns=names)], axis=1)


def is_simulated(table: pd.DataFrame) -> bool:
    """Whether a ``simulated`` column says so of any row."""
    said = table.get("simulated", pd.Series()).dropna().astype(str).str.lower()
    return not said.isin(["no", "n", "false", "0", "0.0"]).all()


def _read(source: CohortSource, *, need_age: bool, need_images: bool, key: str) -> tuple[Roster, ImagePaths]:
    table, problems = open_table(source, key=key), Problems()
    people, images = None, ImagePaths({}, ())
    with problems.collect():
        people = read_people(table, source, need_age=need_age, key=key)
    with problems.collect():
        if people or not source.images:
            images = find_images(
                table, source, people.roles if people else {}, people.ids if people else [], key=key
            )
            if need_images:
                require_images(table, images, source, key=key)
    if people is None or problems:
        raise InputError(*problems.found)
    return people, images


def _report(cohort: Cohort, people: Roster, source: CohortSource, *, need_images: bool, key: str) -> None:
    name = cohort.path.name
    if faults := [reason for reason in cohort.excluded["reason"] if not reason.startswith(UNMET)]:
        log.warning(
            f"{name}: excluded {len(faults)} of {len(cohort.raw)} rows: "
            f"{summarise(faults)}. `hippoage check` lists them in excluded.tsv."
        )
    if unread := [people.age_reasons[row] for row in cohort.rows if row in people.age_reasons]:
        (log.warning if "age_as_given" in cohort.table else log.info)(
            f"{name}: age is unknown in {counted(len(unread), 'row', 'rows')}: {summarise(unread)}."
        )
    if (ids := cohort.table["participant_id"].nunique()) > len(set(cohort.people)):
        log.info(
            f"{name}: {ids} ids are {len(set(cohort.people))} people, as some differ only by sub- or by a "
            "visit. A person's scans stay together."
        )
    for kind, labels in {
        "people": cohort.people,
        "families": cohort.table.get("family_id", ()),
        "sites": cohort.table.get("site", ()),
    }.items():
        if alike := near_duplicates(labels):
            log.warning(
                f"{name}: {listing(alike[0], 5)} are taken for different {kind}, and may be put in different "
                f"folds ({len(alike)} such sets in all). If they are the same, spell them alike."
            )
    if "sex" in cohort.table and len(cohort) > len(set(cohort.people)):
        sexes = cohort.table["sex"].groupby(np.array(cohort.people)).nunique()
        if mixed := list(sexes.index[sexes > 1]):
            log.warning(f"{name}: sex differs between the rows of {listing(mixed, 5)}. Check these ids.")
    if need_images and (spaces := mixed_templates(path for paths in cohort.images for path in paths)):
        log.warning(f"{name}: {spaces}")
    if source.images and need_images:
        absent = sum(not all(map(os.path.exists, paths)) for paths in cohort.images)
        if 0 < absent < len(cohort):
            log.warning(
                f"{name}: {counted(absent, 'row has', 'rows have')} no image. {key}.skip_missing=true leaves them out."
            )


def _image_reasons(images: ImagePaths, *, skip_missing: bool) -> dict[int, str]:
    """Why each row that lacks an image is left out."""
    reasons = {}
    for channel, paths in images.files.items():
        label = image_column(channel)
        for row, path in enumerate(paths):
            if path is None:
                reasons[row] = f"{label} is missing (n/a)"
            elif skip_missing and not os.path.exists(path):  # noqa: PTH110 (Path.exists raises on long names)
                reasons[row] = f'{label} is "{path}", which does not exist'
    return reasons


def _without_shared_images(
    people: Roster,
    files: list[tuple[Path | None, ...]],
    rows: list[int],
    problems: Problems,
    *,
    within_person: bool,
) -> list[int]:
    """`rows`, less those that name an earlier row's image, each of which is added to `problems`."""
    ids, table, repeated = people.ids, people.table, set()
    for first, *others in sharing(files, (row for row in rows if files[row] and None not in files[row])):
        for row in (row for row in others if within_person or ids[row] != ids[first]):
            fault = (
                "is a repeated row, with the same id and image as"
                if ids[row] == ids[first]
                else "has the same image as"
            )
            problems.add(
                f"{table.where(row)} ({ids[row]}): {fault} row {table.row_numbers[first]} ({ids[first]}), "
                f"{files[row][0]}. Delete one of the rows, or correct the path."
            )
            repeated.add(row)
    return [row for row in rows if row not in repeated]


def _excluded_rows(people: Roster, reasons: dict[int, str]) -> pd.DataFrame:
    """The rows of ``excluded.tsv``."""
    ids = people.ids
    records = [(ids[row], people.table.row_numbers[row], reasons[row]) for row in sorted(reasons)]
    return pd.DataFrame(records, columns=["participant_id", "row", "reason"])


def summarise(reasons: Sequence[str]) -> str:
    """How often each kind of reason occurs, with its first instance."""
    kinds = [re.sub(r'".*"|[\d.]+', "", reason) for reason in reasons]
    counts = Counter(kinds).most_common(4)
    return "; ".join(
        reasons[kinds.index(kind)] + f" ({count} such rows)" * (count > 1) for kind, count in counts
    )


def _nobody_left(people: Roster, reasons: dict[int, str], key: str) -> str:
    """The message for a table in which no row is usable."""
    table = people.table
    summary = summarise([reasons[row] for row in sorted(reasons)])
    if len(people.age_reasons) < len(table):
        return f"{table.path.name}: no row is usable: {summary}. Correct these rows, or the {key} keys."
    others = [column for column in age_like(table) if column != people.roles.get("age")]
    remedy = f", or set {key}.columns.age to one of {listing(others)}" if others else ""
    return (
        f'{table.path.name}: no row has a usable age in "{people.roles.get("age")}": {summary}. '
        f"Give each person's exact age in years{remedy}."
    )
