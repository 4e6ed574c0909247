"""Break every command that writes, at seeded random points, once and twice over; then run it again.

A fault strikes at one of the command's changes to the file system, in its output or its cache: the process is killed,
the disk is full from then on, or the last file written is cut short and the process killed, as by a power cut. Half
of the trials replace a finished result that holds a user's files. No such file, and no finished result, may be lost
at any moment, and the rerun must equal an undisturbed run byte for byte. Times, the record's warnings,
a sweep's lost trials and Lightning's own logs, which have a folder for each attempt, are left aside.

    python benchmarks/faults.py [--trials N] [--seed S] [COMMAND ...]
"""

import argparse
import errno
import io
import json
import os
import random
import re
import shutil
import signal
import sys
import tempfile
import threading
import traceback
from contextlib import redirect_stderr, redirect_stdout, suppress
from pathlib import Path

# Each trial is a fork of this process, which is safe only if it has no pools of threads.
os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1", MKL_NUM_THREADS="1")

import pandas as pd
from harness import TINY, record
from matplotlib.figure import Figure

from hippoage.cli import main as hippoage

NETWORK = "folds=2 trainer.max_epochs=2 model.widths=[2,2,2,2,2] trainer.precision=32-true"
FC, TASK, REST, RUNS = (f"data.table={name}/participants.tsv" for name in ("fc", "task", "bold", "encoding"))
INPUTS = {
    "fc": "simulate kind=fc n=20 voxel_mm=16",
    "task": "simulate kind=task n=24 voxel_mm=16",
    "bold": "simulate kind=bold n=2 voxel_mm=12 frames=40",
    "encoding": "simulate kind=encoding n=4 voxel_mm=16",
    "run": f"train {FC} {NETWORK}",
    "rerun": f"train {FC} {NETWORK} seed=1 split_seed=0",
}
# The command, what the earlier result did differently, and the number of trials.
COMMANDS = {
    "simulate": ("simulate kind=fc n=3 voxel_mm=16", "n=4 seed=1", 60),
    "check": (f"check {FC}", "data.channels=[left]", 40),
    "connectivity": (f"connectivity {REST}", "fwhm=0 fisher_z=true", 30),
    "glm": (f"glm {RUNS} jobs=1 model=GLM_1t-a", "betas=true", 12),
    "bms": (f"bms {RUNS} jobs=1 comparisons=[5]", "extent=1", 6),
    "fade": (f"fade {TASK} contrasts=[novelty] extent=1", "contrasts=[recall]", 12),
    "rann": (f"rann {TASK} bootstraps=5 draws=5 decade_draws=0", "seed=1", 12),
    "signature": (f"signature {TASK} permutations=19 halves=false", "contrast=recall", 12),
    "stats": (f"stats {FC} test=regression variable=age families=false", "covariates=[sex]", 12),
    "train": (f"train {FC} {NETWORK}", "seed=1", 18),
    "ridge": (f"train {FC} folds=2 model=ridge", "seed=1", 12),
    "validate": (f"validate {FC} folds=2 model=ridge analysis=seeds repeats=2", "seed=5", 12),
    "predict": (f"predict run=run {FC}", "run=rerun", 12),
    "evaluate": ("evaluate run=run saliency.methods=[layercam] saliency.checks=false", "run=rerun", 6),
    "compare": (f"compare {FC} folds=2 methods=[mean,ridge] bootstrap=100", "seed=1", 6),
    "compare_runs": ("compare runs=[run,rerun] bootstrap=100", "runs=[rerun,run]", 6),
    "sweep": (f"sweep {FC} {NETWORK} trials=2", "seed=1", 6),
    "demo": ("demo n=20 voxel_mm=12 folds=2 epochs=1", "seed=1", 2),
}
FAULTS = ("kill", "full disk", "truncation")
OUT, CACHE = Path("out"), Path("cache")


def truncate_last(written, cut):
    """Cut short the last of these files that is still there. Another thread may be in the act of renaming one."""
    for file in written[::-1]:
        with suppress(FileNotFoundError, IsADirectoryError), file.open("r+b") as opened:
            Path("cut", file.name).touch()
            opened.truncate(int(cut * opened.seek(0, os.SEEK_END)))
            return


