"""`hippoage signature`: the regions that best explain an outcome, and how well they transfer."""

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from hippoage.baselines.signature.atlas_models import atlas_models
from hippoage.baselines.signature.cohorts import CohortChoice, Cohorts, read_cohorts
from hippoage.baselines.signature.demographics import compare_cohorts, describe_cohorts
from hippoage.baselines.signature.regions import ClusterTest, Sign, Signature
from hippoage.baselines.signature.study import SignatureStudy, study_signatures
from hippoage.data.source import CohortSource
from hippoage.errors import InputError
from hippoage.io.atlas import Atlas
from hippoage.io.atomic import safe_name
from hippoage.io.grid import Grid
from hippoage.io.images import write_volume
from hippoage.io.progress import show_table
from hippoage.io.tables import write_table
from hippoage.report.signature import write_signature_report
from hippoage.stats import cluster_table, label_clusters
from hippoage.workflows.atlas import AtlasSettings
from hippoage.workflows.output import OutputSettings, open_output

_TABLES = (
    "transfer adjusted_r2 levels clusters similarity atlas_overlap outcomes demographics differences excluded"
)


@dataclass(frozen=True, kw_only=True)
class Settings(OutputSettings, AtlasSettings, CohortChoice):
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


def run(settings: Settings) -> None:
    if settings.models and not settings.atlas:
        raise InputError("models lists atlas regions, but there is no atlas. Give atlas=FILE.")
    data = read_cohorts(settings.data, settings, settings.seed)
    test, grid = _cluster_test(settings, data.outcome), data.cohorts[0].volumes.grid
    atlas = settings.read_atlas(grid)
    models = atlas_models(atlas, settings.models) if atlas else {}
    writes = [*(f"{name}.tsv" for name in _TABLES.split()), "maps", "report.html", "figures"]
    with open_output(settings, writes=writes, inputs=[*data.files, *settings.atlas_files]) as output:
        study = study_signatures(data.cohorts, test, models, settings.seed, scratch=output.path)
        output.details.update(
            outcome=data.outcome, covariates=data.covariates, sign=test.sign, first_level=test.first_level
        )
        tables = _tables(study, data, test, atlas)
        for name, table in tables.items():
            write_table(output.path / f"{name}.tsv", table)
        for cohort in data.cohorts:
            _write_maps(output.path / "maps", cohort.name, study.signatures[cohort.name], cohort.volumes.grid)
        write_signature_report(output.path, study, data, test, tables, output.warnings)
    shown = ["kind", "model", "target", "n", "n_regions", "adjusted_r2", "covariates_r2", "optimistic"]
    show_table(f"How well the regions explain {data.outcome}", study.transfer[shown])


def _cluster_test(settings: Settings, outcome: str) -> ClusterTest:
    return ClusterTest(
        sign=settings.sign or ("both" if outcome.lower() == "age" else "positive"),
        first_level=settings.first_level or (4.0 if settings.analysis == "longitudinal" else 3.0),
        step=settings.step,
        permutations=settings.permutations,
        shuffle=settings.shuffle,
        connectivity=settings.connectivity,
        alpha=settings.alpha,
    )


def _tables(
    study: SignatureStudy, data: Cohorts, test: ClusterTest, atlas: Atlas | None
) -> dict[str, pd.DataFrame]:
    grid, names = data.cohorts[0].volumes.grid, list(study.signatures)

    def stacked(parts: list[pd.DataFrame]) -> pd.DataFrame:
        filled = {name: part for name, part in zip(names, parts, strict=True) if len(part)} or {
            names[0]: parts[0]
        }
        return pd.concat(filled, names=["cohort"]).reset_index(level=0).reset_index(drop=True)

    def clusters(one: Signature) -> pd.DataFrame:
        labels = label_clusters(np.sign(one.level), test.connectivity)
        return cluster_table(np.nan_to_num(one.t), labels, grid, atlas, name="t")

    wide = study.transfer.query("kind == 'signature'").pivot(
        index="model", columns="target", values="adjusted_r2"
    )
    sizes = pd.DataFrame(
        {"derived_in": names, "n_regions": [len(one.regions) for one in study.signatures.values()]}
    )
    return {
        "transfer": study.transfer,
        "adjusted_r2": sizes.join(wide[names].add_prefix("in_"), on="derived_in"),
        "levels": stacked([one.levels for one in study.signatures.values()]),
        "clusters": stacked([clusters(one) for one in study.signatures.values()]),
        "similarity": study.similarity,
        "atlas_overlap": study.atlas_overlap,
        "outcomes": stacked([cohort.people[["participant_id", "outcome"]] for cohort in data.cohorts]),
        "demographics": describe_cohorts(data.cohorts, data.outcome),
        "differences": compare_cohorts(data.cohorts, data.outcome),
        "excluded": data.excluded,
    }


def _write_maps(folder: Path, name: str, signature: Signature, grid: Grid) -> None:
    for kind, volume in (("t", signature.t), ("levels", signature.level), ("signature", signature.union)):
        write_volume(folder / f"{safe_name(name)}_{kind}.nii.gz", volume.astype(np.float32), grid)
