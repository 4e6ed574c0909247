"""The page of `hippoage signature`."""

from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from hippoage.baselines.signature.cohorts import Cohorts
from hippoage.baselines.signature.regions import ClusterTest
from hippoage.baselines.signature.study import SignatureStudy
from hippoage.report.figures import COLOURS, new_figure
from hippoage.report.formatting import fixed
from hippoage.report.page import Page

_KINDS = {"signature": "signature of {}", "atlas": "atlas: {}", "atlas_regions": "atlas: {}, by region"}


def write_signature_report(
    folder: Path,
    study: SignatureStudy,
    data: Cohorts,
    test: ClusterTest,
    tables: Mapping[str, pd.DataFrame],
    warnings: Sequence[str] = (),
) -> Path:
    """``tables`` are those that the command writes, by name."""
    form = "Longitudinal" if data.cohorts[0].longitudinal else "Baseline"
    subtitle = f"{form} analysis; covariates: {', '.join(data.covariates) or 'none'}"
    page = Page(
        f"Signature regions for {data.outcome}",
        folder,
        warnings=warnings,
        subtitle=subtitle,
        simulated=data.simulated,
    )
    _findings(page, study, data)
    _transfer(page, study, data, tables["adjusted_r2"])
    _regions(page, study, data, test, tables)
    _agreement(page, study)
    page.section("Cohorts")
    page.table(tables["demographics"], "The people in each cohort's models.")
    if len(tables["differences"]):
        page.table(
            tables["differences"],
            "Differences between cohorts; p is uncorrected, and takes people as unrelated.",
        )
    return page.write()


def _findings(page: Page, study: SignatureStudy, data: Cohorts) -> None:
    for cohort in (cohort for cohort in data.cohorts if cohort.parent is None):
        signature = study.signatures[cohort.name]
        found = f"{len(signature.regions)} regions of {signature.union.sum():,} voxels in all"
        page.finding(
            f"{cohort.name} ({len(cohort)} people): "
            f"{found if signature.union.any() else 'no signature was found'}."
        )
    fair = study.transfer.query("kind == 'signature' and not optimistic")
    if fair.empty:
        page.warning(
            "Every adjusted R² of a signature here is optimistic: the same people chose the regions."
        )
        return
    page.headline(
        fixed(fair["adjusted_r2"].mean()),
        "adjusted R² in other cohorts" if data.overlaps else "adjusted R² in other people",
        f"mean of {len(fair)} transfers" + "; they may share people" * bool(data.overlaps),
    )
    page.headline(fixed(fair["covariates_r2"].mean()), "from the covariates alone")
    if fair["empty"].all():
        page.finding(
            "No region was carried to other people, so there is no evidence that a signature transfers."
        )
        return
    where = "In other cohorts" if data.overlaps else "In people who had no part in choosing them"
    page.finding(
        f"{where}, the regions change adjusted R² by "
        f"{fixed(fair['gain'].min())} to {fixed(fair['gain'].max())} over the covariates alone."
        + "".join(f" {overlap}" for overlap in data.overlaps)
    )
    if tested := fair["p_gain"].count():
        page.finding(
            f"The regions' F test has p ≤ 0.05 in {(fair['p_gain'] <= 0.05).sum()} of {tested} tested transfers."
        )
    atlas = study.transfer[study.transfer["kind"] != "signature"].groupby("target")["adjusted_r2"].max()
    if len(atlas):
        wins = (fair["adjusted_r2"] > fair["target"].map(atlas)).sum()
        page.finding(
            f"A signature scored above the best atlas model in {wins} of {len(fair)} such transfers."
        )


