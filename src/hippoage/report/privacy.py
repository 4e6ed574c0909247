"""Participant ids and the paths of the user's machine, taken out of what a page shows."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import pandas as pd

from hippoage.data.ids import bare_id, person_of

ID_COLUMNS = ("participant_id", "family_id")
_HIDDEN = "…"
_PEOPLE_A_LABEL = 3
# A folder's name may hold a few spaces; a sentence goes on after the file's name.
_NAME = r"""[^\s/\\:;,"<>]"""
_FOLDER = rf"(?:(?:(?:(?!\.){_NAME})+ ){{0,4}}{_NAME}+[/\\]+)"
_PATH = re.compile(
    rf"""(?<![^\s"'`(\[{{=,])(?:~|\.\.?|[A-Za-z]:)?(?:/|\\\\?)(?={_NAME}){_FOLDER}*({_NAME}*)"""
)
_RELATIVE = re.compile(rf"(?:{_NAME}+[/\\]){{2,}}({_NAME}+)")
_IMAGE = re.compile(r"""[^\s"'(\[]+\.(?:nii(?:\.gz)?|hdr|img|mgz|gii)\b""")
_BIDS_ID = re.compile(r"(?<![^\W_])sub-[^\W_]*\d[^\W_]*")
# A short number is an id, and no count, where it is padded with zeros or a message is about it.
_SHORT_ID = re.compile(r"(?<![\w.,-])0\d+(?![.,]?\w)|(?:^|(?<=[.:] ))\d+(?=:|, | failed| \(|_| run| ses)")
_ROW = re.compile(r"(row \d+) \([^()]*\)")
_QUOTED = re.compile(r'"[^"]*"(?:(?:, | and )"[^"]*")*')
_WORD = re.compile(r"[\w-]+(?:\.[\w-]+)*")


@dataclass(frozen=True)
class Redactor:
    """Hides `ids`, and whatever has the form of an id or of a path.

    Attributes:
        ids: The people and families, in each of their spellings.
        short_ids: Those that are too short to be told from a count or a letter, except by their place.
        labels: What several people share, such as a site or a diagnosis. A warning may quote these.
    """

    ids: frozenset[str]
    short_ids: frozenset[str] = frozenset()
    labels: frozenset[str] = frozenset()

    @classmethod
    def of(cls, folder: Path, others: Iterable[pd.DataFrame] = ()) -> Redactor:
        """A redactor that knows the people in the tables of `folder`, and in the tables `others`."""
        ids, labels = set[str](), set[str]()
        for table in (*_tables_of_people(folder), *others):
            ids.update(*(column.dropna().astype(str) for _, column in table.filter(ID_COLUMNS).items()))
            if "participant_id" in table:
                for _, column in table.drop_duplicates("participant_id").items():
                    counts = column.value_counts()
                    labels.update(map(str, counts.index[counts >= _PEOPLE_A_LABEL]))
        forms = {form for name in ids for form in (name, bare_id(name), person_of(name))}
        short = frozenset(form for form in forms if len(form) <= (4 if form.isdigit() else 1))
        return cls(frozenset(forms - short), short, frozenset(labels - forms))

    def paths(self, text: str) -> str:
        """`text` with each path cut to its last part, less any id in that."""
        return _PATH.sub(lambda path: self._without_ids(path[1], str.isalpha), text)

    def prose(self, text: str) -> str:
        """Also without ids, except those that are plain words and so may mean something else."""
        return self._without_ids(self.paths(text), str.isalpha)

    def warning(self, text: str) -> str:
        """Also without images' names and quoted values, which may be the ids of people in no table here.

        Quoted `labels` stay, since a warning about a group or a site is of no use without its name.
        """
        text = _IMAGE.sub("an image", _RELATIVE.sub(r"\1", self.paths(text)))
        text = _ROW.sub(r"\1", _QUOTED.sub(self._labels_only, re.sub(r"\bsub-\w+", _HIDDEN, text)))
        text = _SHORT_ID.sub(lambda found: _HIDDEN if found[0] in self.short_ids else found[0], text)
        text = self._without_ids(text, lambda word: len(word) < 3 and word.isalpha())
        return text.replace(f" ({_HIDDEN})", "")

    def _labels_only(self, quoted: re.Match[str]) -> str:
        names = (f'"{name}"' if name in self.labels else _HIDDEN for name in quoted[0].split('"')[1::2])
        return ", ".join(dict.fromkeys(names))

    def _without_ids(self, text: str, spared: Callable[[str], bool]) -> str:
        def hide(word: re.Match[str]) -> str:
            parts = re.split(r"([-_.])", word[0])
            runs = (
                "".join(parts[a:b]) for a in range(0, len(parts), 2) for b in range(a + 1, len(parts) + 1, 2)
            )
            return _HIDDEN if any(run in self.ids and not spared(run) for run in runs) else word[0]

        return _BIDS_ID.sub(_HIDDEN, _WORD.sub(hide, text))


def _tables_of_people(folder: Path) -> Iterable[pd.DataFrame]:
    for path in folder.glob("*.tsv"):
        with path.open(encoding="utf-8", errors="replace") as file:
            header = file.readline().rstrip("\n").split("\t")
        if set(ID_COLUMNS) & set(header):
            yield pd.read_csv(path, sep="\t", dtype=str, encoding_errors="replace")
