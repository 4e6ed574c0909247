"""Five-layer LayerCAM at 2x91x109x91, writing included, against torchcam and nibabel on the plain network."""

import tempfile
from functools import partial
from pathlib import Path

import nibabel as nib
import numpy as np
import torch
from harness import measure, record, sized
from torch.nn import functional
from torchcam.methods import LayerCAM

from hippoage.data import cache_volumes, read_cohort
from hippoage.data.preparation import fit_preparation
from hippoage.models import Architecture, Bundle
from hippoage.models.age import AgeModel
from hippoage.models.bundle import Member
from hippoage.models.devices import tune_for_training
from hippoage.saliency import Explainer, SaliencySettings, export_saliency
from hippoage.simulate import simulate_fc

SCANS, PEER_SCANS = sized((12, 3), (2, 1))


def peer(model, cohort, folder, layers):
    """As a user of torchcam would write it. Its inputs are read beforehand, and ours from the cache as we go."""
    network = model.set_fast(False).network
    images = [[nib.load(path) for path in paths] for paths in cohort.images[:PEER_SCANS]]
    inputs = [
        torch.tensor(np.stack([image.get_fdata(dtype=np.float32) for image in scan])) for scan in images
    ]

    def export():
        with LayerCAM(network, list(network.saliency_layers)) as extractor:
            for row, scan in enumerate(inputs):
                cams = extractor(0, network(scan[None]), normalized=False)
                *early, last = maps = [
                    functional.interpolate(cam[None], scan.shape[1:], mode="trilinear")[0, 0] for cam in cams
                ]
                fused = last + sum(torch.tanh(2 * cam / cam.max()) for cam in early)
                for index, values in enumerate([fused / fused.max(), *(maps if layers else [])]):
                    image = nib.Nifti1Image(values.numpy(), images[row][0].affine)
                    nib.save(image, folder / f"{row}_{index}.nii.gz")

    return measure(export, repeats=2)


def ours(model, cohort, volumes, folder, layers):
    bundle = Bundle(
        volumes.grid, volumes.channels, (Member(model.set_fast(True), None, None, 60.0, (36.0, 90.0)),)
    )
    settings = SaliencySettings(methods=("layercam",), layers=layers)

    def export():
        explainer = Explainer(bundle, cohort, volumes, np.zeros(SCANS), settings, accelerator="cpu")
        export_saliency(explainer, folder)

    return measure(export, repeats=2)


def main(folder):
    torch.manual_seed(0)
    cohort = read_cohort(simulate_fc(folder / "data", n=SCANS, voxel_mm=sized(2, 4)))
    volumes = cache_volumes(cohort, folder=folder / "cache")
    prepare = partial(fit_preparation, volumes, range(SCANS), scale=False)
    paper = AgeModel(Architecture(ceil_mode=False), prepare(crop=False)).eval()
    default = AgeModel(Architecture(), prepare(crop=True)).eval()
    theirs = {layers: peer(paper, cohort, folder, layers) for layers in (False, True)}
    # As `evaluate` does. It cannot be undone, so the peer has run first.
    tune_for_training()
    for name, model, layers in (
        ("fused map", default, False),
        ("fused and five layers' maps", default, True),
        ("fused map, uncropped", paper, False),
    ):
        cost, rival = ours(model, cohort, volumes, folder / "maps", layers), theirs[layers]
        ms, rival_ms = 1e3 * cost.cpu_seconds / SCANS, 1e3 * rival.cpu_seconds / PEER_SCANS
        record(
            f"LayerCAM export ({name})",
            rival_ms / ms,
            "x torchcam + nibabel",
            target=">= 5" if model is default else "",
            method=f"2 x {volumes.grid.shape}, float32; "
            f"{ms:.0f} against {rival_ms:.0f} CPU ms a scan ({SCANS} and {PEER_SCANS} scans)",
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
