"""What an evaluation's page is made from."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from hippoage.io.template import fits_template
from hippoage.phrasing import listed
from hippoage.report.formatting import format_cell
from hippoage.stats.findings import ALPHA

if TYPE_CHECKING:
    from hippoage.group.analyses import GroupAnalyses
    from hippoage.group.saliency import SaliencyAnalyses
    from hippoage.io.atlas import Atlas
    from hippoage.models.bundle import Bundle
    from hippoage.report.page import Page
    from hippoage.saliency import SaliencySettings
    from hippoage.saliency.verdicts import Check
    from hippoage.training.run import Run


@dataclass(frozen=True, eq=False, kw_only=True)
class Evaluation:
    """Everything that the page of an evaluation shows.

    Attributes:
        run: The training run, which a bare ``model/`` folder lacks.
        descriptions: A sentence on each saliency method.
        outlines: The regions that are drawn on the cortex.
        cautions: Warnings that bear on everything else, and so come first.
    """

    metrics: Mapping[str, Any]
    group: GroupAnalyses
    bundle: Bundle
    run: Run | None = None
    saliency: SaliencySettings | None = None
    checks: Sequence[Check] = ()
    descriptions: Mapping[str, str] = field(default_factory=dict)
    adjust_for: Sequence[str] = ()
    atlas_name: str | None = None
    outlines: Atlas | None = None
    cautions: Sequence[str] = ()
    subtitle: str = ""

    @property
    def target(self) -> str:
        return self.bundle.target.column or "age"

    @property
    def unit(self) -> str:
        target = self.bundle.target
        return "years" if target.is_age else "log odds" if target.labels else f"units of {target.column}"

    @property
    def n_new(self) -> int:
        """Scans that no fold held out, and that the ensemble therefore predicted."""
        return int(self.group.people.table["fold"].isna().sum())

    def adjusted_for(self, *more: str, tested: str = "") -> str:
        """What a test of the column `tested` was adjusted for, in words."""
        people = self.group.people
        numbers = [name for name in self.adjust_for if people.table[name].dtype.kind in "iuf"]
        names = [
            f"{name} ({'categories' if people.is_coded(name) else 'a slope'})" if name in numbers else name
            for name in people.adjusted_for([*self.adjust_for, *more], tested=tested)
        ]
        return listed(names or ["nothing"])

    @cached_property
    def in_mni(self) -> bool:
        """Whether the maps can be drawn over the MNI template."""
        return fits_template(self.group.mask)

    @cached_property
    def background(self) -> np.ndarray | None:
        """What maps are drawn over: the mean input, unless the MNI template serves."""
        return None if self.in_mni else self.group.inputs[0].mean

    @cached_property
    def methods(self) -> list[SaliencyAnalyses]:
        """Those that failed the fewest checks first; among equals, age shares first and uncentred CAMs last."""
        return sorted(
            self.group.saliency,
            key=lambda one: (
                len(one.stack.failed),
                not one.stack.share,
                one.method in ("layercam", "gradcam"),
            ),
        )

    def checks_of(self, method: str, *outcomes: bool | None) -> list[Check]:
        """A method's checks that passed (True), failed (False) or were undecided (None), as `outcomes` says."""
        return [check for check in self.checks if check.method == method and check.passed in outcomes]


def interval_column(table: pd.DataFrame, name: str, lower: str = "", upper: str = "") -> pd.DataFrame:
    """`table` with the bounds of `name`, by default `NAME_lower` and `NAME_upper`, as one column of text."""
    lower, upper = lower or f"{name}_lower", upper or f"{name}_upper"
    bounds = zip(table[lower], table[upper], strict=True)
    text = ["n/a" if np.isnan(low) else f"{format_cell(low)} to {format_cell(high)}" for low, high in bounds]
    table = table.assign(**{lower: text}).drop(columns=upper)
    return table.rename(columns={lower: "95% CI"})


def unbeaten_confounds(baselines: Mapping[str, Any]) -> Any:
    """Of the rows of ``baselines.tsv``, a fit of the confounds that the model is not shown to beat, or None."""
    fits = (baselines[name] for name in ("confounds", "confounds_median") if name in baselines)
    return next((fit for fit in fits if not fit.p_better <= ALPHA), None)


def untracked(baseline: Any, target: str) -> str:
    """Why a clearly smaller error than that of `baseline`, a row of ``baselines.tsv``, shows nothing; else empty."""
    clear = bool(baseline.gain > 0 and baseline.p / 2 <= ALPHA < baseline.p_better)
    return (
        f" Its error is smaller, but its predictions are not shown to rise with {target} within a site."
        * clear
    )


def note_skipped(page: Page, evaluation: Evaluation, *beginnings: str) -> None:
    """Say why each analysis whose name starts with one of `beginnings` was not run."""
    for name, reason in evaluation.group.skipped.items():
        if name.startswith(beginnings):
            page.note(f"Not run: {name}. {reason}")
