"""Where a cohort is and how to read it: the ``data.*`` keys."""

from dataclasses import dataclass, field
from pathlib import Path

from hippoage.io.cell_values import AgeUnit, DecimalMark


@dataclass(frozen=True, kw_only=True)
class Columns:
    """The headers of the columns that have a meaning, where they are not the usual ones.

    None looks for the usual names. ``"none"`` says that there is no such column, whatever the headers suggest.

    Attributes:
        participant_id: The person.
        age: The age at the scan.
        sex: The sex.
        site: The site or scanner.
        family_id: A value that relatives share, which keeps them in one fold.
        session_id: The visit.
        image: The path of the scan's image.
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
    """What the codes in a column of sex mean. They differ between studies, and are never guessed.

    Attributes:
        female: The cell that stands for female, such as 2.
        male: The cell that stands for male, such as 1.
    """

    female: int | str | None = None
    male: int | str | None = None


@dataclass(frozen=True, kw_only=True)
class CohortSource:
    """A cohort table, and how to read it. The fields are the ``data.*`` keys of the commands.

    Attributes:
        table: A TSV, CSV, xlsx or xls file with one row a scan.
        sheet: The sheet of a workbook; None finds the one that holds the table.
        encoding: Such as ``cp1251``; None reads UTF-8, UTF-16 and Windows-1252.
        decimal: The decimal mark, for numbers such as 1,234 that nothing else settles.
        images: A pattern in place of image columns, such as ``fc/{participant_id}_{channel}.nii.gz``.
        channels: The channels to use, in order; None takes them all.
        where: A condition that rows must meet, such as ``age >= 40 and site != "B"``.
        skip_missing: Leave out the rows whose image does not exist, where that would be an error.
        columns: The headers that are not the usual ones.
        age_unit: The unit of the ages; None is years, unless the table says otherwise.
        sex_codes: What coded sexes mean.
        mask: A brain mask; None derives one from the images.
        resample: True brings the images onto one grid: the model's, or else the one that most of them have.
            A number is a voxel size in mm.
        cache: The folder for cached volumes; None uses the default.
    """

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
    resample: bool | float = False
    cache: Path | None = None

    @classmethod
    def of(cls, source: "CohortSource | Path | str") -> "CohortSource":
        """A path stands for that table with the default keys."""
        return source if isinstance(source, CohortSource) else cls(table=Path(source))
