"""The page that compares finished runs, each result beside the noise of retraining."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hippoage.group.arms import ArmErrors
from hippoage.io.atlas import Atlas
from hippoage.io.images import read_volume
from hippoage.io.mask import Mask
from hippoage.io.tables import read_table
from hippoage.io.template import fits_template
from hippoage.phrasing import listed
from hippoage.report.figures import COLOURS, GREY, new_figure
from hippoage.report.formatting import CORRECTED_TOGETHER, PUBLISHED_TESTS, format_p
from hippoage.report.page import Page
from hippoage.report.surface import draw_surfaces
from hippoage.stats.checked import verdict
from hippoage.stats.findings import Claim

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_UNKNOWN = (
    "How much two trainings of the same model differ is unknown, as no arm was trained twice. Any difference "
    "here may be chance in training: train each arm again with another seed= and add those runs."
)
_MAPS_SHOWN = 3


@dataclass(frozen=True)
class SaliencyTest:
    """A test of the maps of `a` less those of `b`.

    `floor_of` names the arm when both are trainings of it. `folder` is within the output.

    `failed` has the checks that each run's maps failed, or None for a run whose maps were not checked.
    `failed_checks` has them all. Of `signed` maps, the age shares were compared.
    """

    method: str
    a: str
    b: str
    floor_of: str
    n: int
    folder: Path
    figures: dict[str, float]
    failed: dict[str, list[str] | None]
    failed_checks: list[str]
    signed: bool = False


@dataclass(frozen=True, eq=False)
class RunComparison:
    """What the page shows. `keys` has the settings on which the runs differ. `outlines` are drawn on the cortex."""

    errors: ArmErrors
    saliency: tuple[SaliencyTest, ...]
    keys: pd.DataFrame
    alpha: float
    outlines: Atlas | None = None
    safe: bool = True

    @property
    def saliency_table(self) -> pd.DataFrame:
        """``saliency.tsv``: a row for each method and pair."""
        rows = [
            {
                "method": test.method,
                "between": "trainings" if test.floor_of else "arms",
                "a": test.a,
                "b": test.b,
            }
            | {"n": test.n, **test.figures, "folder": test.folder.as_posix()}
            | {"failed_checks": ", ".join(test.failed_checks)}
            for test in self.saliency
        ]
        return pd.DataFrame(rows) if rows else pd.DataFrame(columns=["method", "between", "a", "b"])


def findings(comparison: RunComparison) -> Iterator[str | Claim]:
    """The results in sentences. Arms are claimed to differ only where each was trained more than once."""
    differences = comparison.errors.differences
    if differences.empty:
        yield "All runs are trainings of one model, so they show only the noise of retraining."
    yield _floor(comparison)
    for row in () if comparison.safe else comparison.errors.anova.query("between == 'arms'")[:1].itertuples():
        yield f"Published ANOVA of the arms: F({row.df_effect:.3g}, {row.df_error:.4g}) = {row.f:.2f}, {format_p(row.p)}."
    for row in differences.itertuples():
        yield _difference(row, comparison.alpha, safe=comparison.safe)
    for method in dict.fromkeys(test.method for test in comparison.saliency):
        tests = [test for test in comparison.saliency if test.method == method]
        yield _saliency(tests)
        for test in (
            test for test in tests if pd.notna(test.figures["p_retrained"]) and not test.failed_checks
        ):
            subject = f"The {method} maps of {test.a} and {test.b}"
            found = f"{subject} differ in {test.figures['share_retrained']:.1%} of voxels, beyond the noise of retraining."
            otherwise = f"{subject} are not shown to differ beyond the noise of retraining."
            name = f"{method} differs between {test.a} and {test.b}"
            yield Claim(
                name, test.figures["p_retrained"], found, otherwise, exploratory=True, alpha=comparison.alpha
            )


def write_runs_page(
    folder: Path, comparison: RunComparison, warnings: Sequence[str], *, simulated: bool = False
) -> None:
    """``report.html``, drawing on the maps already written in `folder`."""
    page = Page("Comparison of runs", folder, warnings=warnings, simulated=simulated)
    errors = comparison.errors
    page.state(findings(comparison))
    if not comparison.safe:
        page.warning(PUBLISHED_TESTS)
    page.section("Errors")
    caption = (
        "Left: each dot is one training. Right: paired differences, with 95% intervals that allow for retraining where "
        "both arms were trained more than once."
    )
    page.figure(_draw_errors(errors), "errors", caption)
    page.table(errors.runs, "Errors in years, on the scans that all runs share.")
    if len(errors.differences):
        caption = (
            "a minus b, in years. Only the retrained columns test the arms; the others hold the models fixed."
        )
        page.table(errors.differences.drop(columns="p_retrained_uncorrected"), caption)
    if len(errors.floor):
        page.table(errors.floor, "The floor: the test of fixed models between two trainings of one model.")
    caption = "The published ANOVA. It holds the trained models fixed, so it does not show that arms differ."
    page.table(errors.anova, caption)
    if comparison.saliency:
        _add_saliency(page, comparison)
    page.section("Methods")
    page.text(_methods(comparison))
    if len(comparison.keys):
        page.table(comparison.keys, "The settings on which the runs differ.")
    page.write()


def _span(values: Sequence[float], form: str) -> str:
    return " to ".join(dict.fromkeys(format(value, form) for value in (min(values), max(values))))


def _floor(comparison: RunComparison) -> str:
    noise, sizes = comparison.errors.noise, comparison.errors.floor["mae_difference"].abs()
    if noise is None:
        return _UNKNOWN
    rough = " With so few repeats this floor is rough." * (noise.df < 3)
    return f"Two trainings of the same model are {_span(sizes, '.2f')} years apart in MAE.{rough}"


def _difference(row: Any, alpha: float, *, safe: bool) -> str | Claim:
    text = f"MAE of {row.a} minus {row.b}: {row.mae_difference:+.2f} years"
    if not safe:
        return f"{text} (95% interval {row.low:+.2f} to {row.high:+.2f}). Published paired test, Holm: {format_p(row.p)}."
    if pd.isna(row.p_retrained):
        return f"{text}. This is not tested, as that needs two trainings or more of each."
    text += f" (95% interval {row.low_retrained:+.2f} to {row.high_retrained:+.2f}). It"
    found, otherwise = (
        f"{text} {it} once the noise of retraining is counted." for it in ("holds", "is not established")
    )
    return Claim(
        f"{row.a} and {row.b} differ in error", row.p_retrained_uncorrected, found, otherwise, alpha=alpha
    )


def _saliency(tests: Sequence[SaliencyTest]) -> str:
    def span(chosen: Sequence[SaliencyTest]) -> str:
        shares, sizes = (
            [test.figures[key] for test in chosen] for key in ("share_significant", "rms_difference")
        )
        return f"{_span(shares, '.1%')} of voxels (RMS difference {_span(sizes, '.2g')})"

    arms, floor = [test for test in tests if not test.floor_of], [test for test in tests if test.floor_of]
    parts = [f"{span(arms)} between arms"] if arms else []
    parts += [f"{span(floor)} between two trainings of the same model"] if floor else []
    return (
        f"Saliency ({tests[0].method}): the published test marks {', and '.join(parts)}. It holds the trained models "
        f"fixed, so this is a description.{_doubts(tests)}"
    )


def _doubts(tests: Sequence[SaliencyTest]) -> str:
    """What `evaluate`'s checks said against the maps behind `tests`, to follow a sentence."""
    runs = {run: checks for test in tests for run, checks in test.failed.items()}
    text = ""
    if failures := [f"{run} failed {listed(checks)}" for run, checks in runs.items() if checks]:
        text += f" These maps should not be relied on: in evaluate's checks, {'; '.join(failures)}."
    if unchecked := [run for run, checks in runs.items() if checks is None]:
        text += f" The maps of {listed(unchecked)} were not checked."
    return text


