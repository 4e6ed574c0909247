"""`hippoage signature`: the regions that best explain an outcome, and how well they transfer."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from hippoage.baselines.signature.atlas_models import atlas_models
from hippoage.baselines.signature.outcome_maps import Selection, read_inputs
from hippoage.baselines.signature.regions import ClusterTest, Sign, Signature
from hippoage.baselines.signature.transfer import transfer_signatures
from hippoage.data.source import CohortSource
from hippoage.errors import InputError
from hippoage.io.atomic import safe_name
from hippoage.io.images import write_volume
from hippoage.io.progress import show_table
from hippoage.io.tables import write_table
from hippoage.report.page import PAGE_FILES
from hippoage.report.signature import write_signature_report
from hippoage.workflows.atlas import AtlasSettings
from hippoage.workflows.output import OutputSettings, open_output

_TABLES = (
    "transfer adjusted_r2 levels clusters similarity atlas_overlap outcomes demographics differences excluded"
)


@dataclass(frozen=True, kw_only=True)
class Settings(OutputSettings, AtlasSettings, Selection):
    data: CohortSource
    sign: Sign | None = None
    first_level: Annotated[float, Field(gt=0)] | None = None
    step: Annotated[float, Field(gt=0)] = 1.0
    permutations: Annotated[int, Field(ge=1)] = 10_000
    shuffle: Literal["freedman_lane", "plain"] = "freedman_lane"
    connectivity: Literal[6, 18, 26] = 26
    alpha: Annotated[float, Field(gt=0, lt=1)] = 0.05
    models: dict[str, tuple[int | str, ...]] | None = None
    seed: Annotated[int, Field(ge=0)] = 0


@dataclass(frozen=True)
class Result:
    """What `signature` wrote.

    Attributes:
        output: The folder.
        signatures: By cohort, on the RAS grid.
        tables: Each table by its file's name, such as ``transfer`` and ``clusters``.
        failed: Always False.
    """

    output: Path
    signatures: Mapping[str, Signature]
    tables: Mapping[str, pd.DataFrame]
    failed: bool = False


def run(settings: Settings) -> Result:
    """Find the regions that best explain an outcome in each cohort, and test them in the others."""
    if settings.models and not settings.atlas:
        raise InputError("models lists atlas regions, but there is no atlas. Give atlas=FILE.")
    data = read_inputs(settings.data, settings, settings.seed)
    test = ClusterTest(
        sign=settings.sign or ("both" if data.outcome.lower() == "age" else "positive"),
        first_level=settings.first_level or (4.0 if settings.analysis == "longitudinal" else 3.0),
        **{
            key: getattr(settings, key)
            for key in ("step", "permutations", "shuffle", "connectivity", "alpha")
        },
    )
    atlas = settings.read_atlas(data.cohorts[0].volumes.grid)
    models = atlas_models(atlas, settings.models) if atlas else {}
    writes = [*(f"{name}.tsv" for name in _TABLES.split()), "maps", *PAGE_FILES]
    with open_output(settings, writes=writes, inputs=[*data.files, *settings.atlas_files]) as output:
        found = transfer_signatures(data, test, models, atlas=atlas, seed=settings.seed, scratch=output.path)
        output.details.update(
            outcome=data.outcome, covariates=data.covariates, sign=test.sign, first_level=test.first_level
        )
        for name, table in found.tables.items():
            write_table(output.path / f"{name}.tsv", table)
        for cohort, one in zip(data.cohorts, found.signatures.values(), strict=True):
            for kind, volume in (("t", one.t), ("levels", one.level), ("signature", one.union)):
                path = output.path / "maps" / f"{safe_name(cohort.name)}_{kind}.nii.gz"
                write_volume(path, volume.astype(np.float32), cohort.volumes.grid)
        write_signature_report(output.path, found, data, test, output.warnings)
    shown = ["kind", "model", "target", "n", "n_regions", "adjusted_r2", "covariates_r2", "optimistic"]
    show_table(f"How well the regions explain {data.outcome}", found.tables["transfer"][shown])
    return Result(output.path, found.signatures, found.tables)
