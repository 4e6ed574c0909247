"""The mean saliency maps, and the verdicts on whether to believe them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from hippoage.io.atlas import UNLABELLED
from hippoage.phrasing import listed
from hippoage.report.evaluation.content import Evaluation, note_skipped
from hippoage.report.evaluation.statistics import MAX_INPUTS_SHOWN
from hippoage.report.formatting import fixed
from hippoage.report.slices import draw_gallery
from hippoage.report.surface import draw_surface
from hippoage.report.viewer import Layer
from hippoage.stats.overlap import TOP_SHARE, top_share

if TYPE_CHECKING:
    from hippoage.group.saliency import SaliencyAnalyses
    from hippoage.report.page import Page

_FAULTS = {
    "random_network": "much of it also appears with an untrained network",
    "mean_input": "it resembles the mean input",
    "fold_agreement": "it differs from fold to fold",
    "deletion": "its top voxels were not shown to carry the model's accuracy",
}
_LOPSIDED = 1.25


def add_saliency(page: Page, evaluation: Evaluation) -> None:
    page.section("Saliency")
    note_skipped(page, evaluation, "analyses of saliency")
    if evaluation.methods:
        page.text(
            "Saliency shows what this model used. It does not show what causes ageing, and a region that the model "
            "ignored may still change with age. Each map comes from a model that never trained on that person."
        )
    page.viewer(
        _layers(evaluation),
        evaluation.group.mask.grid,
        "Click or drag in a slice to move. The brain's left is on the left. Values are rounded for display; the "
        "maps themselves are in group/.",
        background=evaluation.background,
    )
    if not evaluation.in_mni:
        page.note(
            "The images do not seem to be in MNI space, so maps lie over the mean input, with no surfaces."
        )
    for method in evaluation.methods:
        _add_method(page, evaluation, method)


def add_checks(page: Page, evaluation: Evaluation) -> None:
    if not evaluation.methods:
        return
    page.section("Checks of the saliency")
    if not evaluation.checks:
        page.note("The checks were not run (saliency.checks=false).")
        page.warning("The saliency maps were not checked, so they may say nothing about the model.")
    for method in (one.method for one in evaluation.methods if evaluation.checks):
        page.heading(method)
        for check in evaluation.checks_of(method, True, False, None):
            page.verdict(check.title, check.passed, check.sentence)


def _add_method(page: Page, evaluation: Evaluation, method: SaliencyAnalyses) -> None:
    name, mask = method.method, evaluation.group.mask
    page.heading(name)
    page.text(f"{evaluation.descriptions.get(name, '')} It {_record(evaluation, name)}.")
    if (cut := _top_cut(method, evaluation)) is None:
        page.note("The mean map is flat: there is nothing to show.")
        page.warning(f"The mean {name} map is flat.")
        return
    if evaluation.checks_of(name, False):
        page.warning(f"The {name} map {_record(evaluation, name)}.")
    else:
        page.finding(f"The {name} map {_record(evaluation, name)}. It peaks at {_places(method)}.")
    mean = method.mean * mask.inside
    caption = f"Mean {name}: the top {TOP_SHARE:.0%} of the brain."
    page.brain(mean, mask.grid, f"{name}_mean", caption, threshold=cut, background=evaluation.background)
    if evaluation.in_mni:
        caption = (
            "The same on the inflated cortex. The projection is approximate, and leaves out deep structures."
        )
        page.figure(draw_surface(mean, mask.grid, threshold=cut), f"{name}_surface", caption)
        note_asymmetry(page, evaluation, method)
    strata = {
        f"{row.level}\nn = {row.n_people}": method.means[row.stratum] * mask.inside
        for row in method.strata.itertuples()
        if row.by != "all"
    }
    caption = (
        f"Mean {name} by decade of age and by sex, at the same threshold. Means of few people are noisy."
    )
    gallery = draw_gallery(strata, mask.grid, threshold=cut, background=evaluation.background)
    page.figure(gallery, f"{name}_by_group", caption)
    peaks = method.peaks
    page.table(
        peaks.rename(columns=lambda c: c.removesuffix("_mm").removeprefix("peak_")),
        "The highest peaks, in mm, after smoothing with a Gaussian whose SD is one voxel.",
    )


def note_asymmetry(page: Page, evaluation: Evaluation, method: SaliencyAnalyses) -> None:
    """Either hemisphere tells the age, so a network is free to lean on one; that is no fact about brains."""
    mask = evaluation.group.mask
    x_mm = mask.grid.affine[0, 0] * np.arange(mask.grid.shape[0])[:, None, None] + mask.grid.affine[0, 3]
    sides = {"left": mask.inside & (x_mm < 0), "right": mask.inside & (x_mm > 0)}
    if not all(side.any() for side in sides.values()):
        return
    low, high = sorted(sides, key=lambda name: method.mean[sides[name]].mean())

    def ratio(data: np.ndarray) -> float:
        below = float(data[sides[low]].mean())
        return float(data[sides[high]].mean()) / below if below else np.nan

    if not (lean := ratio(method.mean)) >= _LOPSIDED:
        return
    effects = [one.age_test.z**2 for one in evaluation.group.inputs if one.age_test is not None]
    own = ratio(np.sum(effects, axis=0)) if effects else np.nan
    text = f"The {method.method} map is {lean:.1f} times as high on the {high} as on the {low}"
    text += (
        f"; for the inputs' own age effect (mean z²) that ratio is {fixed(own, 1)}."
        if np.isfinite(own)
        else "."
    )
    if own >= lean:
        page.note(
            f"{text} The data lean that way too, but a network can also lean on one hemisphere by chance."
        )
        return
    architecture = evaluation.bundle.folds[0].model.architecture
    remedy = (
        "This one did so despite model.symmetric=true."
        if architecture.symmetric
        else "Pooling also treats the two sides of the grid differently; "
        f"{'' if architecture.name == 'cnn' else 'with model=cnn, '}model.symmetric=true removes most of that."
    )
    page.warning(
        f"{text} Never read this, or the side of its peaks, as anatomy: a network can lean on one hemisphere when "
        f"both would do. {remedy}"
    )


def _record(evaluation: Evaluation, method: str) -> str:
    passed, failed, undecided = (evaluation.checks_of(method, outcome) for outcome in (True, False, None))
    total = len(passed) + len(failed) + len(undecided)
    if failed:
        faults = listed(_FAULTS.get(check.name, check.name) for check in failed)
        return f"failed {len(failed)} of {total} checks, and should not be relied on: {faults}"
    if not total:
        return "was not checked"
    if not undecided:
        return f"passed all {total} checks"
    # An undecided check that has a value lies too near its limit to call.
    near = [_FAULTS[check.name] for check in undecided if np.isfinite(check.value)]
    doubt = f", being too near its limit: {listed(near)}" if near else ""
    return f"passed {len(passed)} of {total} checks ({len(undecided)} undecided{doubt})"


def _places(method: SaliencyAnalyses) -> str:
    places = []
    for peak in method.peaks.head(3).itertuples():
        place = f"({round(peak.x_mm)}, {round(peak.y_mm)}, {round(peak.z_mm)}) mm"
        region = getattr(peak, "region", UNLABELLED)
        places.append(place if region == UNLABELLED else f"{place} in {region}")
    return listed(places)


def _top_cut(method: SaliencyAnalyses, evaluation: Evaluation) -> float | None:
    """None for a flat map. One occluded window can tie over a fifth of a small brain at the maximum."""
    values = method.mean[evaluation.group.mask.inside]
    top = values[top_share(values, TOP_SHARE)]
    return float(top.min(initial=values.max())) if np.ptp(values) > 0 else None


def _layers(evaluation: Evaluation) -> list[Layer]:
    inside = evaluation.group.mask.inside
    layers = [
        Layer(f"{method.method}: mean", method.mean * inside, threshold=_top_cut(method, evaluation))
        for method in evaluation.methods
    ]
    for method in evaluation.methods[:1]:
        layers += [
            Layer(
                f"{method.method}: {row.by} {row.level}",
                method.means[row.stratum] * inside,
                threshold=layers[0].threshold,
            )
            for row in method.strata.itertuples()
            if row.by != "all"
        ]
    for measure in evaluation.group.inputs[:MAX_INPUTS_SHOWN]:
        if measure.age_test is not None:
            layers.append(
                Layer(f"{measure.name}: z for age, where significant", measure.age_test.z_thresholded, True)
            )
        layers.append(
            Layer(f"{measure.name}: mean input", measure.mean * inside, bool(np.any(measure.mean < 0)))
        )
    return layers
