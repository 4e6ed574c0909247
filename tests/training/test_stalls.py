"""What could leave a job waiting for days: a failed rank, ranks that nobody started, and a script that restarts itself."""

import os
import runpy
import socket
import subprocess
import sys
import time

import pandas as pd
import pytest

from hippoage import InputError
from hippoage.training import processes
from hippoage.training.recipe import Hardware

TORCHRUN = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", "--master-addr=127.0.0.1"]

# Gloo tells a waiting rank that its peer has gone. NCCL does not, so here the waiting rank sleeps.
ONE_FAILS = """
import pathlib, sys, time
from hippoage import RunError
from hippoage.console import exit_code
from hippoage.data import ranks
from hippoage.training.processes import on_ranks
from hippoage.training.recipe import Hardware

failing = int(sys.argv[1])

def work():
    ranks.gather(None)
    if ranks.rank() == failing:
        pathlib.Path("failed").touch()
        raise RunError("the scanner caught fire")
    time.sleep(3600)

sys.exit(exit_code(lambda: on_ranks(Hardware(accelerator="cpu", devices=2), work)))
"""

SEVERAL_COMMANDS = """
import sys, hippoage

table, two = sys.argv[1], {"trainer.accelerator": "cpu", "trainer.devices": 2}
tiny = {"folds": 2, "model.widths": [4] * 5, "trainer.max_epochs": 3}
hippoage.train(table, "ridge", model="ridge", folds=3, **two)
hippoage.compare(table, ["ridge", "cnn"], "compare", bootstrap=100, **tiny, **two)
hippoage.sweep(table, "sweep", sweep="space.yaml", trials=12, **tiny, **two)
"""

UNGUARDED = """
import multiprocessing, sys, hippoage

multiprocessing.set_start_method("spawn", force=True)
print("started", flush=True)
hippoage.train(sys.argv[1], "run", folds=2, model={"widths": [2] * 5}, trainer={"max_epochs": 1, "workers": 1})
"""


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return str(probe.getsockname()[1])


def start(command, folder, environment=None):
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    return subprocess.Popen(command, cwd=folder, env=os.environ | (environment or {}), **pipes)


def finish(*started):
    """The exit codes, and all that was printed."""
    try:
        text = "".join(process.communicate(timeout=900)[0] for process in started)
    finally:
        for process in started:
            process.terminate()
    return [process.returncode for process in started], text


