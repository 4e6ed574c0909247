"""Participant ids and the paths of the user's machine, taken out of what a page shows."""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from hippoage.data.ids import bare_id, person_of

_HIDDEN = "…"
# A folder's name may hold a few spaces; a sentence goes on after the file's name.
_NAME = r"""[^\s/\\:;,"<>]"""
_FOLDER = rf"(?:(?:(?:(?!\.){_NAME})+ ){{0,4}}{_NAME}+[/\\]+)"
_PATH = re.compile(rf"""(?<![^\s"'(\[=,])(?:~|\.\.?|[A-Za-z]:)?(?:/|\\\\?)(?={_NAME}){_FOLDER}*({_NAME}*)""")
_IMAGE = re.compile(r"""[^\s"'(\[]+\.(?:nii(?:\.gz)?|hdr|img|mgz|gii)\b""")
_BIDS_ID = re.compile(r"(?<![^\W_])sub-[^\W_]*\d[^\W_]*")
_ROW = re.compile(r"(row \d+) \([^()]*\)")
_QUOTED = re.compile(r'"[^"]*"(?:(?:, | and )"[^"]*")*')
_WORD = re.compile(r"[\w-]+(?:\.[\w-]+)*")


@dataclass(frozen=True)
class Redactor:
    """Hides `ids`, and whatever has the form of an id or of a path."""

    ids: frozenset[str]

    @classmethod
    def of(cls, folder: Path) -> Redactor:
        """Knowing the ids that the tables in `folder` list, so that no page has to be told them."""
        ids: set[str] = set()
        for path in folder.glob("*.tsv"):
            with path.open(encoding="utf-8", errors="replace") as file:
                if "participant_id" in file.readline().rstrip("\n").split("\t"):
                    table = pd.read_csv(
                        path, sep="\t", usecols=["participant_id"], dtype=str, encoding_errors="replace"
                    )
                    ids.update(table["participant_id"].dropna())
        forms = {form for name in ids for form in (name, bare_id(name), person_of(name))}
        # A short number cannot be told from a count. Messages put such ids in quotes, or after a row.
        return cls(frozenset(form for form in forms if len(form) > (4 if form.isdigit() else 1)))

    def paths(self, text: str) -> str:
        """`text` with each path cut to its last part, less any id in that."""
        return _PATH.sub(lambda path: self._without_ids(path[1], str.isalpha), text)

    def prose(self, text: str) -> str:
        """Also without ids, except those that are plain words and so may mean something else."""
        return self._without_ids(self.paths(text), str.isalpha)

    def warning(self, text: str) -> str:
        """Also without images' names and quoted values, which may be the ids of people in no table here."""
        text = _ROW.sub(r"\1", _QUOTED.sub(_HIDDEN, _IMAGE.sub("an image", self.paths(text))))
        return self._without_ids(text, lambda word: len(word) < 3 and word.isalpha()).replace(
            f" ({_HIDDEN})", ""
        )

    def _without_ids(self, text: str, spared: Callable[[str], bool]) -> str:
        def hide(word: re.Match[str]) -> str:
            parts = re.split(r"([-_.])", word[0])
            runs = (
                "".join(parts[a:b]) for a in range(0, len(parts), 2) for b in range(a + 1, len(parts) + 1, 2)
            )
            return _HIDDEN if any(run in self.ids and not spared(run) for run in runs) else word[0]

        return _BIDS_ID.sub(_HIDDEN, _WORD.sub(hide, text))
