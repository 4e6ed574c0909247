"""The page that compares finished runs, each result beside the noise of retraining."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from hippoage.io.images import read_volume
from hippoage.io.tables import read_table
from hippoage.phrasing import listed
from hippoage.report.figures import COLOURS, GREY, new_figure
from hippoage.report.formatting import format_p
from hippoage.report.page import Page
from hippoage.stats.repeated import TrainingNoise

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_UNKNOWN = (
    "How much two trainings of the same model differ is unknown, as no arm was trained twice. Any difference "
    "here may be chance in training: train an arm again with another seed= and add it to runs."
)
_MAPS_SHOWN = 3


@dataclass(frozen=True)
class SaliencyTest:
    """a - b. `floor_of` names the arm when both are trainings of it. `folder` is within the output.

    `failed` has the checks that each run's maps failed, or None for a run whose maps were not checked.
    """

    method: str
    a: str
    b: str
    floor_of: str
    n: int
    folder: Path
    figures: dict[str, float]
    failed: dict[str, list[str] | None]


@dataclass(frozen=True, eq=False, kw_only=True)
class RunComparison:
    """The tables of `stats.repeated`; `keys` has the settings on which the runs differ."""

    runs: pd.DataFrame
    anova: pd.DataFrame
    differences: pd.DataFrame
    floor: pd.DataFrame
    noise: TrainingNoise | None
    saliency: tuple[SaliencyTest, ...]
    keys: pd.DataFrame
    n_families: int
    alpha: float

    @property
    def saliency_table(self) -> pd.DataFrame:
        rows = [
            {
                "method": test.method,
                "between": "trainings" if test.floor_of else "arms",
                "a": test.a,
                "b": test.b,
            }
            | {"n": test.n, **test.figures, "folder": test.folder.as_posix()}
            for test in self.saliency
        ]
        return pd.DataFrame(rows) if rows else pd.DataFrame(columns=["method", "between", "a", "b"])


def findings(comparison: RunComparison) -> Iterator[str]:
    """The results in sentences."""
    between = comparison.anova[comparison.anova["between"] == "arms"]
    if between.empty:
        yield "All runs are trainings of one model, so they show only the noise of retraining."
    for row in between.head(1).itertuples():
        yield (
            f"The errors of these trained models {'differ' if row.p <= comparison.alpha else 'do not clearly differ'} "
            f"between the arms: F({row.df_effect:.3g}, {row.df_error:.4g}) = {row.f:.2f}, {format_p(row.p)} "
            "(repeated-measures ANOVA, Greenhouse-Geisser)."
        )
    yield _floor(comparison)
    for row in comparison.differences.itertuples():
        yield _difference(row, comparison.alpha)
    for method in dict.fromkeys(test.method for test in comparison.saliency):
        yield _saliency([test for test in comparison.saliency if test.method == method])


def write_runs_page(
    folder: Path, comparison: RunComparison, warnings: Sequence[str], *, simulated: bool = False
) -> None:
    """``report.html``, drawing on the maps already written in `folder`."""
    page = Page("Comparison of runs", folder, warnings=warnings, simulated=simulated)
    for text in findings(comparison):
        page.finding(text)
    page.section("Errors")
    caption = "Left: each dot is one training. Right: paired differences with 95% intervals."
    page.figure(_draw_errors(comparison), "errors", caption)
    page.table(comparison.runs.drop(columns="folder"), "Errors in years, on the scans that all runs share.")
    page.table(comparison.anova, "ANOVA of absolute errors. Rows by scan treat every scan as independent.")
    if len(comparison.differences):
        caption = "a minus b, in years. The retrained columns add the variance between trainings."
        page.table(comparison.differences, caption)
    if len(comparison.floor):
        page.table(comparison.floor, "The floor: the same test between two trainings of one model.")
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
    if comparison.noise is None:
        return _UNKNOWN
    floor = comparison.floor
    return (
        f"Two trainings of the same model differ in MAE by {_span(floor['mae_difference'].abs(), '.2f')} years; "
        f"the paired test calls {(floor['p'] <= comparison.alpha).sum()} of {len(floor)} such pairs different."
        + " With so few repeats this floor is rough."
        * (comparison.noise.df < 3)
    )


def _difference(row: Any, alpha: float) -> str:
    text = (
        f"MAE of {row.a} minus {row.b}: {row.mae_difference:+.2f} years "
        f"(95% interval {row.low:+.2f} to {row.high:+.2f}; {format_p(row.p)})."
    )
    if pd.isna(row.p_retrained) or row.p > alpha:
        return text
    verdict = "It holds" if row.p_retrained <= alpha else "It is not established"
    return f"{text} {verdict} once the noise of retraining is counted ({format_p(row.p_retrained)})."


def _saliency(tests: Sequence[SaliencyTest]) -> str:
    def span(chosen: Sequence[SaliencyTest]) -> str:
        shares, sizes = (
            [test.figures[key] for test in chosen] for key in ("share_significant", "rms_difference")
        )
        return f"{_span(shares, '.1%')} of voxels (RMS difference {_span(sizes, '.2g')})"

    arms, floor = [test for test in tests if not test.floor_of], [test for test in tests if test.floor_of]
    parts = [f"arms differ in {span(arms)}"] if arms else []
    parts.append(
        f"two trainings of the same model differ in {span(floor)}"
        if floor
        else "how much two trainings of the same model differ is unknown"
    )
    return f"Saliency ({tests[0].method}): {'; '.join(parts)}.{_doubts(tests)}"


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
        "Each test holds the trained models fixed, so two trainings of one model differ too. "
        "Read the rows between arms against the rows between trainings."
    )
    page.table(
        comparison.saliency_table.drop(columns=["n", "share_a_higher", "share_b_higher", "folder"]),
        "Paired tests of a minus b within the brain.",
    )
    for method in dict.fromkeys(test.method for test in comparison.saliency):
        page.heading(method)
        tests = [test for test in comparison.saliency if test.method == method]
        arms, floor = [test for test in tests if not test.floor_of], [test for test in tests if test.floor_of]
        for test in [*arms[:_MAPS_SHOWN], *floor[:1]]:
            _add_map(page, test)
        if len(arms) > _MAPS_SHOWN or len(floor) > 1:
            page.note(f"The other maps are in saliency/{method}.")


def _add_map(page: Page, test: SaliencyTest) -> None:
    title = f"The floor, {test.a} against {test.b}" if test.floor_of else f"{test.a} against {test.b}"
    if not test.figures["share_significant"]:
        page.note(f"{title}: no voxel differs.")
        return
    z = read_volume(page.folder / test.folder / "z_thresholded.nii.gz")
    caption = f"{title}. Red is higher in {test.a}, blue in {test.b}.{_doubts([test])}"
    page.brain(z.data, z.grid, f"{test.method}_{test.folder.name}", caption, signed=True, unit="z")
    clusters = read_table(page.folder / test.folder / "clusters.tsv").typed()
    page.table(clusters.drop(columns=["size_mm3", "p_corrected"]), "The largest clusters.", max_rows=3)


def _draw_errors(comparison: RunComparison) -> Figure:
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
            half = (rows["high"] - rows["low"]) / 2
            right.errorbar(rows["mae_difference"], rows.index, xerr=half, fmt="o", color=colour, label=label)
    right.set_yticks(range(len(pairs)), [f"{a} − {b}" for a, b in zip(pairs["a"], pairs["b"], strict=True)])
    right.set(xlabel="difference in MAE (years)", ylim=(len(pairs) - 0.5, -0.5))
    fig.legend(loc="outside upper right", ncols=2, frameon=False, fontsize=8)
    return fig


def _methods(comparison: RunComparison) -> str:
    n = comparison.runs["n"].iloc[0]
    sentences = [
        f"Absolute errors of {n:,} scans were compared by a one-way repeated-measures ANOVA with the "
        "Greenhouse-Geisser correction, and by paired t tests, adjusted by Holm's method between arms. "
        "Intervals are not adjusted."
    ]
    if comparison.n_families < n:
        sentences.append(
            f"The scans belong to {comparison.n_families:,} independent people or families: the ANOVA used their "
            "means, and the paired tests cluster-robust errors (CR2)."
        )
    if noise := comparison.noise:
        sentences.append(
            "Each scan's errors and maps were averaged over an arm's trainings. The standard deviation of MAE between "
            f"trainings, {noise.sd:.2f} years on {noise.df} degrees of freedom, was taken to be the same in every arm."
        )
    if comparison.saliency:
        sentences.append(
            f"Saliency was compared by two-sided paired t tests at a false discovery rate of {comparison.alpha:g}."
        )
    return " ".join(sentences)
