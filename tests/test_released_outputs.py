"""Every command, at a tiny size, against a record of what release 0.1 wrote for the same input.

Each released file, column and JSON key must still be there; more are allowed. The numbers that a case pins must be
equal too. To remake the record, run this file as a script with the released code first on PYTHONPATH.
"""

import hashlib
import json
import os
import re
import tempfile
from dataclasses import dataclass
from fnmatch import fnmatch
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from hippoage.cli import main

FIXTURES = Path(__file__).parent / "fixtures"
RECORD = FIXTURES / "released_outputs.json"
NETWORK = "folds=2 trainer.max_epochs=1 model.widths=[2,2,2,2,2] trainer.precision=32-true calibration=0.1"
FC = "data.table={fc}/participants.tsv"
TASK = "data.table={task}/participants.tsv"
RUNS = "data.table={encoding}/participants.tsv jobs=1"
# These hold p-values or what follows from them, paths, or timings.
UNPINNED = re.compile(r"(^|[_.])(p|q|significant|image|t_map|seconds)($|[_.])")


@dataclass(frozen=True)
class Case:
    """`{name}` in `words` is another case's output. `pins` are patterns of `file:column`, `file:key` or `image:`."""

    words: str
    pins: str = ""
    tolerance: float = 1e-4
    slow: bool = False


CASES = {
    "fc": Case("simulate kind=fc n=30 voxel_mm=16", "*"),
    "bold": Case("simulate kind=bold n=2 voxel_mm=12 frames=40", "*"),
    "task": Case("simulate kind=task n=40 voxel_mm=16", "*"),
    "encoding": Case("simulate kind=encoding n=4 voxel_mm=16", "*"),
    "check": Case(f"check {FC}", "*.tsv:*"),
    "connectivity": Case("connectivity data.table={bold}/participants.tsv", "*.nii.gz: participants.tsv:*"),
    "glm": Case(f"glm {RUNS} model=GLM_1t-a", "*.nii.gz:", tolerance=1e-3),
    "bms": Case(f"bms {RUNS} comparisons=[5]", "*.tsv:* *lme*.nii.gz: *lbf*.nii.gz:", 1e-3, slow=True),
    "fade": Case(f"fade {TASK} contrasts=[novelty] extent=1", "*.tsv:* *.nii.gz:"),
    "rann": Case(
        f"rann {TASK} bootstraps=20 draws=20 decade_draws=5 folds=2 cluster_voxels=2",
        "*.tsv:* *.nii.gz: summary.json:*",
    ),
    "signature": Case(f"signature {TASK} permutations=99", "*.tsv:* *.nii.gz:"),
    "stats": Case(
        f"stats {FC} test=regression variable=age covariates=[sex] families=false equal_variance=true",
        "t.nii.gz: effect.nii.gz:",
    ),
    "train": Case(
        f"train {FC} {NETWORK}",
        "roles.tsv:* cohort.tsv:* predictions.tsv:participant_id predictions.tsv:fold",
    ),
    "predict": Case(
        f"predict run={FIXTURES}/run_v1 data.table={{blocks}}/participants.tsv", "predictions.tsv:*", 1e-2
    ),
    "evaluate": Case("evaluate run={train} saliency.check_scans=10 saliency.centring_scans=8", slow=True),
    "compare": Case(
        f"compare {FC} folds=2 methods=[mean,confounds,ridge,fade,rann,signature] bootstrap=100"
        " baseline.signature.permutations=39 baseline.fade.extent=1 baseline.ridge.fwhm_mm=0",
        "predictions.tsv:*",
        1e-3,
    ),
    "retrain": Case(f"train {FC} {NETWORK} seed=1 split_seed=0", "roles.tsv:*", slow=True),
    "compare_runs": Case("compare runs=[{train},{retrain}] bootstrap=100", slow=True),
    "sweep": Case(f"sweep {FC} {NETWORK} trials=1", slow=True),
    "demo": Case("demo n=20 voxel_mm=12 folds=2 epochs=1", "run/roles.tsv:*", slow=True),
}


class Outputs(dict):
    """Each case's folder, made when it is first asked for."""

    def __init__(self, folder):
        self.folder = folder

    def __missing__(self, name):
        output = self.folder / name
        if name == "blocks":
            write_blocks(output)
        else:
            assert (
                main([*(word.format_map(self) for word in CASES[name].words.split()), f"output={output}"])
                == 0
            )
        self[name] = output
        return output


def write_blocks(folder):
    """New scans on the stored run's grid."""
    folder.mkdir()
    rng, rows = np.random.default_rng(5), []
    for index, age in enumerate([25, 40, 55, 70]):
        volume = rng.normal(0.3, 0.1, (2, 14, 16, 12))
        volume[0, 3:8, 4:10, 3:8] += (age - 50) / 100
        volume[1, :, :8] += 0.2
        volume[:, :2], volume[:, :, -1] = 0, 0
        files = {f"image_{side}": f"{index}_{side}.nii" for side in ("left", "right")}
        for name, channel in zip(files.values(), volume, strict=True):
            nib.save(nib.Nifti1Image(channel.astype("f4"), np.diag([4.0, 4, 4, 1])), folder / name)
        rows.append({"participant_id": f"new-{index}", "age": age, **files})
    pd.DataFrame(rows).to_csv(folder / "participants.tsv", sep="\t", index=False)


