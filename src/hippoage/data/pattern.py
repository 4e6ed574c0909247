"""Paths from a pattern such as ``fc/{participant_id}_{channel}.nii.gz``."""

import glob
import logging
import os
import re
import string
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from hippoage.data.ids import bare_id
from hippoage.errors import InputError
from hippoage.io.cell_values import name_key
from hippoage.io.tables import Table, locate
from hippoage.phrasing import listing

log = logging.getLogger(__name__)

# Cells are cleaned of control characters, so these can stand for * and {channel} among them.
_ANY, _CHANNEL = "\x01", "\x02"
_SAMPLED_ROWS = 25
_SPELLINGS: tuple[Callable[[str], str], ...] = (str, bare_id, lambda name: f"sub-{bare_id(name)}")


@dataclass(frozen=True)
class Pattern:
    """Fields are ``{channel}``, ``{row}`` (from 1) and any column, with a format; ``*`` is any text."""

    text: str
    table: Table
    roles: dict[str, str]
    ids: Sequence[str | None]
    key: str

    def files(self, channels: Sequence[str] | None) -> dict[str, list[Path | None]]:
        """For each channel, each row's file; None where a field of the row is empty."""
        templates = self._best_templates()
        if "{channel}" not in self.text:
            if channels and len(channels) > 1:
                raise self._error(
                    f"has no {{channel}}, but {self.key}.channels names {len(channels)}. Add it"
                )
            channels = channels or ["image"]
        return {
            channel: [
                self._file(template.replace(_CHANNEL, channel)) if template else None
                for template in templates
            ]
            for channel in channels or self._channels_on_disk(templates)
        }

    def _best_templates(self) -> list[str | None]:
        """With the spelling of ids, and the starting folder, under which the most files exist."""
        options = [
            [self._absolute(folder, name) for name in self._filled(spelling)]
            for folder in dict.fromkeys((self.table.path.parent, Path.cwd()))
            for spelling in _SPELLINGS
        ]
        step = max(len(self.table) // _SAMPLED_ROWS, 1)
        # A sample settles it, unless only a few rows have files.
        for rows in (slice(None, None, step), slice(None)):
            found = [sum(bool(name and _matches(name)) for name in option[rows]) for option in options]
            if any(found):
                break
        return options[found.index(max(found))]

    @staticmethod
    def _absolute(folder: Path, name: str | None) -> str | None:
        return None if name is None else str(locate(folder, name))

    def _filled(self, spelling: Callable[[str], str]) -> list[str | None]:
        try:
            parts = list(string.Formatter().parse(self.text))
        except ValueError:
            raise self._error(
                "has an unmatched brace. Close it, or double it if it is part of a name"
            ) from None
        if not any(name not in (None, "channel") for _, name, _, _ in parts) and len(self.table) > 1:
            raise self._error("is the same for every row. Put {participant_id} in it")
        pieces: list[Sequence[str | None]] = []
        for literal, name, spec, _ in parts:
            pieces.append([literal.replace("*", _ANY)] * len(self.table))
            if name is not None:
                pieces.append(
                    [cell and self._format(cell, spec or "") for cell in self._field(name, spelling)]
                )
        return [None if None in row else "".join(map(str, row)) for row in zip(*pieces, strict=True)]

    def _field(self, name: str, spelling: Callable[[str], str]) -> Sequence[str | None]:
        if name == "channel":
            return [_CHANNEL] * len(self.table)
        if name_key(name) in ("participantid", name_key(self.roles.get("participant_id", "participant_id"))):
            return [cell and spelling(cell) for cell in self.ids]
        if column := self.table.find(self.roles.get(name, name)):
            return self.table.cells(column)
        if name == "row":
            return [str(row + 1) for row in range(len(self.table))]
        names = listing(["participant_id", "channel", "row", *self.table.frame])
        raise self._error(f"has the unknown field {{{name}}}. Use one of {names}")

    def _format(self, cell: str, spec: str) -> str:
        if not re.fullmatch(r"(.?[<>^])?\d{0,3}[ds]?", spec):
            raise self._error(
                f'has the unknown format "{spec}". For three digits write {{participant_id:03d}}'
            )
        number = re.fullmatch(r"(\d{1,30})(\.0)?", bare_id(cell))
        if number and re.fullmatch(r"\d*d|0\d+", spec):
            return format(int(number[1]), spec)
        return cell if spec.endswith("d") else format(cell, spec)

    def _channels_on_disk(self, templates: list[str | None]) -> list[str]:
        """The channels that at least half of the people with any file have, in alphabetical order."""
        seen: list[set[str]] = []
        for template in filter(None, templates):
            shape = re.escape(template).replace(_ANY, "[^/]*")
            shape = shape.replace(_CHANNEL, "(?P<channel>[^/]+)", 1).replace(_CHANNEL, "(?P=channel)")
            if names := {hit["channel"] for file in _matches(template) if (hit := re.fullmatch(shape, file))}:
                seen.append(names)
            if len(seen) == _SAMPLED_ROWS:
                break
        counts = Counter(name for names in seen for name in names)
        channels = sorted(name for name, count in counts.items() if count >= len(seen) / 2)
        if not channels:
            tried = _shown(next(filter(None, templates), ""))
            raise self._error(f"matches no file, such as {tried}. Correct it, or set {self.key}.channels")
        log.info(f"{self.key}.images: found the channels {listing(channels)}.")
        return channels

    def _file(self, template: str) -> Path:
        files = _matches(template) if _ANY in template else []
        if len(files) > 1:
            raise self._error(
                f"matches several files for one row: {listing(files, 3)}. Make it more specific"
            )
        return Path(files[0] if files else _shown(template))

    def _error(self, cause: str) -> InputError:
        return InputError(f'{self.key}.images="{self.text}" {cause}.')


def _matches(template: str) -> list[str]:
    if _ANY not in template and _CHANNEL not in template:
        return [template] if os.path.lexists(template) else []
    return sorted(glob.glob(re.sub(f"[{_ANY}{_CHANNEL}]+", "*", glob.escape(template))))  # noqa: PTH207


def _shown(template: str) -> str:
    return template.replace(_ANY, "*").replace(_CHANNEL, "{channel}")