def _transfer(page: Page, study: SignatureStudy, data: Cohorts, wide: pd.DataFrame) -> None:
    page.section("Transfer")
    page.text(
        "Only the masks travel: coefficients are fitted again in each target. Adjusted R² therefore "
        "measures how well the regions transfer, not how well a fixed model predicts. Read along a row "
        "for one signature in several cohorts, and down a column for several signatures in one."
    )
    if any(cohort.parent for cohort in data.cohorts):
        page.note(
            "With one cohort, two halves of it test each other. Each has less power than the whole, and "
            "both share its scanner and population."
        )
    marked = wide.copy()
    for row, target in enumerate(data.cohorts):
        stars = [" *" if cohort.overlaps(target) else "" for cohort in data.cohorts]
        marked[wide.columns[2 + row]] = [
            fixed(r2, 3) + star for r2, star in zip(wide.iloc[:, 2 + row], stars, strict=True)
        ]
    page.table(marked, "Adjusted R². * Optimistic: some of the target's people also chose the regions.")
    targets = dict(list(study.transfer.groupby("target", sort=False)))
    columns = min(3, len(targets))
    rows, n_models = -(-len(targets) // columns), len(study.transfer) // len(targets)
    fig, axes = new_figure(
        rows, columns, height=rows * (1.0 + 0.27 * n_models), sharex=True, sharey=True, squeeze=False
    )
    for ax in axes.ravel()[len(targets) :]:
        ax.set_visible(False)
    for ax, (target, models) in zip(axes.ravel(), targets.items(), strict=False):
        for position, model in enumerate(models.itertuples()):
            colour = COLOURS[list(_KINDS).index(model.kind)]
            style = {"facecolor": "white", "hatch": "////"} if model.optimistic else {"facecolor": colour}
            ax.barh(position, model.adjusted_r2, edgecolor=colour, **style)
        ax.axvline(models["covariates_r2"].iloc[0], color="black", ls="--", lw=1)
        ax.set_yticks(
            range(n_models), [_KINDS[model.kind].format(model.model) for model in models.itertuples()]
        )
        ax.set(title=f"In {target}", xlabel="Adjusted R²", ylim=(n_models - 0.5, -0.5))
    page.figure(fig, "adjusted_r2", "Hatched bars are optimistic. The dashed line is the covariates alone.")
    page.table(
        study.transfer.drop(columns=["empty", "covariates_r2"]),
        "Every model in every target. p_gain is the F test of the regions, given only for unrelated "
        "people who did not choose them. Coverage is the share of the model's voxels with a value in "
        "everyone.",
    )


def _regions(
    page: Page, study: SignatureStudy, data: Cohorts, test: ClusterTest, tables: Mapping[str, pd.DataFrame]
) -> None:
    page.section("Regions")
    page.text(
        f"At each level from {test.first_level:g} in steps of {test.step:g} (sign: {test.sign}), clusters of "
        f"{test.connectivity}-connected voxels were tested against the largest in each of "
        f"{test.permutations:,} permutations. The error rate is {test.alpha:g} at each level, and higher "
        "over all levels together. A voxel belongs to the highest level at which its cluster survives."
    )
    for cohort in data.cohorts:
        level = study.signatures[cohort.name].level
        if level.any():
            caption = f"The signature of {cohort.name}, coloured by level."
            page.brain(
                level,
                cohort.volumes.grid,
                f"levels_{cohort.name}",
                caption,
                signed=bool(np.any(level < 0)),
                unit="level of t",
            )
        else:
            page.note(f"{cohort.name}: no cluster survived.")
    if len(tables["levels"]):
        page.table(
            tables["levels"],
            "Every tested level: p is its largest cluster's, and voxels the size of its region.",
        )
    if len(tables["clusters"]):
        largest = (
            tables["clusters"].groupby("cohort", sort=False).head(5).drop(columns=["cluster", "size_mm3"])
        )
        page.table(largest, "The largest connected parts of each signature; all are in clusters.tsv.")


def _agreement(page: Page, study: SignatureStudy) -> None:
    page.section("Agreement")
    if len(study.similarity):
        page.table(
            study.similarity,
            "η² of the t maps is 1 when they are equal and about 0.5 when unrelated. Dice is between the "
            "signatures.",
        )
    if len(study.atlas_overlap):
        page.table(study.atlas_overlap, "Each signature against each atlas model.")
    else:
        page.note("No atlas model was compared. Give atlas=, and models= if its regions have unusual names.")
