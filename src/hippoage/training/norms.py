"""Each scan against the controls: z, centiles, and ages adapted to a new cohort.

The controls' families are dealt into parts, and whoever belongs to such a family is judged by the other parts.
So patient or control, everybody is compared with strangers.
"""

import logging
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hippoage.data.people import unused_name
from hippoage.data.target import Target
from hippoage.errors import InputError
from hippoage.models.calibration import fit_bias
from hippoage.phrasing import counted, listing
from hippoage.stats.metrics import RESULT_COLUMNS, pearson
from hippoage.stats.normative import Block, Expectation, expect
from hippoage.training.scoring import as_ages

FEWEST_CONTROLS = 5
_FEWEST_AT_SITE = 3
_AMPLE_CONTROLS = 30
_AMPLE_AT_SITE = 20
_SITES_TO_BORROW_FROM = 5
_PARTS = 20
log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Adaptation:
    """A model's predictions, adapted to a new cohort.

    Attributes:
        predictions: The table that was given, with ``adapted_age``, ``z`` and ``centile``. Its ``gap``,
            ``corrected_age``, ``corrected_gap``, ``lower`` and ``upper`` are now those of the adapted age.
        sites: A row a site. ``controls`` counts unrelated controls of known age. The site's line is
            ``adapted_age = intercept + slope * prediction``, and ``uncertainty`` is the half width of its 95%
            interval at a typical scan, in years. The controls' errors are ``mae_before``, ``mae_after`` (each
            adapted without their family), and ``mae_guess`` for guessing the median age of the site's other controls.
        guess: (2, scans): those controls' mean and median, the yardsticks for a control's adapted age; else NaN.
    """

    predictions: pd.DataFrame
    sites: pd.DataFrame
    guess: np.ndarray


def add_norms(
    predictions: pd.DataFrame, groups: ArrayLike, is_control: ArrayLike, target: Target | None = None
) -> pd.DataFrame:
    """Place each predicted age among those of controls of the same age.

    The controls' mean and spread may change with age, sex, site and the fold's model, and their errors may be
    skewed. Neither a person's own error nor their family's enters their norm. A family, or a person with several
    visits, counts as one control. Too few controls, overall or at a site, are warned of.

    Args:
        predictions: Held-out predictions, with ``age`` and ``predicted_age`` in years, and optionally ``sex``,
            ``site`` and ``fold``. An unknown sex or site is a category of its own.
        groups: A number for each row, shared by a person's scans and their family (`Cohort.groups`).
        is_control: Whether each row is a control's.
        target: Another number that was predicted; ``observed`` and ``predicted`` then stand for the ages.

    Returns:
        A copy with ``z`` (positive for a brain that looks older) and ``centile`` (0 to 100). They are NaN without
        an age, with under 5 controls, and at a site with under 3, unless 5 other sites show how much sites differ.

    Example:
        >>> import numpy as np, pandas as pd
        >>> rng = np.random.default_rng(0)
        >>> age, ill = rng.uniform(20, 80, 600), np.arange(600) >= 400
        >>> table = pd.DataFrame({"age": age, "predicted_age": age + 5 * ill + rng.normal(0, 5, 600)})
        >>> round(add_norms(table, np.arange(600), ~ill)["z"][ill].mean())
        1
    """
    controls = _Controls(predictions, groups, is_control, target or Target())
    controls.warn("z and centile")
    return _with_columns(predictions, _norms(controls))


