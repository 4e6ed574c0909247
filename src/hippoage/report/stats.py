"""A voxelwise test in words, and its page."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hippoage.group.maps import MapTest
from hippoage.phrasing import listed
from hippoage.report.formatting import SAFE_TEST
from hippoage.report.page import Page
from hippoage.stats.checked import verdict
from hippoage.stats.findings import Claim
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

    In Welch's test `df` is the median over the voxels. `p` is the smallest corrected p, and `n_uncovered` counts
    the voxels that were left out because some maps lack them.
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
    p: float
    safe: bool
    read_as: dict[str, str]
    n_uncovered: int
    min_coverage: float
    failed_checks: tuple[str, ...]

    @classmethod
    def of(cls, test: MapTest, result: MapResult, n_people: int) -> Summary:
        """The summary of `result`, which `test` gave on the maps of `n_people`."""
        question, design, null = test.question, test.hypothesis.design, result.inference.null
        asked = ("test", "covariates", "tail", "correction", "alpha", "connectivity", "min_cluster_size")
        return cls(
            **{key: getattr(question, key) for key in asked},
            **{key: getattr(test.hypothesis, key) for key in ("positive", "changes", "read_as")},
            channels=result.channels,
            n=len(design),
            n_people=n_people,
            n_families=design.n_families,
            robust=design.sandwich is not None,
            welch=design.welch is not None,
            df=float(np.nanmedian(result.inference.fit.df)),
            cluster_p=question.cluster_p if question.correction == "cluster" else None,
            n_permutations=null.n_permutations if null else 0,
            method=None if null is None else "freedman_lane" if null.flips else question.method,
            sign_flips=bool(null and null.flips),
            n_tested=result.n_tested,
            n_positive=int((result.z_thresholded > 0).sum()),
            n_negative=int((result.z_thresholded < 0).sum()),
            p=float(np.fmin.reduce(result.inference.p_corrected)),
            safe=not design.equal_variance,
            n_uncovered=int(np.count_nonzero(test.coverage.share[~test.covered])),
            min_coverage=question.min_coverage,
            failed_checks=test.failed,
        )

    @property
    def doubt(self) -> str:
        """The verdict on maps that failed a check, or nothing."""
        return verdict("saliency", self.failed_checks)

    def finding(self) -> str:
        """The result in two sentences."""
        related = f" in {self.n_families:,} independent families" if self.n_families < self.n_people else ""
        return (
            f"{'Exploratory: ' * (self.correction == 'none')}{self.n_positive + self.n_negative:,} of "
            f"{self.n_tested:,} voxels are significant "
            f"({_CORRECTIONS[self.correction]}, {self.alpha:g}; {_TAILS[self.tail]}) in {self.n_people:,} "
            f"people{related}: {self.n_positive:,} positive and {self.n_negative:,} negative. "
            f"Positive z means {self.positive}. {self.doubt}"
        ).strip()

    def reading(self) -> str:
        """How the covariates and the maps were understood."""
        terms = [f"{name} as {how}" for name, how in self.read_as.items()]
        sentences = [f"The covariates entered thus: {listed(terms)}."] if terms else []
        if self.n_uncovered:
            sentences.append(f"{self.n_uncovered:,} voxels that some maps do not cover were not tested.")
        if self.min_coverage < 1:
            sentences.append(
                f"Each voxel that {self.min_coverage:.0%} of the maps cover was tested in those maps."
            )
        return " ".join(sentences)

    def methods(self) -> str:
        """A paragraph for a paper's methods."""
        adjusted = f", adjusted for {', '.join(self.covariates)}" if self.covariates else ""
        sentences = [
            f"A {_TESTS[self.test]} of {self.n:,} {'pairs' if self.test == 'paired' else 'maps'} was made at "
            f"each voxel{adjusted} ({_TAILS[self.tail]}; {'a median of ' * self.welch}{self.df:.4g} degrees of freedom).",
            f"Voxels were kept at p <= {self.alpha:g} ({_CORRECTIONS[self.correction]}).",
            self.reading(),
        ]
        if self.changes:
            sentences.append(
                f"Within each pair, {' and '.join(self.changes)} entered as a difference, so the effect is that "
                "expected at a difference of zero."
            )
        if self.safe:
            sentences.append(f"The test used {SAFE_TEST}.")
        else:
            sentences.append("It is the textbook test, which assumes normal errors of equal variance.")
        if self.n_families < self.n:
            sentences.append(
                f"Standard errors were robust (CR2, Satterthwaite) over {self.n_families:,} independent people "
                "or families."
            )
        if self.method:
            moves = "sign flips (a studentised wild bootstrap)" if self.sign_flips else "permutations"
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
        return " ".join(filter(None, sentences))


def write_stats_page(
    folder: Path, summary: Summary, result: MapResult, warnings: Sequence[str], *, simulated: bool = False
) -> None:
    """``report.html`` for one test."""
    page = Page(f"Voxelwise {_TESTS[summary.test]}", folder, warnings=warnings, simulated=simulated)
    text, p = summary.finding(), np.nan if summary.correction == "none" else summary.p
    page.claim(Claim("an effect at some voxel", p, text, text, alpha=summary.alpha))
    page.section("Maps")
    for index, channel in enumerate(result.channels[:_CHANNELS_SHOWN]):
        found = result.z_thresholded[index].any()
        shown = "Significant voxels" if found else "No voxel is significant; this is the unthresholded z"
        of = f" of {channel}" if len(result.channels) > 1 else ""
        volume = (result.z_thresholded if found else result.z)[index]
        caption = f"{shown}{of}. Red means {summary.positive}."
        page.brain(volume, result.grid, f"z_{channel}", caption, signed=True, unit="z", stamp=summary.doubt)
    if len(result.channels) > _CHANNELS_SHOWN:
        page.note(f"The first {_CHANNELS_SHOWN} channels are drawn; z.nii.gz holds them all.")
    if len(result.clusters):
        page.section("Clusters")
        clusters = result.clusters.drop(columns=["size_mm3", "regions"], errors="ignore")
        page.table(clusters, f"Each cluster at its peak; clusters.tsv has more. {summary.doubt}", max_rows=15)
    if result.regions is not None:
        page.section("Regions")
        caption = (
            "The same test of each region's mean, corrected over the regions alone; regions.tsv has them all."
        )
        page.table(result.regions.sort_values("p"), f"Exploratory. {caption} {summary.doubt}", max_rows=15)
    page.section("Methods")
    page.text(summary.methods())
    page.write()
