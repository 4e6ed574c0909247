"""Run every benchmark, or those named, each in a process of its own, and print one table."""

import json
import os
import platform
import subprocess
import sys
import tempfile
from pathlib import Path

HERE = Path(__file__).parent


def main(names: list[str]) -> int:
    scripts = [path for path in sorted(HERE.glob("*.py")) if path.stem not in ("run", "harness")]
    failed = []
    with tempfile.TemporaryDirectory() as folder:
        results = Path(folder, "results.jsonl")
        results.touch()
        environment = os.environ | {
            "HIPPOAGE_BENCH_RESULTS": str(results),
            "HIPPOAGE_CACHE": f"{folder}/cache",
        }
        for script in (script for script in scripts if not names or script.stem in names):
            print(f"== {script.stem}", flush=True)
            if subprocess.call([sys.executable, script], env=environment):
                failed.append(script.stem)
        rows = [json.loads(line) for line in results.read_text().splitlines()]
    print(f"\n{platform.processor() or platform.machine()}, {os.cpu_count()} cores\n")
    print("| benchmark | result | target | method |\n|---|---|---|---|")
    for row in rows:
        print(f"| {row['name']} | {row['value']:.3g} {row['unit']} | {row['target']} | {row['method']} |")
    if failed:
        print(f"\nFailed to run: {', '.join(failed)}")
    return bool(failed)


if __name__ == "__main__":
    raise SystemExit(main(sys.argv[1:]))
