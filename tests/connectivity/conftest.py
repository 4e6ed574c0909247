from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.maskers import NiftiMasker

# A box of MNI space around both hippocampi, stored LAS, with voxels of three sizes.
SHAPE = (22, 14, 12)
AFFINE = np.array([[-4.0, 0, 0, 42], [0, 3.5, 0, -44], [0, 0, 3, -32], [0, 0, 0, 1]])


@dataclass
class Study:
    """Small hand-made runs in one folder, and nilearn's answer for them."""

    folder: Path
    shape = SHAPE
    affine = AFFINE

    def __post_init__(self):
        self.points = nib.affines.apply_affine(AFFINE, np.moveaxis(np.indices(SHAPE), 0, -1))
        self.labels = np.zeros(SHAPE, np.int16)
        for label, x in ((17, -26), (53, 26)):
            self.labels[(np.abs(self.points - (x, -21, -14)) < (7, 12, 7)).all(axis=-1)] = label
        self.brain = (((self.points - (0, -21, -15)) / (44, 25, 18)) ** 2).sum(axis=-1) < 1
        self.save("seg.nii.gz", self.labels)
        self.save("mask.nii.gz", self.brain.astype(np.uint8))

    def save(self, name, data, affine=AFFINE, tr=None, unit="sec"):
        image = nib.Nifti1Image(data, affine)
        if tr is not None:
            image.header["pixdim"][4] = tr
            image.header.set_xyzt_units("mm", unit)
        (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
        image.to_filename(self.folder / name)
        return self.folder / name

    def series(self, seed=0, frames=100, stripped=True):
        """Noise, a drift, a strong fast rhythm, and a slow signal in the left seed and at the front."""
        rng, time = np.random.default_rng(seed), np.arange(frames)
        slow = np.convolve(rng.standard_normal(frames + 4), np.ones(5), "valid")
        data = 10_000 + 20 * rng.standard_normal((*SHAPE, frames))
        data += 10 * ((self.labels != 0) | (self.points[..., 1] > -8))[..., None] * slow
        data += rng.standard_normal((*SHAPE, 1)) * (time + 200 * np.sin(2.8 * time))
        return (data * (self.brain[..., None] if stripped else 1)).astype(np.float32)

    def run(self, name="run.nii.gz", tr=2.0, unit="sec", **series):
        return self.save(name, self.series(**series), tr=tr, unit=unit)

    def table(self, *rows, name="runs.tsv"):
        usual = {"participant_id": "sub-01", "segmentation": "seg.nii.gz"}
        frame = pd.DataFrame([usual | row for row in rows]).dropna(axis=1, how="all")
        frame.to_csv(self.folder / name, sep="\t", index=False, na_rep="n/a")
        return self.folder / name

    def cohort(self, n, frames=40):
        rows = [
            {"participant_id": f"sub-{i}", "bold": self.run(f"{i}.nii", seed=i, frames=frames)}
            for i in range(n)
        ]
        return self.table(*rows)

    @property
    def out(self):
        return self.folder / "out"

    def read(self, name="participants.tsv", folder=None):
        return pd.read_csv((folder or self.out) / name, sep="\t", dtype={"participant_id": str})

    def map(self, channel="left", row=0, table="participants.tsv", folder=None):
        return nib.load((folder or self.out) / self.read(table, folder)[f"image_{channel}"][row]).get_fdata()

    def nilearn(self, bold, seed=None, mask=None, tr=2.0, confounds=None, sample_mask=None, **masker):
        image = nib.load(bold) if isinstance(bold, Path) else bold
        mask, seed = self.brain if mask is None else mask, self.labels == 17 if seed is None else seed
        settings = {"smoothing_fwhm": 6, "detrend": True, "high_pass": 0.01, "low_pass": 0.1} | masker
        series = NiftiMasker(
            nib.Nifti1Image(mask.astype(np.uint8), image.affine),
            t_r=tr,
            standardize=None,
            reports=False,
            clean_args={"butterworth__copy": True},
            **settings,
        ).fit().transform(image, confounds=confounds, sample_mask=sample_mask)  # fmt: skip
        series = series - series.mean(axis=0, dtype=float)
        mean, r = series[:, seed[mask]].mean(axis=1), np.zeros(mask.shape)
        r[mask] = mean @ series / np.linalg.norm(mean) / np.linalg.norm(series, axis=0)
        return r


@pytest.fixture
def study(tmp_path):
    return Study(tmp_path)


@pytest.fixture(autouse=True)
def no_report(request, monkeypatch):
    """Drawing would take most of each test's time."""
    if "report" not in request.node.name:
        monkeypatch.setattr("hippoage.workflows.connectivity.write_connectivity_report", lambda *_: None)
