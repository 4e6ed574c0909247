"""Starting several ranks, or joining those that torchrun or SLURM started."""

import itertools
import logging
import os
import socket
import subprocess
import sys
import tempfile
import threading
import time
import traceback
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from datetime import timedelta
from functools import cache
from pathlib import Path
from typing import Any

import cloudpickle
import torch
import torch.distributed as dist

from hippoage import components
from hippoage.console import logging_to_stderr
from hippoage.data import ranks
from hippoage.errors import InputError, RunError
from hippoage.models.devices import choose_device
from hippoage.training.recipe import Hardware

# Ranks wait in a collective while rank 0 reads a large cohort, or while another job pretrains.
_PATIENCE = timedelta(days=2)
_TO_JOIN = timedelta(minutes=10)
_GRACE_S = 10
_groups = itertools.count()


def on_ranks(hardware: Hardware, work: Callable[[], Any]) -> Any:
    """Do `work` on each rank that `hardware` asks for, and return this rank's result, or the first's if we start them."""
    wanted = hardware.devices * hardware.num_nodes
    if "WORLD_SIZE" not in os.environ and _is_slurm_step(wanted):
        _adopt_slurm(hardware)
    started = int(os.environ.get("WORLD_SIZE", 1)) if "RANK" in os.environ else 1
    if started > 1:
        if wanted not in (1, started):
            raise InputError(
                f"trainer.devices x trainer.num_nodes is {wanted}, but {started} processes were started. Make them agree."
            )
        with _joined(hardware) as name, _ending_together(name):
            return work()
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
    return _supervise(hardware, work)


def _is_slurm_step(wanted: int) -> bool:
    """Whether srun started this process as one of several. A batch script or an interactive shell inherits the
    allocation's `SLURM_NTASKS` too, though it is one process."""
    step = os.environ.get("SLURM_STEP_ID")
    in_script = step is None and (
        os.environ.get("ENVIRONMENT") == "BATCH"
        or os.environ.get("SLURM_JOB_NAME") in ("bash", "interactive")
    )
    # The steps that SLURM makes by itself, such as salloc's shell, have numbers just under 2**32.
    in_shell = "SLURM_PTY_PORT" in os.environ or not 0 <= int(step or 0) < 2**31
    tasks = int(os.environ.get("SLURM_STEP_NUM_TASKS") or os.environ.get("SLURM_NTASKS", "1"))
    return wanted > 1 and tasks > 1 and "SLURM_PROCID" in os.environ and not in_script and not in_shell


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


@cache
def _meet() -> tuple[dist.Store, int, int]:
    """The store that the ranks share for as long as they live, this one's number, and how many there are."""
    try:
        return next(dist.rendezvous("env://", timeout=_TO_JOIN))
    except dist.DistError as error:
        raise RunError(
            f"Not all {os.environ['WORLD_SIZE']} ranks joined ({components.reason_of(error)}). Start them with srun or "
            "torchrun, and check that they can reach MASTER_ADDR."
        ) from None


@contextmanager
def _joined(hardware: Hardware) -> Iterator[str]:
    """Yields the group's name. It is taken down only after success: while others wait, NCCL would block in that."""
    if on_gpu := choose_device(hardware.accelerator).type == "cuda":
        torch.cuda.set_device(int(os.environ["LOCAL_RANK"]))
    store, rank, size = _meet()
    # A script may run several commands, and none may read the addresses that an earlier one left in the store.
    name = f"hippoage-{os.environ.get('TORCHELASTIC_RESTART_COUNT', 0)}-{next(_groups)}"
    store = dist.PrefixStore(name, store)
    store.set_timeout(_PATIENCE)
    dist.init_process_group(
        "nccl" if on_gpu else "gloo", store=store, rank=rank, world_size=size, timeout=_PATIENCE
    )
    if rank:
        logging.getLogger("hippoage").setLevel(logging.ERROR)
    yield name
    dist.destroy_process_group()


