"""What pretraining on young adults gains on a small ageing cohort. Both are simulated, at 6 mm."""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
from harness import record, sized

from hippoage.models.devices import tune_for_training
from hippoage.simulate import simulate_fc
from hippoage.training import Pretraining, Recipe, Trainer, cross_validate

tune_for_training()
errors = []
for seed in range(sized(3, 1)):
    with tempfile.TemporaryDirectory() as name:
        young = simulate_fc(
            Path(name, "young"), n=sized(200, 20), cohort="young", voxel_mm=sized(6, 12), seed=seed
        )
        ageing = simulate_fc(Path(name, "ageing"), n=sized(120, 24), voxel_mm=sized(6, 12), seed=seed)
        scratch = Recipe(seed=seed, folds=sized(3, 2), trainer=sized(Trainer(), Trainer(max_epochs=1)))
        runs = [
            cross_validate(ageing, recipe)
            for recipe in (scratch, replace(scratch, pretrain=Pretraining(table=young)))
        ]
        errors.append([run.metrics["mae"] for run in runs])
        print(f"seed {seed}: {errors[-1]}, the mean {runs[0].metrics['baseline_mae']:.2f}", flush=True)
each = "; ".join(f"{without:.2f} to {with_it:.2f}" for without, with_it in errors)
record("Gain from pretraining", -np.diff(errors).mean(), "years of MAE", method=f"three seeds: {each}")