def adapt(
    predictions: pd.DataFrame,
    groups: ArrayLike,
    is_control: ArrayLike,
    target: Target | None = None,
    *,
    before: pd.DataFrame | None = None,
) -> Adaptation:
    """Recalibrate a model on a new cohort's controls, and place everybody among them.

    At each site, the controls' true age is regressed on their predicted age; a small site's line leans on the
    others'. Nobody's line has seen them or their family, and nobody needs a known age to be adapted. Like any
    prediction, an adapted age is drawn towards the controls' mean age, so compare groups at equal age, or by ``z``.

    Args:
        predictions: As for `add_norms`.
        groups: As for `add_norms`.
        is_control: As for `add_norms`.
        target: As for `add_norms`. The new column is then ``adapted``, and ``error`` follows it.
        before: The model's own predictions, if `predictions` are of rescaled images. They are the ones that are kept.

    Returns:
        The predictions with ``adapted_age`` in years, ``z`` and ``centile``, and each site's line with its uncertainty.

    Raises:
        InputError: If fewer than 5 unrelated controls have a known age.
    """
    controls = _Controls(predictions, groups, is_control, target or Target())
    if controls.count < FEWEST_CONTROLS:
        raise InputError(
            f"Too few controls to adapt to this cohort: it takes {FEWEST_CONTROLS} unrelated controls of known "
            f"{controls.name}, and better {_AMPLE_CONTROLS}, but there are {controls.count}. Add controls, or drop the "
            "controls keys."
        )
    column = "adapted_age" if controls.is_age else "adapted"
    controls.warn(f"{column}, z and centile")
    adapted, corrected, margin = controls.cross_fit(lambda weights: _adapted(controls, weights), 3)
    guess, age = _guesses(controls), controls.age
    before = predictions if before is None else before
    own = before["predicted_age" if controls.is_age else "predicted"].to_numpy(dtype=float)
    sites = _site_table(controls, {"before": own, "after": adapted, "guess": guess[1]})
    _warn_of_weak_lines(controls, sites)
    results = {"corrected_age": corrected, "gap": adapted - age, "corrected_gap": corrected - age}
    results = results if controls.is_age else {"error": adapted - age}
    table = before.assign(**results, lower=adapted - margin, upper=adapted + margin)
    return Adaptation(_with_columns(table, {column: adapted, **_norms(controls)}), sites, guess)


class _Controls:
    """Who can serve as a control, and who can be judged by them."""

    def __init__(self, table: pd.DataFrame, groups: ArrayLike, is_control: ArrayLike, target: Target) -> None:
        self.is_age, self.name = target.is_age, target.column or "age"
        table = table if target.is_age else as_ages(table)
        self.age, self.predicted = (
            table[name].to_numpy(dtype=float, na_value=np.nan) for name in ("age", "predicted_age")
        )
        self.site, self.sex, self.fold = (labels_of(table, name) for name in ("site", "sex", "fold"))
        self.family = np.unique(np.asarray(groups), return_inverse=True)[1]
        self.usable = np.asarray(is_control, dtype=bool) & np.isfinite(self.age + self.predicted)
        self.count = len(np.unique(self.family[self.usable]))
        self.at_site = pd.Series(self.family).where(self.usable).groupby(self.site).nunique()
        enough = self.at_site >= _FEWEST_AT_SITE
        can_borrow = (self.at_site > 0).sum() > _SITES_TO_BORROW_FROM - (self.at_site == 0)
        self.served = (enough | can_borrow) & (self.count >= FEWEST_CONTROLS)

    def weights(self, rows: np.ndarray) -> np.ndarray:
        """Each family's scans among `rows` share a weight of 1."""
        return rows / np.maximum(np.bincount(self.family, rows)[self.family], 1)

    def cross_fit(self, judge: Callable[[np.ndarray], np.ndarray], count: int = 1) -> np.ndarray:
        """(count, scans): what `judge` gives for each scan when the weights leave out that scan's part."""
        result, served = np.full((count, len(self.age)), np.nan), self.served[self.site].to_numpy()
        scans = pd.DataFrame({"site": self.site, "family": self.family})[self.usable]
        # Each part takes an even share of each site. Dealing by age too would let a person's age choose their judges.
        order = scans.sort_values(["site", "family"])["family"].unique()
        part_of = np.full(len(self.age), -1)
        part_of[order] = np.arange(len(order)) % _PARTS
        parts = part_of[self.family]
        for part in np.unique(parts[served]):
            rows = served & (parts == part)
            result[:, rows] = judge(self.weights(self.usable & (parts != part)))[..., rows]
        return result

    def warn(self, columns: str) -> None:
        if self.count < FEWEST_CONTROLS:
            log.warning(
                f"Too few controls for {columns}, which are n/a: {self.count} unrelated controls have a known {self.name}, "
                f"and it takes {FEWEST_CONTROLS}."
            )
            return
        if self.count < _AMPLE_CONTROLS:
            log.warning(
                f"Too few controls for firm norms: {columns} rest on only {self.count} unrelated controls. "
                f"Aim for {_AMPLE_CONTROLS} or more."
            )
        counts = self.at_site
        for sites, fault in (
            (~self.served, f"Too few controls to tell the site from the group, so {columns} are n/a"),
            (self.served & (counts == 0), f"No controls, so the site's own shift stays in {columns}"),
            (
                self.served & counts.between(1, _AMPLE_AT_SITE - 1) & (len(counts) > 1),
                f"Too few controls (under {_AMPLE_AT_SITE}) for a site to stand alone, so {columns} lean on the other sites",
            ),
        ):
            if sites.any():
                log.warning(f"{fault}, at {listing(list(counts.index[sites]), 8)}.")
        youngest, oldest = self.age[self.usable].min(), self.age[self.usable].max()
        slack, unit = (1, " years") if self.is_age else (0.05 * (oldest - youngest), "")
        if outside := int(((self.age < youngest - slack) | (self.age > oldest + slack)).sum()):
            log.warning(
                f"{counted(outside, 'scan lies', 'scans lie')} outside the controls' range of {self.name}, {youngest:.3g} "
                f"to {oldest:.3g}{unit}, where the norm is extrapolated."
            )


