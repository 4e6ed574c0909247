"""What is regressed out of a run, and which of its frames are censored."""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hippoage.connectivity.method import Method
from hippoage.errors import InputError
from hippoage.io.bids import outliers_beside
from hippoage.io.motion import ConfoundFile, read_confounds
from hippoage.io.steady_state import flagged_frames
from hippoage.records import read_record

# Each strategy's parts, with how far each is expanded. The last four are nilearn's.
STRATEGIES: dict[str, dict[str, int]] = {
    "motion": {"motion": 1},
    "motion12": {"motion": 2},
    "motion24": {"motion": 4},
    "simple": {"cosine": 1, "motion": 4, "tissue": 1},
    "scrubbing": {"cosine": 1, "motion": 4, "tissue": 4},
    "compcor": {"cosine": 1, "motion": 4, "compcor": 1},
    "ica_aroma": {"cosine": 1, "tissue": 1, "aroma": 1},
}
_EXPANSIONS = ("", "_derivative1", "_power2", "_derivative1_power2")
_SCRUB_FD_MM, _SCRUB_DVARS, _SCRUB_SHORTEST = 0.5, 1.5, 5


@dataclass(frozen=True, eq=False)
class Nuisance:
    """`regressors` is (frames, columns) or None; `kept` is true for each frame that is not censored."""

    regressors: np.ndarray | None
    kept: np.ndarray


def censored_before(bold: Path) -> np.ndarray:
    """Whether XCP-D censored each frame of a run, which it may have removed or filled in; empty if it is not known."""
    if (path := outliers_beside(bold)) is None:
        return np.zeros(0, bool)
    return _columns(read_confounds(path), ["framewise_displacement"])[:, 0] > 0


def choose_nuisance(confounds: ConfoundFile | None, n_frames: int, method: Method) -> Nuisance:
    """For the frames that are left after `drop_frames`."""
    dropped = method.drop_frames
    if not method.needs_confounds:
        return Nuisance(None, np.ones(max(n_frames - dropped, 0), bool))
    if confounds is None:
        raise InputError(
            "The run has no confounds file, which confounds, global_signal and censor_fd need. "
            "Give one in a confounds column."
        )
    parts = [part for name in method.confounds for part in _regressors(confounds, name)]
    if method.global_signal:
        parts.append(_columns(confounds, ["global_signal"]))
    kept = ~_censored(confounds, method)[dropped:]
    return Nuisance(np.hstack(parts)[dropped:] if parts else None, kept)


def _regressors(confounds: ConfoundFile, name: str) -> list[np.ndarray]:
    if name not in STRATEGIES:
        return [_columns(confounds, _matching(confounds, name))]
    parts = []
    for part, terms in STRATEGIES[name].items():
        if part == "motion":
            parts.append(_motion(confounds, terms))
        elif part == "tissue":
            parts.append(_expanded(confounds, ["csf", "white_matter"], terms))
        elif part == "cosine":
            parts.append(_columns(confounds, _starting(confounds, "cosine")))
        else:
            names = _compcor(confounds) if part == "compcor" else _matching(confounds, "aroma_motion*")
            parts.append(_columns(confounds, names))
    return parts


def _motion(confounds: ConfoundFile, terms: int) -> np.ndarray:
    if not confounds.motion_columns:
        raise InputError(
            f"{confounds.path}: has no six motion parameters. "
            "Give a motion file, set motion_format, or regress all of this one with confounds='*'."
        )
    return _expanded(confounds, list(confounds.motion_columns), terms)


def _expanded(confounds: ConfoundFile, names: list[str], terms: int) -> np.ndarray:
    """Columns, backward differences and the squares of both; computed where the file lacks them."""
    wanted = [[name + ending for name in names] for ending in _EXPANSIONS[:terms]]
    values = _columns(confounds, names)
    steps = np.diff(values, axis=0)[np.maximum(np.arange(len(values)) - 1, 0)]
    if terms > 1 and set(wanted[1]) <= set(confounds.frame):
        steps = _columns(confounds, wanted[1])
    computed = (values, steps, values**2, steps**2)
    return np.hstack(
        [
            _columns(confounds, group) if set(group) <= set(confounds.frame) else computed[i]
            for i, group in enumerate(wanted)
        ]
    )


def _columns(confounds: ConfoundFile, names: list[str]) -> np.ndarray:
    """A first row of n/a, as derivatives have, takes the second row's value, as in nilearn."""
    if missing := [name for name in names if name not in confounds.frame]:
        raise InputError(f"{confounds.path}: has no column {', '.join(missing)}. Choose other confounds.")
    values = confounds.values(names)
    values[0] = np.where(np.isnan(values[0]), values[1], values[0])
    if len(gaps := np.argwhere(~np.isfinite(values))):
        frame, column = gaps[0]
        raise InputError(
            f"{confounds.path}: {names[column]} has no value at frame {frame + 1}. Choose other confounds."
        )
    return values


def _starting(confounds: ConfoundFile, prefix: str) -> list[str]:
    return [name for name in confounds.frame if name.startswith(prefix)]


def _matching(confounds: ConfoundFile, pattern: str) -> list[str]:
    names = confounds.matching(pattern)
    if not names:
        raise InputError(
            f'{confounds.path}: has no column "{pattern}" that holds numbers. '
            f"Set confounds to columns that it has, or to one of {', '.join(STRATEGIES)}."
        )
    return names


def _compcor(confounds: ConfoundFile) -> list[str]:
    """The anatomical components from the combined mask, which only the sidecar can tell from the rest."""
    sidecar = confounds.path.with_suffix(".json")
    described = read_record(sidecar) if sidecar.is_file() else {}
    names = [
        name
        for name in confounds.frame
        if re.fullmatch(r"a_comp_cor_\d+", name)
        and isinstance(described.get(name), dict)
        and described[name].get("Mask") == "combined"
    ]
    if not names:
        raise InputError(
            f"{sidecar}: is missing, or names no aCompCor component of the combined mask. "
            "Keep fMRIPrep's JSON file beside its confounds, or choose other confounds."
        )
    return names


def _censored(confounds: ConfoundFile, method: Method) -> np.ndarray:
    scrubbing = "scrubbing" in method.confounds
    limit_mm = method.censor_fd_mm or (_SCRUB_FD_MM if scrubbing else None)
    censored = np.zeros(len(confounds.frame), bool)
    if limit_mm is not None:
        displacement = confounds.displacement_mm
        if displacement is None or np.isnan(displacement).all():
            raise InputError(
                f"{confounds.path}: gives no framewise displacement to censor by. "
                "Give a file with motion parameters; if their order or units are unknown, set motion_format."
            )
        censored[1:] = ~(displacement[1:] <= limit_mm)
    if scrubbing:
        censored[1:] |= _columns(confounds, ["std_dvars"])[1:, 0] > _SCRUB_DVARS
        censored = _with_short_stretches(censored)
    if STRATEGIES.keys() & set(method.confounds):
        censored |= flagged_frames(confounds)
    return censored


def _with_short_stretches(censored: np.ndarray) -> np.ndarray:
    edges = np.concatenate([[-1], np.flatnonzero(censored), [len(censored)]])
    lengths = np.diff(edges) - 1
    wider = censored.copy()
    wider[~censored] = np.repeat(lengths < _SCRUB_SHORTEST, lengths) & censored.any()
    return wider
