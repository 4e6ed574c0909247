"""An epoch of `hippoage train` at 2x91x109x91 beside a plain PyTorch loop, and the loader beside MONAI's.

All times are CPU times.
"""

import tempfile
import time
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from unittest import mock

import numpy as np
import torch
from harness import measure, record, sized
from torch import nn

from hippoage.cli import main
from hippoage.data import cache_volumes, read_cohort
from hippoage.data.datamodule import CohortDataModule
from hippoage.data.scans import Scans
from hippoage.data.splits import Roles
from hippoage.models.precision import fast_dtype
from hippoage.simulate import simulate_fc
from hippoage.training.tracking import Tracker

PEOPLE, FITTED, BATCH = sized((70, 31, 8), (18, 8, 1))
LAYERS = list(zip((2, 16, 16, 32, 32), (16, 16, 32, 32, 64), (3, 5, 3, 5, 3), strict=True))


class Enough(Exception):
    """Three epochs have been timed."""


def plain_seconds_a_volume() -> float:
    """The published network in float32, on whole volumes that are already in memory."""
    blocks = [
        layer
        for a, b, k in LAYERS
        for layer in (nn.Conv3d(a, b, k, padding=k // 2), nn.BatchNorm3d(b), nn.ReLU(), nn.MaxPool3d(2))
    ]
    network = nn.Sequential(*blocks, nn.Flatten(), nn.Dropout(0.2), nn.Linear(768, 1))
    optimizer, x, age = (
        torch.optim.Adam(network.parameters()),
        torch.randn(BATCH, 2, 91, 109, 91),
        torch.rand(BATCH, 1),
    )

    def step() -> None:
        optimizer.zero_grad()
        (network(x) - age).abs().mean().backward()
        optimizer.step()

    return measure(step, repeats=sized(2, 1)).cpu_seconds / BATCH


def our_seconds_a_volume(table: Path, output: Path, *keys: str) -> float:
    """From the end of one epoch to the end of the next: loading, validation and the checkpoint are all inside."""
    ends = []

    def epoch(tracker: Tracker, stage: str, history: list) -> None:
        ends.append(time.process_time())
        if len(ends) == 3:
            raise Enough

    with mock.patch.object(Tracker, "epoch", epoch), suppress(Enough):
        main(["train", f"data.table={table}", "folds=2", f"output={output}", *keys])
    return min(b - a for a, b in pairwise(ends)) / FITTED


def monai_seconds_a_volume(images: tuple, folder: Path) -> float:
    from monai import transforms
    from monai.data import DataLoader, PersistentDataset

    steps = [
        transforms.LoadImage(ensure_channel_first=True),
        transforms.Orientation("RAS"),
        transforms.CropForeground(lambda x: x != 0),
    ]
    scans = PersistentDataset([list(paths) for paths in images], transforms.Compose(steps), cache_dir=folder)
    return measure(lambda: sum(1 for _ in DataLoader(scans, batch_size=BATCH)), repeats=3).cpu_seconds / len(
        images
    )


with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    table = simulate_fc(folder / "cohort", n=PEOPLE, voxel_mm=sized(2, 12), twins=0)
    # Before our command changes the allocator's settings.
    plain = plain_seconds_a_volume()
    cohort = read_cohort(table)
    volumes, rows = cache_volumes(cohort), np.arange(FITTED)
    half = fast_dtype(torch.device("cpu"))
    cases = [("bfloat16", ">= 4, aim 6", [])] if half else []
    cases += [("bfloat16, shifted", ">= 4", ["augment.shift_voxels=1"])] if half else []
    epochs = []
    for label, target, keys in [
        *cases,
        ("float32", ">= 5, aim 6", ["trainer.precision=32-true"]),
    ]:
        epochs.append(ours := our_seconds_a_volume(table, folder / label, "trainer.accelerator=cpu", *keys))
        method = f"{1e3 * ours:.0f} against {1e3 * plain:.0f} ms a volume"
        record(f"Training epoch, {label}", plain / ours, "x plain PyTorch", target=target, method=method)
    light = our_seconds_a_volume(
        table, folder / "light", "trainer.accelerator=cpu", "trainer.precision=32-true", "model=light"
    )
    record("Training epoch, model=light", epochs[-1] / light, "x the default network", method="float32")
    data = CohortDataModule(Scans(cohort, volumes), roles=Roles(rows, rows, rows, rows), batch_size=BATCH)
    loading = measure(lambda: sum(1 for _ in data.train_dataloader()), repeats=3).cpu_seconds / FITTED
    peer = monai_seconds_a_volume(cohort.images[:24], folder / "monai")
    record("Loading", 100 * loading / epochs[0], "% of an epoch", target="< 5")
    record(
        "Loader alone",
        peer / loading,
        "x MONAI's PersistentDataset",
        method=f"{1 / loading:.0f} against {1 / peer:.0f} volumes/s, one process",
    )
