"""What pretraining gains over training from scratch, on the same folds: the table in docs/accuracy.md.

Each case has two folds, so a network is fine-tuned on half of the people. Name cases to run only those.
"""

import argparse
import os
import tempfile
from pathlib import Path

import numpy as np
from harness import TINY, record, sized

from hippoage.data import read_cohort
from hippoage.data.source import CohortSource
from hippoage.models import Architecture
from hippoage.models.devices import tune_for_training
from hippoage.simulate import simulate_fc
from hippoage.training import Pretraining, Recipe, Trainer, cross_validate

DATA = Path(os.environ.get("HIPPOAGE_TEST_DATA", ""), "data")
VOXEL_MM = {"ixi": 6.0, "abide_hippocampus_fc": 8.0}


def simulated(folder: Path, seed: int, people: int) -> tuple[Path, Path]:
    """200 young adults, then ageing ones."""
    keys = {"voxel_mm": sized(8, 16), "seed": seed}
    young = simulate_fc(folder / "young", n=sized(200, 12), cohort="young", **keys)
    return young, simulate_fc(folder / "ageing", n=sized(2 * people, 20), **keys)


def real(folder: Path, seed: int, people: int, *, name: str, younger: bool = False) -> tuple[Path, Path]:
    """Everybody else, or only those under 42 before older people."""
    table = read_cohort(DATA / name / "participants.tsv").with_images()
    later = table[table["age"] >= 42 * younger].sample(2 * people, random_state=seed)
    first = table[table["age"] < 42] if younger else table.drop(later.index)
    for name, part in (("first", first), ("later", later)):
        part.to_csv(folder / f"{name}.tsv", sep="\t", index=False)
    return folder / "first.tsv", folder / "later.tsv"


CASES = {
    "simulated": (simulated, 40, {}),
    "simulated_120": (simulated, 120, {}),
    "ixi": (real, 40, {"name": "ixi"}),
    "ixi_younger": (real, 40, {"name": "ixi", "younger": True}),
    "abide": (real, 40, {"name": "abide_hippocampus_fc"}),
}


def gain(name: str, seed: int, model: str) -> tuple[float, float]:
    make, people, keys = CASES[name]
    with tempfile.TemporaryDirectory() as folder:
        first, later = make(Path(folder), seed, people, **keys)
        resample = VOXEL_MM.get(keys.get("name"), False)
        recipe = Recipe(
            model=Architecture(name=model),
            trainer=Trainer(max_epochs=sized(20, 1)),
            pretrain=Pretraining(table=first, resample=bool(resample), compare=True),
            folds=2,
            seed=seed,
        )
        metrics = cross_validate(CohortSource(table=later, resample=resample), recipe).metrics
    kept = [round(stage["pretrained_share"], 2) for stage in metrics["stages"].values()][1:]
    found, median = metrics["pretraining"], metrics["median_mae"]
    print(
        f"{name}, seed {seed}: {found['summary']} The median gives {median:.2f}; shares kept {kept}.",
        flush=True,
    )
    return found["scratch_mae"], found["mae"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    usual = [name for name, case in CASES.items() if DATA.is_dir() or case[0] is simulated]
    parser.add_argument("cases", nargs="*", default=usual[:1] if TINY else usual)
    parser.add_argument("--model", default=sized("cnn", "light"))
    given = parser.parse_args()
    tune_for_training()
    for case in given.cases:
        scratch, tuned = np.mean([gain(case, seed, given.model) for seed in range(sized(3, 1))], axis=0)
        target, method = ">= 15" if CASES[case][1] == 40 else ">= -2", f"{scratch:.2f} to {tuned:.2f} years"
        record(
            f"Pretraining, {case}", 100 * (1 - tuned / scratch), "% less error", target=target, method=method
        )
