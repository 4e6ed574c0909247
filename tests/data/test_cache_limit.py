import gc
import pickle
import subprocess
import sys

import nibabel as nib
import numpy as np
import pytest

from hippoage.data import cache_volumes, read_cohort
from hippoage.data.cache_limit import evict, set_limit


@pytest.fixture
def load(small_cohort, tmp_path):
    """Read one of three cohorts of 6 images, all of one size, through one cache."""
    tables = [small_cohort(tmp_path / str(seed), 3, seed=seed) for seed in range(3)]

    def load(seed):
        gc.collect()
        return cache_volumes(read_cohort(tables[seed]), folder=tmp_path / "cache")

    return load


def stems(volumes):
    return {entry.stem for scan in volumes.entries for entry in scan}


def test_the_cohort_used_longest_ago_makes_room(load, tmp_path):
    first, _ = stems(load(0)), stems(load(1))
    set_limit(tmp_path / "cache", 1.01 * evict(tmp_path / "cache").size_gb)
    load(0)
    third = stems(load(2))
    assert {str(file.with_suffix("")) for file in tmp_path.glob("cache/*/*.f32")} == first | third


def test_clearing_spares_what_is_being_read_and_the_users_files(load, cli, tmp_path):
    load(0)
    volumes, mine = load(1), tmp_path / "cache/ab/notes.json"
    mine.parent.mkdir(exist_ok=True)
    mine.write_text("mine")
    scan = volumes.scan(2)
    assert cli("cache", f"folder={tmp_path / 'cache'}", "clear=true").code == 0
    assert evict(tmp_path / "cache").entries == 6
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(volumes)).scan(2), scan)
    del volumes
    gc.collect()
    assert cli("cache", f"folder={tmp_path / 'cache'}", "limit_gb=0").code == 0
    assert list(tmp_path.glob("cache/??/*")) == [mine]


def test_another_jobs_entry_is_kept_until_that_job_is_killed(load, tmp_path):
    key, cache = min(stems(load(0)))[-40:], tmp_path / "cache"
    gc.collect()
    code = "import pathlib, sys; from hippoage.data.cache_limit import lease; "
    code += "held = lease(pathlib.Path(sys.argv[1]), sys.argv[2]); print(flush=True); input()"
    with subprocess.Popen([sys.executable, "-c", code, cache, key], stdin=-1, stdout=-1) as job:
        job.stdout.readline()
        assert evict(cache, 0).entries == 1
        job.kill()
    assert evict(cache, 0).entries == 0


@pytest.mark.parametrize("ending", ["f32", "bits", "json"])
def test_a_truncated_file_is_made_again(load, tmp_path, ending):
    image = nib.load(path := tmp_path / "0/0_left.nii", mmap=False)
    values = image.get_fdata()
    values[-3, 4, 5] = np.nan
    nib.save(nib.Nifti1Image(values, image.affine), path)
    load(0)
    for file in tmp_path.glob(f"cache/??/*.{ending}"):
        file.write_bytes(file.read_bytes()[:40])
    np.testing.assert_array_equal(load(0).finite([0]).inside, np.isfinite(values))
    np.testing.assert_array_equal(load(0).scan(0)[0], np.nan_to_num(values).astype("f4"))
