"""Timing, memory, and the table of ratios that every benchmark adds to."""

import json
import os
import resource
import subprocess
import tempfile
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import psutil

Size = TypeVar("Size")
TINY = bool(os.environ.get("HIPPOAGE_BENCH_TINY"))


def sized(full: Size, tiny: Size) -> Size:
    """`tiny` when the tests run a benchmark, which shows in seconds that it still works, and measures nothing."""
    return tiny if TINY else full


@dataclass(frozen=True)
class Cost:
    """`peak_gb` (resident) and `private_gb` (not backed by a file) are known for a process of its own."""

    seconds: float
    cpu_seconds: float
    value: Any = None
    peak_gb: float = float("nan")
    private_gb: float = float("nan")


def measure(work: Callable[[], Any], repeats: int = 1) -> Cost:
    """The quickest of `repeats` calls, with what it returned."""
    costs = []
    for _ in range(repeats):
        started, cpu = time.perf_counter(), _cpu_seconds()
        value = work()
        costs.append(Cost(time.perf_counter() - started, _cpu_seconds() - cpu, value))
    return min(costs, key=lambda cost: cost.seconds)


def measure_process(command: Sequence[Any], **environment: str) -> Cost:
    """Run a command, sampling its memory every 20 ms. `value` is what it printed."""
    started, cpu = time.perf_counter(), _cpu_seconds()
    peak = private = 0
    with tempfile.TemporaryFile("w+") as log:
        child = psutil.Popen(
            list(map(str, command)), stdout=log, stderr=subprocess.STDOUT, env=os.environ | environment
        )
        while child.poll() is None:
            try:
                memory = child.memory_info()
            except psutil.Error:
                break
            peak, private = max(peak, memory.rss), max(private, memory.rss - getattr(memory, "shared", 0))
            time.sleep(0.02)
        code = child.wait()
        log.seek(0)
        printed = log.read()
    if code:
        raise RuntimeError(f"{command} exited with {code}:\n{printed}")
    return Cost(time.perf_counter() - started, _cpu_seconds() - cpu, printed, peak / 1e9, private / 1e9)


def record(name: str, value: float, unit: str, *, target: str = "", method: str = "") -> None:
    """Print one figure, such as `record("Cluster permutation", 39, "x nilearn", target=">= 25")`.

    `make bench` collects these in one table.
    """
    print(
        f"{name}: {value:.3g} {unit}" + (f" (target {target})" if target else "") + f"  {method}", flush=True
    )
    if results := os.environ.get("HIPPOAGE_BENCH_RESULTS"):
        with Path(results).open("a") as file:
            print(
                json.dumps(
                    {"name": name, "value": float(value), "unit": unit, "target": target, "method": method}
                ),
                file=file,
            )


def _cpu_seconds() -> float:
    children = resource.getrusage(resource.RUSAGE_CHILDREN)
    return time.process_time() + children.ru_utime + children.ru_stime
