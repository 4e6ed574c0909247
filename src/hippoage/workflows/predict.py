"""`hippoage predict`."""

from dataclasses import dataclass, field
from pathlib import Path

from hippoage.data.controls import Controls
from hippoage.data.source import CohortSource
from hippoage.io.atomic import write_json
from hippoage.io.progress import show_table
from hippoage.io.tables import write_table
from hippoage.models.bundle import bundle_files
from hippoage.training.prediction import Prediction, load_inputs, predict
from hippoage.training.recipe import Accelerator
from hippoage.workflows.output import OutputSettings, check_output, open_output
from hippoage.workflows.results import show_metrics

_WRITES = ("predictions.tsv", "excluded.tsv", "metrics.json", "adaptation.tsv")


@dataclass(frozen=True, kw_only=True)
class Settings(OutputSettings):
    """The keys of ``configs/predict.yaml``, which describes each."""

    run: Path
    data: CohortSource
    controls: Controls = field(default_factory=Controls)
    same_study: bool = False
    accelerator: Accelerator = "auto"


def preflight(settings: Settings) -> None:
    """Raise `InputError` if the model cannot take this cohort."""
    load_inputs(settings.run, settings.data, settings.controls)


def run(settings: Settings) -> Prediction:
    """Predict the cohort, adapt to its controls if any are named, and write the tables."""
    check_output(settings, writes=_WRITES, inputs=[settings.data.table])
    result = predict(
        settings.run,
        settings.data,
        same_study=settings.same_study,
        accelerator=settings.accelerator,
        controls=settings.controls,
    )
    with open_output(
        settings, writes=_WRITES, inputs=[*result.cohort.files, *bundle_files(settings.run)]
    ) as output:
        write_table(output.path / "predictions.tsv", result.table)
        write_table(output.path / "excluded.tsv", result.cohort.excluded)
        if result.adaptation:
            write_table(output.path / "adaptation.tsv", result.adaptation.sites)
        if result.metrics["n"]:
            write_json(output.path / "metrics.json", result.metrics | {"optimistic": result.optimistic})
    shown = result.table.filter(
        regex="^(participant_id|age|observed|(predicted|adapted)(_age)?|probability_.*|lower|upper|z|centile)$"
    ).head(10)
    # Another target's scale is unknown, so its numbers keep their significant digits.
    decimals = 2 if result.bundle.target.is_age or result.bundle.target.labels else 15
    show_table(
        f"{len(shown)} of {len(result.table)} predictions, in {settings.output}", shown.round(decimals)
    )
    if result.adaptation:
        show_table(
            "Each site's adaptation, with the half width of its 95% interval",
            result.adaptation.sites.round(decimals),
        )
    if result.metrics["n"] > 1:
        show_metrics(f"Against the {'controls' if result.controls else 'known values'}", result.metrics)
    return result
