"""Patients and new sites: recovery of planted years, false findings, z of controls, and adaptation on real scans.

Name the parts to run, or none for all: ``python benchmarks/patients.py cohorts norms noise abide ixi``.
"""

import logging
import os
import sys
import tempfile
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from harness import TINY, record, sized
from nibabel.processing import resample_from_to

from hippoage.baselines import Ridge
from hippoage.data.controls import Controls
from hippoage.data.scans import Scans
from hippoage.data.source import CohortSource
from hippoage.data.target import Target
from hippoage.group.patients import Groups, compare_with_controls
from hippoage.group.people import People
from hippoage.models import Architecture
from hippoage.simulate import simulate_fc
from hippoage.training import Recipe, Run, cross_validate, predict
from hippoage.training.norms import adapt
from hippoage.training.plan import load_plan, make_plan
from hippoage.training.recipe import Trainer

POOL, PEOPLE, COHORTS = sized(2000, 90), sized(150, 50), sized(70, 1)
CONTROLS = Controls(column="group", value="control")
RIDGE = Recipe(model=Ridge(fwhm_mm=0), folds=sized(5, 2), controls=CONTROLS)
# The log-odds of being called a patient: a constant, for each SD of age, and at the last site.
UNLIKE = {"age": (-0.5, 1.5, 0), "size": (-1.8, 0, 0), "site": (-0.5, 0, 1.5)}
# The new voxel size in mm, and what becomes of an intensity x inside the brain.
SCANNER = (2.5, lambda x: 1.5 * x**1.2 + 0.1)


def train(
    pool: Scans, rows: np.ndarray, recipe: Recipe = RIDGE, **columns: np.ndarray
) -> tuple[Run, np.ndarray]:
    """A run on these rows of the pool, with `columns` replaced, and each row's family."""
    scans = pool.subset(rows)
    cohort = replace(scans.cohort, table=scans.cohort.table.assign(**columns))
    plan = make_plan(replace(scans, cohort=cohort), recipe)
    return cross_validate(replace(plan, intervals=False)), cohort.groups


def effect(table: pd.DataFrame, families: np.ndarray) -> pd.Series:
    groups = Groups(People(table, families), "group", (table["group"] == "control").to_numpy())
    return compare_with_controls(groups, [], {}).tables["group_effects"].iloc[0]


