"""How often each printed claim is made on simulated cohorts with nothing to find, and how often a planted effect is found.

Each cohort is tested by the safe default and by the published test. Null cohorts are added, a hundred at a time, until
the rate is told from 0.10 with 99% confidence. Give words to run only the cases that hold them.
"""

import logging
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from types import SimpleNamespace

import numpy as np
import pandas as pd
from harness import TINY, record, sized
from scipy import ndimage, special
from threadpoolctl import threadpool_limits

from hippoage.baselines import HeldOut, compare_errors
from hippoage.baselines.rann.ageing import decade_patterns
from hippoage.baselines.rann.similarity import delta_z_test, task_similarity
from hippoage.baselines.signature import ClusterTest, derive_signature
from hippoage.baselines.signature.regions import confirm_signature
from hippoage.baselines.signature.transfer import confirm_transfer, fit_regions
from hippoage.data.target import Target
from hippoage.group.accuracy import compare_errors_by_sex, compare_guesses, compare_with_baselines
from hippoage.group.gap import gap_associations
from hippoage.group.patients import Groups, compare_with_controls
from hippoage.group.people import People, Skipped
from hippoage.group.target import analyse_target
from hippoage.group.visits import analyse_visits
from hippoage.group.voxelwise import compare_sexes, regress_on_age, sex_design
from hippoage.io.grid import Grid
from hippoage.io.mask import Mask
from hippoage.report.evaluation.claims import claims
from hippoage.report.evaluation.content import Evaluation, unbeaten_confounds
from hippoage.stats import Design, infer
from hippoage.stats.corrections import bonferroni, fdr, holm
from hippoage.stats.findings import ALPHA, weigh
from hippoage.stats.linear import fit_voxels
from hippoage.stats.metrics import held_out_median
from hippoage.stats.paired_maps import retrained_z
from hippoage.stats.regions import infer_by_region
from hippoage.stats.repeated import compare_arms, paired_difference
from hippoage.training.norms import adapt

Rng = np.random.Generator
INSIDE = np.ones((10, 10, 10), dtype=bool)
BLOCK = (np.indices(INSIDE.shape) < 3).all(axis=0).ravel()
REGIONS = [(str(row), voxels) for row, voxels in enumerate(np.argsort(~BLOCK, kind="stable").reshape(40, 25))]
FAMILY = np.repeat(np.arange(36), [1, 2, 2, 3, 2, 4] * 6)
FEW = np.arange(80) < 20
TARGET, MOST_COHORTS = 0.07, 1000


