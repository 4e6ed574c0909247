"""Every saliency method against planted truth and on real brains, over three seeds: the tables in docs/saliency.md.

The cohorts are `simulated` maps; IXI with made-up ages that only three `planted` regions follow; and IXI with its
`real` ages, or with `shuffled` ones. IXI is found through HIPPOAGE_TEST_DATA, and left out without it.
Further keys go to `hippoage train`, as in `--keys model=light`; give each set of keys a folder of its own.
"""

import argparse
import os
import tempfile
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from harness import record, sized
from nilearn.image import resample_img
from sklearn.metrics import roc_auc_score

from hippoage.cli import main as hippoage
from hippoage.io.images import read_volume
from hippoage.models.devices import tune_for_training
from hippoage.saliency import Explainer, SaliencySettings, check_saliency, mean_saliency
from hippoage.saliency.explainer import evenly
from hippoage.saliency.methods import SHIPPED
from hippoage.simulate import simulate_fc
from hippoage.training import predict
from hippoage.training.explanation import training_scans

IXI = Path(os.environ.get("HIPPOAGE_TEST_DATA", ""), "data", "ixi")
# Centres in MNI mm, and the change in grey matter for one SD of the made-up age.
PLANTED = {"left": ((-45, -20, 10), -0.15), "right": ((45, -20, 10), -0.15), "middle": ((0, 40, 10), 0.15)}
RADIUS_MM, NEAR_MM = 12, 25
FOLDS = {"simulated": 2, "planted": 3, "real": 5, "shuffled": 2}
# People behind a mean map. A slow method takes tens to hundreds of passes a person. An age share takes everybody.
PEOPLE, SLOW_PEOPLE = sized((48, 10), (4, 2))
# The measure, which of its values is the worst, and the target.
TARGETS = {
    "simulated": [("decoy", "max", "< 0.1")],
    "planted": [("near", "min", ">= 0.7"), ("background", "max", "< 0.05"), ("pair", "max", "<= 1.15")],
    "real": [
        ("failed", "max", "0"),
        ("fold_agreement", "min", ">= 0.7"),
        ("right_over_left", "min", ">= 0.85"),
        ("right_over_left", "max", "<= 1.15"),
    ],
    "shuffled": [("failed", "min", ">= 1")],
    "untrained": [("failed", "min", ">= 1")],
}


def distances_mm(points_mm):
    return {name: np.linalg.norm(points_mm - centre, axis=-1) for name, (centre, _) in PLANTED.items()}


def write_ixi(folder, kind, seed, voxel_mm):
    """IXI's grey matter on a coarser grid, which like its own is symmetric about the midline."""
    table, rng = pd.read_csv(IXI / "participants.tsv", sep="\t"), np.random.default_rng(seed)
    shuffled, made_up = rng.permutation(table["age"]), rng.uniform(20, 80, len(table))
    age = {"planted": made_up, "shuffled": shuffled}.get(kind, table["age"])
    half = np.array([90, 108, 90]) // voxel_mm
    affine = nib.affines.from_matvec(voxel_mm * np.eye(3), np.array([0, -18, 18]) - half * voxel_mm)
    shape, names = tuple(int(2 * n + 1) for n in half), [Path(path).name for path in table["image_gm"]]
    distances = distances_mm(nib.affines.apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1)))
    folder.mkdir(parents=True, exist_ok=True)
    for path, name, z in zip(table["image_gm"], names, (age - age.mean()) / age.std(), strict=True):
        grey = resample_img(IXI / path, affine, shape, interpolation="linear").get_fdata(dtype=np.float32)
        for region, distance in distances.items() if kind == "planted" else ():
            grey[distance <= RADIUS_MM] += z * PLANTED[region][1]
        nib.save(nib.Nifti1Image(grey, affine), folder / name)
    table = table[["participant_id", "sex"]].assign(age=age, image=names)
    table.to_csv(folder / "participants.tsv", sep="\t", index=False)


def cohort(options, kind, seed):
    """The table of a cohort, made unless the folder has it already."""
    data = options.folder / ("real-data" if kind == "real" else f"{kind}-{seed}-data")
    if not (table := data / "participants.tsv").exists():
        if kind == "simulated":
            simulate_fc(data, n=sized(240, 24), voxel_mm=sized(6, 12), seed=seed)
        else:
            write_ixi(data, kind, seed, options.voxel_mm)
    return table


def trained(options, kind, seed):
    """A cohort's run, trained unless the folder has it already."""
    if not ((run := options.folder / f"{kind}-{seed}") / "metrics.json").exists():
        keys = [f"data.table={cohort(options, kind, seed)}", f"seed={seed}", f"folds={FOLDS[kind]}"]
        assert hippoage(["train", *keys, *options.keys, f"output={run}"]) == 0
    return run


