"""Where a cohort is and how to read it: the ``data.*`` keys."""

from dataclasses import dataclass, field
from pathlib import Path

from hippoage.io.cell_values import AgeUnit, DecimalMark


@dataclass(frozen=True, kw_only=True)
class Columns:
    """Headers of the columns with a meaning. ``None`` looks for the usual names.

    ``"none"`` says that the table has no such column, whatever its headers suggest.
    """

    participant_id: str | None = None
    age: str | None = None
    sex: str | None = None
    site: str | None = None
    family_id: str | None = None
    session_id: str | None = None
    image: str | None = None


@dataclass(frozen=True, kw_only=True)
class SexCodes:
    """The cells that stand for each sex, such as 2 and 1."""

    female: int | str | None = None
    male: int | str | None = None


@dataclass(frozen=True, kw_only=True)
class CohortSource:
    """A cohort table and what is needed to understand it; ``configs/data/table.yaml`` explains each field."""

    table: Path | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: DecimalMark | None = None
    images: str | None = None
    channels: tuple[str, ...] | None = None
    where: str | None = None
    skip_missing: bool = False
    columns: Columns = field(default_factory=Columns)
    age_unit: AgeUnit | None = None
    sex_codes: SexCodes = field(default_factory=SexCodes)
    mask: Path | None = None
    cache: Path | None = None

    @classmethod
    def of(cls, source: "CohortSource | Path | str") -> "CohortSource":
        """A path stands for that table with the default keys."""
        return source if isinstance(source, CohortSource) else cls(table=Path(source))
