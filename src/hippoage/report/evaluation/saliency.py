"""The age share and the mean saliency maps, and the verdicts on whether to believe them."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hippoage.group.people import MIN_PER_GROUP
from hippoage.io.atlas import UNLABELLED
from hippoage.phrasing import listed
from hippoage.report.evaluation.content import Evaluation, interval_column, note_skipped
from hippoage.report.evaluation.statistics import MAX_INPUTS_SHOWN
from hippoage.report.formatting import fixed
from hippoage.report.slices import draw_gallery
from hippoage.report.surface import draw_surfaces
from hippoage.report.viewer import Layer
from hippoage.saliency.models import NO_MAPS, can_explain
from hippoage.stats.checked import verdict
from hippoage.stats.overlap import TOP_SHARE, top_share

if TYPE_CHECKING:
    from hippoage.group.saliency import SaliencyAnalyses
    from hippoage.report.page import Page
    from hippoage.saliency import AgeShare

_FAULTS = {
    "random_network": "much of it also appears with an untrained network",
    "mean_input": "it resembles the mean input",
    "fold_agreement": "it differs from fold to fold",
    "deletion": "its top voxels were not shown to carry the model's accuracy",
}
_LOPSIDED = 1.25


def add_saliency(page: Page, evaluation: Evaluation) -> None:
    """Add the viewer, and each method's maps and peaks."""
    page.section("Saliency")
    if can_explain(evaluation.bundle):
        note_skipped(page, evaluation, "analyses of saliency")
    else:
        page.note(NO_MAPS)
    if evaluation.methods:
        page.text(
            "Saliency shows what this model used. It does not show causes, and a region that the model "
            f"ignored may still change with {evaluation.target}. Each map comes from a model that never trained on "
            "that person."
        )
        page.text(_describe_mask(evaluation))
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
    """Add the verdict of each check, or a warning that none was run."""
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


def _describe_mask(evaluation: Evaluation) -> str:
    mask = evaluation.group.mask
    litres = mask.n_voxels * np.prod(mask.grid.voxel_mm) / 1e6
    outside = listed(f"{one.stack.outside:.0%} for {one.method}" for one in evaluation.methods)
    return (
        f"The maps and tests on this page stay inside group/mask.nii.gz, which has {mask.n_voxels:,} voxels "
        f"({litres:.2g} litres). Of a scan's map as the model gave it, this much of the mass fell outside: {outside}."
    )


def _add_method(page: Page, evaluation: Evaluation, method: SaliencyAnalyses) -> None:
    name, grid, stack = method.method, evaluation.group.mask.grid, method.stack
    page.heading(name)
    page.text(f"{evaluation.descriptions.get(name, '')} It {_record(evaluation, name)}.")
    if stack.signed and not stack.share:
        page.note(
            f"There is no {evaluation.target} share, and the mean of signed maps is near zero, so it is not shown."
        )
        _add_strata(page, evaluation, method, {"signed": True})
        return
    if (cut := _top_cut(method, evaluation)) is None:
        page.note("The mean map is flat: there is nothing to show.")
        page.warning(f"The mean {name} map is flat.")
        return
    if stack.failed:
        page.warning(f"The {name} map {_record(evaluation, name)}.")
    else:
        page.finding(f"The {name} map {_record(evaluation, name)}. It peaks at {_places(method)}.")
    doubt, gain = verdict(name, stack.failed), _gain(method)
    style: dict[str, Any] = {
        "signed": stack.signed,
        "threshold": cut,
        "unit": "share per litre" * stack.signed,
    }
    if stack.share:
        _add_share(page, evaluation, stack.share, doubt)
    title, file = (f"The {evaluation.target} share", "age_share") if stack.share else (f"Mean {name}", "mean")
    caption = f"{title}: the top {TOP_SHARE:.0%} of the brain."
    summary = gain * method.summary
    page.brain(
        summary, grid, f"{name}_{file}", caption, **style, background=evaluation.background, stamp=doubt
    )
    if evaluation.in_mni:
        caption = (
            "The same on the inflated cortex. The projection is approximate, and leaves out deep structures."
        )
        surface = draw_surfaces({"": summary}, grid, **style, outlines=evaluation.outlines)
        page.figure(surface, f"{name}_surface", caption, stamp=doubt)
        note_asymmetry(page, evaluation, method)
    _add_strata(page, evaluation, method, style)
    peaks = method.peaks.assign(peak_saliency=gain * method.peaks["peak_saliency"])
    page.table(
        peaks.rename(columns=lambda c: c.removesuffix("_mm").removeprefix("peak_")),
        f"The highest peaks, in mm, after smoothing with a Gaussian whose SD is one voxel. {doubt}",
    )


def _add_strata(page: Page, evaluation: Evaluation, method: SaliencyAnalyses, style: dict[str, Any]) -> None:
    name, stack, grid, gain = method.method, method.stack, evaluation.group.mask.grid, _gain(method)
    figure = partial(page.figure, stamp=verdict(name, stack.failed))
    if stack.signed:
        style |= {"threshold": None, "unit": f"{evaluation.unit} per litre"}
    reading = "red raises the prediction and blue lowers it" if stack.signed else "at the same threshold"
    strata = {
        by: {
            f"{row.level}\nn = {row.n_people}": gain * method.means[row.stratum] for row in rows.itertuples()
        }
        for by, rows in _drawn_strata(method).groupby("by", sort=False)
    }
    if strata:
        gallery = {title: mean for means in strata.values() for title, mean in means.items()}
        caption = f"Mean {name} by {listed(strata)}, {reading}. A mean of few people is noisy, and the smallest are "
        caption += "left out."
        figure(
            draw_gallery(gallery, grid, **style, background=evaluation.background),
            f"{name}_by_group",
            caption,
        )
    for by, means in strata.items() if evaluation.in_mni and method is evaluation.methods[0] else ():
        surfaces = draw_surfaces(means, grid, **style, outlines=evaluation.outlines)
        figure(surfaces, f"{name}_surface_by_{by}", f"Mean {name} on the cortex by {by}, {reading}.")