def run(words, fault=None, at=0, cut=0.0):
    """Run a command in a fork. Gives the exit code, and the number of changes that it made if it was not killed."""
    if not (child := os.fork()):
        changes, written, code = 0, [], 70
        # While one thread meets its fault, the others wait at their next change.
        turn = threading.RLock()

        def watch(event, arguments):
            nonlocal changes
            writes = event == "open" and arguments[2] & (os.O_WRONLY | os.O_RDWR)
            takes_room = writes or event == "os.mkdir"
            if not (takes_room or event in ("os.rename", "os.remove", "os.rmdir", "os.link")):
                return
            if isinstance(arguments[0], int) or not Path(os.fsdecode(arguments[0])).absolute().is_relative_to(
                Path.cwd()
            ):
                return
            path = Path(os.fsdecode(arguments[0]))
            if event == "os.mkdir" and path.exists():
                return
            with turn:
                changes += 1
                if fault == "full disk" and changes > at and takes_room:
                    raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC), str(path))
                if fault in ("kill", "truncation") and changes == at + 1:
                    if fault == "truncation":
                        truncate_last(written, cut)
                    os.kill(os.getpid(), signal.SIGKILL)
                if event == "os.rename" and written and written[-1] == path:
                    written.append(Path(arguments[1]))
                elif writes and "lock" not in path.name:
                    written.append(path)

        with Path("printed.txt").open("w") as printed, redirect_stdout(printed), redirect_stderr(printed):
            sys.addaudithook(watch)
            try:
                code = hippoage(words)
            except BaseException:
                traceback.print_exc()
            print(f"\n{changes}", flush=True)
            os._exit(code)
    code = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    return code, int(Path("printed.txt").read_text().split()[-1]) if code >= 0 else None


def contents(folder):
    """The visible files, less what may differ between two runs."""
    found = {}
    for file in filter(Path.is_file, folder.rglob("*")):
        name = file.relative_to(folder).as_posix()
        if "/." in f"/{name}" or re.match(r"study/|logs/trial-|(run/)?logs/[^/]+/version_\d+/", name):
            continue
        found[name] = content = file.read_bytes()
        if file.name == "run.json" and content.endswith(b"\n}\n"):
            found[name] = [json.loads(content).get(key) for key in ("finished", "files", "inputs")]
        elif re.fullmatch(r"(ageing|young)/maps/.+/record\.json", name):
            # The demo simulates its runs anew, and a record's key holds their times of modification.
            found[name] = re.sub(rb'"key": "\w+"', b"", content)
        elif name == "trials.tsv" and content.endswith(b"\n"):
            kept = pd.read_csv(file, sep="\t").query("state != 'lost'").drop(columns="trial")
            found[name] = kept.to_csv(index=False, float_format="%.12g")
        elif file.suffix in (".tsv", ".csv") and b"seconds" in content.partition(b"\n")[0]:
            table = pd.read_csv(file, sep="\t" if file.suffix == ".tsv" else ",", dtype=str)
            found[name] = table.drop(columns=table.filter(like="seconds").columns).to_csv()
    return found


def save_users_files(name):
    """Put a file in every subfolder of the result."""
    folders = {file.parent for file in (OUT / name for name in contents(OUT))}
    mine = [folder / name for folder in folders if not {"checkpoints", "study"} & set(folder.parts)]
    for file in mine:
        file.write_text("mine")
    return mine


