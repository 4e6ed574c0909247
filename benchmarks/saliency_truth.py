"""Every saliency method against planted truth, over three seeds: the table in docs/saliency.md.

Give a folder as the one argument to keep the cohorts and the trained models between runs.
"""

import sys
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import get_args

import numpy as np
import pandas as pd
import torch
from harness import record
from sklearn.metrics import roc_auc_score

from hippoage.io.images import read_volume
from hippoage.models.age import AgeModel
from hippoage.models.devices import tune_for_training
from hippoage.saliency import Explainer, SaliencySettings, check_saliency, mean_saliency
from hippoage.saliency.explainer import evenly
from hippoage.saliency.settings import CAMS, Method
from hippoage.simulate import simulate_fc
from hippoage.training import Recipe, cross_validate, predict

SEEDS, PEOPLE, VOXEL_MM = (0, 1, 2), 240, 4
# Held-out people behind a mean map. Captum's methods take tens to hundreds of passes a person.
CAM_PEOPLE, CAPTUM_PEOPLE = 48, 12


def untrained(bundle, seed):
    torch.manual_seed(seed)
    models = [member.model for member in bundle.folds]
    fresh = [AgeModel(m.architecture, m.preparation, m.age_offset, m.age_scale).eval() for m in models]
    return replace(bundle, folds=tuple(replace(m, model=f) for m, f in zip(bundle.folds, fresh, strict=True)))


def against_truth(mean, truth):
    def values(name):
        return mean[read_volume(truth / f"{name}.nii.gz").data > 0]

    def auc(name):
        inside, background = values(name), values("background")
        return roc_auc_score(
            np.arange(len(inside) + len(background)) < len(inside), np.r_[inside, background]
        )

    weaker = min(values("falls").mean(), values("rises").mean())
    return {
        **{name: auc(name) for name in ("falls", "rises", "bends")},
        "decoy": values("decoy").mean() / weaker,
    }


def trial(folder, seed):
    table = folder / "participants.tsv"
    if not table.exists():
        simulate_fc(folder, n=PEOPLE, voxel_mm=VOXEL_MM, seed=seed)
    run = cross_validate(table, Recipe(folds=2, seed=seed), checkpoints=folder / "checkpoints")
    held_out = predict(run, table)
    cohort, volumes, fold = held_out.cohort, held_out.volumes, held_out.fold
    by_age = np.argsort(cohort.table["age"].to_numpy(), kind="stable")
    training = [volumes.subset(by_age[run.roles[f"fold_{k}"].to_numpy()[by_age] == "fit"]) for k in range(2)]
    print(f"seed {seed}: MAE {run.metrics['mae']:.2f} against {run.metrics['baseline_mae']:.2f} years")

    def explainer(bundle, people):
        rows, settings = evenly(by_age, people), SaliencySettings(methods=CAMS)
        parts = cohort.subset(rows), volumes.subset(rows), fold[rows]
        return Explainer(bundle, *parts, settings, training=training, seed=seed)

    for network, bundle, methods in (
        ("trained", run.bundle, get_args(Method)),
        ("untrained", untrained(run.bundle, seed), CAMS[:2]),
    ):
        many, few = explainer(bundle, CAM_PEOPLE), explainer(bundle, CAPTUM_PEOPLE)
        checks = pd.DataFrame(check_saliency(many))
        for method in methods:
            scores = against_truth(mean_saliency(many if method in CAMS else few, method), folder / "truth")
            own = checks[checks["method"] == method].set_index("name")
            verdict = {"all_passed": float(own["passed"].eq(True).all())} if len(own) else {}
            yield {"network": network, "method": method, **scores, **own["value"].to_dict(), **verdict}


def main(folder):
    tune_for_training()
    table = pd.DataFrame([row for seed in SEEDS for row in trial(folder / f"seed-{seed}", seed)])
    ranges = table.groupby(["network", "method"], sort=False).agg(lambda v: f"{v.min():.2f}-{v.max():.2f}")
    print(ranges.replace("nan-nan", "").to_string())
    ours = table[(table["network"] == "trained") & (table["method"] == "layercam_centred")]
    method = f"worst of {len(SEEDS)} seeds; {PEOPLE} simulated people at {VOXEL_MM} mm"
    auc = ours[["falls", "rises"]].to_numpy().min()
    record("Centred LayerCAM, planted regions", auc, "AUC", target=">= 0.95", method=method)
    record(
        "Centred LayerCAM, decoy", ours["decoy"].max(), "of the weaker region", target="<= 0.4", method=method
    )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1] if sys.argv[1:] else scratch))
