"""`--multirun`: a run for each combination of comma-separated values, through Hydra's launchers."""

import json
import subprocess
import sys
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import hydra
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.errors import HydraException
from omegaconf import DictConfig

from hippoage.commands.config import compose_settings
from hippoage.errors import InputError, Problems, RunError
from hippoage.io.atomic import remove, write_json, write_text


def multirun(command: str, words: Sequence[str]) -> None:
    """Runs go to `output/0`, `output/1`, ...; those that differ only in `fold` share a folder."""
    for_hydra = [word for word in words if word.lstrip("+").startswith(("hydra/", "hydra."))]
    folder, jobs = expand(command, [word for word in words if word not in for_hydra])
    problems = Problems()
    for job in jobs:
        with problems.collect():
            compose_settings(command, job)
    problems.raise_if_any()
    codes = folder.absolute() / ".multirun" / "exit"
    remove(codes)
    write_json(codes.with_name("jobs.json"), [[command, *job] for job in jobs])
    quoted = str(codes.parent).replace("\\", "\\\\").replace("'", "\\'").replace("${", "\\${")
    keys = [f"+job=range({len(jobs)})", f"+folder='{quoted}'", "hydra.sweep.dir=${folder}", *for_hydra]
    quiet = ["hydra/job_logging=none", "hydra/hydra_logging=none"]
    subprocess.call([sys.executable, "-P", "-m", __name__, "--multirun", *quiet, *keys])
    ended = [int(path.read_text()) if (path := codes / str(job)).exists() else 1 for job in range(len(jobs))]
    if failed := [f"{job} (exit code {code})" for job, code in enumerate(ended) if code]:
        kind = InputError if set(ended) <= {0, 2} else RunError
        raise kind(f"Of {len(jobs)} jobs, these failed, for the reasons above: {', '.join(failed)}.")


def expand(command: str, words: Sequence[str]) -> tuple[Path, list[list[str]]]:
    """The output folder, and each job's words."""
    outputs = [word.partition("=")[2] for word in words if word.startswith("output=")]
    output = outputs[-1].strip("'\"") if outputs else f"outputs/{command}"
    if not output:
        raise InputError("output= is empty. Give a folder.")
    choices = [_choices(word) for word in words if not word.startswith("output=")]
    numbers: dict[tuple[str, ...], int] = {}
    jobs = []
    for job in product(*choices):
        number = numbers.setdefault(tuple(word for word in job if not word.startswith("fold=")), len(numbers))
        jobs.append((list(job), number))
    root = Path(output) if "${" not in output else Path(output[: output.index("${")] + "_").parent
    return root, [[*job, f"output={_folder(output, job, number, len(numbers))}"] for job, number in jobs]


def _choices(word: str) -> list[str]:
    key, _, text = word.partition("=")
    try:
        override = OverridesParser.create().parse_override(f"key={text}")
        if override.is_sweep_override() and not Path(text).exists():
            return [f"{key}={value}" for value in override.sweep_string_iterator()]
    except (HydraException, OSError):
        pass
    return [word]


def _folder(output: str, job: list[str], number: int, runs: int) -> str:
    if "${" not in output:
        return output if runs == 1 else str(Path(output, str(number)))
    values = dict(word.partition("=")[::2] for word in job) | dict.fromkeys(
        ("hydra.job.num", "hydra:job.num"), str(number)
    )
    for key, value in values.items():
        output = output.replace(f"${{{key}}}", value)
    return output


@hydra.main(version_base="1.3")
def _run_job(config: DictConfig) -> None:
    """A Hydra application of its own, so that Hydra's launchers serve. Each job is a whole command."""
    words = json.loads(Path(config.folder, "jobs.json").read_bytes())[config.job]
    print(f"Job {config.job}: hippoage {' '.join(words)}", file=sys.stderr)
    code = subprocess.call([sys.executable, "-P", "-m", "hippoage", *words])
    write_text(Path(config.folder, "exit", str(config.job)), str(code))


if __name__ == "__main__":
    _run_job()