def trial(words, expected, earlier, faults):
    """What went wrong, if anything. `faults` has the kind, point and cut of each."""
    mine = save_users_files("poster.png") if earlier else []
    for fault in faults:
        code, _ = run(words, *fault)
        if code == 70:
            return f"{fault} gave a traceback"
        if lost := [str(file) for file in mine if not file.exists()]:
            return f"{fault} lost the user's {lost}"
        now, waiting = contents(OUT), contents(OUT / ".previous")
        results = [
            {
                name: one
                for name, one in result.items()
                if "logs/" not in name and not Path("cut", name).exists()
            }
            for result in (earlier, expected)
        ]
        if earlier and not any(
            all(one in (now.get(name), waiting.get(name)) for name, one in result.items())
            for result in results
        ):
            return f"{fault} left no whole result"
        mine += save_users_files(f"notes-{len(mine)}.txt")
    code, _ = run(words)
    if code and "already holds a finished run" not in Path("printed.txt").read_text():
        return f"the rerun ended with {code}"
    wanted, now = expected | {file.relative_to(OUT).as_posix(): b"mine" for file in mine}, contents(OUT)
    if Path("cut", ".writing").exists():
        # Files that a cut journal no longer lists count as the user's, and are right all the same.
        now["run.json"][1] = wanted["run.json"][1]
    if differing := sorted(name for name in wanted.keys() | now.keys() if wanted.get(name) != now.get(name)):
        return f"the rerun differs in {differing[:6]}"


def prepare(words):
    """Make the inputs that a command names, in this process, so that the forks find everything imported."""
    named = re.findall(r"[=[,](\w+)", " ".join(words)) if words[0] != "simulate" else []
    for name, command in INPUTS.items():
        if name in named and not Path(name).exists():
            prepare(command.split())
            undisturbed([*command.split(), f"output={name}"])


def undisturbed(words):
    with redirect_stdout(io.StringIO()) as printed, redirect_stderr(printed):
        assert hippoage(words) == 0, printed.getvalue()


def reset(start=None):
    for folder in (OUT, CACHE, "cut"):
        shutil.rmtree(folder, ignore_errors=True)
    Path("cut").mkdir()
    if start:
        shutil.copytree(start, OUT)


def failures(name, trials, seed):
    command, change, _ = COMMANDS[name]
    words, rng = [*command.split(), f"output={OUT}"], random.Random(f"{seed} {name}")
    prepare([*words, *change.split()])
    reset()
    undisturbed([*words, *change.split()])
    earlier = contents(OUT)
    OUT.rename(kept := f"earlier-{name}")
    reset()
    code, changes = run(words)
    expected = contents(OUT)
    assert code == 0 and expected != earlier, Path("printed.txt").read_text()
    unlisted = expected.keys() - {"run.json", "config.yaml", *(expected["run.json"][1] or expected)}
    assert all(one.startswith("logs/") for one in unlisted), f"run.json does not list {unlisted}"
    for number in range(trials):
        replaces = number % 2 == 0
        # Replacing adds a move and a deletion for each earlier file.
        points = changes + 3 * len(earlier) * replaces
        faults = [
            (rng.choice(FAULTS), rng.randrange(points), rng.random())
            for _ in range(1 + (number % 4 in (0, 3)))
        ]
        reset(kept if replaces else None)
        if wrong := trial([*words, f"overwrite={replaces}"], expected, earlier if replaces else {}, faults):
            yield f"{name}, trial {number}, {faults}: {wrong}\n{Path('printed.txt').read_text()[-1500:]}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("commands", nargs="*", default=["simulate"] if TINY else list(COMMANDS))
    parser.add_argument("--trials", type=int, default=1 if TINY else None, help="for each command")
    parser.add_argument("--seed", type=int, default=0)
    asked, found = parser.parse_args(), []
    trials = {name: asked.trials or COMMANDS[name][2] for name in asked.commands}
    # Drawing would be most of the time, and writes nothing itself.
    Figure.savefig = lambda figure, target, **_: target.write(b"a figure")
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        os.environ["HIPPOAGE_CACHE"] = str(CACHE.absolute())
        for name, count in trials.items():
            found += (wrong := list(failures(name, count, asked.seed)))
            print(f"{name}: {count - len(wrong)} of {count} trials passed", *wrong, sep="\n", flush=True)
    method = f"of {sum(trials.values())} trials over {len(trials)} commands, half of them with two faults"
    record("Faults that lost or changed a result", len(found), "trials", target="0", method=method)
    return bool(found)


if __name__ == "__main__":
    raise SystemExit(main())