def _add_saliency(page: Page, comparison: RunComparison) -> None:
    page.section("Saliency")
    page.text(
        "The published test holds the trained models fixed, so two trainings of one model differ too. Only the "
        "retrained columns test the arms."
    )
    page.table(
        comparison.saliency_table.drop(
            columns=["n", "share_a_higher", "share_b_higher", "p_retrained", "folder"]
        ),
        "Paired tests of a minus b within the brain.",
    )
    for method in dict.fromkeys(test.method for test in comparison.saliency):
        page.heading(method)
        tests = [test for test in comparison.saliency if test.method == method]
        arms, floor = [test for test in tests if not test.floor_of], [test for test in tests if test.floor_of]
        shown = [*arms[:_MAPS_SHOWN], *floor[:1]]
        if tests[0].signed:
            page.text("These maps are signed, so what is compared is their slope on age, the age share.")
        marked = {title: z for test in shown for title, z in _add_map(page, test).items()}
        _add_surfaces(page, arms[:_MAPS_SHOWN] or shown, marked, shown, comparison.outlines)
        if len(arms) > _MAPS_SHOWN or len(floor) > 1:
            page.note(f"The other maps are in saliency/{method}.")


def _add_surfaces(
    page: Page,
    pairs: Sequence[SaliencyTest],
    marked: dict[str, np.ndarray],
    tests: Sequence[SaliencyTest],
    outlines: Atlas | None,
) -> None:
    """The maps of both sides of `pairs` on one colour bar, and on another the `marked` z maps of `tests`."""
    volumes = {
        name: read_volume(page.folder / test.folder / f"mean_{side}.nii.gz")
        for test in pairs
        for side, name in zip("ab", (test.a, test.b), strict=True)
    }
    method, signed, first = tests[0].method, tests[0].signed, volumes[pairs[0].a]
    if not first.data.any() or not fits_template(Mask(first.grid, first.data != 0)):
        return
    stamp = verdict(method, sorted({name for test in tests for name in test.failed_checks}))
    gain = 1e6 / np.prod(first.grid.voxel_mm) if signed else 1
    means = {name: gain * volume.data for name, volume in volumes.items()}
    figure = draw_surfaces(
        means, first.grid, signed=signed, unit="share per litre" * signed, outlines=outlines
    )
    caption = f"{'The age share' if signed else 'The mean map'} of each side on the cortex."
    page.figure(figure, f"{method}_surface", caption, stamp=stamp)
    if marked:
        figure = draw_surfaces(marked, first.grid, signed=True, unit="z", outlines=outlines)
        caption = "The voxels marked above, on the cortex. Red is higher in the first of a pair."
        page.figure(figure, f"{method}_surface_differences", caption, stamp=stamp)


