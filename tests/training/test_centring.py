import numpy as np
import pytest

from hippoage.data import cache_volumes, read_cohort
from hippoage.io.images import read_volume, write_volume
from hippoage.models import Architecture
from hippoage.simulate import simulate_fc
from hippoage.training import Recipe, Trainer, cross_validate
from hippoage.training.explanation import training_scans


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("centring")


@pytest.fixture(scope="module")
def run(folder):
    recipe = Recipe(folds=2, model=Architecture(widths=(2,) * 5), trainer=Trainer(max_epochs=1))
    run = cross_validate(simulate_fc(folder / "data", n=40, voxel_mm=12), recipe)
    run.save(folder / "run")
    return run


def test_each_fold_is_centred_on_the_scans_it_was_fitted_to(run, folder):
    marks = cache_volumes(read_cohort(folder / "run" / "cohort.tsv")).fingerprints
    everyone, few = (training_scans(folder / "run", run.bundle, limit=limit) for limit in (None, 8))
    for index in range(2):
        ages = {
            marks[row]: run.cohort["age"][row] for row in np.flatnonzero(run.roles[f"fold_{index}"] == "fit")
        }
        assert set(everyone[index].fingerprints) == set(ages)
        chosen = [ages[scan] for scan in few[index].fingerprints]
        assert len(chosen) == 8 and np.mean(chosen) == pytest.approx(np.mean(list(ages.values())), abs=3)


def test_images_that_have_changed_or_gone_are_not_used(run, folder):
    assert training_scans(folder / "run" / "model", run.bundle) is None
    path = read_cohort(folder / "run" / "cohort.tsv").images[np.argmax(run.roles["fold_0"] == "fit")][0]
    content, volume = path.read_bytes(), read_volume(path)
    try:
        write_volume(path, 2 * volume.data, volume.grid)
        assert training_scans(folder / "run", run.bundle) is None
        path.unlink()
        assert training_scans(folder / "run", run.bundle) is None
    finally:
        path.write_bytes(content)
