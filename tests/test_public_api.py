"""What a release promised stays: public names with their arguments, and commands with their keys.

To promise more, run this file as a script, which adds today's interface to the record and removes nothing.
"""

import importlib
import inspect
import json
import pkgutil
from pathlib import Path

import pytest

import hippoage
from hippoage.commands import catalogue

RECORD = Path(__file__).parent / "fixtures" / "public_api.json"


def arguments(thing):
    """As in a signature, with = after those that have a default."""
    if (
        not callable(thing)
        or getattr(thing, "_is_protocol", False)
        or thing in (hippoage.InputError, hippoage.RunError)
    ):
        return []
    return [
        "*" * (one.kind == one.KEYWORD_ONLY) + one.name + "=" * (one.default is not one.empty)
        for one in inspect.signature(thing).parameters.values()
    ]


def interface():
    packages = [one.name for one in pkgutil.walk_packages(hippoage.__path__, "hippoage.") if one.ispkg]
    found = {
        f"{package.__name__}.{name}": arguments(getattr(package, name))
        for package in map(importlib.import_module, ["hippoage", *packages])
        for name in getattr(package, "__all__", ())
    }
    keys = {f"hippoage {name}": catalogue.completions([name, ""]) for name in catalogue.COMMANDS}
    return found | {command: [f"*{key}" for key in its] for command, its in keys.items()}


def breaks(promised, now):
    """The arguments that a call written for `promised` could trip over."""
    bare = {name.strip("*="): name for name in now}
    lost = [name for name in promised if name.strip("*=") not in bare]
    required = [
        name
        for name in now
        if not name.endswith("=") and name.strip("*") not in {p.strip("*") for p in promised}
    ]
    moved = [
        name
        for place, name in enumerate(promised)
        if not name.startswith("*")
        and [one.rstrip("=") for one in now[place : place + 1]] != [name.rstrip("=")]
    ]
    return sorted({*lost, *required, *moved})


def test_everything_promised_is_kept_and_everything_public_is_promised():
    promised, now = json.loads(RECORD.read_text()), interface()
    assert sorted(promised) == sorted(now)
    assert {name: found for name in promised if (found := breaks(promised[name].split(), now[name]))} == {}


@pytest.mark.parametrize(
    ("now", "broken"),
    [
        ("a b= *c= *d=", ""),
        ("a= b= c=", ""),
        ("a b=", "*c="),
        ("a b *c=", "b"),
        ("a *b= *c=", "b="),
        ("a new= b= *c=", "b="),
        ("a b= *c= *d", "*d"),
    ],
)
def test_a_break_is_told_from_an_addition(now, broken):
    assert breaks(["a", "b=", "*c="], now.split()) == broken.split()


if __name__ == "__main__":
    before = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    kept = {
        name: now
        for name, now in interface().items()
        if not breaks(before.get(name, " ".join(now)).split(), now)
    }
    RECORD.write_text(
        json.dumps(before | {name: " ".join(now) for name, now in kept.items()}, indent=1) + "\n"
    )
