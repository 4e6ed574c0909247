"""What the package ships: its `configs/` folder, and names that are imported only when they are used."""

import importlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

_PACKAGE = Path(__file__).resolve().parent
# Inside the package in a wheel, and at the top of a checkout.
CONFIGS = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parents[1] / "configs"


def on_demand(package: str, names: Sequence[str], *modules: str) -> Callable[[str], Any]:
    """A package's ``__getattr__``, which finds each of `names` in the first of its `modules` that has it."""

    def find(name: str) -> Any:
        for module in modules if name in names else ():
            if hasattr(found := importlib.import_module(f"{package}.{module}"), name):
                return getattr(found, name)
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    return find
