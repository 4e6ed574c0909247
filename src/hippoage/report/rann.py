"""The page of `hippoage rann`."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from hippoage.baselines.rann.inputs import TaskMaps
from hippoage.baselines.rann.robust import robust_clusters
from hippoage.baselines.rann.scores import ACCURACY
from hippoage.baselines.rann.screening import DERIVATION, VALIDATION
from hippoage.baselines.rann.study import RannStudy
from hippoage.data.cohort import is_simulated
from hippoage.report.figures import GREY, new_figure
from hippoage.report.formatting import fixed, format_p
from hippoage.report.page import Page

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MAX_BRAINS = 12
_TOP_ROWS = 5


def write_rann_report(
    folder: Path,
    study: RannStudy,
    maps: TaskMaps,
    robust: pd.DataFrame,
    z_threshold: float,
    cluster_voxels: int,
    warnings: Sequence[str] = (),
) -> Path:
    """``robust`` is the table of peaks for images, or of features for plain arrays."""
    size = f"{maps.values.shape[1]:,} {'voxels' if maps.mask else 'features'}"
    design = f"{maps.table['task'].nunique()} tasks in {len(study.networks.domains)} domains"
    subtitle = f"{len(study.people)} people, {len(study.maps):,} maps of {size}, {design}"
    page = Page(
        "Reference ability neural networks",
        folder,
        warnings=warnings,
        subtitle=subtitle,
        simulated=is_simulated(maps.table),
    )
    _classification(page, study, maps.rule)
    _networks(page, study, maps, robust, z_threshold, cluster_voxels)
    _behaviour(page, study)
    _similarity(page, study)
    _decades(page, study)
    return page.write()


def _classification(page: Page, study: RannStudy, rule: str) -> None:
    overall = study.accuracy.query("domain == 'all'").set_index("sample")
    held_out, n_domains = overall.loc[VALIDATION], len(study.networks.domains)
    commonest = study.maps["domain"][study.maps["sample"] == VALIDATION].value_counts(normalize=True).max()
    page.headline(
        fixed(held_out["accuracy"]), "accuracy in held-out people", f"chance is {fixed(1 / n_domains)}"
    )
    page.headline(
        fixed(overall.at[DERIVATION, "accuracy"]), "accuracy in the derivation sample", "optimistic"
    )
    page.headline(str(study.networks.k), "principal components")
    page.finding(
        f"Networks from {overall.at[DERIVATION, 'n_people']} people ({rule}) named the domain of "
        f"{held_out['accuracy']:.1%} of {held_out['n_maps']:,} maps from {held_out['n_people']} other "
        f"people. Always naming the commonest domain would give {commonest:.1%}."
    )
    page.section("Classification")
    fig, axes = new_figure(1, 2, height=2.9 + 0.09 * min(n_domains, 24))
    for ax, sample in zip(axes, (DERIVATION, VALIDATION), strict=True):
        shares = study.confusion[study.confusion["sample"] == sample].iloc[:, 2:].to_numpy(float)
        ax.imshow(shares, cmap="Blues", vmin=0, vmax=1)
        _label_square(ax, study.networks.domains)
        ax.set(title=sample.capitalize(), xlabel="Classified as", ylabel="Actual domain")
        for (i, j), share in np.ndenumerate(shares) if n_domains <= 8 else ():
            ax.text(j, i, fixed(share), ha="center", va="center", size=7, color="w" if share > 0.6 else "k")
    page.figure(fig, "confusion", "The share of each domain's maps that went to each network.")
    page.table(study.accuracy, "Accuracy pooled over maps, and its mean and SD over people.")
    fig, (left, right) = new_figure(1, 2, height=2.8)
    aic = study.networks.aic
    left.plot(np.arange(1, len(aic) + 1), aic)
    left.axvline(study.networks.k, color=GREY, ls="--")
    left.set(xlabel="Components", ylabel="Mean AIC")
    aged = study.people["age"].notna().any()
    for sample, people in study.people.groupby("sample"):
        if aged:
            right.scatter(people["age"], people[ACCURACY], s=12, alpha=0.7, label=sample)
        else:
            right.hist(people[ACCURACY], np.linspace(0, 1, 26), alpha=0.6, label=sample)
    right.set(xlabel="Age (years)" if aged else "Accuracy", ylabel="Accuracy" if aged else "People")
    right.legend(frameon=False, fontsize=8)
    page.figure(
        fig, "components", "Left: AIC, and the number of components used. Right: each person's accuracy."
    )
    if len(study.accuracy_by_decade):
        page.table(
            study.accuracy_by_decade,
            f"People's accuracy against 1/{n_domains}. There is no t where all score alike.",
        )


def _networks(
    page: Page, study: RannStudy, maps: TaskMaps, robust: pd.DataFrame, threshold: float, cluster_voxels: int
) -> None:
    page.section("Networks, and the common pattern (C)")
    page.text(
        "Z is a weight over its bootstrap SD. It describes stability, and is not a corrected test. The "
        "networks sum to zero, so each shows its domain against the others. The common pattern accounts "
        f"for {fixed(study.common.vaf_percent, 1)}% of the sum of squares of the task means."
    )
    if maps.mask is None:
        top = robust[robust["robust"]].groupby("network", sort=False).head(_TOP_ROWS)
        page.table(
            top.drop(columns="robust"),
            f"Up to {_TOP_ROWS} features a pattern with |Z| > {threshold:g}; all are in features.tsv.",
        )
        return
    rule = f"|Z| > {threshold:g} in clusters of more than {cluster_voxels} voxels"
    shown = [*list(study.z_maps)[:-1][:_MAX_BRAINS], "common"]
    for name in shown:
        z = maps.mask.unmask(study.z_maps[name])
        z[robust_clusters(z, threshold, cluster_voxels) == 0] = 0
        if z.any():
            page.brain(
                z, maps.mask.grid, name, f"{name}: {rule}.", signed=True, threshold=threshold, unit="Z"
            )
        else:
            page.note(f"{name}: no voxel has {rule}.")
    if len(shown) < len(study.z_maps):
        page.note("The other networks are in maps/.")
    if len(robust):
        top = (
            robust.drop_duplicates(["network", "cluster"])
            .groupby(["network", "sign"], sort=False)
            .head(_TOP_ROWS)
        )
        page.table(
            top.drop(columns=["cluster", "size_mm3"]),
            "The largest clusters at their strongest peak; every peak is in peaks.tsv.",
        )


def _behaviour(page: Page, study: RannStudy) -> None:
    page.section("Scores against covariates and performance (A)")
    table = study.analyses.correlations
    tested = table[table["p"].notna()]
    flagged = tested[tested["p_le_05"]].sort_values("p").drop(columns=["table", "p_le_05"])
    page.text(
        f"In the validation sample, {len(flagged)} of {len(tested)} correlations have an uncorrected p of "
        f"0.05 or less; chance alone would give about {0.05 * len(tested):.0f}. All are in "
        "correlations.tsv."
    )
    if len(flagged):
        page.table(
            flagged,
            "Pearson correlations with uncorrected p ≤ 0.05, over pairwise-complete people.",
            max_rows=30,
        )
    page.section("Does age moderate a score's link to performance? (B)")
    if not _skipped(page, study, "B"):
        page.table(
            study.analyses.moderation.drop(columns=["score", "age", "interaction_se"]),
            "The score by age interaction, and the change a decade in the score-outcome atanh(r), with a "
            "one-tailed bootstrap p for decline (0 means that no draw rose). Neither p is corrected.",
        )


def _similarity(page: Page, study: RannStudy) -> None:
    page.section("Are tasks of one domain more alike? (D)")
    if _skipped(page, study, "D"):
        return
    tests = study.analyses.delta_z
    for test in tests[tests["sample"] == VALIDATION].itertuples():
        page.finding(
            "In held-out people, the similarity of common-pattern scores within domains minus that "
            f"between them is ΔZ = {fixed(test.delta_z)} ({format_p(test.p)}, one-tailed)."
            + (f" With so few tasks, p cannot fall below 1/{test.draws}." if test.draws < 20 else "")
        )
    by_domain = study.maps.drop_duplicates("task").sort_values("domain", kind="stable")["task"].tolist()
    matrices = {name: z.loc[by_domain, by_domain].to_numpy() for name, z in study.analyses.similarity.items()}
    limit = np.nanmax(np.abs(list(matrices.values())))
    fig, axes = new_figure(1, 2, height=4.0)
    for ax, (name, z) in zip(axes, matrices.items(), strict=True):
        image = ax.imshow(z, cmap="RdBu_r", vmin=-limit, vmax=limit)
        _label_square(ax, by_domain)
        ax.set_title(name.capitalize())
    fig.colorbar(image, ax=axes, label="atanh(r)", shrink=0.7)
    page.figure(fig, "task_similarity", "Correlations over people between the tasks' common-pattern scores.")
    page.table(tests, "ΔZ in each sample (one-tailed), and derivation minus validation (two-tailed).")


def _decades(page: Page, study: RannStudy) -> None:
    page.section("The common pattern by decade (E)")
    trend = study.analyses.decades
    if _skipped(page, study, "E") or trend is None:
        return
    vaf, gap = trend.vaf_on_decade, trend.similarity_on_gap
    page.finding(
        f"The common pattern's share of variance changes by {fixed(vaf.slope)} points a decade "
        f"({fixed(vaf.shuffled_slope)} with ages shuffled; {format_p(vaf.p)}), and the similarity of two "
        f"decades' patterns by {fixed(gap.slope, 3)} for each decade between them "
        f"({fixed(gap.shuffled_slope, 3)} shuffled; {format_p(gap.p)})."
    )
    fig, (left, right) = new_figure(1, 2, height=2.8)
    left.plot(trend.decades, trend.vaf_percent, "o-", label="observed")
    left.plot(trend.decades, trend.shuffled_vaf_percent, "--", color=GREY, label="ages shuffled")
    left.legend(frameon=False, fontsize=8)
    left.set_xticks(
        trend.decades, [f"{start}s\nn = {n}" for start, n in zip(trend.decades, trend.people, strict=True)]
    )
    left.set_ylabel("Variance accounted for (%)")
    right.plot(trend.gaps, trend.similarity, "o-")
    right.plot(trend.gaps, trend.shuffled_similarity, "--", color=GREY)
    right.set(xticks=trend.gaps, xlabel="Decades apart", ylabel="Mean spatial atanh(r)")
    page.figure(
        fig,
        "decades",
        "Both measures are lower in a small decade, whatever its age. Read them against the dashed lines.",
    )


def _skipped(page: Page, study: RannStudy, letter: str) -> bool:
    if reason := study.analyses.skipped.get(letter):
        page.note(f"Not run. {reason}")
    return bool(reason)


def _label_square(ax: "Axes", names: Sequence[str]) -> None:
    size = 8 if len(names) <= 12 else 5
    ax.set_xticks(range(len(names)), names, rotation=45, ha="right", size=size)
    ax.set_yticks(range(len(names)), names, size=size)
