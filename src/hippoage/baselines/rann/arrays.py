"""Maps held as plain arrays, such as parcel means: a ``.npy`` or ``.npz`` file."""

import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from hippoage.baselines.rann.gram import Floats
from hippoage.errors import InputError

_VALUES = ("maps", "betas", "data")
_PEOPLE = ("participant_id", "subjects", "participants")
_FEATURES = ("parcels", "features")


@dataclass(frozen=True, kw_only=True)
class MapArray:
    """``values`` is (maps, features). ``table`` holds what the file says of each map.

    Its ``row`` is the position on the file's first axis, of which there are ``n_rows``.
    """

    values: Floats
    features: tuple[str, ...]
    table: pd.DataFrame
    n_rows: int


def read_arrays(path: Path) -> MapArray:
    """Read (people, tasks, features) or (maps, features), with the labels that an ``.npz`` holds."""
    arrays = _load(path)
    values = _values(path, arrays)
    n_rows, n_features = len(values), values.shape[-1]
    row, column = np.divmod(np.arange(values.size // n_features), values.size // n_features // n_rows)

    def labels(names: tuple[str, ...], size: int) -> np.ndarray | None:
        name = next((name for name in names if name in arrays), None)
        if name is not None and arrays[name].shape != (size,):
            raise InputError(
                f"{path}: {name} has shape {arrays[name].shape}, but maps of shape {values.shape} "
                f"need {size} values. Order the axes as (people, tasks, features)."
            )
        return None if name is None else arrays[name].astype(str)

    table = pd.DataFrame({"row": row})
    if (people := labels(_PEOPLE, n_rows)) is not None:
        table["participant_id"] = people[row]
    if (ages := labels(("age", "ages"), n_rows)) is not None:
        if arrays["age" if "age" in arrays else "ages"].dtype.kind not in "iuf":
            raise InputError(f"{path}: age does not hold numbers. Give ages in years, NaN if unknown.")
        table["age"] = ages.astype(float)[row]
    size, place = (values.shape[1], column) if values.ndim == 3 else (n_rows, row)
    # Where tasks are divided into conditions, a condition is the unit and its task the domain.
    nested = "conditions" in arrays
    tasks = labels(("conditions", "tasks", "task"), size)
    domains = labels(("domains", "domain", *(("tasks",) if nested else ())), size)
    if tasks is None and values.ndim == 3:
        tasks = np.array([f"task{i + 1}" for i in range(size)])
    for name, found in (("task", tasks), ("domain", domains)):
        if found is not None:
            table[name] = found[place]
    features = labels(_FEATURES, n_features)
    return MapArray(
        values=values.reshape(-1, n_features).astype(np.result_type(values, np.float32), copy=False),
        features=tuple(map(str, range(1, n_features + 1) if features is None else features)),
        table=table,
        n_rows=n_rows,
    )


def _load(path: Path) -> dict[str, np.ndarray]:
    try:
        content = np.load(path, allow_pickle=False)
        if isinstance(content, np.ndarray):
            return {"maps": content}
        with content:
            return {name: np.asarray(content[name]) for name in content}
    except (OSError, ValueError, EOFError, zipfile.BadZipFile) as error:
        cause = error.strerror if isinstance(error, OSError) else "it is damaged, or holds Python objects"
        raise InputError(
            f"{path}: cannot be read as arrays ({cause}). Save numbers and plain strings with numpy.savez."
        ) from None


def _values(path: Path, arrays: Mapping[str, np.ndarray]) -> np.ndarray:
    fitting = {name: a for name, a in arrays.items() if a.ndim in (2, 3) and a.dtype.kind in "iuf" and a.size}
    named = [name for name in _VALUES if name in fitting]
    if not named and len(fitting) != 1:
        raise InputError(
            f"{path}: holds {len(fitting)} arrays of numbers with two or three axes. Save one called "
            "maps, as (people, tasks, features) or (maps, features)."
        )
    return fitting[(named or list(fitting))[0]]
