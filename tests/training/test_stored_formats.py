"""A run and its checkpoints in the newest format, as they were stored when that format was made.

The fixtures are of a stack with every step. Those of format 1 are opened in test_predict.py and test_resume.py.
"""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from hippoage.models import BrainAgeModule
from hippoage.training import open_run, predict

FIXTURES = Path(__file__).parents[1] / "fixtures"
KEYS = (
    "model=stack model.parts.network.widths=[2,2,2,2,2] folds=2 trainer.max_epochs=2 trainer.precision=32-true "
    "harmonise=combat smooth_mm=5 scale_scans=true loss=huber"
)


def two_sites(small_cohort, folder):
    table = small_cohort(folder, 48, shape=(9, 10, 8))
    pd.read_csv(table, sep="\t").assign(site=["A", "B", "B"] * 16).to_csv(table, sep="\t", index=False)
    return table


@pytest.fixture
def table(small_cohort, tmp_path):
    return two_sites(small_cohort, tmp_path / "data")


def test_a_run_of_format_2_predicts_what_it_did(table):
    run, columns = open_run(FIXTURES / "run_v2"), ["fold", "predicted_age", "corrected_age", "lower", "upper"]
    assert run.predictions[columns].notna().all(axis=None)
    pd.testing.assert_frame_equal(predict(run, table).table[columns], run.predictions[columns], atol=1e-2)


def test_a_bundle_with_an_ensemble_local_outputs_and_texture_predicts_what_it_did(table):
    """Made by `experiment=best ensemble=2 structural=true`, with few channels and filters."""
    expected = pd.read_csv(FIXTURES / "bundle_v2_best" / "predicted.tsv", sep="\t")
    found = predict(FIXTURES / "bundle_v2_best" / "model", table).table
    pd.testing.assert_frame_equal(found[expected.columns], expected, check_dtype=False, atol=1e-2)


def test_checkpoints_of_format_2_are_taken_up(cli, table, tmp_path):
    shutil.copytree(FIXTURES / "checkpoints_v2", tmp_path / "run" / "checkpoints")
    assert BrainAgeModule.load_from_checkpoint(tmp_path / "run/checkpoints/fold-1/last.ckpt").is_built
    result = cli("train", f"data.table={table}", *KEYS.split(), f"output={tmp_path / 'run'}")
    assert result.code == 0 and "Resuming fold-1" in result.text, result.text
    resumed, whole = (
        open_run(one).predictions["predicted_age"] for one in (tmp_path / "run", FIXTURES / "run_v2")
    )
    np.testing.assert_allclose(resumed, whole, atol=0.5)
