"""The page of `hippoage rann`."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from hippoage.baselines.rann.analysis import ACCURACY, RannAnalysis, RannOptions
from hippoage.baselines.rann.screening import DERIVATION, VALIDATION
from hippoage.baselines.rann.task_maps import TaskMaps
from hippoage.data.cohort import is_simulated
from hippoage.report.figures import GREY, new_figure
from hippoage.report.formatting import fixed
from hippoage.report.page import Page
from hippoage.stats.findings import Claim

_MAX_BRAINS = 12
_TOP_ROWS = 5


def write_rann_report(
    folder: Path, found: RannAnalysis, maps: TaskMaps, options: RannOptions, warnings: Sequence[str] = ()
) -> Path:
    size = f"{maps.values.shape[1]:,} {'voxels' if maps.mask else 'features'}"
    design = f"{maps.table['task'].nunique()} tasks in {len(found.networks.domains)} domains"
    subtitle = f"{len(found.tables['scores'])} people, {len(maps.table):,} maps of {size}, {design}"
    title = "Reference ability neural networks"
    page = Page(title, folder, warnings=warnings, subtitle=subtitle, simulated=is_simulated(maps.table))
    _classification(page, found, maps)
    _networks(page, found, maps, options)
    _correlations(page, found.tables["correlations"])
    for letter, (title, show) in _ANALYSES.items():
        page.section(f"{title} ({letter})")
        if letter in found.skipped:
            page.note(f"Not run. {found.skipped[letter]}")
        else:
            show(page, found, maps)
    return page.write()


def _classification(page: Page, found: RannAnalysis, maps: TaskMaps) -> None:
    accuracy, confusion, scores, by_decade = (
        found.tables[name] for name in ("accuracy", "confusion", "scores", "accuracy_by_decade")
    )
    overall = accuracy.query("domain == 'all'").set_index("sample")
    held_out, n_domains = overall.loc[VALIDATION], len(found.networks.domains)
    commonest = maps.table["domain"][maps.table["sample"] == VALIDATION].value_counts(normalize=True).max()
    page.headline(
        fixed(held_out["accuracy"]), "accuracy in held-out people", f"chance is {fixed(1 / n_domains)}"
    )
    page.headline(
        fixed(overall.at[DERIVATION, "accuracy"]), "accuracy in the derivation sample", "optimistic"
    )
    page.headline(str(found.networks.k), "principal components")
    page.finding(
        f"Networks from {overall.at[DERIVATION, 'n_people']} people ({maps.rule}) named the domain of "
        f"{held_out['accuracy']:.1%} of {held_out['n_maps']:,} maps from {held_out['n_people']} other "
        f"people. Always naming the commonest domain would give {commonest:.1%}."
    )
    page.section("Classification")
    fig, axes = new_figure(1, 2, height=2.9 + 0.09 * min(n_domains, 24))
    for ax, sample in zip(axes, (DERIVATION, VALIDATION), strict=True):
        shares = confusion[confusion["sample"] == sample].iloc[:, 2:].to_numpy(float)
        ax.imshow(shares, cmap="Blues", vmin=0, vmax=1)
        _label_square(ax, found.networks.domains)
        ax.set(title=sample.capitalize(), xlabel="Classified as", ylabel="Actual domain")
        for (i, j), share in np.ndenumerate(shares) if n_domains <= 8 else ():
            ax.text(j, i, fixed(share), ha="center", va="center", size=7, color="w" if share > 0.6 else "k")
    page.figure(fig, "confusion", "The share of each domain's maps that went to each network.")
    page.table(accuracy, "Accuracy pooled over maps, and its mean and SD over people.")
    fig, (left, right) = new_figure(1, 2, height=2.8)
    aic = found.networks.aic
    left.plot(np.arange(1, len(aic) + 1), aic)
    left.axvline(found.networks.k, color=GREY, ls="--")
    left.set(xlabel="Components", ylabel="Mean AIC")
    aged = scores["age"].notna().any()
    for sample, people in scores.groupby("sample"):
        if aged:
            right.scatter(people["age"], people[ACCURACY], s=12, alpha=0.7, label=sample)
        else:
            right.hist(people[ACCURACY], np.linspace(0, 1, 26), alpha=0.6, label=sample)
    right.set(xlabel="Age (years)" if aged else "Accuracy", ylabel="Accuracy" if aged else "People")
    right.legend(frameon=False, fontsize=8)
    page.figure(
        fig, "components", "Left: AIC, and the number of components used. Right: each person's accuracy."
    )
    if len(by_decade):
        page.table(
            by_decade, f"People's accuracy against 1/{n_domains}. There is no t where all score alike."
        )


def _networks(page: Page, found: RannAnalysis, maps: TaskMaps, options: RannOptions) -> None:
    robust, threshold = found.tables["peaks" if maps.mask else "features"], options.z_threshold
    page.section("Networks, and the common pattern (C)")
    page.text(
        "Z is a weight over its bootstrap SD. It describes stability, and is not a corrected test. The "
        "networks sum to zero, so each shows its domain against the others. The common pattern accounts "
        f"for {fixed(found.common.vaf_percent, 1)}% of the sum of squares of the task means."
    )
    if maps.mask is None:
        top = robust[robust["robust"]].groupby("network", sort=False).head(_TOP_ROWS)
        caption = f"Up to {_TOP_ROWS} features a pattern with |Z| > {threshold:g}; all are in features.tsv."
        page.table(top.drop(columns="robust"), caption)
        return
    rule = f"|Z| > {threshold:g} in clusters of more than {options.cluster_voxels} voxels"
    for name in [*(f"network_{domain}" for domain in found.networks.domains[:_MAX_BRAINS]), "common"]:
        if (z := found.volumes[f"{name}_z_thresholded"]).any():
            page.brain(
                z, maps.mask.grid, name, f"{name}: {rule}.", signed=True, threshold=threshold, unit="Z"
            )
        else:
            page.note(f"{name}: no voxel has {rule}.")
    if len(found.networks.domains) > _MAX_BRAINS:
        page.note("The other networks are in maps/.")
    if len(robust):
        top = robust.drop_duplicates(["network", "cluster"]).groupby(["network", "sign"], sort=False)
        caption = "The largest clusters at their strongest peak; every peak is in peaks.tsv."
        page.table(top.head(_TOP_ROWS).drop(columns=["cluster", "size_mm3"]), caption)


def _correlations(page: Page, table: pd.DataFrame) -> None:
    page.section("Scores against covariates and performance (A)")
    tested = table[table["p"].notna()]
    flagged = tested[tested["p_le_05"]].sort_values("p").drop(columns=["table", "p_le_05"])
    page.text(
        f"In the validation sample, {len(flagged)} of {len(tested)} correlations have an uncorrected p of "
        f"0.05 or less; chance alone would give about {0.05 * len(tested):.0f}. All are in "
        "correlations.tsv."
    )
    if len(flagged):
        caption = "Pearson correlations with uncorrected p ≤ 0.05, over pairwise-complete people."
        page.table(flagged, caption, max_rows=30)


def _moderation(page: Page, found: RannAnalysis, maps: TaskMaps) -> None:
    page.table(
        found.tables["moderation"].drop(columns=["score", "age", "interaction_se"]),
        "The score by age interaction, and the change a decade in the score-outcome atanh(r), with a "
        "one-tailed bootstrap p for decline (0 means that no draw rose). Neither p is corrected.",
    )


def _similarity(page: Page, found: RannAnalysis, maps: TaskMaps) -> None:
    tests = found.tables["delta_z"]
    for test in tests[tests["sample"] == VALIDATION].itertuples():
        text = "In held-out people, common-pattern scores are {}more alike within domains than between them"
        text += f" (ΔZ = {fixed(test.delta_z)})."
        # A test that cannot succeed would only cost the other claims power.
        if test.draws < 20:
            page.finding(
                f"{text.format('not shown to be ')} With so few tasks, p cannot fall below 1/{test.draws}."
            )
        else:
            page.claim(
                Claim("similarity within domains", test.p, text.format(""), text.format("not clearly "))
            )
    by_domain = maps.table.drop_duplicates("task").sort_values("domain", kind="stable")["task"].tolist()
    matrices = {}
    for name, pairs in found.tables["similarity"].groupby("sample"):
        half = pairs.pivot(index="task", columns="other_task", values="atanh_r").reindex(
            index=by_domain, columns=by_domain
        )
        matrices[name] = np.fmax(half.to_numpy(), half.to_numpy().T)
    limit = np.nanmax(np.abs(list(matrices.values())))
    fig, axes = new_figure(1, 2, height=4.0)
    for ax, (name, z) in zip(axes, matrices.items(), strict=True):
        image = ax.imshow(z, cmap="RdBu_r", vmin=-limit, vmax=limit)
        _label_square(ax, by_domain)
        ax.set_title(name.capitalize())
    fig.colorbar(image, ax=axes, label="atanh(r)", shrink=0.7)
    page.figure(fig, "task_similarity", "Correlations over people between the tasks' common-pattern scores.")
    page.table(tests, "ΔZ in each sample (one-tailed), and derivation minus validation (two-tailed).")


def _decades(page: Page, found: RannAnalysis, maps: TaskMaps) -> None:
    trend = found.decades
    assert trend
    related = maps.table.drop_duplicates("participant_id")["group"].duplicated().any()
    for name, test, unit in (
        ("The common pattern's share of variance", trend.vaf_on_decade, "points a decade of age"),
        ("The similarity of two decades' patterns", trend.similarity_on_gap, "for each decade between them"),
    ):
        size = f"{fixed(test.slope, 3)} {unit}, against {fixed(test.shuffled_slope, 3)} with ages shuffled"
        if related:
            page.finding(f"{name} changes by {size}. The published test does not hold among relatives.")
        else:
            page.claim(
                Claim(name, test.p, f"{name} changes by {size}.", f"{name} shows no clear trend: {size}.")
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
    caption = (
        "Both measures are lower in a small decade, whatever its age. Read them against the dashed lines."
    )
    page.figure(fig, "decades", caption)


def _label_square(ax: Axes, names: Sequence[str]) -> None:
    size = 8 if len(names) <= 12 else 5
    ax.set_xticks(range(len(names)), names, rotation=45, ha="right", size=size)
    ax.set_yticks(range(len(names)), names, size=size)


_ANALYSES = {
    "B": ("Does age moderate a score's link to performance?", _moderation),
    "D": ("Are tasks of one domain more alike?", _similarity),
    "E": ("The common pattern by decade", _decades),
}
