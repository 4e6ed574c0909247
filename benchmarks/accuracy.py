"""Held-out error, coverage and CPU time of each recipe on IXI: the tables of docs/accuracy.md.

Name cases to run only those. Without the real data, a small simulated cohort stands in.
"""

import argparse
import os
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from harness import TINY, measure, record, sized

from hippoage.cli import main
from hippoage.simulate import simulate_fc
from hippoage.training import open_run, predict

CASES = {
    "default": ("", "<= 5.2"),
    "light": ("model=light", "<= 5.7"),
    "best": ("experiment=best", "<= 5.0"),
    "ridge": ("model=ridge", ""),
    "plain_ridge": ("model=ridge model.fwhm_mm=0", ""),
    "gp": ("model=gp", ""),
    "texture": ("model=texture", ""),
}


def shift_with_gain(run, folder: Path) -> float:
    """The largest change in five people's predictions when their T1 is 10% darker or brighter."""
    people, predicted = run.cohort.iloc[:5].copy(), []
    images = [nib.load(path) for path in people["image_t1"]]
    for gain in (1.0, 0.9, 1.1):
        people["image_t1"] = [folder / f"{gain}-{index}.nii" for index in range(len(images))]
        for image, path in zip(images, people["image_t1"], strict=True):
            nib.save(nib.Nifti1Image(gain * image.get_fdata(dtype="f4"), image.affine), path)
        people.to_csv(folder / "gain.tsv", sep="\t", index=False)
        predicted.append(predict(run, folder / "gain.tsv").table["predicted_age"])
    return float(np.ptp(predicted, axis=0).max())


def benchmark(name: str, table: Path, seeds: list[int], keys: list[str], folder: Path) -> None:
    words, target = CASES[name]
    keys = (
        [*keys, "folds=2", *["trainer.max_epochs=1"] * (name in ("default", "light", "best"))]
        if TINY
        else keys
    )
    runs, seconds = [], []
    for seed in seeds:
        output = folder / f"{name}-{seed}"
        if not (output / "metrics.json").exists():
            command = [
                "train",
                f"data.table={table}",
                *words.split(),
                *keys,
                f"seed={seed}",
                f"output={output}",
            ]
            cost = measure(lambda command=command: main(command))
            assert cost.value == 0
            seconds.append(cost.cpu_seconds)
        runs.append(open_run(output))
    errors, rows = [run.metrics["mae"] for run in runs], pd.concat([run.predictions for run in runs])
    each = f"seeds {seeds}: {np.round(errors, 2)}; CPU seconds {np.round(seconds)}"
    record(f"MAE, {name}", np.mean(errors), "years", target=target, method=each)
    covered = 100 * rows["age"].between(rows["lower"], rows["upper"])
    decades = covered.groupby(np.minimum(rows["age"] // 10, 7).astype(int) * 10).mean().round().to_dict()
    each = f"{(rows['upper'] - rows['lower']).mean():.1f} years wide; by decade {decades}"
    record(f"Coverage, {name}", covered.mean(), "%", target="87-93; >= 85 a decade", method=each)
    if "image_t1" in runs[0].cohort:
        record(f"A T1 10% off, {name}", shift_with_gain(runs[0], folder), "years", target="< 1")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=sized(list(CASES), ["best", "gp"]))
    parser.add_argument("--seeds", nargs="+", type=int, default=sized([0, 1, 2], [0]))
    parser.add_argument(
        "--keys", nargs="+", default=[], help="further keys of train, such as data.resample=5"
    )
    parser.add_argument("--folder", type=Path, help="keeps the runs, and takes up those that it holds")
    given = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        table = Path(os.environ.get("HIPPOAGE_TEST_DATA", scratch), "data/ixi/participants.tsv")
        if TINY or not table.exists():
            print("These people are simulated, so the targets do not apply.")
            table = simulate_fc(Path(scratch, "cohort"), n=sized(120, 24), voxel_mm=sized(8, 16))
        for case in given.cases:
            benchmark(case, table, given.seeds, given.keys, given.folder or Path(scratch))
