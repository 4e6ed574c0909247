"""The evidence of several models for one person's filtered runs."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
from scipy import linalg

from hippoage.errors import InputError
from hippoage.firstlevel.evidence import out_of_sample_evidence
from hippoage.firstlevel.fit import residual_df
from hippoage.firstlevel.participant import Conventions
from hippoage.firstlevel.regressors import MIDDLE_BIN, Floats, high_pass
from hippoage.firstlevel.serial import FilteredRun, SerialCorrelation, estimate_correlation


@dataclass(frozen=True, kw_only=True)
class EvidenceOptions(Conventions):
    """How evidence is computed. `strict` and `discard` are those of `cv_log_evidence`."""

    strict: bool = False
    discard: int | None = None
    centre_runs: bool = True
    """With several runs, filter out each one's mean. A voxel's level often differs between runs by more
    than its noise, and the one constant that the runs share cannot follow it."""
    shared_noise: bool | None = False
    """Estimate one serial correlation under all models' columns together, not one under each model.
    None does so unless those columns leave no degrees of freedom."""

    @property
    def stored(self) -> dict[str, Any]:
        """The options as a person's record keeps them. A run's own start time counts through its design."""
        return asdict(self) | {"reference_bin": self.reference_bin or MIDDLE_BIN}

    @property
    def noise(self) -> str:
        """The noise model, in words."""
        if not self.serial_correlation:
            return "white noise"
        return "a noise model for each model" if self.shared_noise is False else "one noise model for all"


@dataclass(frozen=True)
class ModelEvidence:
    """One person's cross-validated log evidences."""

    log_evidence: Floats
    """(models, voxels)"""
    lag_one: list[float]
    """The serial correlation that each model was scored with."""
    warnings: list[str]


def filter_runs(
    series: list[Floats], drifts: Sequence[Floats], options: EvidenceOptions
) -> list[FilteredRun]:
    """Filter each run, emptying ``series`` on the way so that only one run is ever held twice."""
    if options.centre_runs and len(drifts) > 1:
        drifts = [np.column_stack([drift, np.full(len(drift), len(drift) ** -0.5)]) for drift in drifts]
    return [FilteredRun.of(series.pop(0), drift) for drift in drifts]


def compare_models(
    runs: Sequence[FilteredRun], models: Mapping[str, Sequence[Floats]], options: EvidenceOptions
) -> ModelEvidence:
    """``models`` holds one unfiltered design matrix a run for each model."""
    values, lag_one, warnings = np.empty((len(models), runs[0].series.shape[1])), [], list[str]()
    try:
        shared = _shared_correlation(runs, models, options)
    except InputError:
        if options.shared_noise:
            raise
        shared = None
        warnings.append("the models together leave no degrees of freedom, so each has its own noise model")
    for row, designs in enumerate(models.values()):
        correlation = shared or estimate_correlation(runs, designs)
        values[row] = out_of_sample_evidence(
            [run.series for run in runs],
            [high_pass(design, run.drift) for design, run in zip(designs, runs, strict=True)],
            [linalg.inv(matrix) for matrix in correlation.matrices],
            strict=options.strict,
            discard=options.discard,
        ).sum(axis=0)
        lag_one.append(correlation.lag_one)
        warnings += [text if shared else f"in some models, {text}" for text in correlation.warnings]
    return ModelEvidence(values, lag_one, list(dict.fromkeys(warnings)))


def _shared_correlation(
    runs: Sequence[FilteredRun], models: Mapping[str, Sequence[Floats]], options: EvidenceOptions
) -> SerialCorrelation | None:
    if not options.serial_correlation:
        return SerialCorrelation.white(next(iter(models.values())))
    if options.shared_noise is False:
        return None
    unions = [np.unique(np.hstack(designs), axis=1) for designs in zip(*models.values(), strict=True)]
    for union, run in zip(unions, runs, strict=True):
        residual_df(union, run.drift)
    return estimate_correlation(runs, unions)
