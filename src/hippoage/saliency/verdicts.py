"""From the checks' measurements to a pass or a fail, with a sentence that says why."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import combinations

import numpy as np
import pandas as pd
from scipy import special

from hippoage.data.target import Target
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
    """One verdict on one method.

    Attributes:
        method: The method's name.
        name: ``random_network``, ``mean_input``, ``fold_agreement`` or ``deletion``.
        title: What a pass means.
        passed: None if the check could not be made, or could not decide.
        sentence: What was measured, and what follows from it.
        value: Pearson's r of maps inside the brain (ranks would be ruled by the many voxels that neither map picks
            out). For ``random_network`` it is a ratio of such correlations, and for ``deletion`` the rise in error.
        limit: What `value` is compared with; for ``deletion``, the rise for random regions.
        n_scans: The scans that it rests on.
    """

    method: str
    name: str
    title: str
    passed: bool | None
    sentence: str
    value: float
    limit: float
    n_scans: int


@dataclass(frozen=True, eq=False)
class Deletion:
    """Errors, one a scan: as it is, without each method's `top` voxels, without `random`
    regions of that size, and of guessing the training mean. Related scans share a `family`."""

    intact: np.ndarray
    top: dict[str, np.ndarray]
    random: np.ndarray
    guess: np.ndarray
    family: np.ndarray

    @classmethod
    def join(cls, parts: "list[Deletion]") -> "Deletion":
        top = {method: np.concatenate([part.top[method] for part in parts]) for method in parts[0].top}
        names = ("intact", "random", "guess", "family")
        return cls(
            top=top, **{name: np.concatenate([getattr(part, name) for part in parts]) for name in names}
        )


@dataclass(frozen=True)
class Judge:
    """The verdicts on one method, whose maps, given as the brain's voxels, come from `n_scans`.

    They are means, or if the method is `signed` age shares.
    """

    method: str
    n_scans: int
    signed: bool = False
    target: Target = field(default_factory=Target)

    @property
    def _map(self) -> str:
        return f"{self.target.column or 'age'} share" if self.signed else "mean map"

    def random_network(self, trained: Sequence[np.ndarray], random: Sequence[Sequence[np.ndarray]]) -> Check:
        """A fold has one trained map and several random ones. Two untrained networks' maps differ by chance, which
        alone would pass either of them, so the correlation is corrected for attenuation. An untrained network's signs
        are arbitrary, which would pass any signed map, so those are compared by their magnitudes."""
        name, limit = "random_network", MOST_LIKE_RANDOM
        if len(trained) < 2:
            return self._check(name, None, _ONE_FOLD, np.nan, limit)
        if self.signed:
            trained, random = list(np.abs(trained)), [list(np.abs(fold)) for fold in random]
        found = _resemblance(trained, random)
        if not np.isfinite(found.across):
            return self._check(name, None, _FLAT, np.nan, limit)
        maps = f"{self._map}s, in magnitude," if self.signed else "maps"
        sentence = (
            f"The folds' {maps} correlate at {found.across:.2f} with those of re-initialised networks. "
        )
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
        trained = np.abs(trained) if self.signed else trained
        likeness = [pearson(trained, each) for each in (*np.abs(channels), np.abs(channels).mean(axis=0))]
        r = float(np.fmax.reduce(likeness))
        meaning = (
            "so it is no copy of it"
            if r < MOST_LIKE_INPUT
            else "so it largely shows where the input is strong"
        )
        sentence = f"The {self._map} correlates at {r:.2f} with the mean input's magnitude, {meaning}."
        return self._likeness("mean_input", r < MOST_LIKE_INPUT, sentence, r, MOST_LIKE_INPUT)

    def fold_agreement(self, folds: Sequence[np.ndarray]) -> Check:
        if len(folds) < 2:
            return self._check("fold_agreement", None, _ONE_FOLD, np.nan, LEAST_AGREEMENT)
        r = float(np.mean([pearson(*pair) for pair in combinations(folds, 2)]))
        meaning = (
            "so the pattern recurs" if r >= LEAST_AGREEMENT else "so another training would give another map"
        )
        sentence = f"The {self._map}s of {len(folds)} folds, each from its own scans, correlate at {r:.2f}, {meaning}."
        return self._likeness("fold_agreement", r >= LEAST_AGREEMENT, sentence, r, LEAST_AGREEMENT)

    def deletion(self, errors: Deletion, share: float) -> Check:
        """Passes if the model has skill to lose, and loses more of it without the top voxels (one-sided t-test)."""
        from scipy import stats

        top, judge = errors.top[self.method], replace(self, n_scans=len(errors.intact))
        name, unit = ("age", " years") if self.target.is_age else (self.target.column, "")
        excess = pd.Series(top - errors.random).groupby(errors.family).mean()
        if len(excess) < _FEWEST_FAMILIES:
            sentence = f"It needs the {name} of {_FEWEST_FAMILIES} unrelated people, and has {len(excess)}."
            return judge._check("deletion", None, sentence, np.nan, np.nan)
        mae, guess = errors.intact.mean(), errors.guess.mean()
        rise, rival = top.mean() - mae, errors.random.mean() - mae
        p = stats.t.sf(excess.mean() / excess.sem(), len(excess) - 1) if excess.sem() > 0 else 1.0
        skilled = mae < (1 - _LEAST_SKILL) * guess
        passed = bool(skilled and rise > 0 and p < _ALPHA)
        if not skilled:
            meaning = (
                f"but the model is little or no better than a constant guess ({mae:.3g} against {guess:.3g}{unit}), "
                f"so its maps say nothing about {name}"
            )
        else:
            meaning = f"so they {'do' if passed else 'are not shown to'} carry more of the model's accuracy"
        sentence = (
            f"Replacing the top {share:.0%} of voxels by the training mean changes the error by {rise:+.3g}{unit}, "
            f"against {rival:+.3g} for random regions ({'p < 0.001' if p < 0.001 else f'p = {p:.3f}'}), {meaning}."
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


@dataclass(frozen=True)
class _Resemblance:
    """Mean correlations between maps of different folds: `across` the two kinds, and within each.

    `ratio` is ``across / sqrt(trained * random)``, near 1 if one pattern recurs in both kinds. Unlike a correlation
    it can pass 1. `margin` is half of its 95% interval over the draw of untrained networks.
    """

    across: float
    trained: float
    random: float
    ratio: float
    margin: float


def _resemblance(trained: Sequence[np.ndarray], random: Sequence[Sequence[np.ndarray]]) -> _Resemblance:
    """`trained` has a map a fold, and `random` two or more, which are scaled alike and pooled.

    The interval is the jackknife's, stratified by fold. What cannot be computed is NaN.
    """
    count, sizes = len(trained), [len(fold) for fold in random]
    maps = np.array([*trained, *(each for fold in random for each in fold)], dtype=np.float64)
    maps -= maps.mean(axis=1, keepdims=True)
    maps /= np.where(np.ptp(maps, axis=1) > 0, maps.std(axis=1), np.inf)[:, None]
    products, apart = maps @ maps.T, ~np.eye(count, dtype=bool)
    pools = np.repeat(np.eye(2 * count), [1] * count + sizes, axis=1)

    def measure(left_out: int | None = None) -> tuple[float, float, float, float]:
        kept = pools * (np.arange(len(maps)) != left_out)
        pooled = kept @ products @ kept.T
        ours, theirs = slice(count), slice(count, None)
        with np.errstate(invalid="ignore", divide="ignore"):
            r = pooled / np.sqrt(np.outer(pooled.diagonal(), pooled.diagonal()))
            means = [
                float(part[apart].mean()) for part in (r[ours, theirs], r[ours, ours], r[theirs, theirs])
            ]
            return means[0], means[1], means[2], float(means[0] / np.sqrt(means[1]) / np.sqrt(means[2]))

    variance = sum(
        (size - 1) * np.var([measure(network)[-1] for network in np.flatnonzero(pool).tolist()])
        for size, pool in zip(sizes, pools[count:], strict=True)
    )
    return _Resemblance(*measure(), float(special.stdtrit(sum(sizes) - count, 0.975) * np.sqrt(variance)))
