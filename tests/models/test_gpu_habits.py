"""What only matters on GPUs, as far as a CPU can show it."""

import copy
import subprocess
import sys

import pytorch_lightning as pl
import torch
from pytorch_lightning.plugins import TorchSyncBatchNorm

from hippoage.data import CohortDataModule
from hippoage.models import BrainAgeModule
from hippoage.models.callbacks import RefreshNorms

# These switches are the process's own, and cannot all be put back.
SWITCHES = """
import torch
from hippoage.models.precision import full_float32

cudnn, matmul = torch.backends.cudnn, torch.backends.cuda.matmul
torch.set_float32_matmul_precision("medium")
with full_float32():
    assert not cudnn.allow_tf32 and not matmul.allow_tf32 and torch.get_float32_matmul_precision() == "highest"
assert cudnn.allow_tf32 and torch.get_float32_matmul_precision() == "medium"
if hasattr(torch.backends, "fp32_precision"):
    cudnn.rnn.fp32_precision = "ieee"
    with full_float32():
        assert cudnn.conv.fp32_precision == matmul.fp32_precision == "ieee"
    assert (cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision) == ("tf32", "ieee")
"""


def test_tf32_is_turned_off_and_the_users_choice_comes_back():
    subprocess.run([sys.executable, "-c", SWITCHES], check=True)


def test_synchronised_norms_are_refreshed_like_plain_ones(small_cohort, tmp_path):
    data = CohortDataModule(small_cohort(tmp_path, 20), folds=2, calibration=0, batch_size=16)
    plain = BrainAgeModule({"widths": [2] * 5}, lr=0.0, fast=False).build(data)
    synchronised = copy.deepcopy(plain)
    synchronised.model = TorchSyncBatchNorm().apply(synchronised.model)
    quiet = dict.fromkeys(
        ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
    )
    for module in (plain, synchronised):
        pl.Trainer(max_epochs=1, accelerator="cpu", callbacks=[RefreshNorms(4)], **quiet).fit(
            module, datamodule=data
        )
    block = next(one for one in synchronised.modules() if hasattr(one, "norm"))
    assert isinstance(block.norm, torch.nn.SyncBatchNorm) and block.norm.momentum == 0.1
    (batch,) = data.train_dataloader()
    torch.testing.assert_close(block.norm.running_var, block.conv(batch["image"]).var((0, 2, 3, 4)))
    synchronised.model = TorchSyncBatchNorm().revert(synchronised.model)
    predicted = (
        one.model.set_fast(True).predict(data.scans.volumes, data.roles.test) for one in (plain, synchronised)
    )
    torch.testing.assert_close(*predicted)
