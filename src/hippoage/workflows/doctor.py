"""`hippoage doctor`: check on a simulated cohort that this machine computes what it should."""

import copy
import io
import logging
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import textwrap
import time
from collections.abc import Callable
from contextlib import redirect_stderr
from dataclasses import dataclass
from functools import cached_property
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pytorch_lightning as pl
import torch
from packaging.requirements import Requirement

from hippoage.data import CohortDataModule, CohortSource
from hippoage.io.images import read_volume
from hippoage.models import BrainAgeModule
from hippoage.models.age import AgeModel
from hippoage.models.devices import choose_device, placement, quiet_lightning, tune_for_training
from hippoage.models.precision import fast_dtype, full_float32
from hippoage.saliency import SaliencySettings, mean_saliency
from hippoage.simulate import simulate_fc
from hippoage.training import Recipe, Run, Trainer, cross_validate, explain, open_run, predict
from hippoage.training.recipe import Accelerator
from hippoage.workflows.output import versions

_EPOCHS = 10
_RANKS_PATIENCE_S = 300
_LABELS = {True: "ok", False: "FAILED", None: "note"}
Outcome = tuple[bool | None, str]
"""Whether a check passed, or None if it does not apply or decides nothing; and what was measured."""


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The keys of ``configs/doctor.yaml``."""

    accelerator: Accelerator = "auto"
    ranks: bool = True


@dataclass(frozen=True)
class Result:
    """What `doctor` found.

    Attributes:
        checks: A row a check, with ``check``, ``verdict`` (ok, FAILED or note) and ``detail``.
        failed: Whether any check failed.
    """

    checks: pd.DataFrame
    failed: bool


def run(settings: Settings) -> Result:
    """Run each check and print its verdict. One that raises an error has failed, and the others go on."""
    rows, log, started = [], logging.getLogger("hippoage"), time.perf_counter()
    device, level = choose_device(settings.accelerator), log.level
    tune_for_training()
    # Progress lines would break up what is to be pasted.
    with tempfile.TemporaryDirectory() as folder, quiet_lightning(), redirect_stderr(io.StringIO()):
        log.setLevel(logging.ERROR)  # Cautions about a tiny simulated cohort say nothing of the machine.
        try:
            for name, check in _Examination(Path(folder), device, settings).checks().items():
                try:
                    passed, detail = check()
                except Exception as error:
                    passed, detail = False, f"{type(error).__name__}: {error}"
                rows.append((name, verdict := _LABELS[None if passed is None else bool(passed)], detail))
                print(
                    textwrap.fill(
                        detail, 110, initial_indent=f"{verdict:8}{name:14}", subsequent_indent=" " * 22
                    ),
                    flush=True,
                )
        finally:
            log.setLevel(level)
    checks = pd.DataFrame(rows, columns=["check", "verdict", "detail"])
    failed = ", ".join(checks["check"][checks["verdict"] == "FAILED"])
    verdict = (
        f"these checks failed: {failed}. Please paste these lines into a bug report"
        if failed
        else "no check failed"
    )
    print(f"\nVerdict, after {time.perf_counter() - started:.0f} s: {verdict}.")
    return Result(checks, bool(failed))


@dataclass
class _Examination:
    folder: Path
    device: torch.device
    settings: Settings

    def checks(self) -> dict[str, Callable[[], Outcome]]:
        return {
            "versions": self.versions,
            "devices": self.devices,
            "training": self.training,
            "fast path": self.fast_path,
            "16-bit": self.sixteen_bits,
            "determinism": self.determinism,
            "two ranks": self.two_ranks,
            "saliency": self.saliency,
            "speed": self.speed,
        }

    @cached_property
    def source(self) -> CohortSource:
        table = simulate_fc(self.folder / "cohort", n=100, voxel_mm=10, effect=2, twins=0)
        return CohortSource(table=table, cache=self.folder / "cache")

    @cached_property
    def trained(self) -> Run:
        trainer = Trainer(accelerator=self.settings.accelerator, max_epochs=_EPOCHS)
        trained = cross_validate(self.source, Recipe(folds=2, trainer=trainer))
        trained.save(self.folder / "run")
        return trained

    @cached_property
    def module(self) -> tuple[BrainAgeModule, CohortDataModule]:
        return self._fit()

    def _fit(self) -> tuple[BrainAgeModule, CohortDataModule]:
        """Two epochs under a stock trainer."""
        torch.manual_seed(0)
        module, data = BrainAgeModule(), CohortDataModule(self.source, folds=2)
        quiet: dict[str, Any] = dict.fromkeys(
            ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
        )
        pl.Trainer(max_epochs=2, **placement(self.device, alone=True), **quiet).fit(module, datamodule=data)
        return module, data

    def _step(
        self, *, fast: bool, dtype: torch.dtype | None = None, reference: bool = False
    ) -> tuple[np.ndarray, np.ndarray]:
        """The ages and the gradient of one training batch. The reference is the CPU's, in double precision."""
        module, data = self.module
        batch, model = next(iter(data.test_dataloader())), copy.deepcopy(module.model).train()
        place = (torch.device("cpu"), torch.float64) if reference else (self.device, torch.float32)
        for layer in model.modules():
            layer.train(not isinstance(layer, torch.nn.Dropout | torch.nn.Dropout3d))
        model.to(*place).set_fast(fast).zero_grad()
        with full_float32():
            with torch.autocast(place[0].type, dtype, enabled=dtype is not None):
                ages = model(batch["image"].to(*place))
            (ages - batch["target"].to(*place)).square().mean().sqrt().backward()
        gradient = torch.cat([one.grad.flatten() for one in model.parameters() if one.grad is not None])
        return ages.detach().cpu().numpy(), gradient.cpu().numpy()

    def versions(self) -> Outcome:
        needs = (Requirement(text) for text in metadata.requires("hippoage") or ())
        installed = {need: metadata.version(need.name) for need in needs if not need.marker}
        unmet = [
            f" {need} is needed, not {has}."
            for need, has in installed.items()
            if not need.specifier.contains(has, True)
        ]
        return not unmet, ", ".join(
            f"{name} {version}" for name, version in versions().items()
        ) + "." + "".join(unmet)

    def devices(self) -> Outcome:
        cpu = f"{os.cpu_count()} cores ({torch.backends.cpu.get_cpu_capability()}), {torch.get_num_threads()} in use"
        gpus = [torch.cuda.get_device_properties(index) for index in range(torch.cuda.device_count())]
        named = ", ".join(f"{gpu.name} ({gpu.total_memory / 1e9:.0f} GB)" for gpu in gpus) or "no GPU"
        text = f"{platform.platform()}; {cpu}; {named}; CUDA {torch.version.cuda or 'not built in'}. Using {self.device}."
        if not gpus and shutil.which("nvidia-smi"):
            return (
                None,
                f"{text} An NVIDIA driver is installed: if there is a GPU, install a torch build that suits it.",
            )
        return True, text

    def training(self) -> Outcome:
        mae, guess = self.trained.metrics["mae"], self.trained.metrics["baseline_mae"]
        return (
            mae < 0.7 * guess,
            f"Held-out error {mae:.1f} years on simulated maps; the mean age gives {guess:.1f}.",
        )

    def fast_path(self) -> Outcome:
        exact = self._step(fast=False, reference=True)
        (years, share), plain = (_distance(self._step(fast=fast), exact) for fast in (True, False))
        return max(years, plain[0]) < 0.01 and max(share, plain[1]) < 0.02, (
            f"Against double precision on the CPU, ages differ by {years:.0e} years and gradients by {share:.0e} of "
            f"their size; plain PyTorch differs by {plain[0]:.0e} and {plain[1]:.0e}."
        )

    def sixteen_bits(self) -> Outcome:
        if (dtype := fast_dtype(self.device)) is None:
            return None, "This device has no fast 16-bit type, so training uses 32 bits."
        years, share = _distance(self._step(fast=True, dtype=dtype), self._step(fast=True))
        text = f"In {dtype}, ages differ by {years:.2f} years from 32-bit ones, and gradients by {share:.0%}."
        passed = years < 2 and share < 0.5
        return passed, text if passed else f"{text} Train with trainer.precision=32-true."

    def determinism(self) -> Outcome:
        first, second = (
            module.model.predict(data.scans.volumes, data.roles.test)
            for module, data in (self.module, self._fit())
        )
        if np.array_equal(first, second):
            return True, "Two trainings with one seed predict the very same ages."
        text = f"Two trainings with one seed differ by up to {np.abs(first - second).max():.2g} years."
        on_gpu = self.device.type == "cuda" and np.isfinite(first - second).all()
        return (
            (None, f"{text} That is usual on a GPU, whose sums run in no fixed order.")
            if on_gpu
            else (False, text)
        )

    def two_ranks(self) -> Outcome:
        if not self.settings.ranks:
            return None, "Not tried, as ranks=false."
        kind = "gpu" if self.device.type == "cuda" and torch.cuda.device_count() > 1 else "cpu"
        keys = {
            "data.table": self.source.table,
            "data.cache": self.source.cache,
            "output": self.folder / "ranks",
        }
        words = [f"{key}={value}" for key, value in keys.items()]
        words += f"folds=2 trainer.max_epochs={_EPOCHS} trainer.devices=2 trainer.accelerator={kind}".split()
        command = [sys.executable, "-m", "hippoage", "train", *words]
        # A process of its own can be given up on if it hangs. It must not take itself for a task of this job.
        apart = {name: value for name, value in os.environ.items() if not name.startswith(("SLURM_", "RANK"))}
        try:
            done = subprocess.run(
                command, capture_output=True, text=True, env=apart, timeout=_RANKS_PATIENCE_S
            )
        except subprocess.TimeoutExpired:
            return (
                False,
                f"Training on two {kind.upper()} processes had not ended after {_RANKS_PATIENCE_S} s.",
            )
        if done.returncode:
            return False, f"Training on two {kind.upper()} processes ended with: {done.stderr[-400:]}"
        two, alone = (
            open_run(self.folder / "ranks"),
            predict(self.folder / "ranks", self.source, accelerator=kind),
        )
        years = np.abs(
            two.predictions["predicted_age"].to_numpy() - alone.table["predicted_age"].to_numpy()
        ).max()
        return years < 0.01 and two.metrics["mae"] < 0.7 * two.metrics["baseline_mae"], (
            f"Two {kind.upper()} processes reach {two.metrics['mae']:.1f} years where one reaches "
            f"{self.trained.metrics['mae']:.1f}, and one process repeats their predictions within {years:.0e} years."
        )

    def saliency(self) -> Outcome:
        assert self.trained
        folder, maps = self.folder / "run", {}
        for accelerator in {self.device.type, "cpu"}:
            prediction = predict(folder, self.source, accelerator=accelerator)
            settings = SaliencySettings(methods=("layercam_centred",), layers=False)
            explainer = explain(
                folder, prediction, settings, accelerator=accelerator, cache=self.source.cache
            )
            maps[accelerator] = mean_saliency(explainer, "layercam_centred")
        own, truth = maps[self.device.type], self.folder / "cohort" / "truth"
        rises, falls, background = (
            read_volume(truth / f"{name}.nii.gz").data > 0 for name in ("rises", "falls", "background")
        )
        ratio, share = (
            own[rises | falls].mean() / own[background].mean(),
            _distance((own, own), (own, maps["cpu"]))[1],
        )
        text = f"The regions that follow age are {ratio:.1f} times as salient as the background."
        return ratio > 2 and share < 0.02, text + f" The CPU's map differs by {share:.0e}." * (len(maps) > 1)

    def speed(self) -> Outcome:
        table = simulate_fc(self.folder / "large", n=12, voxel_mm=4, twins=0)
        data = CohortDataModule(CohortSource(table=table, cache=self.source.cache), folds=4, calibration=0)
        model = BrainAgeModule().build(data).model.to(self.device)
        images = model.inputs(data.scans.volumes, np.arange(8))
        fast, plain = (
            _scans_a_second(model.set_fast(fast), images, fast_dtype(self.device) if fast else None)
            for fast in (True, False)
        )
        return (
            None,
            f"Training takes {fast:.0f} scans a second at 4 mm, and {plain:.0f} in plain 32-bit PyTorch.",
        )


def _distance(
    found: tuple[np.ndarray, np.ndarray], exact: tuple[np.ndarray, np.ndarray]
) -> tuple[float, float]:
    """The largest difference in years, and that of the gradients as a share of their length; NaN counts as infinite."""
    years, share = (
        np.abs(found[0] - exact[0]).max(),
        np.linalg.norm(found[1] - exact[1]) / np.linalg.norm(exact[1]),
    )
    return float(np.nan_to_num(years, nan=np.inf)), float(np.nan_to_num(share, nan=np.inf))


def _scans_a_second(model: AgeModel, images: torch.Tensor, dtype: torch.dtype | None) -> float:
    """From the quickest of three steps. Reading a number back waits for a GPU to finish."""
    seconds = []
    for _ in range(3):
        model.zero_grad()
        started = time.perf_counter()
        with torch.autocast(images.device.type, dtype, enabled=dtype is not None):
            total = model(images).sum()
        total.backward()
        images[0].sum().item()
        seconds.append(time.perf_counter() - started)
    return len(images) / min(seconds)
