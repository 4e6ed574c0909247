"""A methods section, from the settings and the counts that a run recorded."""

from __future__ import annotations

from collections.abc import Iterator
from importlib import metadata

from hippoage import __version__
from hippoage.data.cohort import is_simulated
from hippoage.phrasing import counted, listed
from hippoage.report.evaluation.content import Evaluation
from hippoage.report.evaluation.model import describe_model
from hippoage.report.evaluation.patients import describe_patients
from hippoage.report.evaluation.target import describe_target
from hippoage.report.formatting import CORRECTED_TOGETHER, SAFE_TEST


def describe_methods(evaluation: Evaluation) -> list[str]:
    """Paragraphs on the data and the model, on saliency, and on the statistics."""
    paragraphs = (
        [*_cohort(evaluation), *describe_model(evaluation)],
        _saliency(evaluation),
        describe_patients(evaluation),
        () if evaluation.bundle.target.is_age else describe_target(evaluation),
        _statistics(evaluation),
    )
    return [text for sentences in paragraphs if (text := " ".join(sentences))]


def _cohort(evaluation: Evaluation) -> Iterator[str]:
    patients, grid = evaluation.group.patients, evaluation.bundle.grid
    people = patients.groups.people if patients else evaluation.group.people
    age, table, facts = people.numbers("age"), people.table, []
    if evaluation.bundle.target.is_age:
        facts.append(f"ages {age.min():.1f} to {age.max():.1f} years, mean {age.mean():.1f}")
    elif evaluation.bundle.target.labels:
        facts += [
            f"{people.subset(rows).n_people} {label}" for label, rows in people.levels("observed").items()
        ]
    else:
        facts.append(f"{evaluation.target} {table['observed'].min():.3g} to {table['observed'].max():.3g}")
    if "sex" in table:
        counts = {sex: people.subset(table["sex"].isin([sex]).to_numpy()).n_people for sex in "FM"}
        facts.append(f"{counts['F']} female, {counts['M']} male")
    if "site" in table and table["site"].nunique() > 1:
        facts.append(f"{table['site'].nunique()} sites")
    kind = "simulated " * is_simulated(table)
    who = counted(people.n_people, f"{kind}person", f"{kind}people")
    yield f"We evaluated {counted(len(people), 'scan', 'scans')} of {who} ({'; '.join(facts)})."
    shape, size = "×".join(map(str, grid.shape)), "×".join(f"{mm:.3g}" for mm in grid.voxel_mm)
    yield f"The inputs ({', '.join(evaluation.bundle.channels)}) had {shape} voxels of {size} mm."


def _saliency(evaluation: Evaluation) -> Iterator[str]:
    if evaluation.descriptions:
        yield f"Each scan was explained by {listed(evaluation.descriptions)}."
    yield from evaluation.descriptions.values()
    settings = evaluation.saliency
    if settings is None:
        return
    is_network = evaluation.bundle.is_network
    if "layercam_years" in evaluation.descriptions:
        if is_network:
            yield f"For layercam_years, {counted(settings.path_steps, 'gradient was', 'gradients were')} taken a scan."
        if settings.fwhm_mm:
            yield f"The layercam_years map was spread over the brain by a Gaussian of {settings.fwhm_mm:g} mm FWHM."
    if any(method.stack.share for method in evaluation.group.saliency):
        yield "The age share is the slope of each voxel's signed saliency on the true value, within folds."
    if {"layercam_centred", "layercam_years"} & set(evaluation.descriptions) and settings.centring_scans:
        centre = "mean activations" if is_network else "training mean"
        yield f"The {centre} came from up to {settings.centring_scans} scans a fold."
    if sampled := [
        name for name in ("integrated_gradients", "gradient_shap") if name in evaluation.descriptions
    ]:
        yield f"For {listed(sampled)}, {settings.steps} gradients were taken a scan."
    if "occlusion" in evaluation.descriptions:
        yield f"Windows were about {settings.window_mm:g} mm wide and {settings.stride_mm or settings.window_mm:g} mm apart."
    if evaluation.checks:
        yield (
            f"On up to {max(check.n_scans for check in evaluation.checks)} scans, each method's mean map was compared "
            "with those of re-initialised models, with the mean input and between folds, and its top "
            f"{settings.deleted_share:.0%} of voxels were replaced by the training mean, against random regions."
        )
    if evaluation.group.saliency:
        yield "In mean maps each person counted once."


def _statistics(evaluation: Evaluation) -> Iterator[str]:
    group, people = evaluation.group, evaluation.group.people
    if not people.safe:
        yield "The published tests were used, which assume normal errors of equal variance and take the models as fixed."
        yield "As a covariate, age entered with its square."
    else:
        if people.table["fold"].nunique() > 1 and evaluation.bundle.target.is_age:
            yield (
                "Errors were compared with those of the training median by the corrected resampled t test (Nadeau and "
                f"Bengio, 2003), with {'sites' if people.sites_held_out else 'people or families'} as the unit, one-sided."
            )
        if not evaluation.bundle.target.labels:
            yield f"To beat a yardstick, predictions also had to rise with {evaluation.target} within site and fold."
        yield f"Other tests used {SAFE_TEST}."
        yield "As a covariate, age entered as a natural cubic spline, with a slope for each site of 20 people or more."
    if tested := [measure.name for measure in group.inputs if measure.age_test is not None]:
        averaged = " (+ marks an average of channels)" if any("+" in name for name in tested) else ""
        covariates = (
            f"adjusted for {listed(people.site_columns)}" if people.site_columns else "with no covariate"
        )
        yield (
            f"At each voxel, {listed(tested)}{averaged} was regressed on age, {covariates} (two-sided, "
            "Bonferroni p ≤ 0.05)."
        )
    if group.overlaps:
        yield "The top 20% of mean saliency was compared with other sets of voxels by Dice's coefficient."
    if any(method.sex_tests for method in group.saliency):
        how = "two-sided" if people.safe else "two one-sided tests, each confirmed on ranks"
        yield (
            f"Saliency was compared between the sexes at each voxel ({how}), adjusted for "
            f"{evaluation.adjusted_for('fold', tested='sex')}, at a Benjamini-Hochberg false discovery rate of 0.05."
        )
    if (fits := group.tables.get("regional_fits")) is not None:
        yield (
            f"Mean inputs in {counted(fits['region'].nunique(), 'region', 'regions')} of {evaluation.atlas_name} were "
            f"fitted with polynomials of age up to order {fits['order'].max()}."
        )
    if (gap := group.tables.get("gap_associations")) is not None:
        yield (
            f"The corrected gap was regressed on {listed(gap['covariate'].unique())}, one at a time, adjusting for "
            f"{evaluation.adjusted_for()}."
        )
    if group.people.n_unrelated < len(group.people):
        yield (
            f"As the scans came from {group.people.n_unrelated} unrelated people or families, tests and confidence "
            "intervals used cluster-robust (CR2) standard errors with Satterthwaite degrees of freedom."
        )
    yield CORRECTED_TOGETHER
    libraries = {"PyTorch": "torch", "Lightning": "pytorch-lightning", "nilearn": "nilearn"}
    versions = [f"{name} {metadata.version(package)}" for name, package in libraries.items()]
    yield f"The evaluation used {listed([f'hippoage {__version__}', *versions])}."
