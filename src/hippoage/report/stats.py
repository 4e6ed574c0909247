"""A voxelwise test in words, and its page."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from hippoage.stats.results import MapResult

_TESTS = {
    "one_sample": "one-sample t test",
    "two_sample": "two-sample t test",
    "paired": "paired t test",
    "regression": "linear regression",
}
_TAILS = {"two": "two-sided", "greater": "one-sided, for positive z", "less": "one-sided, for negative z"}
_CORRECTIONS = {
    "fdr": "false discovery rate",
    "bonferroni": "Bonferroni",
    "max_t": "family-wise, by the largest t",
    "cluster": "family-wise, by cluster size",
    "tfce": "family-wise, by threshold-free cluster enhancement",
    "none": "uncorrected",
}
_METHODS = {
    "freedman_lane": "the maps' residuals (Freedman-Lane)",
    "smith": "the variable's residuals",
    "plain": "the variable",
}
_CHANNELS_SHOWN = 6


@dataclass(frozen=True, kw_only=True)
class Summary:
    """What was tested and found: ``summary.json``. `n` counts maps, or pairs in a paired test.

    In Welch's test `df` is the median over the voxels.
    """

    test: str
    positive: str
    covariates: tuple[str, ...]
    changes: tuple[str, ...]
    channels: tuple[str, ...]
    n: int
    n_people: int
    n_families: int
    robust: bool
    welch: bool
    df: float
    tail: str
    correction: str
    alpha: float
    cluster_p: float | None
    connectivity: int
    min_cluster_size: int
    n_permutations: int
    method: str | None
    sign_flips: bool
    n_tested: int
    n_positive: int
    n_negative: int

    def finding(self) -> str:
        related = f" in {self.n_families:,} independent families" if self.n_families < self.n_people else ""
        return (
            f"{self.n_positive + self.n_negative:,} of {self.n_tested:,} voxels are significant "
            f"({_CORRECTIONS[self.correction]}, {self.alpha:g}; {_TAILS[self.tail]}) in {self.n_people:,} "
            f"people{related}: {self.n_positive:,} positive and {self.n_negative:,} negative. "
            f"Positive z means {self.positive}."
        )

    def methods(self) -> str:
        adjusted = f", adjusted for {', '.join(self.covariates)}" if self.covariates else ""
        sentences = [
            f"A {_TESTS[self.test]} of {self.n:,} {'pairs' if self.test == 'paired' else 'maps'} was made at "
            f"each voxel{adjusted} ({_TAILS[self.tail]}; {'a median of ' * self.welch}{self.df:.4g} degrees of freedom).",
            f"Voxels were kept at p <= {self.alpha:g} ({_CORRECTIONS[self.correction]}).",
        ]
        if self.changes:
            sentences.append(
                f"Within each pair, {' and '.join(self.changes)} entered as a difference, so the effect is that "
                "expected at a difference of zero."
            )
        if self.welch:
            sentences.append("Each group had its own variance, and each voxel Welch's degrees of freedom.")
        if self.robust:
            sentences.append(
                f"Standard errors were robust (CR2, Satterthwaite) over {self.n_families:,} independent people "
                "or families."
            )
        if self.method:
            moves = "sign flips" if self.sign_flips else "permutations"
            whole = ", keeping each family and each person's scans whole" if self.n_families < self.n else ""
            sentences.append(
                f"The null came from {self.n_permutations:,} {moves} of {_METHODS[self.method]}{whole}."
            )
        if self.cluster_p:
            sentences.append(f"Clusters formed at an uncorrected p <= {self.cluster_p:g}.")
        extent = f" and at least {self.min_cluster_size} voxels" if self.min_cluster_size > 1 else ""
        sentences.append(f"Clusters have {self.connectivity}-connectivity{extent}.")
        if len(self.channels) > 1:
            sentences.append(f"One correction covers the channels {', '.join(self.channels)}.")
        return " ".join(sentences)


def write_stats_page(
    folder: Path, summary: Summary, result: MapResult, warnings: Sequence[str], *, simulated: bool = False
) -> None:
    """``report.html`` for one test."""
    from hippoage.report.page import Page

    page = Page(f"Voxelwise {_TESTS[summary.test]}", folder, warnings=warnings, simulated=simulated)
    page.finding(summary.finding())
    page.section("Maps")
    for index, channel in enumerate(result.channels[:_CHANNELS_SHOWN]):
        found = result.z_thresholded[index].any()
        shown = "Significant voxels" if found else "No voxel is significant; this is the unthresholded z"
        of = f" of {channel}" if len(result.channels) > 1 else ""
        volume = (result.z_thresholded if found else result.z)[index]
        caption = f"{shown}{of}. Red means {summary.positive}."
        page.brain(volume, result.grid, f"z_{channel}", caption, signed=True, unit="z")
    if len(result.channels) > _CHANNELS_SHOWN:
        page.note(f"The first {_CHANNELS_SHOWN} channels are drawn; z.nii.gz holds them all.")
    if len(result.clusters):
        page.section("Clusters")
        clusters = result.clusters.drop(columns=["size_mm3", "regions"], errors="ignore")
        page.table(clusters, "Each cluster at its peak; clusters.tsv has more.", max_rows=15)
    page.section("Methods")
    page.text(summary.methods())
    page.write()
