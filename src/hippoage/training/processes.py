"""Starting several ranks, or joining those that torchrun or SLURM started."""

import logging
import os
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Sequence
from datetime import timedelta

import torch
import torch.distributed as dist

from hippoage.errors import InputError, RunError
from hippoage.models.devices import choose_device
from hippoage.training.recipe import Hardware

_SUPERVISED = "HIPPOAGE_SUPERVISED"
# Ranks wait in a collective while rank 0 reads a large cohort, or while another job pretrains.
_PATIENCE = timedelta(days=2)


def on_ranks(hardware: Hardware, words: Sequence[str], work: Callable[[], int]) -> int:
    """Do `work` on each rank that `hardware` asks for. `words` are the command line that leads to it."""
    wanted = hardware.devices * hardware.num_nodes
    if "WORLD_SIZE" not in os.environ and _is_slurm_step(wanted):
        _adopt_slurm(hardware)
    started = int(os.environ.get("WORLD_SIZE", 1)) if "RANK" in os.environ else 1
    if started > 1:
        if wanted not in (1, started):
            raise InputError(
                f"trainer.devices x trainer.num_nodes is {wanted}, but {started} processes were started. Make them agree."
            )
        return _as_rank(hardware, work)
    if hardware.num_nodes > 1:
        raise InputError(
            f"trainer.num_nodes={hardware.num_nodes} needs {wanted} processes started by torchrun or srun, "
            "or launcher=slurm. See the manual's page on clusters."
        )
    if wanted == 1:
        return work()
    if choose_device(hardware.accelerator).type == "cuda" and wanted > torch.cuda.device_count():
        raise InputError(
            f"trainer.devices={wanted}, but there are {torch.cuda.device_count()} GPUs. Lower it."
        )
    return _supervise(wanted, words)


def _is_slurm_step(wanted: int) -> bool:
    """A batch script itself has `SLURM_NTASKS` too, though it is one process."""
    in_script = os.environ.get("ENVIRONMENT") == "BATCH" and "SLURM_STEP_ID" not in os.environ
    interactive = (
        os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive") and "SLURM_STEP_ID" not in os.environ
    )
    tasks = int(os.environ.get("SLURM_NTASKS", 1))
    return wanted > 1 and tasks > 1 and "SLURM_PROCID" in os.environ and not in_script and not interactive


def _adopt_slurm(hardware: Hardware) -> None:
    """Restate SLURM's variables as torchrun's, so that there is one way to join."""
    from pytorch_lightning.plugins.environments import SLURMEnvironment

    slurm = SLURMEnvironment(auto_requeue=False)
    address, port = slurm.main_address, slurm.main_port
    os.environ.update(_variables(slurm.global_rank(), slurm.world_size(), hardware.devices, address, port))
    os.environ["LOCAL_RANK"] = str(slurm.local_rank())


def _variables(rank: int, world_size: int, per_node: int, address: str, port: int) -> dict[str, str]:
    values = {
        "RANK": rank,
        "WORLD_SIZE": world_size,
        "LOCAL_RANK": rank % per_node,
        "LOCAL_WORLD_SIZE": per_node,
        "GROUP_RANK": rank // per_node,
        "MASTER_ADDR": address,
        "MASTER_PORT": port,
    }
    return {name: str(value) for name, value in values.items()}


def _as_rank(hardware: Hardware, work: Callable[[], int]) -> int:
    if os.environ.get(_SUPERVISED):
        threading.Thread(target=_exit_with_supervisor, daemon=True).start()
    on_gpu = choose_device(hardware.accelerator).type == "cuda"
    if on_gpu:
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    dist.init_process_group("nccl" if on_gpu else "gloo", timeout=_PATIENCE)
    first = dist.get_rank() == 0
    if not first:
        logging.getLogger("hippoage").setLevel(logging.ERROR)
    try:
        return work()
    except (InputError, RunError) as error:
        # These reach every rank; one copy of the message is enough.
        if first:
            raise
        return 2 if isinstance(error, InputError) else 1
    finally:
        dist.destroy_process_group()


def _exit_with_supervisor() -> None:
    """The pipe closes when the supervisor dies, even by SIGKILL. An orphan would keep the run's locks."""
    os.read(0, 1)
    os._exit(1)


def _supervise(count: int, words: Sequence[str]) -> int:
    """torchrun would do this too, but turns every exit code into 1 and a traceback."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    threads = {"OMP_NUM_THREADS": str(max(1, torch.get_num_threads() // count)), _SUPERVISED: "1"}
    children = [
        subprocess.Popen(
            [sys.executable, "-P", "-m", "hippoage", *words],
            env=threads | os.environ | _variables(rank, count, count, "127.0.0.1", port),
            stdin=subprocess.PIPE,
        )
        for rank in range(count)
    ]
    try:
        codes: list[int | None] = [None]
        while None in codes and not any(codes):
            time.sleep(0.1)
            codes = [child.poll() for child in children]
        deadline = time.monotonic() + 10
        while children[0].poll() is None and time.monotonic() < deadline:
            time.sleep(0.1)
    finally:
        for child in children:
            child.kill()
            child.communicate()
    code = next((code for code in codes if code), 0)
    if code < 0:
        raise RunError(f"A rank was killed by signal {-code}. Run the same command again to go on.")
    return code
