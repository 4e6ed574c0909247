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

IXI = Path(os.environ.get("HIPPOAGE_TEST_DATA", ""), "data/ixi/participants.tsv")


def simulated(folder: Path, seed: int, people: int) -> tuple[Path, Path]:
    """200 young adults, then ageing ones."""
    keys = {"voxel_mm": sized(8, 16), "seed": seed}
    young = simulate_fc(folder / "young", n=sized(200, 12), cohort="young", **keys)
    return young, simulate_fc(folder / "ageing", n=sized(2 * people, 20), **keys)


def ixi(folder: Path, seed: int, people: int, *, younger: bool = False) -> tuple[Path, Path]:
    """Everybody else, or only those under 42 before older people."""
    table = read_cohort(IXI).with_images()
    later = table[table["age"] >= 42 * younger].sample(2 * people, random_state=seed)
    first = table[table["age"] < 42] if younger else table.drop(later.index)
    for name, part in (("first", first), ("later", later)):
        part.to_csv(folder / f"{name}.tsv", sep="\t", index=False)
    return folder / "first.tsv", folder / "later.tsv"


CASES = {
    "simulated": (simulated, 40, {}),
    "simulated_120": (simulated, 120, {}),
    "ixi": (ixi, 40, {}),
    "ixi_younger": (ixi, 40, {"younger": True}),
}


def gain(name: str, seed: int, model: str) -> tuple[float, float]:
    make, people, keys = CASES[name]
    with tempfile.TemporaryDirectory() as folder:
        first, later = make(Path(folder), seed, people, **keys)
        resample = 6.0 if make is ixi else False
        recipe = Recipe(
            model=Architecture(name=model),
            trainer=Trainer(max_epochs=sized(20, 1)),
            pretrain=Pretraining(table=first, resample=bool(resample), compare=True),
            folds=2,
            seed=seed,
        )
        found = cross_validate(CohortSource(table=later, resample=resample), recipe).metrics["pretraining"]
    print(f"{name}, seed {seed}: {found['summary']}", flush=True)
    return found["scratch_mae"], found["mae"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    usual = [name for name, case in CASES.items() if IXI.exists() or case[0] is simulated]
    parser.add_argument("cases", nargs="*", default=usual[:1] if TINY else usual)
    parser.add_argument("--model", default="light")
    given = parser.parse_args()
    tune_for_training()
    for case in given.cases:
        scratch, tuned = np.mean([gain(case, seed, given.model) for seed in range(sized(3, 1))], axis=0)
        target, method = ">= 15" if CASES[case][1] == 40 else ">= -2", f"{scratch:.2f} to {tuned:.2f} years"
        record(
            f"Pretraining, {case}", 100 * (1 - tuned / scratch), "% less error", target=target, method=method
        )