@contextmanager
def _ending_together(name: str) -> Iterator[None]:
    """The first rank to fail tells its error. The others hear of it through the store, and end wherever they are."""
    done, rank = threading.Event(), dist.get_rank()
    # A connection of its own, as the group may be waiting on the first one.
    line = dist.TCPStore(os.environ["MASTER_ADDR"], int(os.environ["MASTER_PORT"]), timeout=_TO_JOIN)
    store, neighbours = dist.PrefixStore(name, line), _neighbours()

    def watch() -> None:
        message = "rank 0 has gone"
        with suppress(dist.DistError):
            while not done.wait(1) and not store.check(["failure"]):
                for other in (other for other, process in neighbours.items() if not process.exists()):
                    store.compare_set("failure", "", f"rank {other} was killed, perhaps for want of memory.")
            message = "" if done.is_set() else store.get("failure").decode()
        if not done.wait(_GRACE_S / 2):
            print(f"error: Rank {rank} stops, as {message}", file=sys.stderr, flush=True)
            os._exit(1)

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield
        dist.barrier()
    except Exception as error:
        mine, first = f"rank {rank} failed: {components.reason_of(error)}.", None
        with suppress(dist.DistError):
            first = store.compare_set("failure", "", mine).decode()
        code = 2 if isinstance(error, InputError) else 1
        # Rank 0 holds the store, and a launcher kills all once one has ended, so nobody leaves at once.
        time.sleep(2 if first == mine else 3)
        (timer := threading.Timer(_GRACE_S, os._exit, [code])).daemon = True
        timer.start()
        if first in (mine, None):
            raise
        raise SystemExit(code) from None
    finally:
        done.set()


def _neighbours() -> dict[int, Path]:
    """The ``/proc`` entries of the ranks on this node. A killed rank tells nobody, and srun leaves the others running."""
    here = socket.gethostname(), Path("/proc/self/ns/pid").resolve().name
    everyone = enumerate(ranks.gather((here, Path("/proc", str(os.getpid())))))
    return {rank: process for rank, (place, process) in everyone if place == here and process.exists()}


def _supervise(hardware: Hardware, work: Callable[[], Any]) -> Any:
    """Start the ranks, and raise the first error of any. Unlike Lightning's launcher, this never reruns a script."""
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port, count = probe.getsockname()[1], hardware.devices
    threads = {"OMP_NUM_THREADS": str(max(1, torch.get_num_threads() // count))}
    path = {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "work").write_bytes(cloudpickle.dumps((hardware, components.shared_state(), work)))
        children = [
            subprocess.Popen(
                [sys.executable, "-P", "-c", f"from {__name__} import serve; serve({folder!r})"],
                env=threads | os.environ | path | _variables(rank, count, count, "127.0.0.1", port),
                stdin=subprocess.PIPE,
            )
            for rank in range(count)
        ]
        try:
            codes: list[int | None] = [None]
            while None in codes and not any(codes):
                time.sleep(0.1)
                codes = [child.poll() for child in children]
        finally:
            for child in children:
                child.kill()
                child.communicate()
        if killed := [code for code in codes if code and code < 0]:
            raise RunError(f"A rank was killed by signal {-killed[0]}. Run the same command again to go on.")
        if (failure := Path(folder, "failure")).exists():
            raise cloudpickle.loads(failure.read_bytes())
        if any(codes):
            raise RunError(
                f"A rank ended with exit code {next(filter(None, codes))}. Run the same command again."
            )
        return cloudpickle.loads(Path(folder, "result").read_bytes())


def serve(folder: str) -> None:
    """Be one of the ranks that `_supervise` started."""

    def exit_with_supervisor() -> None:
        """The pipe closes when the supervisor dies, even by SIGKILL. An orphan would keep the run's locks."""
        os.read(0, 1)
        os._exit(1)

    threading.Thread(target=exit_with_supervisor, daemon=True).start()
    rank = os.environ["RANK"]
    try:
        hardware, adopt, work = cloudpickle.loads(Path(folder, "work").read_bytes())
        adopt()
        with logging_to_stderr(), _joined(hardware):
            result = work()
            dist.barrier()
        if rank == "0":
            Path(folder, "result").write_bytes(cloudpickle.dumps(result))
    except Exception as error:
        known = isinstance(error, InputError | RunError | OSError)
        told = error if known else RunError(f"Rank {rank} failed: {type(error).__name__}: {error}")
        Path(folder, rank).write_bytes(cloudpickle.dumps(told))
        # Only the first failure is told, as those of the other ranks follow from it.
        with suppress(FileExistsError):
            os.link(Path(folder, rank), Path(folder, "failure"))
            if not known:
                traceback.print_exc()
            sys.stderr.flush()
            os._exit(1)
        time.sleep(_GRACE_S)
        os._exit(1)
