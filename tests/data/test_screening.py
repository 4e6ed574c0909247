import nibabel as nib
import numpy as np
import pytest

from hippoage.data import CohortSource, cache_volumes, read_cohort
from hippoage.data.screening import share_told_by_coverage, warn_of_coverage
from hippoage.io import Mask

AGES = np.linspace(20, 80, 40)


def scans(folder, spoil):
    """Forty noisy cubes, each of which `spoil(volume, age, rng)` may blank in part."""
    rng, rows = np.random.default_rng(0), ["participant_id\tage\timage"]
    for row, age in enumerate(AGES):
        spoil(volume := rng.normal(size=(10, 10, 10)), age, rng)
        nib.Nifti1Image(volume, np.eye(4)).to_filename(folder / f"{row}.nii")
        rows.append(f"p{row}\t{age}\t{row}.nii")
    (folder / "people.tsv").write_text("\n".join(rows))
    return cache_volumes(read_cohort(folder / "people.tsv")).entries


def test_a_field_of_view_that_ends_sooner_in_the_old_is_reported(tmp_path, caplog):
    entries = scans(
        tmp_path, lambda volume, age, rng: volume[:, :, : 2 * (age > rng.uniform(40, 70))].fill(0)
    )
    assert share_told_by_coverage(entries, AGES) == pytest.approx(0.2)
    assert share_told_by_coverage(entries, np.where(AGES > 55, "patient", "control")) == pytest.approx(0.2)
    warn_of_coverage(entries, AGES)
    assert "Coverage tells age: in 20.0% of the brain" in caplog.text
    shared = Mask(entries[0][0].grid, np.indices((10, 10, 10))[2] >= 2)
    assert share_told_by_coverage(entries, AGES, shared) == 0
    rng = np.random.default_rng(1)
    assert sum(share_told_by_coverage(entries, rng.permutation(AGES)) > 0 for _ in range(40)) <= 1


def test_ventricles_that_grow_with_age_are_not_taken_for_coverage(tmp_path):
    entries = scans(tmp_path, lambda volume, age, _: volume[2:8, 2:8, 2 : int(age / 10)].fill(0))
    assert share_told_by_coverage(entries, AGES) == 0


@pytest.mark.slow
def test_real_grey_matter_raises_no_alarm(shared, caplog):
    cohort = read_cohort(CohortSource(table=shared / "data/ixi/participants.tsv", channels=("gm",)))
    warn_of_coverage(cache_volumes(cohort).entries, cohort.table["age"])
    assert not caplog.text
