"""Paths and names on the command line are taken as typed.

Hydra's grammar rejects spaces, commas, brackets, accents and `=`, reads `007` as 7 and expands `${...}`.
A key's type says whether its value is text.
"""

import dataclasses
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

from hippoage.errors import InputError
from hippoage.settings import alternatives, field_types

# A header may hold a comma too, but then it has spaces or brackets: "Age, years".
_UNBRACKETED = re.compile(r"""[^\s,'"(]+(,[^\s,'"(]+)+""")
_ITEM = re.compile(r"""\s*('[^']*'|"[^"]*"|[^,]+?)\s*(?:,|$)""")


def literal_value(schema: type, key: str, text: str) -> tuple[bool, Any]:
    """Whether `key` holds text or a list of text, and if so the value that `text` stands for."""
    kinds = _kinds(schema, key)
    if not kinds or text == "null":
        return False, None
    lists = [kind for kind in kinds if get_origin(kind) in (list, tuple, Sequence)]
    if text.startswith("[") and text.endswith("]") and lists:
        items = [item for kind in lists for item in alternatives(get_args(kind)[0])]
        if all(_is_text(item) for item in items):
            return True, [_text(key, item, items) for item in _ITEM.findall(text[1:-1].strip())]
        return False, None
    scalars = [kind for kind in kinds if kind not in lists]
    if scalars and all(_is_text(kind) for kind in scalars):
        return True, _text(key, text, scalars)
    if not scalars and all(_is_text(item) for kind in lists for item in alternatives(get_args(kind)[0])):
        if _UNBRACKETED.fullmatch(text) and not os.path.exists(text):  # noqa: PTH110 (never raises)
            raise InputError(f"{key}={text}: write a list as {key}=[{text}].")
        return True, [_text(key, text, alternatives(get_args(lists[0])[0]))]
    return False, None


def _kinds(schema: type, key: str) -> list[Any]:
    kinds: list[Any] = [schema]
    for name in key.split("."):
        members = [
            field_types(kind).get(name) if dataclasses.is_dataclass(kind) else get_args(kind)[1]
            for kind in kinds
            if dataclasses.is_dataclass(kind) or get_origin(kind) in (dict, Mapping)
        ]
        kinds = [inner for member in members if member is not None for inner in alternatives(member)]
    return [kind for kind in kinds if kind is not Any]


def _is_text(kind: Any) -> bool:
    if get_origin(kind) is Literal:
        return all(isinstance(option, str) for option in get_args(kind))
    return kind in (str, Path)


def _text(key: str, text: str, kinds: list[Any]) -> str:
    """Less the inner quotes that Hydra's users are used to adding."""
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        text = text[1:-1]
    if Path in kinds and not text.strip():
        raise InputError(f"{key} is empty, as from a shell variable that is not set. Give {key}=PATH.")
    return str(Path(text).expanduser()) if Path in kinds and text.startswith("~/") else text
