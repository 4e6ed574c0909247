"""Several networks in each fold, alone and in a stack."""

import errno

import numpy as np
import pandas as pd
import pytest

import hippoage
from hippoage.data import cache_volumes, read_cohort
from hippoage.errors import InputError
from hippoage.models import SaveEpochs
from hippoage.training import open_run


@pytest.fixture(scope="module")
def table(small_cohort, tmp_path_factory):
    return small_cohort(tmp_path_factory.mktemp("cohort"), 30)


@pytest.mark.slow
def test_it_is_the_mean_of_the_usual_network_and_others_and_outlasts_an_interruption(
    cli, table, quick, tmp_path
):
    words = "train", f"data.table={table}", *quick
    assert cli(*words, f"output={tmp_path / 'one'}").code == 0
    assert cli(*words, "ensemble=2", f"output={tmp_path / 'two'}").code == 0
    one, two = open_run(tmp_path / "one"), open_run(tmp_path / "two")
    volumes, rows = cache_volumes(read_cohort(table)), np.flatnonzero(two.predictions["fold"] == 0)
    first, second = (part.predict(volumes, rows) for part in two.bundle.folds[0].model.parts.values())
    np.testing.assert_allclose(first, one.predictions["predicted_age"][rows], atol=1e-3)
    np.testing.assert_allclose((first + second) / 2, two.predictions["predicted_age"][rows], atol=1e-3)
    assert np.abs(first - second).mean() > 1

    def stop(self, trainer, module, save=SaveEpochs.on_train_epoch_end):
        if self.last.parent.name == "network-2" and trainer.current_epoch == 1:
            raise OSError(errno.ENOSPC, "No space left on device")
        save(self, trainer, module)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SaveEpochs, "on_train_epoch_end", stop)
        assert cli(*words, "ensemble=2", f"output={tmp_path / 'cut'}").code == 1
    assert "Resuming network-2" in cli(*words, "ensemble=2", f"output={tmp_path / 'cut'}").text
    pd.testing.assert_frame_equal(open_run(tmp_path / "cut").predictions, two.predictions)
    assert not (tmp_path / "cut" / "checkpoints").exists()


@pytest.mark.slow
def test_the_best_recipe_predicts_from_its_folder_and_is_described(cli, table, tmp_path):
    keys = "experiment=best", "ensemble=2", "folds=2", "trainer.max_epochs=1"
    assert cli("train", f"data.table={table}", *keys, f"output={tmp_path}").code == 0
    again = hippoage.predict(tmp_path, table).predictions["predicted_age"]
    np.testing.assert_allclose(again, open_run(tmp_path).predictions["predicted_age"], atol=1e-3)
    assert cli("evaluate", f"run={tmp_path}").code == 0
    page = (tmp_path / "evaluation" / "report.html").read_text()
    assert "a weighted mean of the mean of 2 trainings of a 3D network (light" in page


def test_an_estimator_that_is_no_network_refuses_it(table):
    with pytest.raises(InputError, match="ensemble: applies to networks only"):
        hippoage.train(table, model="ridge", ensemble=2)