@dataclass(frozen=True)
class Case:
    """`study(rng, planted, safe)` simulates a cohort and says what was found, in one way or by name in several.

    `least` is the fewest null cohorts; slow studies get fewer.
    """

    claim: str
    null: str
    study: Callable[[Rng, bool, bool], bool | dict[str, bool]]
    least: int = 100

    @property
    def well_behaved(self) -> bool:
        return self.null.startswith("well-behaved")

    def rates(self, repeats: int, *, planted: bool = False, safe: bool = True, seed: int = 17) -> pd.Series:
        rng = np.random.default_rng([seed, *self.null.encode()])
        found = [self.study(rng, planted, safe) for _ in range(repeats)]
        return pd.DataFrame(one if isinstance(one, dict) else {"": one} for one in found).mean()

    def false_findings(self) -> tuple[pd.Series, int]:
        """The safe test's rates on null cohorts, and how many cohorts it took."""
        blocks: list[pd.Series] = []
        while True:
            blocks.append(self.rates(sized(100, 1), seed=len(blocks)))
            rates, n = sum(blocks) / len(blocks), 100 * len(blocks)
            settled = rates.max() <= TARGET and special.bdtr(round(rates.max() * n), n, 0.1) < 0.01
            if TINY or n >= MOST_COHORTS or (n >= self.least and settled):
                return rates, n

    def measure(self) -> pd.DataFrame:
        """A row a test. The published test's rates are rough, but for its power on well-behaved data."""
        (false, n), few = self.false_findings(), sized(max(self.least // 4, 30), 1)
        many = sized(self.least, 1) if self.well_behaved else few
        return pd.DataFrame(
            {
                "null cohorts": n,
                "false": false,
                "false, published": self.rates(few, safe=False),
                "power": self.rates(many, planted=True),
                "power, published": self.rates(many, planted=True, safe=False),
            }
        )


@cache
def pool() -> np.ndarray:
    maps = ndimage.gaussian_filter(
        np.random.default_rng(1).normal(size=(5000, 10, 10, 10)), (0, 0.6, 0.6, 0.6), mode="wrap"
    )
    return ((maps - maps.mean(axis=0)) / maps.std(axis=0)).reshape(5000, -1)


def noise(rng: Rng, n: int) -> np.ndarray:
    """Smooth maps of 1,000 standard normal voxels."""
    return pool()[rng.choice(5000, n, replace=False)]


def skewed(normal: np.ndarray) -> np.ndarray:
    """Log-normal, with a mean of 0, an SD of 1 and a skewness of 6."""
    return (np.exp(normal) - np.exp(0.5)) / 2.16


def kin(draw: Callable[[int], np.ndarray], groups: np.ndarray) -> np.ndarray:
    """Rows of one group correlate at 0.7."""
    return 0.7**0.5 * draw(groups.max() + 1)[groups] + 0.3**0.5 * draw(len(groups))


def young(rng: Rng, n: int) -> np.ndarray:
    """Skewed ages: mostly children, and a few adults."""
    return 6 + 8 * rng.lognormal(0, 0.8, n)


def wider(maps: np.ndarray, factor: np.ndarray | float = 3, voxels: int = 1000) -> np.ndarray:
    """The first `voxels` of the smaller group vary more."""
    return maps * np.where(FEW[:, None] & (np.arange(1000) < voxels), factor, 1)


def gapped(rng: Rng) -> tuple:
    age = rng.uniform(20, 80, 80)
    return np.where((age[:, None] > 68) & (np.arange(1000) % 2 == 0), np.nan, 5 + noise(rng, 80)), age


def one_sided_skew(rng: Rng) -> np.ndarray:
    """Chi-squared on 4 degrees of freedom, whose skewness is 1.4."""
    return (sum(noise(rng, 40) ** 2 for _ in range(4)) - 4) / 8**0.5


# Each gives the maps, the tested variable (None for the mean), and perhaps covariates and families.
MAPS: dict[str, Callable[[Rng], tuple]] = {
    "well-behaved, a slope in 80": lambda rng: (noise(rng, 80), rng.uniform(20, 80, 80)),
    "well-behaved, a slope and a covariate in 30": lambda rng: (noise(rng, 30), *rng.normal(size=(2, 30))),
    "well-behaved, 20 against 60": lambda rng: (noise(rng, 80), FEW),
    "well-behaved, the mean of 30": lambda rng: (noise(rng, 30), None),
    "skewed ages and skewed maps": lambda rng: (skewed(noise(rng, 80)), young(rng, 80)),
    "skewed ages, and a spread that grows with age": lambda rng: (
        noise(rng, 80) * (age := young(rng, 80))[:, None] / 16, age),
    "the smaller group varies more": lambda rng: (wider(noise(rng, 80)), FEW),
    "it varies more in 1% of voxels": lambda rng: (wider(noise(rng, 80), voxels=10), FEW),
    "skewed maps, 20 against 60": lambda rng: (skewed(noise(rng, 80)), FEW),
    "maps skewed either way, and the smaller group varies more": lambda rng: (
        wider(skewed(noise(rng, 80))) * np.repeat([1, -1], 500), FEW),
    "the mean of 40 skewed maps": lambda rng: (one_sided_skew(rng), None),
    "the mean of 40 maps skewed either way": lambda rng: (one_sided_skew(rng) * np.repeat([1, -1], 500), None),
    "families of one to four": lambda rng: (
        kin(partial(noise, rng), FAMILY), rng.normal(size=36)[FAMILY], rng.normal(size=84), FAMILY),
    "patients scanned three times and controls once": lambda rng: (
        kin(partial(noise, rng), person := np.repeat(np.arange(40), [3] * 20 + [1] * 20)), person < 20, None, person),
    "the oldest lack half the voxels, min_coverage=0.5": gapped,
}  # fmt: skip


def maps_differ(
    make: Callable[[Rng], tuple], tfce: bool, rng: Rng, planted: bool, safe: bool
) -> dict[str, bool]:
    """With 19 permutations a test is exact at 0.05, and as cheap as it can be."""
    data, variable, covariates, groups = (*make(rng), None, None)[:4]
    if variable is None:
        design = Design.one_sample(len(data), equal_variance=not safe)
    else:
        design = Design.regression(variable, covariates, groups, equal_variance=not safe)
    # The planted effect is about three standard errors.
    error = np.sqrt(design.basis[:, 0] ** 2 @ np.nanvar(data[:, BLOCK], axis=1)) * (
        1.6 if design.related else 1
    )
    data = data + np.outer(design.basis[:, 0], BLOCK) * 3 * planted * error
    if np.isnan(data).any():
        data, design = (data, replace(design, min_coverage=0.5)) if safe else (np.nan_to_num(data), design)
    options = {"cluster_p": 0.01, "n_permutations": 19, "seed": int(rng.integers(2**31))}
    wanted = BLOCK if planted else slice(None)
    if tfce:
        return {"": infer(data, design, INSIDE, correction="tfce", **options).significant[wanted].any()}
    tests = {name: infer(data, design, INSIDE, correction=name, **options) for name in ("max_t", "cluster")}
    p = tests["max_t"].fit.safe_p
    corrected = {"fdr": fdr(p), "bonferroni": bonferroni(p)} | {
        name: test.p_corrected for name, test in tests.items()
    }
    found = {name: (values[wanted] <= ALPHA).any() for name, values in corrected.items()}
    return found | {
        "regions": infer_by_region(data, design, REGIONS).significant[: 1 if planted else None].any()
    }


def cohort(rng: Rng, n: int = 150, **columns: np.ndarray) -> pd.DataFrame:
    """Predictions whose error, `noise`, has an SD of 5 years. Each fold's model has an offset of its own."""
    table = pd.DataFrame(
        {"participant_id": np.arange(n), "age": rng.uniform(20, 80, n), "noise": rng.normal(0, 5, n)}
    )
    table = table.assign(fold=np.arange(n) % 5, sex=rng.choice(["F", "M"], n), group=np.arange(n) < n / 2)
    return table.assign(**columns)


def as_people(table: pd.DataFrame, safe: bool) -> People:
    gap = table["noise"].to_numpy()
    predicted = table["age"] + gap
    table = table.assign(
        predicted_age=predicted, gap=gap, corrected_gap=gap, lower=predicted - 8, upper=predicted + 8
    )
    return People(
        table.drop(columns="noise"), table.get("family_id", table["participant_id"]).to_numpy(), safe
    )


def uneven_sites(rng: Rng) -> pd.DataFrame:
    table = cohort(rng, site=(site := np.arange(150) // 30))
    return table.assign(
        group=rng.random(150) < 0.15 + 0.175 * site, noise=table.noise + rng.normal(0, 3, 5)[site]
    )


def unlike_ages(rng: Rng) -> pd.DataFrame:
    """Predictions level off at both ends, and the patients are mostly old."""
    table = cohort(rng)
    age = np.where(table.group, rng.triangular(20, 70, 80, 150), table.age)
    return table.assign(age=age, noise=table.noise + 50 + 18 * np.tanh((age - 50) / 12) - age)


def visits(rng: Rng) -> pd.DataFrame:
    person = np.repeat(np.arange(90), [3] * 30 + [1] * 60)
    family, noise = person // 2, 5 * kin(rng.standard_normal, person // 2)
    return cohort(
        rng, participant_id=person, family_id=family, fold=family % 5, group=person < 30, noise=noise
    )


def sites_held_out(rng: Rng) -> pd.DataFrame:
    site = np.arange(150) // 15
    table = cohort(rng, site=site, fold=site // 2, group=rng.random(150) < 0.5)
    return table.assign(noise=table.noise + rng.normal(0, 2, 5)[site // 2])


SMALL = np.arange(150) < 25
GAPS: dict[str, Callable[[Rng], pd.DataFrame]] = {
    "well-behaved": cohort,
    "the smaller group varies more": lambda rng: cohort(rng, group=SMALL, noise=rng.normal(0, 4, 150) * (1 + SMALL)),
    "skewed gaps, and the smaller group varies more": lambda rng: cohort(
        rng, group=SMALL, noise=(rng.chisquare(4, 150) - 4) * 1.4 * (1 + SMALL)),
    "groups spread unevenly over sites": uneven_sites,
    "groups of unlike age": unlike_ages,
    "families, and patients scanned three times": visits,
}  # fmt: skip
SITES: dict[str, Callable[[Rng], pd.DataFrame]] = {
    "a small site varies more": lambda rng: cohort(
        rng, site=np.repeat([0, 1, 2], [15, 45, 90]), noise=rng.normal(0, 4, 150) * np.repeat([2, 1], [15, 135])),
    "split_by=site, where no claim is made": sites_held_out,
}  # fmt: skip


def gap_differs(
    column: str, make: Callable[[Rng], pd.DataFrame], rng: Rng, planted: bool, safe: bool
) -> bool:
    table = make(rng)
    table["noise"] += 2.5 * planted * (table[column] == 1)
    try:
        return holm(gap_associations(as_people(table, safe), [column], [], {})["p"]).min() <= ALPHA
    except Skipped:
        return False


def error_differs(women: int, rng: Rng, planted: bool, safe: bool) -> bool:
    """With few women, their sites are those with the larger errors."""
    site = np.arange(150) % 3
    female = rng.random(150) < (0.5 if women == 75 else np.array([0.05, 0.1, 0.45])[site])
    noise = rng.normal(0, 4, 150) * (1 + 0.45 * planted * female) * (1 + (women < 75) * 0.7 * (site == 2))
    table = cohort(rng, site=site, sex=np.where(female, "F", "M"), noise=noise)
    return compare_errors_by_sex(as_people(table, safe))["p"].iloc[-1] <= ALPHA


def ridge(features: np.ndarray, age: np.ndarray, folds: np.ndarray, penalty: float) -> np.ndarray:
    """Held-out predictions that start from the training median, as a network trained on absolute errors does."""
    predicted = np.empty(len(age))
    for held in folds == np.unique(folds)[:, None]:
        centre = features[~held].mean(axis=0)
        x, y = features[~held] - centre, age[~held]
        weights = np.linalg.solve(x.T @ x + penalty * np.eye(x.shape[1]), x.T @ (y - y.mean()))
        predicted[held] = np.median(y) + (features[held] - centre) @ weights
    return predicted


def model_wins(kind: str, rng: Rng, planted: bool, safe: bool) -> bool:
    """The published yardstick is the training mean, and its test takes the models as fixed."""
    site, features = np.arange(200) // 20, rng.normal(size=(200, 20))
    age, folds, groups = rng.uniform(20, 80, 200), np.arange(200) % 5, np.arange(200)
    if kind == "skewed":
        age = young(rng, 200)
    elif kind == "sites":
        age, folds = 50 + rng.normal(0, 10, 10)[site] + rng.normal(0, 5, 200), site % 5
        features += rng.normal(size=(10, 20))[site]
    elif kind == "visits":
        groups, folds = groups // 2, groups // 2 % 5
        age, features = age[groups], kin(lambda n: rng.normal(size=(n, 20)), groups)
    features[:, :4] += (
        planted * (0.6 if kind == "sites" else 0.22) * ((age - age.mean()) / age.std())[:, None]
    )
    predicted = ridge(features, age, folds, 1e5 if kind == "timid" else 1000)
    if safe:
        table = pd.DataFrame({"fold": folds, "site": site} if kind == "sites" else {"fold": folds})
        return beats_median(People(table, groups), age, predicted, held_out_median(age, folds))
    means = np.array([age[folds != fold].mean() for fold in range(5)])[folds]
    return paired_difference(np.abs(predicted - age), np.abs(means - age), groups).interval[1] < 0


def beats_median(people: People, age: np.ndarray, predicted: np.ndarray, median: np.ndarray) -> bool:
    guesses = {"model": ("images", predicted), "median": ("nothing", median)}
    return compare_guesses(people, age, guesses)["p_better"][1] <= ALPHA


def new_cohort_wins(adapted: bool, rng: Rng, planted: bool, safe: bool) -> bool:
    """A model guesses the training mean of 17, whose median was 14, for adults at ten small sites."""
    age, everybody = rng.uniform(20, 60, 60), np.arange(60)
    predicted, median = 17 + rng.normal(0, 0.5, 60) + 0.04 * planted * (age - 40), np.full(60, 14)
    table = pd.DataFrame({"fold": np.nan, "site": everybody // 6, "age": age, "predicted_age": predicted})
    if adapted:
        found = adapt(table, everybody, np.ones(60, dtype=bool))
        predicted, median = found.predictions["adapted_age"].to_numpy(), found.guess[1]
    return beats_median(People(table, everybody, safe), age, predicted, median)


def methods_differ(n: int, luck: float, rng: Rng, planted: bool, safe: bool) -> bool:
    """Two methods learn from equally good images. `luck` is the SD of each fold's model's offset, in years."""
    age, folds = rng.uniform(20, 80, n), np.arange(n) % 5
    results = {}
    for name, signal in (("cnn", 0.3), ("other", 0.3 + 0.14 * planted)):
        features = rng.normal(size=(n, 60)) + signal * (age[:, None] - 50) / 17
        results[name] = HeldOut(ridge(features, age, folds, 20) + rng.normal(0, luck, 5)[folds])
    row = compare_errors(results, age, np.arange(n), folds=folds if safe else None, draws=1).iloc[1]
    return row["minus_cnn_p"] <= ALPHA


def arms_differ(
    trainings: tuple[int, int], luck: tuple[float, float], rng: Rng, planted: bool, safe: bool
) -> bool:
    """`luck` is the SD of each arm's MAE between trainings. The published test takes the models as fixed."""
    shared = rng.normal(0, 5, (200, 1))
    errors = {
        arm: pd.DataFrame(np.abs(shared + rng.normal(0, 1.5, (200, count))) + rng.normal(shift, sd, count))
        for arm, count, sd, shift in zip("ab", trainings, luck, (0, 0.6 * planted), strict=True)
    }
    return compare_arms(errors, None, np.arange(200) % 5)["p_retrained" if safe else "p"][0] <= ALPHA


def arms_maps_differ(
    counts: tuple[int, int], luck: tuple[float, float], rng: Rng, planted: bool, safe: bool
) -> bool:
    means = [sd * noise(rng, count) for count, sd in zip(counts, luck, strict=True)]
    means[0] += 2.5 * planted * BLOCK
    fixed = fit_voxels(means[0].mean(axis=0) - means[1].mean(axis=0) + noise(rng, 40), Design.one_sample(40))
    p = fdr(2 * special.ndtr(-np.abs(retrained_z(fixed, *means) if safe else fixed.z)))
    return (p[BLOCK if planted else slice(None)] <= ALPHA).any()


def any_finding(awkward: bool, rng: Rng, planted: bool, safe: bool) -> bool:
    """All of an evaluation's claims, on a model that learned nothing. The published page tested each by itself."""
    n, mask = 100, Mask(Grid.from_affine(INSIDE.shape, np.eye(4)), INSIDE)
    age, site = young(rng, n) if awkward else rng.uniform(20, 80, n), np.arange(n) // 25
    female = np.arange(n) % 25 < (2 + 3 * site if awkward else 12)
    table = cohort(rng, n, age=age, site=site, sex=np.where(female, "F", "M"), score=rng.normal(size=n))
    features = rng.normal(size=(n, 20)) + planted * 0.17 * ((age - age.mean()) / age.std())[:, None]
    people = as_people(table.assign(noise=ridge(features, age, table.fold.to_numpy(), 500) - age), safe)
    tables = {
        "baselines": compare_with_baselines(
            replace(people, table=people.table.drop(columns=["sex", "site"])), np.full(n, age.mean())
        ),
        "gap_associations": gap_associations(people, ["sex", "site", "score"], [], {}),
        "errors_sex_test": compare_errors_by_sex(people),
    }
    inputs, saliency = (skewed(noise(rng, n)) if awkward else noise(rng, n) for _ in range(2))
    rows, design = sex_design(people)
    group = SimpleNamespace(
        people=people,
        tables=tables,
        planned=(),
        inputs=[SimpleNamespace(name="image", age_test=regress_on_age(inputs, people, mask, None))],
        saliency=[SimpleNamespace(method="cam", sex_tests=compare_sexes(saliency[rows], design, mask, None))],
    )
    made = weigh(list(claims(Evaluation(metrics={}, bundle=SimpleNamespace(target=Target()), group=group))))
    return (made["found"] if safe else made["p"] <= ALPHA)[: 1 if planted else None].any()


def confounds_lose(rng: Rng, planted: bool, safe: bool) -> bool:
    """The images tell only the site, and the model learns each site's median. The published confounds learn its mean."""
    site, folds = np.arange(400) // 100, np.arange(400) % 5
    age = young(rng, 400) + 10 * site
    medians = np.concatenate([held_out_median(age[site == one], folds[site == one]) for one in range(4)])
    predicted = medians + planted * 0.1 * (age - medians + rng.normal(0, 15, 400))
    table = cohort(rng, 400, age=age, site=site, noise=predicted - age).drop(columns="sex")
    rows = {
        row.predictor: row for row in compare_with_baselines(as_people(table, safe), medians).itertuples()
    }
    return unbeaten_confounds(rows) is None if safe else rows["confounds"].gain_lower > 0


def labels_predicted(by_site: bool, rng: Rng, planted: bool, safe: bool) -> bool:
    """One label is rare. With `by_site`, sites are held out, and differ in their images and their share of it."""
    site, features = np.arange(200) // 20, rng.normal(size=(200, 20))
    ill = rng.random(200) < (rng.uniform(0.05, 0.6, 10)[site] if by_site else 0.3)
    folds = site % 5 if by_site else np.argsort(np.argsort(ill, kind="stable")) % 5
    features += by_site * rng.normal(size=(10, 20))[site]
    features[:, :4] += planted * (0.8 if by_site else 0.5) * ill[:, None]
    score = ridge(features, ill.astype(float), folds, 1000)
    table = pd.DataFrame({"fold": folds, "observed": np.where(ill, "b", "a"), "predicted": "a"})
    table = table.assign(probability_a=1 - score, probability_b=score, **({"site": site} if by_site else {}))
    found = analyse_target(People(table, np.arange(200), safe), Target("diagnosis", ("a", "b")), None)
    return found["baselines"]["p_better"][1] <= (ALPHA if safe else ALPHA / 2)


def patients_differ(rng: Rng, planted: bool, safe: bool) -> dict[str, bool]:
    """Patients are fewer, older, more varied and mostly at one site; half of everyone returns. A score follows age."""
    ill = np.arange(150) < 50
    age = np.where(ill, rng.triangular(40, 70, 80, 150), rng.uniform(20, 80, 150))
    site, score = rng.binomial(2, np.where(ill, 0.7, 0.4)), skewed(rng.normal(size=150)) + age / 20
    person = np.r_[np.arange(150), np.arange(0, 150, 2)]
    years = (np.arange(225) >= 150) * rng.uniform(1, 4, 225)
    age, ill, site, score = age[person] + years, ill[person], site[person], score[person]
    gap = (
        3 * kin(rng.standard_normal, person) * (1 + ill) + 50 + 18 * np.tanh((age - 50) / 20) - age + 2 * site
    )
    gap += planted * ill * (3 * score - 7 + years)
    table = cohort(
        rng, 225, participant_id=person, age=age, site=site, fold=person % 5, score=score, noise=gap
    )
    people = as_people(
        table.assign(group=np.where(ill, "ill", "well"), sex="F", z=np.nan, centile=np.nan), safe
    )
    groups = Groups(replace(people, table=people.table.assign(corrected_gap=np.nan)), "group", ~ill)
    tables = compare_with_controls(groups, ["score"], {}).tables | analyse_visits(groups.people, groups, {})
    names = {
        "the gap": "group_effects",
        "a score": "clinical_scores",
        "the gap's change": "gap_change_effects",
    }
    return {claim: tables[name]["p"][0] <= ALPHA for claim, name in names.items()}


def signature_found(spread: float, rng: Rng, planted: bool, safe: bool) -> dict[str, bool]:
    """With `spread`, the outcome is skewed, and the maps vary more where it is high."""
    normal, test, seed = rng.normal(size=80), ClusterTest(permutations=99), int(rng.integers(2**31))
    outcome = skewed(normal) if spread else normal
    maps = noise(rng, 80) * np.exp(spread * normal)[:, None] + (0.25 + 3 * spread) * planted * np.outer(
        outcome, BLOCK
    )
    means = (
        np.c_[maps[:, 0] - 0.1 * planted * outcome, maps[:, -1]]
        + (0.2 + 3 * spread) * planted * outcome[:, None]
    )
    signature, transfer = (
        derive_signature(maps, outcome, INSIDE, test=test, seed=seed).p,
        fit_regions(means, outcome).p_gain,
    )
    if safe:
        design = Design.regression(outcome, equal_variance=False)
        transfer = confirm_transfer(means, design)
        signature = signature if signature > ALPHA else confirm_signature(maps, design, INSIDE, test, seed)
    return {"a signature": signature <= ALPHA, "its transfer": transfer <= ALPHA}


def rann_trends(rng: Rng, planted: bool, safe: bool) -> dict[str, bool]:
    """The published permutation tests are valid, so `safe` changes nothing."""
    domains, person, decade = np.arange(9) // 3, np.arange(120) // 2, np.arange(120) // 30
    scores = skewed(rng.normal(size=(60, 9))) + rng.normal(size=(60, 1))
    scores += 0.6 * planted * rng.normal(size=(60, 3))[:, domains]
    tasks = skewed(noise(rng, 120)[:, :100]) + noise(rng, 1)[:, :100] * (
        0.7 - 0.08 * planted * decade[:, None]
    )
    tasks += 0.2 * planted * np.outer(decade - 1.5, noise(rng, 1)[0, :100])
    trend = decade_patterns(
        tasks, np.arange(120) % 2, person, 20 + 10 * decade, draws=39, seed=int(rng.integers(2**31))
    )
    return {
        "tasks of a domain": delta_z_test(task_similarity(scores), domains).p <= ALPHA,
        "variance by decade": trend.vaf_on_decade.p <= ALPHA,
        "similarity by decade": trend.similarity_on_gap.p <= ALPHA,
    }


Quick = partial(Case, least=400)
CASES = [
    *(Case("maps", null, partial(maps_differ, make, False)) for null, make in MAPS.items()),
    *(Case("TFCE", null, partial(maps_differ, make, True)) for null, make in MAPS.items()),
    *(Case("the gap differs by group", null, partial(gap_differs, "group", make)) for null, make in GAPS.items()),
    *(Case("the gap differs by site", null, partial(gap_differs, "site", make)) for null, make in SITES.items()),
    Case("the error differs by sex", "well-behaved", partial(error_differs, 75)),
    Case("the error differs by sex", "few women, at the site with larger errors", partial(error_differs, 30)),
    Quick("the model beats the yardstick", "well-behaved", partial(model_wins, "plain")),
    Quick("the model beats the yardstick", "skewed ages", partial(model_wins, "skewed")),
    Quick("the model beats the yardstick", "sites held out, with no signal within them", partial(model_wins, "sites")),
    Quick("the model beats the yardstick", "a model that hardly leaves the median", partial(model_wins, "timid")),
    Quick("the model beats the yardstick", "two visits each", partial(model_wins, "visits")),
    Quick("the model beats the yardstick", "a new cohort that is older", partial(new_cohort_wins, False)),
    Case("the model beats the yardstick", "a new cohort, adapted at small sites", partial(new_cohort_wins, True)),
    Quick("a method differs from the CNN", "equally good methods, 100 people", partial(methods_differ, 100, 0)),
    Quick("a method differs from the CNN", "300 people, and luck in training", partial(methods_differ, 300, 2)),
    Quick("two arms differ", "one model, trained three times in each", partial(arms_differ, (3, 3), (0.15, 0.15))),
    Quick("two arms differ", "one arm is noisier, three trainings each", partial(arms_differ, (3, 3), (0.3, 0.1))),
    Quick("two arms differ", "two trainings of a noisy arm, five of the other", partial(arms_differ, (2, 5), (0.3, 0.1))),
    Quick("two arms' maps differ", "one model, trained three times in each", partial(arms_maps_differ, (3, 3), (0.3, 0.3))),
    Quick("two arms' maps differ", "the arm with fewer trainings is noisier", partial(arms_maps_differ, (3, 5), (0.5, 0.2))),
    Case("any finding in an evaluation", "well-behaved", partial(any_finding, False)),
    Case("any finding in an evaluation", "skewed ages and maps, few women", partial(any_finding, True)),
    Case("the model beats the confounds", "images tell only the site, and ages are skewed", confounds_lose),
    Case("the model tells labels apart", "well-behaved", partial(labels_predicted, False)),
    Case("the model tells labels apart", "sites held out, whose shares of a label differ", partial(labels_predicted, True)),
    Case("patients differ from controls", "unlike in age, site, spread and number; repeat visits", patients_differ),
    Case("signature", "well-behaved", partial(signature_found, 0)),
    Case("signature", "a skewed outcome, with which the maps' spread grows", partial(signature_found, 0.4)),
    Case("rann", "skewed scores and maps", rann_trends),
]  # fmt: skip


def main() -> None:
    words, tables = sys.argv[1:] or [""], []
    for case in (case for case in CASES if any(word in f"{case.claim}: {case.null}" for word in words)):
        table = case.measure()
        print(f"{case.claim}: {case.null}\n{table.round(3).to_string()}\n", flush=True)
        tables.append(table.assign(fair=case.well_behaved))
    found = pd.concat(tables, ignore_index=True)
    method = f"{len(found)} tests, each on {found['null cohorts'].min()} null cohorts or more"
    record("Highest rate of false findings", found["false"].max(), "", target=f"<= {TARGET}", method=method)
    kept = (found["power"] / found["power, published"])[found["fair"]].min()
    record("Least power on well-behaved data", kept, "x the published test", target=">= 0.9")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    with threadpool_limits(1):
        main()
