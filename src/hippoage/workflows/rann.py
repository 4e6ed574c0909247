"""`hippoage rann`: reference ability neural networks."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from hippoage.baselines.rann import Networks
from hippoage.baselines.rann.analysis import RannOptions, analyse
from hippoage.baselines.rann.task_maps import MapChoice, read_task_maps
from hippoage.data.source import CohortSource
from hippoage.io.atomic import safe_name, write_json
from hippoage.io.images import write_volume
from hippoage.io.progress import show_table
from hippoage.io.tables import write_table
from hippoage.report.page import PAGE_FILES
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


@dataclass(frozen=True)
class Result:
    """What `rann` wrote.

    Attributes:
        output: The folder.
        networks: The networks of the derivation sample.
        tables: Each table by its file's name, such as ``scores`` and ``accuracy``.
        failed: Always False.
    """

    output: Path
    networks: Networks
    tables: Mapping[str, pd.DataFrame]
    failed: bool = False


def run(settings: Settings) -> Result:
    """Derive a network for each cognitive domain in the young, and test it in everyone else."""
    maps, atlas = read_task_maps(settings.data, settings, settings.seed), settings.read_atlas()
    writes = [*(f"{name}.tsv" for name in _TABLES.split()), "maps", "summary.json", *PAGE_FILES]
    with open_output(settings, writes=writes, inputs=[*maps.files, *settings.atlas_files]) as output:
        found = analyse(maps, settings, atlas)
        for name, table in found.tables.items():
            if len(table.columns):
                write_table(output.path / f"{name}.tsv", table)
        for name, volume in found.volumes.items():
            assert maps.mask
            write_volume(
                output.path / "maps" / f"{safe_name(name)}.nii.gz", volume.astype(np.float32), maps.mask.grid
            )
        networks, overall = found.networks, found.tables["accuracy"].query("domain == 'all'")
        summary = {
            "k": networks.k,
            "derivation_sample": maps.rule,
            "n_features": maps.values.shape[1],
            "intercepts": dict(zip(networks.domains, networks.intercept, strict=True)),
            "accuracy": dict(zip(overall["sample"], overall["accuracy"], strict=True)),
            "common_vaf_percent": found.common.vaf_percent,
            "skipped": found.skipped,
        }
        write_json(output.path / "summary.json", summary)
        write_rann_report(output.path, found, maps, settings, output.warnings)
    show_table(f"Classification with k = {networks.k}", overall)
    return Result(output.path, networks, found.tables)
