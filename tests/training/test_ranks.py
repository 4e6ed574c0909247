import os
import socket
import subprocess
import sys

import pandas as pd
import pytest
import torch

from hippoage.commands.config import compose_settings
from hippoage.commands.multirun import expand
from hippoage.training import open_run, predict
from hippoage.training.launcher import Job, slurm_parameters


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


@pytest.fixture(scope="module")
def steady(words):
    """A training that ends near the same error from any random draws. The quick one's ranges from 4 to 13 years."""
    return [*words, "model.widths=[32,32,32,32,32]", "optimizer.lr=0.003", "trainer.max_epochs=5"]


@pytest.fixture(scope="module")
def one_process(cli, steady, tmp_path_factory):
    folder = tmp_path_factory.mktemp("one_process")
    assert cli(*steady, f"output={folder}").code == 0
    return folder


def assert_like_one_process(folder, one_process):
    shared, alone = open_run(folder), open_run(one_process)
    columns = ["participant_id", "fold", "age"]
    pd.testing.assert_frame_equal(shared.predictions[columns], alone.predictions[columns])
    assert shared.metrics["n"] == 81
    one_by_one = predict(folder, folder / "cohort.tsv").table
    pd.testing.assert_series_equal(shared.predictions.predicted_age, one_by_one.predicted_age, atol=1e-3)
    assert abs(shared.metrics["mae"] - alone.metrics["mae"]) < 0.25 * alone.metrics["baseline_mae"]
    assert not shared.predictions.predicted_age.equals(alone.predictions.predicted_age), "ranks were used"


def run_together(commands, environments):
    processes = [subprocess.Popen(c, env=os.environ | e) for c, e in zip(commands, environments, strict=True)]
    try:
        assert [process.wait(timeout=600) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_two_ranks_count_each_person_of_an_odd_cohort_once(cli, steady, one_process, tmp_path):
    assert (
        cli(*steady, "trainer.devices=2", "trainer.accelerator=cpu", f"output={tmp_path / 'run'}").code == 0
    )
    assert_like_one_process(tmp_path / "run", one_process)


@pytest.mark.skipif(torch.cuda.device_count() < 2, reason="needs two GPUs")
def test_two_gpus_train_like_one_process(cli, steady, one_process, tmp_path):
    assert cli(*steady, "trainer.devices=2", "trainer.accelerator=gpu", f"output={tmp_path}").code == 0
    assert_like_one_process(tmp_path, one_process)
    assert open_run(tmp_path).metrics["stages"]["fold-0"]["precision"].endswith("mixed")


@pytest.mark.slow
def test_two_nodes_through_torchrun(steady, one_process, tmp_path):
    torchrun = [
        sys.executable,
        "-m",
        "torch.distributed.run",
        "--nnodes=2",
        "--master-addr=127.0.0.1",
        f"--master-port={free_port()}",
    ]
    train = [
        "-m",
        "hippoage",
        *steady,
        "trainer.num_nodes=2",
        "trainer.accelerator=cpu",
        f"output={tmp_path}",
    ]
    run_together([[*torchrun, f"--node-rank={node}", *train] for node in (0, 1)], [{}, {}])
    assert_like_one_process(tmp_path, one_process)


@pytest.mark.slow
def test_two_tasks_with_slurms_variables(steady, one_process, tmp_path):
    command = [
        sys.executable,
        "-m",
        "hippoage",
        *steady,
        "trainer.devices=2",
        "trainer.accelerator=cpu",
        f"output={tmp_path}",
    ]
    step = {
        "SLURM_NTASKS": "2",
        "SLURM_NTASKS_PER_NODE": "2",
        "SLURM_NODELIST": "127.0.0.1",
        "MASTER_PORT": free_port(),
    }
    run_together([command] * 2, [step | {"SLURM_PROCID": task, "SLURM_LOCALID": task} for task in "01"])
    assert_like_one_process(tmp_path, one_process)


@pytest.mark.slow
def test_bad_input_on_two_ranks_exits_2_with_one_message(cli, tmp_path, capfd):
    result = cli(
        "train", "data.table=absent.tsv", "trainer.devices=2", "trainer.accelerator=cpu", f"output={tmp_path}"
    )
    printed = result.text + capfd.readouterr().err
    assert result.code == 2 and printed.count("error:") == 1 and "Traceback" not in printed


def test_nodes_that_nobody_started_are_refused(cli, words, tmp_path):
    result = cli(*words, "trainer.num_nodes=2", f"output={tmp_path}")
    assert result.code == 2 and "torchrun or srun" in result.text


@pytest.mark.slow
def test_submitit_runs_a_job_a_fold_and_pretrains_once(cli, words, trained, tmp_path):
    assert cli(*words, "launcher=local", f"output={tmp_path}").code == 0
    logs = [path.read_text() for path in (tmp_path / "jobs").rglob("*.err")]
    assert len(logs) == 2 and sum("pretrain: kept" in log for log in logs) == 1
    assert (tmp_path / "predictions.tsv").read_bytes() == (trained / "predictions.tsv").read_bytes()


def test_a_slurm_job_has_a_task_a_gpu_and_is_requeued_as_it_was():
    settings = compose_settings(
        "train", ["launcher=slurm", "trainer.devices=4", "trainer.num_nodes=2", "launcher.options.qos=long"]
    )
    parameters = slurm_parameters(settings.launcher, settings.trainer)
    assert (parameters["nodes"], parameters["tasks_per_node"], parameters["gpus_per_node"]) == (2, 4, 4)
    assert parameters["slurm_additional_parameters"] == {"requeue": True, "qos": "long"}
    assert Job(dict).checkpoint().function.work is dict


def test_multirun_gives_each_setting_a_folder_and_lets_folds_share_one():
    _, jobs = expand("train", ["seed=range(2)", "fold=0,1", "model.widths=[1,2]", "output=a,b"])
    assert [job[0] + job[1] + job[3] for job in jobs] == [
        f"seed={s}fold={f}output=a,b/{s}" for s in (0, 1) for f in (0, 1)
    ]
    assert expand("train", ["seed=3,4", "output=runs/s${seed}"])[1][1] == ["seed=4", "output=runs/s4"]


@pytest.mark.slow
def test_multirun_with_two_ranks(cli, steady, tmp_path):
    result = cli(
        *steady, "--multirun", "trainer.devices=1,2", "trainer.accelerator=cpu", f"output={tmp_path}"
    )
    assert result.code == 0, result.text
    assert_like_one_process(tmp_path / "1", tmp_path / "0")
