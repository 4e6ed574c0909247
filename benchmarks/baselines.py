"""The memory that each age baseline allocates for one fold, in copies of the cohort's data."""

import tempfile
import tracemalloc
from pathlib import Path

from harness import record, sized

from hippoage.baselines.crossvalidation import fold_samples
from hippoage.baselines.fade.age import FadeAge
from hippoage.baselines.rann.age import RannAge
from hippoage.baselines.ridge import Ridge
from hippoage.baselines.signature.age import SignatureAge
from hippoage.data.cache import cache_volumes
from hippoage.data.cohort import read_cohort
from hippoage.data.splits import split
from hippoage.simulate import simulate_fc

PEOPLE = sized(700, 60)
METHODS = {"ridge": Ridge(), "fade": FadeAge(), "rann": RannAge(), "signature": SignatureAge()}


def main() -> None:
    with tempfile.TemporaryDirectory() as folder:
        cohort = read_cohort(simulate_fc(folder, n=PEOPLE, voxel_mm=sized(4, 12)))
        volumes = cache_volumes(cohort, folder=Path(folder, "cache"))
        fold = split(cohort.table, cohort.groups)[0]
        train, test = fold_samples(volumes, cohort.table, cohort.groups, fold, combat=True)
        copies = {}
        for name, baseline in METHODS.items():
            tracemalloc.start()
            baseline.estimate(train, test, seed=0)
            copies[name] = tracemalloc.get_traced_memory()[1] / (PEOPLE * 2 * train.mask.n_voxels * 4)
            tracemalloc.stop()
    each = ", ".join(f"{name} {value:.2f}" for name, value in copies.items())
    record(
        "Age baselines, peak memory",
        max(copies.values()),
        "copies of the data",
        target="<= 2",
        method=f"{PEOPLE} people, 2 x {train.mask.n_voxels:,} voxels, one fold with ComBat, by tracemalloc: {each}",
    )


if __name__ == "__main__":
    main()
