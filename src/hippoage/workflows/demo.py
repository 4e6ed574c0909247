"""`hippoage demo`."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Annotated

import pandas as pd
from pydantic import Field

from hippoage.connectivity import connect
from hippoage.data.runs import read_runs
from hippoage.data.source import CohortSource
from hippoage.io.atomic import atomic_path, remove, write_text
from hippoage.simulate import simulate_bold
from hippoage.training import Pretraining, Trainer
from hippoage.workflows import evaluate, train
from hippoage.workflows.output import OutputSettings, open_output

_SCRATCH = ".scratch"
log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Settings(OutputSettings):
    n: Annotated[int, Field(ge=20)] = 200
    voxel_mm: Annotated[float, Field(ge=2, le=12)] = 6.0
    folds: Annotated[int, Field(ge=2, le=10)] = 5
    epochs: Annotated[int, Field(ge=1)] = 12
    seed: Annotated[int, Field(ge=0)] = 0


@dataclass(frozen=True)
class Result:
    """What `demo` wrote.

    Attributes:
        output: The folder, which holds ``report.html``.
        predictions: Each simulated person's held-out prediction, in years.
    """

    output: Path
    predictions: pd.DataFrame


def run(settings: Settings) -> Result:
    with open_output(settings, writes=["young", "ageing", "run", "evaluation", "report.html"]) as output:
        folder = output.path.absolute()
        log.info(
            "1/3  Simulating resting-state runs, and computing hippocampal connectivity. Nobody here is real."
        )
        young, ageing = (_connectivity(settings, folder, cohort) for cohort in ("young", "ageing"))
        cache = CohortSource(cache=folder / _SCRATCH / "cache")
        log.info("2/3  Pretraining on the young cohort, then fine-tuning on the ageing one.")
        trained = train.run(
            train.Settings(
                data=replace(cache, table=ageing),
                pretrain=Pretraining(table=young),
                folds=settings.folds,
                trainer=Trainer(max_epochs=settings.epochs),
                seed=settings.seed,
                output=folder / "run",
                overwrite=True,
            )
        )
        log.info("3/3  Explaining the predictions, and checking the explanations.")
        evaluate.run(
            evaluate.Settings(
                run=folder / "run",
                output=folder / "evaluation",
                overwrite=True,
                data=cache,
                seed=settings.seed,
            )
        )
        write_text(
            folder / "report.html", (folder / "evaluation" / "report.html").read_text(encoding="utf-8")
        )
        remove(folder / _SCRATCH)
    log.info(
        f"Open {settings.output / 'report.html'}. The planted regions are in {settings.output / 'ageing' / 'truth'}."
    )
    assert trained is not None
    return Result(settings.output, trained.predictions)


def _connectivity(settings: Settings, folder: Path, cohort: str) -> Path:
    """The table of one cohort's maps. Its BOLD runs are deleted, as they take hundreds of megabytes."""
    bold, young = folder / _SCRATCH / cohort, cohort == "young"
    runs = simulate_bold(
        bold,
        n=settings.n // 2 if young else settings.n,
        cohort="young" if young else "ageing",
        voxel_mm=settings.voxel_mm,
        seed=settings.seed,
    )
    table = connect(read_runs(runs), folder / cohort, overwrite=True).table
    with atomic_path(folder / cohort / "truth") as partial:
        (bold / "truth").replace(partial)
    remove(bold)
    return table
