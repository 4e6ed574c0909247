"""Time and private memory of five commands at 700 and at 7,000 people (4 mm). Needs about 12 GB of disk."""

import shutil
import sys
import tempfile
from functools import partial
from pathlib import Path

from harness import TINY, Cost, measure, measure_process, record, sized

from hippoage.cli import main
from hippoage.simulate import simulate_fc

SIZES = sized((700, 7000), (40,))


def costs(folder: Path, people: int) -> dict[str, Cost]:
    table = f"data.table={simulate_fc(folder / 'cohort', n=people, voxel_mm=sized(4, 12))}"
    commands = {
        "check": [table],
        "train": [table, "folds=2", "trainer.max_epochs=1"],
        "evaluate": [f"run={folder / 'train'}", "saliency.layers=false", *sized([], ["saliency.methods=[]"])],
        "stats": [table, "test=regression", "variable=age"],
        "compare": [table, "folds=2", "methods=[mean,confounds,ridge,fade,rann,signature]"],
    }
    found = {}
    for name, keys in commands.items():
        words = [name, *keys, f"data.cache={folder / 'cache'}", f"output={folder / name}"]
        # At a tiny size, starting a process would be most of the time.
        found[name] = cost = (
            measure(partial(main, words))
            if TINY
            else measure_process([sys.executable, "-m", "hippoage", *words])
        )
        assert not TINY or cost.value == 0
        print(
            f"{name}, {people} people: {cost.seconds:.0f} s ({cost.cpu_seconds:.0f} s of CPU), {cost.private_gb:.2f} GB",
            flush=True,
        )
    return found


if shutil.disk_usage(tempfile.gettempdir()).free < sized(15e9, 0):
    raise SystemExit("The temporary folder has under 15 GB free. Set TMPDIR to one that has.")
results = []
for size in SIZES:
    with tempfile.TemporaryDirectory() as name:
        results.append(costs(Path(name), size))
for command, small in results[0].items():
    large = results[-1][command]
    method = f"{small.cpu_seconds:.0f} to {large.cpu_seconds:.0f} s of CPU; "
    method += f"private memory {small.private_gb:.2f} to {large.private_gb:.2f} GB"
    record(
        f"`{command}`, 7,000 people",
        large.cpu_seconds / small.cpu_seconds,
        "x its time for 700",
        target="<= 12",
        method=method,
    )
