import pandas as pd
import pytest


@pytest.fixture(scope="session")
def quick():
    """Keys for a run of a few seconds."""
    return ["folds=2", "trainer.max_epochs=3", "model.widths=[4,4,4,4,4]", "optimizer.lr=0.01"]


@pytest.fixture(scope="session")
def read():
    return lambda folder, name="predictions.tsv": pd.read_csv(
        folder / name, sep="\t", dtype={"participant_id": str}
    )


@pytest.fixture(scope="session")
def ageing(small_cohort, tmp_path_factory):
    return small_cohort(tmp_path_factory.mktemp("ageing"), 81)


@pytest.fixture(scope="session")
def young(small_cohort, tmp_path_factory):
    return small_cohort(tmp_path_factory.mktemp("young"), 41, seed=1, prefix="young-")


@pytest.fixture(scope="session")
def words(ageing, young, quick):
    """A run with both stages, less its output."""
    return ["train", f"data.table={ageing}", f"pretrain.table={young}", *quick]


@pytest.fixture(scope="session")
def trained(cli, words, tmp_path_factory):
    folder = tmp_path_factory.mktemp("trained") / "run"
    result = cli(*words, f"output={folder}")
    assert result.code == 0, result.text
    return folder
