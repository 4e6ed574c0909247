"""Each row's images, from the table's columns or from a pattern."""

import hashlib
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from hippoage.data.pattern import Pattern
from hippoage.data.source import CohortSource
from hippoage.errors import InputError
from hippoage.io.cell_values import is_file_name, name_key
from hippoage.io.tables import Table, write_table
from hippoage.phrasing import listing
from hippoage.records import path_follower

_IMAGE_HEADER = re.compile(r"(image)(?:[_ .-]+(.+))?", re.IGNORECASE)


@dataclass(frozen=True)
class ImagePaths:
    """`files` has, for each channel, a path or None for each row. `columns` are the headers of images."""

    files: dict[str, list[Path | None]]
    columns: tuple[str, ...]


def image_column(channel: str) -> str:
    return "image" if channel == "image" else f"image_{channel}"


def find_images(
    table: Table, source: CohortSource, roles: dict[str, str], ids: Sequence[str | None], *, key: str
) -> ImagePaths:
    """The images that the source names; none is opened. A lone ``image`` is the channel called ``image``."""
    headers = image_columns(table)
    columns = tuple(headers.values())
    if source.images:
        pattern = Pattern(source.images, table, roles, ids, key=key)
        return ImagePaths(pattern.files(source.channels), columns)
    if source.columns.image:
        headers = {} if source.columns.image == "none" else {"image": table.require(source.columns.image)}
        columns = (*columns, *headers.values())
    if source.channels and headers:
        headers = _pick(table, headers, source.channels, key)
    files = {channel: table.paths(header) for channel, header in headers.items()}
    if table.path.name == "cohort.tsv":
        follow = path_follower(table.path.parent)
        files = {channel: [path and follow(path) for path in paths] for channel, paths in files.items()}
    return ImagePaths(files, columns)


def require_images(table: Table, images: ImagePaths, source: CohortSource, *, key: str) -> None:
    """Refuse a table that names no images, or leaves unclear which are meant."""
    if not images.files:
        others = [column for column in table.frame if holds_files(table, column)]
        named = f", set {key}.columns.image to one of {listing(others)}" if others else ""
        raise InputError(
            f"{table.path.name}: has no image column. Add image (or image_left, image_right, ...){named}, or "
            f"give a pattern such as {key}.images='fc/{{participant_id}}_{{channel}}.nii.gz'."
        )
    if "image" in images.files and len(images.files) > 1 and not source.channels:
        raise InputError(
            f"{table.path.name}: has both an image column and columns for channels. "
            f"Set {key}.channels to those you mean, from {listing(list(images.files))}."
        )


def with_absolute_paths(frame: pd.DataFrame) -> pd.DataFrame:
    """Make a DataFrame's file paths absolute, so that it can be saved as a table in any folder.

    Args:
        frame: A table whose paths, as text or `Path`, are relative to the working directory.

    Returns:
        A copy with a plain index. Its image columns, and others that mostly hold file names, are changed.
    """
    frame = frame.reset_index(drop=True).rename(columns=str)
    if not frame.columns.is_unique:
        raise InputError(f"The DataFrame repeats the column {frame.columns[frame.columns.duplicated()][0]}.")
    cells = frame.map(lambda cell: str(cell) if isinstance(cell, str | Path) else "").astype("str")
    table = Table(Path.cwd() / "DataFrame", cells.mask(cells.isin(["", "n/a"])), tuple(range(len(frame))))
    images = image_columns(table).values()
    for column in frame:
        if table.frame[column].count() and (column in images or holds_files(table, column)):
            frame[column] = [path and str(path) for path in table.paths(column)]
    return frame


def save_frame(frame: pd.DataFrame, folder: Path) -> Path:
    """Write a DataFrame as a table in `folder`, under a name that follows from its content, and return its path."""
    frame = with_absolute_paths(frame.reset_index(drop=frame.index.name in (None, *frame.columns)))
    path = folder / f"table-{hashlib.sha256(frame.to_csv().encode()).hexdigest()[:8]}.tsv"
    write_table(path, frame)
    return path


def holds_files(table: Table, column: str) -> bool:
    """Whether most of a column's cells are names of files."""
    cells = [cell for cell in table.cells(column) if cell]
    return bool(cells) and sum(map(is_file_name, cells)) >= len(cells) / 2


def image_columns(table: Table) -> dict[str, str]:
    """The header of each channel that the table lists."""
    headers: dict[str, str] = {}
    for column in table.frame:
        if not (match := _IMAGE_HEADER.fullmatch(column)):
            continue
        prefix, channel = match.groups()
        # image_id and image_quality are covariates.
        cells = [cell for cell in table.cells(column) if cell]
        if (
            channel is None
            or all(re.search(r"[^\d]/", cell) for cell in cells)
            or any(map(is_file_name, cells))
        ):
            # In IMAGE_LEFT the capitals are the header's style; in image_T1w they are the channel's name.
            name = "image" if channel is None else channel if prefix == "image" else channel.lower()
            if name in headers or "(column " in name:
                raise InputError(
                    f'{table.path.name}: "{column}" repeats an image column. Rename or delete it.'
                )
            headers[name] = column
    return headers


def _pick(table: Table, headers: dict[str, str], channels: Sequence[str], key: str) -> dict[str, str]:
    known = {name_key(name): channel for channel, header in headers.items() for name in (header, channel)}
    picked = [channel if channel in headers else known.get(name_key(channel), "") for channel in channels]
    if "" in picked or len(set(picked)) < len(picked):
        raise InputError(
            f"{table.path.name}: {key}.channels asks for {listing(list(channels))}, but the table has "
            f"{listing(list(headers))}. Name each at most once."
        )
    return {channel: headers[channel] for channel in picked}