def _norms(controls: _Controls) -> dict[str, np.ndarray]:
    z = controls.cross_fit(lambda weights: _norm(controls, weights).z)[0]
    return {"z": z, "centile": np.array([50 * math.erfc(-each / math.sqrt(2)) for each in z])}


def _norm(controls: _Controls, weights: np.ndarray) -> Expectation:
    """Predicted age given true age. The adapted ages would not do: each has seen the other controls' errors."""
    known = weights > 0
    age = _standardised(controls.age, known)
    # Beyond the controls' ages, the spread stays as it was at their edge.
    within = np.clip(age, age[known].min(), age[known].max())
    site, sex, fold = (_indicators(each) for each in (controls.site, controls.sex, controls.fold))
    mean = [
        Block(np.hstack([np.ones_like(age), age])),
        Block(_bends(age, known, 7), 0.1),
        Block(sex, 0.3),
        Block(sex * age, 0.1),
        Block(site, 1),
        Block(_slopes(site, age, known), 0.2),
        Block(fold, 0.3),
        Block(fold * age, 0.1),
    ]
    spread = [
        Block(np.ones_like(age)),
        Block(within, 0.3),
        Block(_bends(within, known, 3), 0.1),
        Block(sex, 0.1),
        Block(site, 0.3),
        Block(fold, 0.1),
    ]
    return expect(controls.predicted, weights, mean, spread)


def _adapted(controls: _Controls, weights: np.ndarray) -> np.ndarray:
    """(3, scans): the adapted age; the same with its pull towards the site's mean undone; and its 90% half width."""
    from scipy import special

    line, known = _line(controls, weights), weights > 0
    age = np.where(known, controls.age, 0)
    sums = pd.DataFrame({"age": weights * age, "weight": weights}).groupby(controls.site).transform("sum")
    centre = (sums["age"] / sums["weight"]).fillna(np.average(age, weights=weights)).to_numpy()
    slope, _ = fit_bias((age - centre)[known], (line.mean - centre)[known])
    margin = special.stdtrit(max(weights.sum() - 2, 1), 0.95) * np.hypot(line.sd, line.error)
    return np.array([line.mean, centre + (line.mean - centre) / (slope or np.nan), margin])


def _guesses(controls: _Controls) -> np.ndarray:
    """For each control, the mean and the median age of the unrelated controls at their site, or else anywhere."""
    guess = np.full((2, len(controls.age)), np.nan)
    for row in np.flatnonzero(controls.usable):
        others = controls.usable & (controls.family != controls.family[row])
        near = others & (controls.site == controls.site[row])
        ages = controls.age[near if near.any() else others]
        guess[:, row] = ages.mean(), np.median(ages)
    return guess