def contents(file):
    """A file's columns, keys or voxels, by name."""
    if file.suffix == ".tsv" and file.stat().st_size > 1:
        return dict(pd.read_csv(file, sep="\t").items())
    if file.suffix == ".json":
        content = json.loads(file.read_text(encoding="utf-8"))
        if isinstance(content, dict):
            flat = pd.json_normalize(
                {key: content[key] for key in content.keys() - {"inputs", "runs", "versions"}}
            )
            return dict(sorted(flat.items()))
    if file.name.endswith((".nii", ".nii.gz")):
        return {"": pd.Series(nib.load(file).get_fdata().ravel())}
    return {}


def digest(values):
    """Text as a hash. Numbers as their count, size, mean and a weighted mean that a change of order moves."""
    if not pd.api.types.is_numeric_dtype(values):
        return hashlib.sha256(repr([str(value) for value in values]).encode()).hexdigest()[:8]
    numbers = values.to_numpy(dtype=float)
    known = np.isfinite(numbers)
    numbers, root = np.where(known, numbers, 0), np.sqrt(max(1, len(numbers)))
    sums = np.linalg.norm(numbers), numbers.sum() / root, numbers @ np.cos(np.arange(len(numbers))) / root
    return [int(known.sum()), *(float(f"{value / root:.7g}") for value in sums)]


def describe(folder, case):
    """Each file's names, with a digest where the case pins one. One person's files stand for everyone's."""
    record = {}
    for file in sorted(folder.rglob("*")):
        name = file.relative_to(folder).as_posix()
        if file.is_file() and not re.search(r"(^|/)\.|^study/|record\.json|sub-\D*0*(?!1\D)[1-9]", name):
            record[name] = {
                key: digest(values) if is_pinned(case, name, key) else None
                for key, values in contents(file).items()
            }
    return record


def is_pinned(case, file, key):
    wanted = any(fnmatch(f"{file}:{key}", pattern) for pattern in case.pins.split())
    return wanted and file != "run.json" and not UNPINNED.search(key)


def differences(released, folder, tolerance):
    for name, parts in released.items():
        if not (folder / name).is_file():
            yield f"{name} is gone"
            continue
        present = contents(folder / name)
        for key, pinned in parts.items():
            if key not in present:
                yield f"{name} has lost {key}"
            elif pinned is not None:
                now = digest(present[key])
                if isinstance(pinned, list) and isinstance(now, list):
                    near = np.allclose(now[1:], pinned[1:], rtol=0, atol=tolerance * pinned[1] + 1e-9)
                    if near and now[0] == pinned[0]:
                        continue
                if now != pinned:
                    yield f"{name}:{key} was {pinned} and is {now}"


def leave_undrawn(figure, target, **_):
    """Drawing is most of a tiny run's time, and only the figures' names are pinned."""
    if not hasattr(target, "write"):
        Path(target).touch()


@pytest.fixture(scope="module")
def outputs(tmp_path_factory):
    return Outputs(tmp_path_factory.mktemp("released"))


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * case.slow) for name, case in CASES.items()]
)
def test_released_output_is_kept(name, outputs, monkeypatch):
    monkeypatch.setattr(Figure, "savefig", leave_undrawn)
    released = json.loads(RECORD.read_text())[name]
    assert not list(differences(released, outputs[name], CASES[name].tolerance))
    for page in outputs[name].rglob("report.html"):
        text = re.sub(r"base64,[^\"]*|<(script|style).*?</\1>", "", page.read_text("utf-8"), flags=re.S)
        assert not re.findall(rf"sub-\w+|{outputs.folder.name}", text), "a page names a person or a folder"


def test_a_lost_column_a_lost_file_and_swapped_rows_are_noticed(tmp_path):
    for name in "abc":
        (tmp_path / f"{name}.tsv").write_text("x\ty\n1\t5\n2\t5\n")
    released = describe(tmp_path, Case("", "*"))
    assert not list(differences(released, tmp_path, 1e-4))
    (tmp_path / "a.tsv").unlink()
    (tmp_path / "b.tsv").write_text("x\tz\n1\t5\n2\t5\n")
    (tmp_path / "c.tsv").write_text("x\ty\n2\t5\n1\t5\n")
    assert [text.split()[0] for text in differences(released, tmp_path, 1e-4)] == [
        "a.tsv",
        "b.tsv",
        "c.tsv:x",
    ]


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        os.environ["HIPPOAGE_CACHE"] = f"{scratch}/cache"
        made = Outputs(Path(scratch))
        files = {name: describe(made[name], case).items() for name, case in CASES.items()}
    lines = {
        name: ",\n".join(f"  {json.dumps(file)}: {json.dumps(parts)}" for file, parts in each)
        for name, each in files.items()
    }
    RECORD.write_text(
        "{\n" + ",\n".join(f'"{name}": {{\n{text}\n}}' for name, text in lines.items()) + "\n}\n"
    )
