import nibabel as nib
import numpy as np
import pandas as pd
import pytest

from hippoage.simulate import simulate_task

REGIONS = ("activation", "deactivation", "network_memory", "network_reasoning", "signature")


def region_means(folder, **options):
    table = pd.read_csv(simulate_task(folder, voxel_mm=12, **options), sep="\t")
    maps = np.array([nib.load(folder / path).get_fdata() for path in table["image"]])
    masks = {name: nib.load(folder / f"truth/{name}.nii.gz").get_fdata() > 0 for name in REGIONS}
    assert sum(masks.values()).max() == 1 and min(mask.sum() for mask in masks.values()) >= 100
    assert np.isnan(maps[:, 0, 0, 0]).all()
    return table.assign(**{name: np.nanmean(maps[:, mask], axis=1) for name, mask in masks.items()})


def test_the_planted_regions_carry_what_they_claim(tmp_path):
    table = region_means(tmp_path, n=40)
    assert np.polyfit(table["age"] - 20, table["activation"], 1) == pytest.approx([-0.04, 6], rel=0.15)
    assert np.polyfit(table["age"] - 20, table["deactivation"], 1) == pytest.approx([0.04, -6], rel=0.15)
    by_domain = table.groupby("domain")[["network_memory", "network_reasoning"]].mean()
    np.testing.assert_allclose(by_domain, 1.5 * np.eye(2), atol=0.15)
    assert table["signature"].corr(table["memory"] + (table["age"] - 47) / 21) > 0.75


def test_age_does_nothing_in_a_null_cohort(tmp_path):
    table = region_means(tmp_path, n=30, effect=0)
    assert np.polyfit(table["age"], table["activation"], 1)[0] == pytest.approx(0, abs=0.008)
