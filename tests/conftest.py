import contextlib
import io
import os
from dataclasses import dataclass
from pathlib import Path

import pytest

from hippoage.cli import main


@pytest.fixture(scope="session")
def shared():
    """The folder of real data and reference values."""
    folder = os.environ.get("HIPPOAGE_TEST_DATA")
    if not folder or not Path(folder, "data").is_dir():
        pytest.skip("HIPPOAGE_TEST_DATA does not name the folder of real data")
    return Path(folder).resolve()


@pytest.fixture(scope="session", autouse=True)
def private_cache(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("HIPPOAGE_CACHE", str(tmp_path_factory.mktemp("cache")))
        yield


@dataclass(frozen=True)
class Result:
    code: int
    text: str


@pytest.fixture(scope="session")
def cli():
    """Run a command in this process; gives its exit code and all that it printed."""

    def run(*words):
        printed = io.StringIO()
        with contextlib.redirect_stdout(printed), contextlib.redirect_stderr(printed):
            code = main([str(word) for word in words])
        return Result(code, printed.getvalue())

    return run