def _add_share(page: Page, evaluation: Evaluation, share: AgeShare, doubt: str) -> None:
    total, target = share.total, evaluation.target
    if labels := evaluation.bundle.target.labels:
        page.text(
            f"Here the prediction is the log odds of {labels[1]}, and {target} is 1 for it and 0 for {labels[0]}."
        )
    page.text(
        f"The {target} share is the slope of each voxel's saliency on {target}: the part of the rise in the prediction with "
        f"{target} that the voxel supplies. Over the brain it adds up to {fixed(total.effect)} (95% CI "
        f"{fixed(total.lower)} to {fixed(total.upper)}), the slope of the prediction on {target} within folds. "
        "Intervals take the trained models as fixed, and another training can differ by more."
    )
    if share.regions is not None:
        table = interval_column(share.regions.drop(columns=["p", "p_corrected"]), "share", "lower", "upper")
        page.table(
            table.rename(columns={"n_voxels": "voxels", "share_per_litre": "per litre"}),
            f"The {target} share by region. A large region has a large share, so compare them per litre. {doubt}",
            max_rows=12,
        )


def _drawn_strata(method: SaliencyAnalyses) -> pd.DataFrame:
    """The mean of a few people is noisy, and would set the colour scale."""
    strata = method.strata[method.strata["by"] != "all"]
    return large if len(large := strata[strata["n_people"] >= MIN_PER_GROUP]) else strata


def _gain(method: SaliencyAnalyses) -> float:
    """Signed maps are shown per litre of brain, which is the same at any voxel size."""
    return 1e6 / float(np.prod(method.stack.mask.grid.voxel_mm)) if method.stack.signed else 1.0


def note_asymmetry(page: Page, evaluation: Evaluation, method: SaliencyAnalyses) -> None:
    """Either hemisphere tells the age, so a network is free to lean on one; that is no fact about brains."""
    mask = evaluation.group.mask
    x_mm = mask.grid.affine[0, 0] * np.arange(mask.grid.shape[0])[:, None, None] + mask.grid.affine[0, 3]
    sides = {"left": mask.inside & (x_mm < 0), "right": mask.inside & (x_mm > 0)}
    if not all(side.any() and method.summary[side].mean() > 0 for side in sides.values()):
        return
    low, high = sorted(sides, key=lambda name: method.summary[sides[name]].mean())

    def ratio(data: np.ndarray) -> float:
        below = float(data[sides[low]].mean())
        return float(data[sides[high]].mean()) / below if below else np.nan

    if not (lean := ratio(method.summary)) >= _LOPSIDED:
        return
    effects = [one.age_test.z**2 for one in evaluation.group.inputs if one.age_test is not None]
    own = ratio(np.sum(effects, axis=0)) if effects else np.nan
    text = f"The {method.method} map is {lean:.1f} times as high on the {high} as on the {low}"
    text += (
        f"; for the inputs' own age effect (mean z²) that ratio is {fixed(own, 1)}."
        if np.isfinite(own)
        else "."
    )
    if own * _LOPSIDED > lean:
        page.note(
            f"{text} The data lean that way too, but a model can also lean on one hemisphere by chance."
        )
        return
    remedy = ""
    if architecture := getattr(evaluation.bundle.folds[0].model, "architecture", None):
        remedy = (
            "This one did so although its kernels are mirrored."
            if architecture.mirrored_kernels
            else f"{'' if architecture.name == 'cnn' else 'With model=cnn, '}model.centred_pooling=true "
            "model.mirrored_kernels=true removes most of that."
        )
    page.warning(
        f"{text} Never read this, or the side of its peaks, as anatomy: a model can lean on one hemisphere when "
        f"both would do. {remedy}".strip()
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
    values = _gain(method) * method.summary[evaluation.group.mask.inside]
    top = values[top_share(values, TOP_SHARE)]
    return float(top.min(initial=values.max())) if np.ptp(values) > 0 else None


def _labelled(method: SaliencyAnalyses) -> str:
    return method.method + " (failed checks)" * bool(method.stack.failed)


def _layers(evaluation: Evaluation) -> list[Layer]:
    inside = evaluation.group.mask.inside
    layers = [
        Layer(
            f"{_labelled(method)}: {evaluation.target + ' share per litre' if method.stack.share else 'mean'}",
            _gain(method) * method.summary,
            method.stack.signed,
            _top_cut(method, evaluation),
        )
        for method in evaluation.methods
    ]
    for method in evaluation.methods[:1]:
        signed = method.stack.signed
        layers += [
            Layer(
                f"{_labelled(method)}: {row.by} {row.level}",
                _gain(method) * method.means[row.stratum],
                signed,
                None if signed else layers[0].threshold,
            )
            for row in _drawn_strata(method).itertuples()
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