def untrained(bundle, seed):
    fresh = [
        replace(one, model=one.model.reinitialised(seed + k).eval()) for k, one in enumerate(bundle.folds)
    ]
    return replace(bundle, folds=tuple(fresh))


def against_simulated(summary, truth):
    def values(name):
        return np.abs(summary)[read_volume(truth / f"{name}.nii.gz").data > 0]

    def auc(name):
        inside, background = values(name), values("background")
        return roc_auc_score(
            np.arange(len(inside) + len(background)) < len(inside), np.r_[inside, background]
        )

    weaker = min(values("falls").mean(), values("rises").mean())
    return {"falls": auc("falls"), "rises": auc("rises"), "decoy": values("decoy").mean() / weaker}


def against_planted(summary, brain):
    size, distances = np.abs(brain.apply(summary)), distances_mm(brain.grid.coordinates_mm()[brain.inside])
    near = np.min(list(distances.values()), axis=0) <= NEAR_MM
    means = {name: size[distance <= RADIUS_MM].mean() for name, distance in distances.items()}
    return {
        "near": size[near].sum() / size.sum(),
        "background": size[~near].mean() / min(means.values()),
        "pair": max(means["left"] / means["right"], means["right"] / means["left"]),
    }


def trial(options, kind, seed):
    """A row of scores for each method. Untrained networks are tried on the real ages."""
    run, methods = trained(options, "shuffled" if kind == "untrained" else kind, seed), tuple(options.methods)
    found = predict(run, cohort(options, "real", seed) if kind == "untrained" else run / "cohort.tsv")
    bundle = untrained(found.bundle, 10 * seed) if kind == "untrained" else found.bundle
    settings, training = SaliencySettings(methods=methods, layers=False), training_scans(run, found.bundle)
    everybody = Explainer(
        bundle, found.cohort, found.volumes, found.fold, settings, training=training, seed=seed
    )
    checks = check_saliency(everybody) if kind not in ("simulated", "planted") else []
    x_mm = found.volumes.grid.coordinates_mm()[..., 0]
    for name in methods:
        own = [check for check in checks if check.method == name]
        scores = {check.name: check.value for check in own}
        # On real ages a check must pass; elsewhere it must fail, and to be undecided is neither.
        scores |= (
            {"failed": sum(check.passed is False or (kind == "real" and not check.passed) for check in own)}
            if own
            else {}
        )
        if kind not in ("shuffled", "untrained"):
            method, explainer = SHIPPED[name], everybody
            rows = evenly(
                explainer.by_age(np.arange(len(found.fold))), SLOW_PEOPLE if method.slow else PEOPLE
            )
            if not method.signed:
                parts = found.cohort.subset(rows), found.volumes.subset(rows), found.fold[rows]
                explainer = Explainer(bundle, *parts, settings, training=training, seed=seed)
            summary = mean_saliency(explainer, name) * explainer.brain.inside
            if kind == "simulated":
                scores |= against_simulated(summary, cohort(options, kind, seed).parent / "truth")
            elif kind == "planted":
                scores |= against_planted(summary, explainer.brain)
            else:
                scores["right_over_left"] = summary[x_mm > 0].sum() / summary[x_mm < 0].sum()
        yield {"method": name, "seed": seed, "mae": found.metrics["mae"], **scores}


def main(options):
    tune_for_training()
    for kind in (kind for kind in options.cohorts if kind == "simulated" or IXI.is_dir()):
        table = pd.DataFrame([row for seed in options.seeds for row in trial(options, kind, seed)])
        print(f"\n{kind}\n{table.round(3).to_string(index=False)}", flush=True)
        ours = table[table["method"] == "layercam_years"]
        for measure, worst, target in TARGETS[kind] if len(ours) else ():
            method = f"{worst} over the seeds {options.seeds}"
            record(f"Age share, {kind}", ours[measure].agg(worst), measure, target=target, method=method)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path, help="keeps the cohorts and the trained runs")
    parser.add_argument("--cohorts", nargs="+", default=sized(list(TARGETS), ["simulated"]), choices=TARGETS)
    parser.add_argument("--methods", nargs="+", default=list(SHIPPED), choices=SHIPPED)
    parser.add_argument("--seeds", nargs="+", default=sized([0, 1, 2], [0]), type=int)
    parser.add_argument("--voxel-mm", default=5, type=int, help="of the IXI cohorts")
    parser.add_argument(
        "--keys",
        nargs="+",
        default=sized([], ["trainer.max_epochs=1", "model.widths=[2,2,2,2,2]"]),
        help="for hippoage train",
    )
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        options.folder = options.folder or Path(scratch)
        main(options)