@pytest.mark.slow
@pytest.mark.parametrize(("launcher", "rank"), [("ours", "1"), ("torchrun", "1"), ("srun", "0")])
def test_one_ranks_failure_ends_all_within_a_minute_with_its_message(launcher, rank, tmp_path):
    (tmp_path / "script.py").write_text(ONE_FAILS)
    step = {"SLURM_NTASKS": "2", "SLURM_NTASKS_PER_NODE": "2", "SLURM_STEP_ID": "0"}
    step |= {"SLURM_NODELIST": "127.0.0.1", "MASTER_PORT": free_port()}
    tasks = [step | {"SLURM_PROCID": task, "SLURM_LOCALID": task} for task in "01"]
    python = [*TORCHRUN, f"--master-port={free_port()}"] if launcher == "torchrun" else [sys.executable]
    environments = tasks if launcher == "srun" else [{}]
    codes, text = finish(*[start([*python, "script.py", rank], tmp_path, one) for one in environments])
    assert set(codes) == {1} and text.count("error: the scanner caught fire") == 1, text
    assert time.time() - (tmp_path / "failed").stat().st_mtime < 60


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="ranks watch each other through /proc")
def test_a_killed_rank_ends_the_others_on_its_node(tmp_path):
    script = ONE_FAILS.replace(
        'raise RunError("the scanner caught fire")', "import os; os.kill(os.getpid(), 9)"
    )
    job = {"WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    killed, waiting = (start([sys.executable, "-c", script, "1"], tmp_path, job | {"RANK": n}) for n in "10")
    codes, text = finish(killed, waiting)
    assert codes == [-9, 1] and "rank 1 was killed" in text, text


@pytest.mark.slow
def test_a_script_runs_ridge_compare_and_a_sweep_with_failures_on_two_ranks(cli, ageing, read, tmp_path):
    (tmp_path / "script.py").write_text(SEVERAL_COMMANDS)
    (tmp_path / "space.yaml").write_text(
        "{sampler: random, space: {optimizer.lr: {choices: [1.0e+30, 0.0, 0.01, 0.02]}, model.dropout: {low: 0, high: 0.5}}}"
    )
    codes, text = finish(start([*TORCHRUN, f"--master-port={free_port()}", "script.py", ageing], tmp_path))
    assert codes == [0], text

    keys = f"data.table={ageing}", "model=ridge"
    for folds in (2, 3):
        assert cli("train", *keys, f"folds={folds}", f"output={tmp_path / str(folds)}").code == 0
    pd.testing.assert_frame_equal(read(tmp_path / "ridge"), read(tmp_path / "3"))
    compared = read(tmp_path / "compare").groupby("method").predicted_age.apply(list)
    assert compared["ridge"] == pytest.approx(read(tmp_path / "2").predicted_age.tolist(), abs=1e-3)
    assert compared["cnn"] == pytest.approx(read(tmp_path / "compare" / "cnn").predicted_age.tolist())

    trials = read(tmp_path / "sweep", "trials.tsv")
    assert len(trials) == 12 and {"complete", "fail"} <= set(trials.state) <= {"complete", "fail", "pruned"}
    assert 0 < text.count("Trial ") < 12, "rank 0 tells of its own trials, and rank 1 had some too"
    for number in trials.trial[trials.state == "complete"]:
        assert list((tmp_path / "sweep" / "logs" / f"trial-{number}-fold-0").rglob("metrics.csv"))


ALLOCATIONS = {
    "salloc": {},
    "salloc's own step": {"SLURM_PROCID": "0", "SLURM_STEP_ID": "4294967290"},
    "srun --pty": {"SLURM_PROCID": "0", "SLURM_STEP_ID": "0", "SLURM_PTY_PORT": "1"},
    "one task of an allocation": {"SLURM_PROCID": "0", "SLURM_STEP_ID": "3", "SLURM_STEP_NUM_TASKS": "1"},
    "a batch script": {"SLURM_PROCID": "0", "ENVIRONMENT": "BATCH"},
}


@pytest.fixture(params=ALLOCATIONS)
def allocation(request, monkeypatch):
    """One process that has inherited the variables of an allocation for two."""
    variables = {
        "SLURM_JOB_ID": "7",
        "SLURM_NTASKS": "2",
        "SLURM_NODELIST": "127.0.0.1",
        "SLURM_JOB_NAME": "mine",
    }
    for name, value in (variables | ALLOCATIONS[request.param]).items():
        monkeypatch.setenv(name, value)


def test_in_an_allocation_we_start_the_ranks_that_nobody_else_did(allocation, monkeypatch):
    monkeypatch.setattr(processes, "_joined", lambda _: pytest.fail("waits for other ranks"))
    monkeypatch.setattr(processes, "_supervise", lambda *_: "started")
    assert processes.on_ranks(Hardware(accelerator="cpu", devices=2), dict) == "started"


@pytest.mark.slow
@pytest.mark.parametrize("allocation", ["srun --pty"], indirect=True)
def test_in_an_allocation_lightning_does_not_wait_for_other_tasks(allocation, cli, words, trained, tmp_path):
    assert cli(*words, f"output={tmp_path}").code == 0
    assert (tmp_path / "predictions.tsv").read_bytes() == (trained / "predictions.tsv").read_bytes()


@pytest.mark.slow
def test_a_task_whose_peers_never_come_gives_up(tmp_path):
    script = ONE_FAILS.replace(
        "def work",
        "import datetime, hippoage.training.processes as p\np._TO_JOIN = datetime.timedelta(seconds=1)\ndef work",
    )
    task = {"RANK": "0", "WORLD_SIZE": "2", "MASTER_ADDR": "127.0.0.1", "MASTER_PORT": free_port()}
    codes, text = finish(start([sys.executable, "-c", script, "0"], tmp_path, task))
    assert codes == [1] and "Not all 2 ranks joined" in text


@pytest.mark.slow
def test_a_script_without_a_main_guard_is_not_started_again_by_its_workers(ageing, tmp_path):
    (tmp_path / "script.py").write_text(UNGUARDED)
    codes, text = finish(start([sys.executable, "script.py", ageing], tmp_path))
    assert codes == [0] and text.count("started") == 1, text


def test_a_worker_that_imports_such_a_script_says_what_to_do(ageing, tmp_path):
    (script := tmp_path / "script.py").write_text(
        f"import hippoage; hippoage.train('{ageing}', '{tmp_path}/run')"
    )
    with pytest.raises(InputError, match='script.py: a worker .* `if __name__ == "__main__":`'):
        runpy.run_path(str(script), run_name="__mp_main__")
    assert not (tmp_path / "run").exists()
