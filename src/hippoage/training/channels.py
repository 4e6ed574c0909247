"""Bringing a cohort's volumes in line with what a model takes."""

import logging
from dataclasses import replace

from hippoage.data.cache import Volumes
from hippoage.data.cohort import Cohort, read_cohort
from hippoage.data.image_paths import image_columns
from hippoage.data.people import open_table
from hippoage.data.source import CohortSource
from hippoage.errors import Problems
from hippoage.io.grid import Grid

log = logging.getLogger(__name__)


def read_channels(
    source: CohortSource, channels: tuple[str, ...], *, need_age: bool, problems: Problems, key: str = "data"
) -> Cohort:
    """The cohort with just these channels, if it has them all, so that a gap in another costs no row."""
    headers = {} if source.images or source.channels else image_columns(open_table(source, key=key))
    offered = {name.casefold(): name for name in headers}
    if channels and not source.columns.image and set(offered) > {name.casefold() for name in channels}:
        source = replace(source, channels=tuple(offered[name.casefold()] for name in channels))
    return with_channels(read_cohort(source, need_age=need_age, problems=problems, key=key), channels)


def with_channels(cohort: Cohort, channels: tuple[str, ...]) -> Cohort:
    """`cohort` with these channels in this order, if it has them all, in any case; else as it is."""
    names = [name.casefold() for name in cohort.channels]
    if not channels or not all(name.casefold() in names for name in channels):
        return cohort
    order = [names.index(name.casefold()) for name in channels]
    images = tuple(tuple(paths[index] for index in order) for paths in cohort.images)
    return replace(cohort, channels=channels, images=images)


def require_same_input(
    volumes: Volumes, grid: Grid, channels: tuple[str, ...], *, ours: str, theirs: str
) -> None:
    """Refuse `volumes` (of `ours`) unless they have the grid and channels of `theirs`."""
    problems = Problems()
    if not volumes.grid.matches(grid):
        problems.add(
            f"{ours}: its images are on another grid ({volumes.grid.describe()}) than those of {theirs} "
            f"({grid.describe()}). If they share a template, give data.resample=true to bring them onto that grid."
        )
    if volumes.channels != channels:
        unnamed = any(_is_unnamed(names) for names in (volumes.channels, channels))
        if len(volumes.channels) != len(channels) or not unnamed:
            problems.add(
                f"{ours}: has the channels {', '.join(volumes.channels)}, where {theirs} has {', '.join(channels)}. "
                "Name the columns image_<channel> to match."
            )
        elif len(channels) > 1:
            pairs = ", ".join(f"{a} as {b}" for a, b in zip(volumes.channels, channels, strict=True))
            log.warning(
                f"{ours}: channels of a 4D image have no names, so they are matched in order: {pairs}."
            )
    problems.raise_if_any()


def _is_unnamed(channels: tuple[str, ...]) -> bool:
    return channels in (("image",), tuple(f"image_{index}" for index in range(len(channels))))
