"""A few points of `benchmarks/faults.py`, which kills commands, fills their disk and truncates their files."""

import subprocess
import sys
from pathlib import Path

import pytest

SCRIPT = Path(__file__).parents[2] / "benchmarks" / "faults.py"


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        "simulate check connectivity --trials 4",
        "glm bms fade rann signature stats --trials 1",
        "train ridge validate predict evaluate compare compare_runs sweep --trials 1",
    ],
)
def test_a_rerun_after_faults_equals_an_undisturbed_run_and_nothing_is_lost(words):
    done = subprocess.run([sys.executable, SCRIPT, *words.split()], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
