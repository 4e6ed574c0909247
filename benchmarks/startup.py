"""`hippoage --help`, and `predict` for one person at 2 mm beside importing torch."""

import sys
import tempfile
from pathlib import Path

from harness import measure_process, record, sized

from hippoage.simulate import simulate_fc
from hippoage.training import Recipe, Trainer, cross_validate

HIPPOAGE = [sys.executable, "-m", "hippoage"]


def quickest(*command: object) -> float:
    return min(measure_process(command).seconds for _ in range(sized(3, 1)))


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    table = simulate_fc(folder / "cohort", n=10, voxel_mm=sized(2, 12), twins=0)
    cross_validate(table, Recipe(trainer=Trainer(max_epochs=1))).save(folder / "run")
    one = simulate_fc(folder / "one", n=1, voxel_mm=sized(2, 12), seed=1)
    ours = quickest(
        *HIPPOAGE,
        "predict",
        f"run={folder / 'run'}",
        f"data.table={one}",
        f"output={folder / 'out'}",
        "overwrite=true",
    )
    peer = quickest(sys.executable, "-c", "import torch")
    method = f"{ours:.1f} against {peer:.1f} s; five folds at 2 mm"
    record("Predicting one person", ours / peer, "x importing torch", target="little over 1", method=method)
    record("hippoage --help", quickest(*HIPPOAGE, "--help"), "s", target="< 1")
