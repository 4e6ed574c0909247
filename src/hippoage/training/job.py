"""A command line that a cluster can run, and run again."""

import importlib
from collections.abc import Sequence

from submitit.helpers import Checkpointable

from hippoage.errors import RunError


class Job(Checkpointable):
    """submitit requeues a `Checkpointable` on pre-emption or timeout, and the command resumes by itself."""

    def __init__(self, words: Sequence[str]) -> None:
        self.words = list(words)

    def __call__(self) -> None:
        if code := run_words(self.words):
            raise RunError(f"hippoage {self.words[0]} exited with {code}.")


def run_words(words: Sequence[str]) -> int:
    """Begin again from the top, as a new command would."""
    return int(importlib.import_module("hippoage.cli").main(words))
