"""From a run's predictions to their saliency."""

from pathlib import Path

from hippoage.saliency import Explainer, SaliencySettings
from hippoage.training.centring import training_scans
from hippoage.training.prediction import Prediction


def explain(
    run: Path | str,
    prediction: Prediction,
    settings: SaliencySettings | None = None,
    *,
    seed: int = 0,
    accelerator: str = "auto",
    cache: Path | None = None,
) -> Explainer:
    """What `export_saliency` and `check_saliency` take, centred on the training scans of the folder `run`."""
    settings, bundle = settings or SaliencySettings(), prediction.bundle
    training = training_scans(run, bundle, limit=settings.centring_scans, cache=cache)
    cohort, volumes, fold = prediction.cohort, prediction.volumes, prediction.fold
    return Explainer(
        bundle, cohort, volumes, fold, settings, training=training, seed=seed, accelerator=accelerator
    )
