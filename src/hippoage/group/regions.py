"""Polynomials of age through the means of regions."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.polynomial import polynomial

from hippoage.group.people import People, Skipped
from hippoage.stats.corrections import fdr
from hippoage.stats.linear import fit_voxels

MAX_ORDER = 3


def fit_polynomials(means: pd.DataFrame, people: People) -> pd.DataFrame:
    """For each region (a column of `means`) and order: R squared, and the test of the highest term.

    The curve is ``sum_k b_k * (age - centre_age)^k``. `p_fdr` is over all regions and orders.
    """
    if means.shape[1] == 0:
        raise Skipped("No region of the atlas lies where every scan has a value.")
    age, values = people.numbers("age"), means.to_numpy()
    centred = age - age.mean()
    total = ((values - values.mean(axis=0)) ** 2).sum(axis=0)
    fits, sites = [], people.categories(people.site_columns)
    for order in range(1, min(MAX_ORDER, max(len(np.unique(age)) - 1, 1)) + 1):
        powers = polynomial.polyvander(centred, order)
        top = fit_voxels(values, people.design(powers[:, -1], sites.join(pd.DataFrame(powers[:, 1:-1]))))
        coefficients = polynomial.polyfit(centred, values, order)
        left = ((values - powers @ coefficients) ** 2).sum(axis=0)
        r2 = 1 - left / np.where(np.ptp(values, axis=0) > 0, total, np.nan)
        adjusted = 1 - (1 - r2) * (len(age) - 1) / (len(age) - 1 - order)
        fit = {
            "region": means.columns,
            "order": order,
            "r2": r2,
            "r2_adjusted": adjusted,
            "t": top.t,
            "p": top.safe_p,
        }
        terms = {f"b{k}": coefficients[k] if k <= order else 0.0 for k in range(MAX_ORDER + 1)}
        fits.append(pd.DataFrame(fit | {"centre_age": age.mean()} | terms))
    table = pd.concat(fits).sort_index(kind="stable").reset_index(drop=True)
    table.insert(6, "p_fdr", fdr(table["p"]))
    return table
