"""The claims of a report, corrected together so that the chance of any false finding is at most `alpha`."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from hippoage.stats.corrections import holm

ALPHA = 0.05
# All exploratory claims together weigh this much beside one planned claim, and so cost it little power.
_EXPLORATORY_WEIGHT = 0.25


@dataclass(frozen=True)
class Claim:
    """A statement that rests on a test.

    Attributes:
        name: what was tested, in a few words.
        p: one valid p value for the whole statement; for a map, its smallest corrected p. NaN if untested.
        found: the sentence to print if the claim holds. It carries no p value.
        otherwise: the sentence to print if it does not; by default, nothing.
        exploratory: whether the user did not ask for this test.
        alpha: the largest corrected p at which it holds.
    """

    name: str
    p: float
    found: str
    otherwise: str = ""
    exploratory: bool = False
    alpha: float = ALPHA


def weigh(claims: Sequence[Claim]) -> pd.DataFrame:
    """``findings.tsv``: a row a claim, with its p corrected by Holm's (1979) weighted method.

    Example:
        >>> weigh([Claim("a", 0.02, "A holds."), Claim("b", 0.2, "B holds.")])["statement"].tolist()
        ['A holds.', '']
    """
    exploratory = np.array([claim.exploratory for claim in claims], dtype=bool)
    p = np.array([claim.p for claim in claims], dtype=np.float64)
    corrected = holm(p, np.where(exploratory, _EXPLORATORY_WEIGHT / max(exploratory.sum(), 1), 1))
    found = corrected <= np.array([claim.alpha for claim in claims])
    return pd.DataFrame(
        {
            "claim": [claim.name for claim in claims],
            "exploratory": exploratory,
            "p": p,
            "p_corrected": corrected,
            "found": found,
            "statement": [
                claim.found if holds else claim.otherwise for claim, holds in zip(claims, found, strict=True)
            ],
        }
    )


def sentences(statements: Sequence[str | Claim]) -> list[str]:
    """Descriptions as they are, and each claim as its corrected p allows, in the order given."""
    verdicts = iter(weigh([one for one in statements if isinstance(one, Claim)]).to_dict("records"))

    def sentence(claim: Claim) -> str:
        verdict = next(verdicts)
        text, p = verdict["statement"], verdict["p_corrected"]
        if text and np.isfinite(p):
            text += " Corrected p < 0.001." if p < 0.001 else f" Corrected p = {p:.3f}."
        return f"Exploratory: {text}" if text and claim.exploratory else text

    return list(filter(None, (one if isinstance(one, str) else sentence(one) for one in statements)))
