import contextlib
import io
import os
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from hippoage.cli import main


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference values."""
    folder = os.environ.get("HIPPOAGE_TEST_DATA")
    if not folder or not Path(folder, "data").is_dir():
        pytest.skip("HIPPOAGE_TEST_DATA does not name the folder of real data")
    return Path(folder).resolve()


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HIPPOAGE_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@dataclass(frozen=True)
class Result:
    code: int
    text: str


@pytest.fixture(scope="session")
def cli():
    """Run a command in this process; gives its exit code and all that it printed."""

    def run(*words):
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            code = main([str(word) for word in words])
        return Result(code, printed.getvalue())

    return run


@pytest.fixture(scope="session")
def small_cohort():
    """Write a tiny two-channel cohort, in which a block brightens with age, and return its table.

    With `twins`, pairs share a family, an age and most of their noise.
    """

    def write(folder, n=48, *, seed=0, effect=1.0, twins=False, shape=(14, 16, 12), prefix="sub-"):
        rng = np.random.default_rng(seed)
        folder.mkdir(parents=True, exist_ok=True)
        rows = []
        for index in range(n):
            if not twins or index % 2 == 0:
                age, looks = round(rng.uniform(20, 80), 2), rng.normal(0, 0.1, (2, *shape))
            volume = 0.3 + looks + rng.normal(0, 0.01, looks.shape)
            volume[0, 3:8, 4:10, 3:8] += effect * (age - 50) / 100
            volume[1, :, :8] += 0.2
            volume[:, :2], volume[:, :, -1] = 0, 0
            row = {"participant_id": f"{prefix}{index:03d}", "age": age, "sex": "FM"[index % 2]}
            if twins:
                row["family_id"] = f"{prefix}family{index // 2}"
            for name, channel in zip(("left", "right"), volume, strict=True):
                row[f"image_{name}"] = f"{index}_{name}.nii"
                nib.save(
                    nib.Nifti1Image(channel.astype("f4"), np.diag([4.0, 4, 4, 1])),
                    folder / row[f"image_{name}"],
                )
            rows.append(row)
        pd.DataFrame(rows).to_csv(folder / "participants.tsv", sep="\t", index=False)
        return folder / "participants.tsv"

    return write
