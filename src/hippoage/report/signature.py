"""The page of `hippoage signature`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from hippoage.baselines.signature.outcome_maps import SignatureInputs
from hippoage.baselines.signature.regions import ClusterTest, Signature
from hippoage.baselines.signature.transfer import Transfer
from hippoage.phrasing import counted
from hippoage.report.figures import COLOURS, new_figure
from hippoage.report.formatting import fixed
from hippoage.report.page import Page
from hippoage.stats.findings import Claim

_KINDS = {"signature": "signature of {}", "atlas": "atlas: {}", "atlas_regions": "atlas: {}, by region"}
# The tables that close the page: the section that each opens, if any, and its caption.
_TABLES = {
    "levels": ("", "Every tested level: p is its largest cluster's, and voxels the size of its region."),
    "similarity": (
        "Agreement",
        "η² of the t maps is 1 if equal and about 0.5 if unrelated. Dice is of the signatures.",
    ),
    "atlas_overlap": ("", "Each signature against each atlas model."),
    "demographics": ("Cohorts", "The people in each cohort's models."),
    "differences": ("", "Differences between cohorts; p is uncorrected, and takes people as unrelated."),
}


def write_signature_report(
    folder: Path, found: Transfer, data: SignatureInputs, test: ClusterTest, warnings: Sequence[str] = ()
) -> Path:
    form = "Longitudinal" if data.cohorts[0].longitudinal else "Baseline"
    subtitle = f"{form} analysis; covariates: {', '.join(data.covariates) or 'none'}"
    title, tables = f"Signature regions for {data.outcome}", found.tables
    page = Page(title, folder, warnings=warnings, subtitle=subtitle, simulated=data.simulated)
    for cohort in (cohort for cohort in data.cohorts if cohort.parent is None):
        page.claim(
            _signature_claim(f"{cohort.name} ({len(cohort)} people)", found.signatures[cohort.name], test)
        )
    _findings(page, tables["transfer"], data)
    _transfer(page, tables["transfer"], data, tables["adjusted_r2"])
    _regions(page, found, data, test)
    for name, (section, caption) in _TABLES.items():
        if section:
            page.section(section)
        if len(tables[name]):
            page.table(tables[name], caption)
        elif name == "atlas_overlap":
            page.note(
                "No atlas model was compared. Give atlas=, and models= if its regions have unusual names."
            )
    return page.write()


def _signature_claim(who: str, signature: Signature, test: ClusterTest) -> Claim:
    found = f"{who}: {counted(len(signature.regions), 'region', 'regions')} of {signature.union.sum():,} voxels in all"
    doubt = f"{found}. They may be chance: they fail a test that allows for skew, unequal variances and the other claims."
    otherwise = doubt if signature.union.any() else f"{who}: no signature was found."
    p = float(np.maximum(signature.p, signature.p_safe)) if signature.union.any() else signature.p
    return Claim(f"a signature in {who}", p, f"{found}.", otherwise, alpha=test.alpha)


def _findings(page: Page, transfer: pd.DataFrame, data: SignatureInputs) -> None:
    fair = transfer.query("kind == 'signature' and not optimistic")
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
    if tested := fair["p_safe"].count():
        text = "{}he regions add to the covariates in at least one of the transfers."
        p = min(1, tested * fair["p_safe"].min())
        page.claim(Claim("transfer", p, text.format("T"), text.format("It is not shown that t")))
    atlas = transfer[transfer["kind"] != "signature"].groupby("target")["adjusted_r2"].max()
    if len(atlas):
        wins = (fair["adjusted_r2"] > fair["target"].map(atlas)).sum()
        page.finding(
            f"A signature scored above the best atlas model in {wins} of {len(fair)} such transfers."
        )


def _transfer(page: Page, transfer: pd.DataFrame, data: SignatureInputs, wide: pd.DataFrame) -> None:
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
    targets = dict(list(transfer.groupby("target", sort=False)))
    columns = min(3, len(targets))
    rows, n_models = -(-len(targets) // columns), len(transfer) // len(targets)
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
        transfer.drop(columns=["empty", "covariates_r2"]),
        "Every model in every target. p_gain is the textbook F test of the regions, given only for unrelated people who "
        "did not choose them. The findings rest on p_safe, a studentised wild bootstrap of the regions' largest t. "
        "Coverage is the share of the model's voxels with a value in everyone.",
    )


def _regions(page: Page, found: Transfer, data: SignatureInputs, test: ClusterTest) -> None:
    page.section("Regions")
    page.text(
        f"At each level from {test.first_level:g} in steps of {test.step:g} (sign: {test.sign}), clusters of "
        f"{test.connectivity}-connected voxels were tested against the largest in each of "
        f"{test.permutations:,} permutations. The error rate is {test.alpha:g} at each level, and higher "
        "over all levels together. A voxel belongs to the highest level at which its cluster survives. That is the "
        "published test. A signature is a finding only if the first level also passes a studentised wild bootstrap."
    )
    for cohort in data.cohorts:
        if (level := found.signatures[cohort.name].level).any():
            name, caption = f"levels_{cohort.name}", f"The signature of {cohort.name}, coloured by level."
            page.brain(
                level, cohort.volumes.grid, name, caption, signed=bool(level.min() < 0), unit="level of t"
            )
        else:
            page.note(f"{cohort.name}: no cluster survived.")
    if len(clusters := found.tables["clusters"]):
        largest = clusters.groupby("cohort", sort=False).head(5).drop(columns=["cluster", "size_mm3"])
        page.table(largest, "The largest connected parts of each signature; all are in clusters.tsv.")