def draw(pool: Scans, among: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Whole families, so that twins stay together."""
    families = pool.cohort.groups
    order = rng.permutation(families.max() + 1)[families]
    return np.sort(np.flatnonzero(among)[np.argsort(order[among], kind="stable")[:PEOPLE]])


def cohorts(pool: Scans) -> None:
    rng, table = np.random.default_rng(0), pool.cohort.table
    method = f"ridge, cohorts of {PEOPLE} drawn from {POOL} simulated people at 3 shifted sites"
    runs = (train(pool, draw(pool, np.ones(POOL, dtype=bool), rng)) for _ in range(COHORTS))
    found = pd.DataFrame([effect(run.predictions, families) for run, families in runs])
    inside = (found["ageing_lower"] <= 5) & (found["ageing_upper"] >= 5)
    sizes = f"mean {found['ageing_years'].mean():.2f} years of ageing, {found['effect'].mean():.2f} of gap"
    record(
        "Planted 5 years inside the interval",
        100 * inside.mean(),
        "%",
        target="95",
        method=f"{COHORTS} {method}; {sizes}",
    )
    p = []
    for kind, (constant, by_age, by_site) in (pair for pair in UNLIKE.items() for _ in range(COHORTS)):
        rows = draw(pool, (table["group"] == "control").to_numpy(), rng)
        age, site = table["age"].iloc[rows], pd.factorize(table["site"], sort=True)[0][rows] - 1
        odds = constant + by_age * (age - age.mean()) / age.std() + by_site * site
        ill = (rng.logistic(size=len(rows)) < odds).to_numpy()
        run, families = train(pool, rows, group=np.where(ill, "patient", "control"))
        adapted = adapt(run.predictions.drop(columns=["z", "centile"]), families, ~ill).predictions
        adapted = adapted.assign(predicted_age=adapted["adapted_age"])
        p.append((kind, *(effect(each, families)["p"] for each in (run.predictions, adapted))))
    false = 100 * (pd.DataFrame(p, columns=["kind", "as trained", "adapted"]).set_index("kind") <= 0.05)
    for how, column in false.items():
        each = ", ".join(f"{kind} {rate:.0f}%" for kind, rate in column.groupby("kind").mean().items())
        record(
            f"False group differences, {how}",
            column.mean(),
            "%",
            target="<= 7",
            method=f"{len(p)} {method}; unlike in {each}",
        )


def norms(pool: Scans) -> None:
    rows = np.flatnonzero(pool.cohort.table["group"] == "control")
    table = train(pool, rows)[0].predictions
    cells = pd.concat(
        [
            table.groupby(by)["z"].agg(["mean", "std", "size"])
            for by in (table["age"].clip(upper=89) // 10, "site")
        ]
    )
    method = f"ridge, {len(rows)} simulated controls; the worst decade or site, of {cells['size'].min()} people or more"
    record(
        "Mean z of held-out controls", cells["mean"].abs().max(), "from 0", target="<= 0.15", method=method
    )
    record("SD of their z", (cells["std"] - 1).abs().max(), "from 1", target="<= 0.15", method=method)


def noise(pool: Scans) -> None:
    rng, recipe = np.random.default_rng(1), replace(RIDGE, controls=Controls(), target="group")
    pool, everybody = replace(pool, target=Target("group", ("a", "b"))), np.ones(POOL, dtype=bool)
    runs = [
        train(pool, draw(pool, everybody, rng), recipe, group=rng.choice(["a", "b"], PEOPLE))[0]
        for _ in range(sized(30, 1))
    ]
    warned = sum(any("not shown to tell" in text for text in run.warnings) for run in runs)
    auc = pd.Series([run.metrics["auc"] for run in runs])
    method = f"ridge, {len(runs)} cohorts of {PEOPLE}; SD {auc.std():.3f}; {warned} were told that nothing was learnt"
    record("AUC of a label of pure noise", auc.mean(), "", target="0.5", method=method)


def with_group(table: Path, folder: Path) -> pd.DataFrame:
    """The table with everybody as a control, written to `folder`."""
    rows = pd.read_csv(table, sep="\t").assign(group="control")
    rows = rows.assign(
        **{name: [table.parent / path for path in rows[name]] for name in rows.filter(like="image_")}
    )
    rows.to_csv(folder / "participants.tsv", sep="\t", index=False)
    return rows


def abide(data: Path, folder: Path) -> None:
    rows = with_group(data / "abide_hippocampus_fc" / "participants.tsv", folder)
    source = CohortSource(table=folder / "participants.tsv", resample=8.0)
    for site in rows["site"].value_counts().index[:3]:
        run = cross_validate(replace(source, where=f'site != "{site}"'), Recipe(model=Ridge()))
        result = predict(run, replace(source, where=f'site == "{site}"'), controls=CONTROLS)
        found, z = result.metrics, result.table["z"]
        method = (
            f"ridge at 8 mm, {len(z)} people; {found['unadapted_mae']:.2f} before, {found['median_mae']:.2f} for the site's "
            f"median; z has mean {z.mean():.2f} and SD {z.std():.2f}"
        )
        record(f"ABIDE, {site} held out and adapted", found["mae"], "years", method=method)


def ixi(data: Path, folder: Path) -> None:
    rows, (voxel_mm, change) = (
        with_group(data / "ixi" / "participants.tsv", folder).drop(columns="image_t1"),
        SCANNER,
    )
    affine = nib.affines.from_matvec(np.diag([-voxel_mm, voxel_mm, voxel_mm]), [91, -125, -71])
    shape = tuple(int(mm / voxel_mm) for mm in (182, 218, 182))
    changed = rows.assign(image_gm=[folder / f"{name}.nii" for name in rows["participant_id"]])
    for old, new in zip(rows["image_gm"], changed["image_gm"], strict=True):
        values = resample_from_to(nib.load(old), (shape, affine), order=1).get_fdata(dtype=np.float32)
        nib.save(nib.Nifti1Image(np.where(values > 0.01, change(values), 0).astype(np.float32), affine), new)
    changed.to_csv(folder / "changed.tsv", sep="\t", index=False)
    network = Recipe(model=Architecture(), folds=3, trainer=Trainer(max_epochs=20))
    for name, recipe, resample in (
        ("ridge", Recipe(model=Ridge()), False),
        ("network at 6 mm", network, 6.0),
    ):
        run = cross_validate(
            CohortSource(table=folder / "participants.tsv", channels=("gm",), resample=resample), recipe
        )
        source = CohortSource(table=folder / "changed.tsv", resample=True)
        found = predict(run, source, same_study=True, controls=CONTROLS).metrics
        method = f"{run.metrics['mae']:.2f} untouched, {found['unadapted_mae']:.2f} changed, {found['mae']:.2f} adapted"
        record(
            f"IXI changed and adapted, {name}",
            found["mae"] - run.metrics["mae"],
            "years worse",
            target="<= 0.5",
            method=method,
        )


def main(parts: list[str]) -> None:
    logging.disable(logging.WARNING)
    shared = os.environ.get("HIPPOAGE_TEST_DATA")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        os.environ["HIPPOAGE_CACHE"] = str(folder / "cache")
        if simulated := [part for part in (norms, noise, cohorts) if part.__name__ in parts or not parts]:
            table = simulate_fc(folder / "pool", n=POOL, voxel_mm=12, patients=0.35, site_years=3)
            pool = load_plan(table, RIDGE).scans
            for part in simulated:
                part(pool)
        for real in (real for real in (abide, ixi) if real.__name__ in parts or not parts):
            if TINY or not shared:
                print(f"{real.__name__}: not run, as it needs HIPPOAGE_TEST_DATA and the full size.")
            else:
                real(Path(shared, "data"), folder)


if __name__ == "__main__":
    main(sys.argv[1:])
