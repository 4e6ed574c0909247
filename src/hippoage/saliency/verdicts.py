"""From the checks' measurements to a pass or a fail, with a sentence that says why."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pandas as pd

from hippoage.saliency.deletion import Deletion
from hippoage.saliency.untrained import resemblance
from hippoage.stats.metrics import pearson

# A network that has learned nothing scores about 1. Real age effects lie where scans vary, so good ones score high too.
MOST_LIKE_RANDOM = 0.8
_MUCH_SHARED = 0.7
MOST_LIKE_INPUT = 0.7
LEAST_AGREEMENT = 0.5
# Dividing by a lower agreement than this would only magnify noise.
_LEAST_DIVISOR = 0.2
_ALPHA = 0.05
_LEAST_SKILL = 0.05
_FEWEST_FAMILIES = 10
_FLAT = "A mean map is flat, so there is nothing to compare."
_ONE_FOLD = "Only one fold's model explained these scans, and this check needs two."
_TITLES = {
    "random_network": "Differs from an untrained network's map",
    "mean_input": "Differs from the mean input",
    "fold_agreement": "The folds agree",
    "deletion": "The top voxels matter",
}


@dataclass(frozen=True)
class Check:
    """One verdict on one method; `passed` is None if the check could not be made, or could not decide.

    `value` is compared with `limit`. It is Pearson's r of mean maps inside the brain (ranks would be ruled by the many
    voxels that neither map picks out). For `random_network` it is a ratio of such correlations. For `deletion` it is
    the rise in mean absolute error, in years, and `limit` is the rise for random regions.
    """

    method: str
    name: str
    title: str
    passed: bool | None
    sentence: str
    value: float
    limit: float
    n_scans: int


@dataclass(frozen=True)
class Judge:
    """The verdicts on one method, whose mean maps, given as the brain's voxels, come from `n_scans`."""

    method: str
    n_scans: int

    def random_network(self, trained: Sequence[np.ndarray], random: Sequence[Sequence[np.ndarray]]) -> Check:
        """A fold has one trained map and several random ones. Two untrained networks' maps differ by chance, which
        alone would pass either of them, so the correlation is corrected for attenuation."""
        name, limit = "random_network", MOST_LIKE_RANDOM
        if len(trained) < 2:
            return self._check(name, None, _ONE_FOLD, np.nan, limit)
        found = resemblance(trained, random)
        if not np.isfinite(found.across):
            return self._check(name, None, _FLAT, np.nan, limit)
        sentence = f"The folds' maps correlate at {found.across:.2f} with those of re-initialised networks. "
        least, kind = min((found.trained, "trained"), (found.random, "re-initialised"))
        if least < _LEAST_DIVISOR or not np.isfinite(found.margin):
            sentence += f"The {kind} networks agree too little among themselves ({least:.2f}) to tell a pattern from noise."
            return self._check(name, None, sentence, np.nan, limit)
        low, high = found.ratio - found.margin, found.ratio + found.margin
        if low >= limit:
            meaning = (
                "so most of it appears without any training, and may show the inputs more than the model"
            )
        elif high >= limit:
            meaning = (
                f"so much of it appears without any training, and it is too near the limit of {limit} to call"
            )
        elif found.ratio >= _MUCH_SHARED:
            meaning = "so training changed it, though much of it appears without any"
        else:
            meaning = "so it differs from what appears without training"
        sentence += (
            f"Allowing for each network's own noise, the pattern that the folds share has a likeness of "
            f"{found.ratio:.2f} to theirs (95% interval {low:.2f} to {high:.2f}; 1 is the same pattern), {meaning}."
        )
        return self._check(name, None if low < limit <= high else high < limit, sentence, found.ratio, limit)

    def mean_input(self, trained: np.ndarray, channels: np.ndarray) -> Check:
        """Against each channel's magnitude and their mean, whichever is most alike."""
        likeness = [pearson(trained, each) for each in (*np.abs(channels), np.abs(channels).mean(axis=0))]
        r = float(np.fmax.reduce(likeness))
        meaning = (
            "so it is no copy of it"
            if r < MOST_LIKE_INPUT
            else "so it largely shows where the input is strong"
        )
        sentence = f"The mean map correlates at {r:.2f} with the mean input's magnitude, {meaning}."
        return self._likeness("mean_input", r < MOST_LIKE_INPUT, sentence, r, MOST_LIKE_INPUT)

    def fold_agreement(self, folds: Sequence[np.ndarray]) -> Check:
        if len(folds) < 2:
            return self._check("fold_agreement", None, _ONE_FOLD, np.nan, LEAST_AGREEMENT)
        r = _agreement(folds)
        meaning = (
            "so the pattern recurs" if r >= LEAST_AGREEMENT else "so another training would give another map"
        )
        sentence = (
            f"The mean maps of {len(folds)} folds, each from its own scans, correlate at {r:.2f}, {meaning}."
        )
        return self._likeness("fold_agreement", r >= LEAST_AGREEMENT, sentence, r, LEAST_AGREEMENT)

    def deletion(self, errors: Deletion, share: float) -> Check:
        """Passes if the model has skill to lose, and loses more of it without the top voxels (one-sided t-test)."""
        from scipy import stats

        top, judge = errors.top[self.method], Judge(self.method, len(errors.intact))
        excess = pd.Series(top - errors.random).groupby(errors.family).mean()
        if len(excess) < _FEWEST_FAMILIES:
            sentence = f"It needs the ages of {_FEWEST_FAMILIES} unrelated people, and has {len(excess)}."
            return judge._check("deletion", None, sentence, np.nan, np.nan)
        mae, guess = errors.intact.mean(), errors.guess.mean()
        rise, rival = top.mean() - mae, errors.random.mean() - mae
        p = stats.t.sf(excess.mean() / excess.sem(), len(excess) - 1) if excess.sem() > 0 else 1.0
        skilled = mae < (1 - _LEAST_SKILL) * guess
        passed = bool(skilled and rise > 0 and p < _ALPHA)
        if not skilled:
            meaning = (
                f"but the model is little or no better than guessing the training mean ({mae:.1f} against "
                f"{guess:.1f} years), so its maps say nothing about age"
            )
        else:
            meaning = f"so they {'do' if passed else 'are not shown to'} carry more of the model's accuracy"
        sentence = (
            f"Replacing the top {share:.0%} of voxels by the training mean changes the error by {rise:+.2f} years, "
            f"against {rival:+.2f} for random regions ({'p < 0.001' if p < 0.001 else f'p = {p:.3f}'}), {meaning}."
        )
        return judge._check("deletion", passed, sentence, rise, rival)

    def _likeness(self, name: str, passed: bool, sentence: str, r: float, limit: float) -> Check:
        if not np.isfinite(r):
            return self._check(name, None, _FLAT, r, limit)
        return self._check(name, passed, sentence, r, limit)

    def _check(self, name: str, passed: bool | None, sentence: str, value: float, limit: float) -> Check:
        return Check(
            self.method, name, _TITLES[name], passed, sentence, float(value), float(limit), self.n_scans
        )


def _agreement(folds: Sequence[np.ndarray]) -> float:
    return float(np.mean([pearson(*pair) for pair in combinations(folds, 2)]))