def _line(controls: _Controls, weights: np.ndarray) -> Expectation:
    """True age given predicted age."""
    known, site = weights > 0, _indicators(controls.site)
    predicted = _standardised(controls.predicted, known)
    constant = np.ones_like(predicted)
    mean = [
        Block(np.hstack([constant, predicted])),
        Block(site, 1),
        Block(_slopes(site, predicted, known), 0.5),
    ]
    return expect(controls.age, weights, mean, [Block(constant), Block(site, 0.3)])


def labels_of(table: pd.DataFrame, name: str) -> np.ndarray:
    """A column as text. It is "unknown" where it is missing, and "all" if the table lacks it."""
    column = table[name] if name in table else pd.Series("all", index=table.index)
    return column.astype("string").fillna("unknown").to_numpy(dtype=str)


def _standardised(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """As a column, (scans, 1)."""
    spread = values[known].std()
    return (values[:, None] - values[known].mean()) / (spread if spread > 1e-6 else 1)


def _indicators(labels: np.ndarray) -> np.ndarray:
    """A column a label; none if there is only one, which the constant stands for."""
    names, index = np.unique(labels, return_inverse=True)
    return np.eye(len(names))[index] if len(names) > 1 else np.zeros((len(labels), 0))


def _slopes(sites: np.ndarray, column: np.ndarray, known: np.ndarray) -> np.ndarray:
    """`column` about each site's own mean, so that a site's slope does not move its level."""
    return sites * (column - column[known].T @ sites[known] / np.maximum(sites[known].sum(axis=0), 1))


def _bends(column: np.ndarray, known: np.ndarray, count: int) -> np.ndarray:
    """Columns that let a line bend, at evenly spaced quantiles."""
    return np.maximum(column - np.quantile(column[known], np.arange(1, count + 1) / (count + 1)), 0)


def _site_table(controls: _Controls, ages: dict[str, np.ndarray]) -> pd.DataFrame:
    from scipy import special

    line, rows = _line(controls, controls.weights(controls.usable)), []
    for site, count in controls.at_site.items():
        here = (controls.site == site) & np.isfinite(controls.predicted)
        own = here & controls.usable
        row = {"site": site, "controls": count}
        if controls.served[site] and here.any():
            x, y = controls.predicted[here], line.mean[here]
            slope = (x - x.mean()) @ y / (x.var() * len(x)) if np.ptp(x) > 1e-6 else np.nan
            error = np.sqrt(np.mean(line.error[here] ** 2))
            row |= {"intercept": y.mean() - slope * x.mean(), "slope": slope}
            row["uncertainty"] = special.stdtrit(controls.count - 2, 0.975) * error
        if count:
            row |= {f"mae_{name}": np.abs(each - controls.age)[own].mean() for name, each in ages.items()}
        rows.append(row)
    errors = ["mae_before", "mae_after", "mae_guess"]
    return pd.DataFrame(rows, columns=["site", "controls", "intercept", "slope", "uncertainty", *errors])


def _warn_of_weak_lines(controls: _Controls, sites: pd.DataFrame) -> None:
    """An adapted error can look good just because a site's controls are all of an age."""
    weak = []
    for site in sites[sites["controls"] >= 2 * FEWEST_CONTROLS].itertuples():
        own = controls.usable & (controls.site == site.site)
        rises = pearson(controls.age[own], controls.predicted[own]) > 0
        if not rises or site.mae_after > 0.95 * site.mae_guess:
            weak.append(site.site)
    if weak:
        where = f" at {listing(weak, 8)}" * (len(sites) > 1)
        log.warning(
            f"Even adapted, the model tells little or nothing of the controls' {controls.name}{where}: guessing their "
            "median does about as well, or its predictions run the wrong way. Do not interpret them or z there."
        )


def _with_columns(predictions: pd.DataFrame, columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """The new columns follow the results. A covariate of the same name is kept, as ``z_as_given``."""
    taken = {*predictions, *columns}
    table = predictions.rename(columns={name: unused_name(name, taken) for name in columns})
    after = max(table.columns.get_loc(name) for name in RESULT_COLUMNS if name in table)
    for position, (name, values) in enumerate(columns.items(), after + 1):
        table.insert(position, name, values)
    return table
