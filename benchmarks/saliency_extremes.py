"""One region at a time at each of the brain's six extremes: how far from it the written age share peaks."""

import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from harness import record, sized

from hippoage.models.devices import tune_for_training
from hippoage.saliency import Explainer, SaliencySettings, export_saliency
from hippoage.simulate import Region, simulate_fc
from hippoage.simulate.anatomy import load_anatomy
from hippoage.training import Recipe, Trainer, cross_validate, predict

EXTREMES = {
    "left": (0, -1),
    "right": (0, 1),
    "back": (1, -1),
    "front": (1, 1),
    "bottom": (2, -1),
    "top": (2, 1),
}


VOXEL_MM, PEOPLE, EPOCHS = sized((4, 64, 12), (12, 16, 1))


def extreme_mm(voxel_mm, axis, sign):
    """The brain voxel nearest to the middle of the outermost slice but one."""
    points = load_anatomy(voxel_mm).points_mm
    depth = (sign * points[:, axis]).max() - sign * points[:, axis]
    rim = points[np.isclose(depth, voxel_mm)]
    return tuple(rim[np.linalg.norm(rim - rim.mean(axis=0), axis=1).argmin()])


def misses(folder, centre_mm, *, voxel_mm=VOXEL_MM, people=PEOPLE, epochs=EPOCHS):
    """For a model trained on RAS files: voxels from the centre to the peak, for RAS and for LAS copies."""
    region = Region("planted", "rises", centre_mm, radius_mm=10)
    tables = {
        order: simulate_fc(
            folder / order, n=people, voxel_mm=voxel_mm, regions=[region], orientation=order, effect=2
        )
        for order in ("RAS", "LAS")
    }
    run = cross_validate(tables["RAS"], Recipe(folds=2, trainer=Trainer(max_epochs=epochs)))
    for order, table in tables.items():
        found, settings = predict(run, table), SaliencySettings(methods=("layercam_years",), keep=())
        export_saliency(
            Explainer(found.bundle, found.cohort, found.volumes, found.fold, settings), folder / order
        )
        image = nib.load(folder / order / "layercam_years" / "age_share.nii.gz")
        assert "".join(nib.aff2axcodes(image.affine)) == order
        peak_mm = nib.affines.apply_affine(
            image.affine, np.unravel_index(image.get_fdata().argmax(), image.shape)
        )
        yield float(np.linalg.norm(peak_mm - centre_mm) / voxel_mm)


def main(folder):
    tune_for_training()
    worst = 0.0
    for name, direction in list(EXTREMES.items())[: sized(None, 1)]:
        centre_mm = extreme_mm(VOXEL_MM, *direction)
        ras, las = misses(folder / name, centre_mm)
        print(
            f"{name} at {np.array(centre_mm)} mm: {ras:.1f} voxels off for RAS, {las:.1f} for LAS", flush=True
        )
        worst = max(worst, ras, las)
    method = "worst of six extremes, RAS and LAS; 64 simulated people at 4 mm"
    record("Age share, peak from the planted centre", worst, "voxels", target="<= 2", method=method)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
