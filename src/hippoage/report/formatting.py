"""Numbers as a reader wants to see them, and the words that several pages share."""

from __future__ import annotations

import math
from numbers import Integral, Real

import numpy as np
import pandas as pd

SAFE_TEST = (
    "heteroscedasticity-robust standard errors (Welch's, HC2 or CR2) with Satterthwaite's degrees of freedom and a "
    "correction for skew after Hall (1992); among unrelated people, the ordinary t test had to be significant too"
)
PUBLISHED_TESTS = (
    "These are the published tests, which take the trained models as fixed and assume normal errors of equal variance. "
    "They often find what is not there. For claims of your own, use tests=safe."
)
CORRECTED_TOGETHER = "The findings were corrected together by Holm's (1979) weighted method."


def format_cell(value: object, decimals: int | None = None) -> str:
    """Whole numbers as they are, others to `decimals` or to three significant digits; else ``n/a``."""
    if value is None or value is pd.NA or value is pd.NaT:
        return "n/a"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral) or not isinstance(value, Real):
        return str(value)
    number = float(value)
    size = abs(number)
    if math.isnan(number):
        return "n/a"
    if decimals is not None:
        return fixed(number, decimals)
    if number.is_integer() and size < 1e9:
        return str(int(number))
    if not 1e-3 <= size < 1e9:
        return f"{number:.2e}"
    return f"{number:.{max(1, 2 - math.floor(math.log10(size)))}f}"


def fixed(value: float | None, digits: int = 2, unit: str = "") -> str:
    """A number with a fixed count of decimals and its unit, or ``n/a``."""
    if value is None or not math.isfinite(value):
        return "n/a"
    return f"{round(value, digits) + 0.0:.{digits}f}{unit}"


def format_p(p: float | None) -> str:
    """``p = 0.031``, or ``p < 0.001``."""
    if p is None or math.isnan(p):
        return "p n/a"
    return "p < 0.001" if p < 0.001 else f"p = {p:.3f}"
