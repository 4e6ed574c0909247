import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

from hippoage.io.images import read_volume
from hippoage.saliency import Explainer, export_saliency

RANK = """
import json, pickle, sys
from pathlib import Path
import torch.distributed as dist
from hippoage.errors import RunError
from hippoage.saliency import Explainer, check_saliency, export_saliency, stack

folder, rank = Path(sys.argv[1]), int(sys.argv[2])
dist.init_process_group("gloo", (folder / "rendezvous").as_uri(), rank=rank, world_size=2)
bundle, cohort, volumes, fold = pickle.loads((folder / "study").read_bytes())
written, write, said = [], stack.write_volume, {}
stack.write_volume = lambda path, *rest: (written.append(str(path)), write(path, *rest))
explainer = Explainer(bundle, cohort, volumes, fold)
export_saliency(explainer, folder / "shared")
said = {"written": list(written), "checks": [check.sentence for check in check_saliency(explainer)]}
export_saliency(Explainer(bundle, cohort.subset([0]), volumes.subset([0]), fold[:1]), folder / "one")
explainer.mappers[1].model.network.head.weight.fill_(float("nan"))
try:
    export_saliency(explainer, folder / "failed")
except RunError as error:
    said["error"] = str(error)
(folder / f"{rank}.json").write_text(json.dumps(said))
"""


@pytest.mark.slow
def test_two_ranks_write_each_file_once_and_what_one_process_writes(make_study, tmp_path):
    study = make_study(n=11)
    (tmp_path / "study").write_bytes(pickle.dumps(study))
    ranks = [subprocess.Popen([sys.executable, "-c", RANK, tmp_path, str(rank)]) for rank in range(2)]
    try:
        assert [rank.wait(600) for rank in ranks] == [0, 0]
    finally:
        for rank in ranks:
            rank.kill()
    first, second = (json.loads((tmp_path / f"{rank}.json").read_text()) for rank in range(2))
    assert len(second["written"]) == 5 * 9 and not set(first["written"]) & set(second["written"])
    assert first["checks"] == second["checks"] and len(first["checks"]) == 12
    assert first["error"] == second["error"]
    assert (tmp_path / "one" / "layercam" / "mean.nii.gz").exists()

    export_saliency(Explainer(*study), tmp_path / "alone")
    for path in (tmp_path / "alone").rglob("*.*"):
        twin = tmp_path / "shared" / path.relative_to(tmp_path / "alone")
        if path.suffix == ".tsv":
            pd.testing.assert_frame_equal(*(pd.read_csv(each, sep="\t") for each in (twin, path)), atol=1e-3)
        else:
            expected = read_volume(path).data
            np.testing.assert_allclose(read_volume(twin).data, expected, atol=1e-4 * np.abs(expected).max())
