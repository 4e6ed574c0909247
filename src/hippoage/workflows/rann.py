"""`hippoage rann`: reference ability neural networks."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from hippoage.baselines.rann.gram import Floats
from hippoage.baselines.rann.inputs import MapChoice, TaskMaps, read_task_maps
from hippoage.baselines.rann.robust import feature_table, network_peaks, robust_clusters
from hippoage.baselines.rann.scores import accuracy_table, confusion_table
from hippoage.baselines.rann.study import RannOptions, RannStudy, cross_validate, study_networks
from hippoage.data.source import CohortSource
from hippoage.io.atlas import Atlas
from hippoage.io.atomic import safe_name, write_json
from hippoage.io.images import write_volume
from hippoage.io.mask import Mask
from hippoage.io.progress import show_table
from hippoage.io.tables import write_table
from hippoage.report.rann import write_rann_report
from hippoage.workflows.atlas import AtlasSettings
from hippoage.workflows.output import OutputSettings, open_output

_TABLES = (
    "accuracy accuracy_by_decade aic classification confusion correlations decade_similarity decade_tests "
    "decades delta_z excluded features moderation peaks scores similarity task_scores"
)


@dataclass(frozen=True, kw_only=True)
class Settings(OutputSettings, AtlasSettings, MapChoice, RannOptions):
    data: CohortSource
    folds: Annotated[int, Field(ge=2)] | None = None
    z_threshold: Annotated[float, Field(gt=0)] = 3.0
    cluster_voxels: Annotated[int, Field(ge=0)] = 50


def run(settings: Settings) -> None:
    maps = read_task_maps(settings.data, settings, settings.seed)
    atlas = settings.read_atlas()
    writes = [*(f"{name}.tsv" for name in _TABLES.split()), "maps", "summary.json", "report.html", "figures"]
    with open_output(settings, writes=writes, inputs=[*maps.files, *settings.atlas_files]) as output:
        study = _study(maps, settings)
        robust = _robust(study, maps, settings, atlas)
        tables = _tables(study) | {"excluded": maps.excluded, "peaks" if maps.mask else "features": robust}
        for name, table in tables.items():
            if len(table.columns):
                write_table(output.path / f"{name}.tsv", table)
        if maps.mask:
            _write_maps(output.path / "maps", study, maps.mask, settings)
        write_json(output.path / "summary.json", _summary(study, maps))
        write_rann_report(
            output.path, study, maps, robust, settings.z_threshold, settings.cluster_voxels, output.warnings
        )
    show_table(f"Classification with k = {study.networks.k}", study.accuracy.query("domain == 'all'"))


def _study(maps: TaskMaps, settings: Settings) -> RannStudy:
    if not settings.folds:
        return study_networks(maps.values, maps.table, settings)
    # The folds come first: the study fills gaps in the maps with a mean that they must not see.
    held_out = cross_validate(maps.values, maps.table, settings.folds, settings)
    study = study_networks(maps.values, maps.table, settings)
    return replace(
        study,
        accuracy=pd.concat([study.accuracy, accuracy_table(held_out)], ignore_index=True),
        confusion=pd.concat(
            [study.confusion, confusion_table(held_out, study.networks.domains)], ignore_index=True
        ),
    )


def _robust(study: RannStudy, maps: TaskMaps, settings: Settings, atlas: Atlas | None) -> pd.DataFrame:
    if maps.mask is None:
        return feature_table(study.weight_maps, study.z_maps, maps.features, settings.z_threshold)
    return network_peaks(
        study.z_maps,
        maps.mask,
        threshold=settings.z_threshold,
        cluster_voxels=settings.cluster_voxels,
        atlas=atlas,
    )


def _tables(study: RannStudy) -> dict[str, pd.DataFrame]:
    analyses, aic = study.analyses, study.networks.aic
    pairs = [
        (sample, z.index[i], z.columns[j], z.iat[i, j])
        for sample, z in analyses.similarity.items()
        for i, j in zip(*np.triu_indices(len(z), 1), strict=True)
    ]
    tables = {
        "scores": study.people,
        "task_scores": study.task_scores.add_prefix("common_").reset_index(),
        "classification": study.maps,
        "accuracy": study.accuracy,
        "confusion": study.confusion,
        "accuracy_by_decade": study.accuracy_by_decade,
        "aic": pd.DataFrame({"k": np.arange(1, len(aic) + 1), "aic": aic}),
        "correlations": analyses.correlations,
        "moderation": analyses.moderation,
        "similarity": pd.DataFrame(pairs, columns=["sample", "task", "other_task", "atanh_r"]),
        "delta_z": analyses.delta_z,
    }
    if trend := analyses.decades:
        tests = {"vaf_on_decade": trend.vaf_on_decade, "similarity_on_gap": trend.similarity_on_gap}
        tables |= {
            "decades": pd.DataFrame(
                {"decade": trend.decades, "n": trend.people, "vaf_percent": trend.vaf_percent}
            ),
            "decade_similarity": pd.DataFrame({"gap_decades": trend.gaps, "atanh_r": trend.similarity}),
            "decade_tests": pd.DataFrame([{"test": name, **asdict(test)} for name, test in tests.items()]),
        }
    return tables


def _write_maps(folder: Path, study: RannStudy, mask: Mask, settings: Settings) -> None:
    maps: dict[str, Floats] = {"mask": np.ones(mask.n_voxels), "mean": study.networks.mean}
    for name, z in study.z_maps.items():
        robust = robust_clusters(mask.unmask(z), settings.z_threshold, settings.cluster_voxels) > 0
        maps |= {
            f"{name}_weights": study.weight_maps[name],
            f"{name}_z": z,
            f"{name}_z_thresholded": np.where(mask.apply(robust), z, 0),
        }
    if trend := study.analyses.decades:
        maps |= {
            f"common_{start}s": values for start, values in zip(trend.decades, trend.patterns, strict=True)
        }
    for name, values in maps.items():
        write_volume(folder / f"{safe_name(name)}.nii.gz", mask.unmask(values.astype(np.float32)), mask.grid)


def _summary(study: RannStudy, maps: TaskMaps) -> Mapping[str, object]:
    overall = study.accuracy.query("domain == 'all'")
    return {
        "k": study.networks.k,
        "derivation_sample": maps.rule,
        "n_features": maps.values.shape[1],
        "intercepts": dict(zip(study.networks.domains, study.networks.intercept, strict=True)),
        "accuracy": dict(zip(overall["sample"], overall["accuracy"], strict=True)),
        "common_vaf_percent": study.common.vaf_percent,
        "skipped": dict(study.analyses.skipped),
    }
