"""Every benchmark runs at a tiny size, so that none rots. Its figures mean nothing at that size."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest

FOLDER = Path(__file__).parents[1] / "benchmarks"


@pytest.mark.slow
@pytest.mark.parametrize("name", sorted({path.stem for path in FOLDER.glob("*.py")} - {"run", "harness"}))
def test_a_benchmark_records_a_figure(name, tmp_path):
    results = tmp_path / "results.jsonl"
    environment = os.environ | {"HIPPOAGE_BENCH_TINY": "1", "HIPPOAGE_BENCH_RESULTS": str(results)}
    subprocess.run(
        [sys.executable, FOLDER / f"{name}.py"], env=environment, cwd=tmp_path, check=True, timeout=600
    )
    assert [json.loads(line)["value"] for line in results.read_text().splitlines()]
