"""`hippoage connectivity` on HCP-sized runs, beside nilearn and beside merely inflating the file.

nilearn takes minutes and about 6 GB; --skip-nilearn leaves it out. Both run as whole processes.
"""

import argparse
import gzip
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from harness import Cost, measure, measure_process, record, sized

from hippoage.simulate import simulate_bold

NILEARN = """
import sys
import nibabel as nib, numpy as np
from nilearn.maskers import NiftiMasker

bold, mask, segmentation, output = sys.argv[1:]
masker = NiftiMasker(
    mask, smoothing_fwhm=6, detrend=True, high_pass=0.01, low_pass=0.1, t_r=0.8, standardize=None, reports=False
)
series = masker.fit().transform(bold)
labels = nib.load(segmentation).get_fdata()[nib.load(mask).get_fdata() > 0]
seeds = np.stack([series[:, labels == label].mean(axis=1) for label in (17, 53)], axis=1)
for values in (series, seeds):
    values -= values.mean(axis=0)
    values /= np.linalg.norm(values, axis=0)
masker.inverse_transform(seeds.T @ series).to_filename(output)
"""


def connectivity(folder: Path, frames: int, tr_s: float) -> Cost:
    simulate_bold(folder / "hcp", n=1, voxel_mm=sized(2, 8), layout="hcp", frames=sized(frames, 100), tr=tr_s)
    words = ["connectivity", f"data.root={folder / 'hcp'}", f"output={folder / 'fc'}"]
    return measure_process([sys.executable, "-m", "hippoage", *words])


def inflate(path: Path) -> None:
    with gzip.open(path) as file:
        while file.read(2**22):
            pass


def compare_with_nilearn(folder: Path, bold: Path, ours: Cost, method: str) -> None:
    files = [bold, bold.with_name("brainmask_fs.2.nii.gz"), next(folder.rglob("ROIs.2.nii.gz"))]
    peer = measure_process([sys.executable, "-c", NILEARN, *files, folder / "nilearn.nii"])
    record("Connectivity", peer.seconds / ours.seconds, "x nilearn", target=">= 30", method=method)
    record("Connectivity, by CPU time", peer.cpu_seconds / ours.cpu_seconds, "x nilearn", method=method)
    record("Connectivity, nilearn's peak memory", peer.peak_gb, "GB", method=method)
    maps = np.stack([nib.load(path).get_fdata() for path in sorted(folder.glob("fc/maps/*/*.nii.gz"))], -1)
    error = np.abs(maps - nib.load(folder / "nilearn.nii").get_fdata()).max()
    record("Connectivity, largest difference from nilearn", error, "in r", target="<= 1e-3", method=method)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--skip-nilearn", action="store_true")
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        ours = connectivity(folder := Path(name), 488, 0.8)
        bold = next(folder.rglob("*_clean.nii.gz"))
        method = (
            f"91x109x91x488 float32, {bold.stat().st_size / 1e6:.0f} MB gzipped, start-up and report included"
        )
        floor = measure(lambda: inflate(bold))
        record(
            "Connectivity, one run", ours.seconds, "s", method=f"{method}; {ours.cpu_seconds:.1f} s of CPU"
        )
        record("Connectivity", ours.seconds / floor.seconds, "x gzip's time", target="<= 2", method=method)
        record(
            "Connectivity, by CPU time", ours.cpu_seconds / floor.cpu_seconds, "x gzip's time", method=method
        )
        record("Connectivity, peak memory", ours.peak_gb, "GB", target="< 0.8", method=method)
        if not options.skip_nilearn:
            compare_with_nilearn(folder, bold, ours, method)
    with tempfile.TemporaryDirectory() as name:
        long = connectivity(Path(name), 1200, 0.72)
        record(
            "Connectivity, peak memory", long.peak_gb, "GB", target="< 1.6", method="91x109x91x1200 float32"
        )


if __name__ == "__main__":
    main()
