"""Submitting a command as cluster jobs, through submitit."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field

from hippoage import components
from hippoage.console import exit_code
from hippoage.errors import InputError, RunError
from hippoage.training.recipe import Hardware

log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Launcher:
    """Where a command runs: in this process, or as jobs. `configs/launcher/slurm.yaml` explains each field."""

    name: Literal["none", "local", "slurm"] = "none"
    jobs: Annotated[int, Field(ge=1)] | None = None
    wait: bool = True
    timeout_min: Annotated[int, Field(ge=1)] = 720
    requeues: Annotated[int, Field(ge=0)] = 20
    gpus: bool = True
    cpus_per_task: Annotated[int, Field(ge=1)] = 5
    mem_gb: Annotated[float, Field(gt=0)] | None = None
    partition: str | None = None
    account: str | None = None
    options: dict[str, Any] = field(default_factory=dict)


class Job:
    """submitit requeues a job that has `checkpoint` on pre-emption or timeout, and the work resumes by itself."""

    def __init__(self, work: Callable[[], object]) -> None:
        self.work, self.adopt = work, components.shared_state()

    def __call__(self) -> None:
        self.adopt()
        if code := exit_code(self.work):
            raise RunError(f"The job exited with {code}.")

    def checkpoint(self) -> Any:
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self)


def submit(
    launcher: Launcher, hardware: Hardware, work: Sequence[Callable[[], object]], output: Path
) -> None:
    """Run each piece of work as a job, with its logs in `output/jobs`."""
    import submitit
    from submitit.core.utils import FailedJobError, UncompletedJobError

    on_slurm = launcher.name == "slurm"
    folder = str(output.absolute() / "jobs").replace("%", "%%") + "/%j"
    try:
        executor = submitit.AutoExecutor(
            folder, cluster=launcher.name, **{f"{launcher.name}_max_num_timeout": launcher.requeues}
        )
    except RuntimeError as error:
        raise InputError(
            f"launcher=slurm: {error} Submit from a login node, or try launcher=local."
        ) from None
    executor.update_parameters(timeout_min=launcher.timeout_min)
    if on_slurm:
        executor.update_parameters(**slurm_parameters(launcher, hardware))
    try:
        jobs = executor.submit_array([Job(one) for one in work])
    except FailedJobError as error:
        raise RunError(f"SLURM refused the jobs: {error}") from None
    log.info(f"Submitted {', '.join(job.job_id for job in jobs)}. Their logs are in {output / 'jobs'}.")
    failed = []
    for job in jobs if launcher.wait else ():
        try:
            job.results()
        except (FailedJobError, UncompletedJobError):
            failed.append(f"{job.job_id} ({job.paths.folder})")
    if failed:
        raise RunError(
            f"These jobs failed: {', '.join(failed)}. Read their logs; the same command goes on from there."
        )


def slurm_parameters(launcher: Launcher, hardware: Hardware) -> dict[str, Any]:
    parameters = {
        "name": "hippoage",
        "nodes": hardware.num_nodes,
        "tasks_per_node": hardware.devices,
        "gpus_per_node": hardware.devices if launcher.gpus and hardware.accelerator != "cpu" else None,
        "cpus_per_task": launcher.cpus_per_task,
        "mem_gb": launcher.mem_gb,
        "slurm_partition": launcher.partition,
        "slurm_account": launcher.account,
        "slurm_srun_args": ["--kill-on-bad-exit=1"],
        "slurm_additional_parameters": {"requeue": True, **launcher.options},
    }
    return {name: value for name, value in parameters.items() if value is not None}