def _add_map(page: Page, test: SaliencyTest) -> dict[str, np.ndarray]:
    """Returns the z map by a short title, if any voxel is marked."""
    title = f"The floor, {test.a} against {test.b}" if test.floor_of else f"{test.a} against {test.b}"
    retrained = pd.notna(test.figures["share_retrained"])
    title += ", allowing for retraining" if retrained else ", with the models held fixed"
    if not test.figures["share_retrained" if retrained else "share_significant"]:
        page.note(f"{title}: no voxel is marked.")
        return {}
    z = read_volume(page.folder / test.folder / f"z_{'retrained' if retrained else 'thresholded'}.nii.gz")
    caption = f"{title}. Red is higher in {test.a}, blue in {test.b}.{_doubts([test])}"
    stamp = verdict(test.method, test.failed_checks)
    page.brain(
        z.data, z.grid, f"{test.method}_{test.folder.name}", caption, signed=True, unit="z", stamp=stamp
    )
    if not retrained:
        clusters = read_table(page.folder / test.folder / "clusters.tsv").typed()
        page.table(clusters.drop(columns=["size_mm3", "p_corrected"]), "The largest clusters.", max_rows=3)
    return {f"{test.a}\n− {test.b}": z.data}


def _draw_errors(comparison: ArmErrors) -> Figure:
    pairs = pd.concat([comparison.differences.assign(floor=False), comparison.floor.assign(floor=True)])
    fig, (left, right) = new_figure(1, 2, height=min(1.6 + 0.28 * max(len(pairs), 4), 12))
    arms = comparison.runs.groupby("arm", sort=False)["mae"]
    for place, (_, errors) in enumerate(arms):
        left.plot(errors, [place] * len(errors), "o", color=COLOURS[0], alpha=0.7)
    left.set_yticks(range(arms.ngroups), [str(arm) for arm, _ in arms])
    left.set(xlabel="mean absolute error (years)", ylim=(arms.ngroups - 0.5, -0.5))
    right.axvline(0, color=GREY, linewidth=0.8)
    for floor, colour, label in ((False, COLOURS[0], "between arms"), (True, GREY, "between trainings")):
        rows = pairs.reset_index(drop=True).query("floor" if floor else "not floor")
        if len(rows):
            half = (rows["high_retrained"] - rows["low_retrained"]) / 2
            right.errorbar(rows["mae_difference"], rows.index, xerr=half, fmt="o", color=colour, label=label)
    right.set_yticks(range(len(pairs)), [f"{a} − {b}" for a, b in zip(pairs["a"], pairs["b"], strict=True)])
    right.set(xlabel="difference in MAE (years)", ylim=(len(pairs) - 0.5, -0.5))
    fig.legend(loc="outside upper right", ncols=2, frameon=False, fontsize=8)
    return fig


def _methods(comparison: RunComparison) -> str:
    n, n_families = len(comparison.errors.families), comparison.errors.families.nunique()
    sentences = [
        f"Absolute errors of {n:,} scans were averaged over each arm's trainings. Arms that were each trained more "
        "than once were compared by a paired t test whose variance adds that between each arm's trainings to "
        "that between people, or between sites if those were held out, corrected for shared training sets (Nadeau "
        "and Bengio, 2003). Intervals are not adjusted for the number of pairs."
    ]
    if n_families < n:
        sentences.append(
            f"The scans belong to {n_families:,} independent people or families: the ANOVA used their "
            "means, and the paired tests cluster-robust errors (CR2)."
        )
    if comparison.saliency:
        sentences.append(
            "Saliency was compared at each voxel by a two-sided paired t test, with and without the variance between "
            f"trainings, at a false discovery rate of {comparison.alpha:g}."
        )
    return " ".join([*sentences, CORRECTED_TOGETHER])
