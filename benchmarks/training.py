"""An epoch of `hippoage train` at 2x91x109x91 beside a plain PyTorch loop, and the loader beside MONAI's.

All are timed in CPU seconds on one thread, which other work on the machine disturbs least.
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
from hippoage.data.datamodule import CohortDataModule
from hippoage.models.precision import fast_dtype
from hippoage.simulate import simulate_fc
from hippoage.training.tracking import Tracker

PEOPLE, BATCH = sized((178, 8), (18, 2))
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

    return measure(step, repeats=sized(3, 1)).cpu_seconds / BATCH


def our_seconds_an_epoch(table: Path, output: Path, *keys: str) -> float:
    """From the end of one epoch to the end of the next: loading, validation and the checkpoint are all inside."""
    ends = []

    def epoch(tracker: Tracker, stage: str, history: list) -> None:
        ends.append(time.process_time())
        if len(ends) == 3:
            raise Enough

    with mock.patch.object(Tracker, "epoch", epoch), suppress(Enough):
        main(["train", f"data.table={table}", "folds=2", "calibration=0", f"output={output}", *keys])
    return min(b - a for a, b in pairwise(ends))


def step_gflop(shape: tuple[int, ...]) -> float:
    """Forward, and the gradients of weights and of every input but the first."""
    cells = [np.prod(np.ceil(np.array(shape) / 2**depth)) for depth in range(5)]
    return (
        sum(2 * a * b * k**3 * n * (3 if a > 2 else 2) for (a, b, k), n in zip(LAYERS, cells, strict=True))
        / 1e9
    )


def limit_gflops(dtype: torch.dtype) -> float:
    """The rate of a convolution that suits the processor."""
    x, weight = (
        torch.randn(*shape).to(dtype, memory_format=torch.channels_last_3d)
        for shape in ((8, 64, 12, 12, 48), (64, 64, 3, 3, 3))
    )
    cost = measure(lambda: nn.functional.conv3d(x, weight), repeats=sized(10, 1))
    return 2 * cost.value.numel() * weight[0].numel() / cost.cpu_seconds / 1e9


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


torch.set_num_threads(1)
with tempfile.TemporaryDirectory() as name:
    folder = Path(name)
    table = simulate_fc(folder / "cohort", n=PEOPLE, voxel_mm=sized(2, 12), twins=0)
    # Before our command changes the allocator's settings.
    plain = plain_seconds_a_volume()
    data = CohortDataModule(table, folds=2, batch_size=BATCH)
    fitted = len(data.roles.fit)
    half = fast_dtype(torch.device("cpu"))
    cases = [("bfloat16", half, ">= 4, aim 6", [])] if half else []
    cases += [("bfloat16, shifted", half, ">= 4", ["augment.shift_voxels=1"])] if half else []
    epochs = []
    for label, dtype, target, keys in [
        *cases,
        ("float32", torch.float32, ">= 5, aim 6", ["trainer.precision=32-true"]),
    ]:
        ours = our_seconds_an_epoch(table, folder / label, "trainer.accelerator=cpu", *keys) / fitted
        epochs.append(ours)
        rate, limit = step_gflop(data.preparation.shape) / ours, limit_gflops(dtype)
        method = f"{1e3 * ours:.0f} against {1e3 * plain:.0f} ms a volume; "
        method += f"{rate / limit:.0%} of the limit of {limit:.0f} GFLOP/s"
        record(f"Training epoch, {label}", plain / ours, "x plain PyTorch", target=target, method=method)
    loading = measure(lambda: sum(1 for _ in data.train_dataloader()), repeats=3).cpu_seconds / fitted
    peer = monai_seconds_a_volume(data.scans.cohort.images[:24], folder / "monai")
    record("Loading", 100 * loading / epochs[0], "% of an epoch", target="< 5")
    record(
        "Loader alone",
        peer / loading,
        "x MONAI's PersistentDataset",
        method=f"{1 / loading:.0f} against {1 / peer:.0f} volumes/s, one process",
    )
