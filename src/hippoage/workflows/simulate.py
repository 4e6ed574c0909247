"""`hippoage simulate`: a cohort with planted truth."""

import inspect
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import pandas as pd
from pydantic import Field

from hippoage import simulate
from hippoage.errors import Problems
from hippoage.io.progress import show_table
from hippoage.io.tables import read_table
from hippoage.simulate.bold import Layout, top_level_names
from hippoage.workflows.output import OutputSettings, open_output


@dataclass(frozen=True, kw_only=True)
class Settings(OutputSettings):
    """A key left at `None` takes the default of the kind's own function."""

    kind: Literal["fc", "bold", "task", "encoding"] = "fc"
    n: Annotated[int, Field(ge=1)] | None = None
    voxel_mm: Annotated[float, Field(ge=1, le=16)] | None = None
    seed: Annotated[int, Field(ge=0)] = 0
    effect: Annotated[float, Field(ge=0, le=5)] = 1.0
    cohort: Literal["young", "ageing"] | None = None
    twins: Annotated[float, Field(ge=0, le=1)] | None = None
    sites: Annotated[int, Field(ge=1)] | None = None
    orientation: Literal["RAS", "LAS"] | None = None
    layout: Layout | None = None
    runs: int | None = None
    frames: int | None = None
    tr: float | None = None
    patients: float | None = None
    excess_years: float | None = None
    excess_per_year: float | None = None
    age_imbalance: float | None = None
    site_imbalance: float | None = None
    site_years: float | None = None
    site_offset: float | None = None
    visits: int | None = None
    interval_years: float | None = None
    memory: bool | None = None


@dataclass(frozen=True)
class Result:
    """What `simulate` wrote.

    Attributes:
        output: The folder, whose ``truth/`` holds what was planted.
        table: The path of ``participants.tsv``, for ``data.table``.
        participants: That table; its paths are relative to the folder.
        failed: Always False.
    """

    output: Path
    table: Path
    participants: pd.DataFrame
    failed: bool = False


def run(settings: Settings) -> Result:
    """Simulate a cohort of the given kind into `settings.output`."""
    make = getattr(simulate, f"simulate_{settings.kind}")
    arguments = _arguments(settings, make)
    writes = ["images"]
    if settings.kind == "bold":
        values = {name: one.default for name, one in inspect.signature(make).parameters.items()} | arguments
        writes = top_level_names(values["layout"], values["cohort"], values["n"])
    with open_output(settings, writes=["participants.tsv", "truth", *writes]) as output:
        table = make(output.path, **arguments)
    rows = read_table(table).typed()
    summary = {"kind": settings.kind, "people": rows["participant_id"].nunique(), "table": str(table)}
    show_table("Simulated cohort", pd.DataFrame([summary]))
    return Result(output.path, table, rows)


def _arguments(settings: Settings, make: Callable[..., Path]) -> dict[str, Any]:
    given = {
        key: value
        for key, value in asdict(settings).items()
        if value is not None and key not in ("kind", "output", "overwrite")
    }
    problems = Problems()
    for key in sorted(given.keys() - inspect.signature(make).parameters.keys()):
        problems.add(f"{key} does not apply to kind={settings.kind}. Leave it out.")
    problems.raise_if_any()
    return given
