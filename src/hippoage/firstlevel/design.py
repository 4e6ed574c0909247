"""From a model and a run's trials to a design matrix."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from hippoage.errors import InputError
from hippoage.firstlevel.fit import rank
from hippoage.firstlevel.models import Model, Modulator, Regressor, Rule
from hippoage.firstlevel.modulators import (
    EMPIRICAL,
    THEORETICAL,
    RecognitionCounts,
    empirical_modulator,
    theoretical_modulator,
)
from hippoage.firstlevel.regressors import MIDDLE_BIN, Floats, task_regressor
from hippoage.firstlevel.trials import Trials, as_number, spelling

_PLACEHOLDER = re.compile(r"\{([^{}]+)\}")


class NotEstimableError(InputError):
    """A model that is sound, but that this person's data cannot support."""


@dataclass(frozen=True)
class TaskColumn:
    """A regressor or modulator in one run."""

    name: str
    values: Floats
    """(volumes,)"""
    amplitudes: Floats
    """(trials,), NaN where a modulator's value is missing and 0 was used."""
    is_modulator: bool


@dataclass(frozen=True)
class RunDesign:
    """The task columns, then the mean-centred confounds, then a constant."""

    task: tuple[TaskColumn, ...]
    confounds: Floats
    """(volumes, confounds), as given."""
    notes: tuple[str, ...]
    """What the user should know of how the trials were used."""

    @property
    def names(self) -> list[str]:
        confounds = (f"confound_{number + 1}" for number in range(self.confounds.shape[1]))
        return [*(column.name for column in self.task), *confounds, "constant"]

    @property
    def matrix(self) -> Floats:
        """(volumes, columns)"""
        # Rounding would leave a constant confound as a tiny copy of the constant column.
        centred = (self.confounds - self.confounds.mean(axis=0)) * (np.ptp(self.confounds, axis=0) > 0)
        return np.column_stack([*(column.values for column in self.task), centred, np.ones(len(centred))])


def build_design(
    model: Model,
    trials: Trials,
    *,
    n_volumes: int,
    tr_s: float,
    confounds: Floats | None = None,
    counts: RecognitionCounts | None = None,
    draws: Floats | None = None,
    reference_bin: int = MIDDLE_BIN,
    start_s: float | None = None,
    dropped: int = 0,
) -> RunDesign:
    """Build one run's design. An empty regressor stays, as a column of zeros.

    ``counts`` serves empirical modulators. ``draws``, one number in [0, 1) a trial, decides
    which regressor a trial of ``model.at_random`` joins. ``start_s`` is the time within each volume at which
    to sample, in place of ``reference_bin``. ``dropped`` volumes came before the ``n_volumes`` that get a row,
    and onsets count from the first of them.
    """
    check_onsets(trials, dropped + n_volumes, tr_s)
    onsets_s = trials.numbers("onset") - (start_s or 0)
    reference_bin = reference_bin if start_s is None else 1
    model = expand(model, [trials])
    if draws is None:
        draws = np.random.default_rng(0).random(len(trials))
    selections = _select_trials(model, trials, draws)
    columns, notes = [], list[str]()
    for (name, regressor), chosen in zip(model.regressors.items(), selections, strict=True):
        fixed_s = model.duration if regressor.duration is None else regressor.duration
        timing = onsets_s[chosen], _durations(trials, chosen, fixed_s, notes)
        amplitudes = {name: np.ones(chosen.sum())}
        for label, modulator in regressor.modulators.items():
            amplitudes[label] = _modulate(modulator, trials, chosen, counts)
            if missing := np.isnan(amplitudes[label]).sum():
                notes.append(
                    f"{missing} of {chosen.sum()} trials have no {modulator.column}, and get {label} = 0"
                )
        for label, heights in amplitudes.items():
            values = task_regressor(
                *timing,
                np.nan_to_num(heights),
                n_volumes=dropped + n_volumes,
                tr_s=tr_s,
                reference_bin=reference_bin,
            )[dropped:]
            columns.append(TaskColumn(label, values, heights, is_modulator=label != name))
    if selections and (unused := len(trials) - np.any(selections, axis=0).sum()):
        notes.append(f"{unused} of {len(trials)} trials are in no regressor")
    nuisance = np.empty((n_volumes, 0)) if confounds is None else confounds
    return RunDesign(tuple(columns), nuisance, tuple(dict.fromkeys(notes)))


def check_onsets(trials: Trials, n_volumes: int, tr_s: float) -> None:
    """Refuse trials that start after the run has ended."""
    trials.refuse(
        trials.numbers("onset") >= n_volumes * tr_s,
        "onset",
        f"That is beyond the end of the run at {n_volumes * tr_s:g} s ({n_volumes} volumes of {tr_s:g} s). "
        "Check the TR, that onsets are in seconds, and that the events belong to this run.",
    )


def expand(model: Model, runs: Sequence[Trials]) -> Model:
    """Turn each regressor with ``{column}`` in its name into one for every value found in ``runs``."""
    if not any(_PLACEHOLDER.search(name) for name in model.regressors):
        return model
    entries = [pair for name, entry in model.regressors.items() for pair in _split(name, entry, runs)]
    names = [label for name, entry in entries for label in (name, *entry.modulators)]
    if repeated := {name for name in names if names.count(name) > 1}:
        raise InputError(f"Two of the model's columns come to be called {min(repeated)}. Rename one.")
    return model.model_copy(update={"regressors": dict(entries)})


def empty_columns(designs: Sequence[RunDesign]) -> dict[str, str]:
    """The task columns that say nothing in these runs taken together, each with the reason."""
    reasons = {}
    for columns in zip(*(design.task for design in designs), strict=True):
        amplitudes = np.concatenate([column.amplitudes for column in columns])
        name = columns[0].name
        if not amplitudes.size:
            reasons[name] = f"{name} has no trials"
        elif columns[0].is_modulator and np.unique(amplitudes[np.isfinite(amplitudes)]).size < 2:
            reasons[name] = f"the modulator {name} is constant"
    return reasons


def why_not_estimable(designs: Sequence[RunDesign]) -> str | None:
    """Why the task coefficients, shared by these runs, are not determined; None if they are."""
    if reasons := empty_columns(designs):
        return "; ".join(reasons.values())
    stacked, n_task = np.vstack([design.matrix for design in designs]), len(designs[0].task)
    if rank(stacked) < rank(stacked[:, n_task:]) + n_task:
        return "a task column is zero or a combination of the other columns"
    return None


def _split(name: str, regressor: Regressor, runs: Sequence[Trials]) -> list[tuple[str, Regressor]]:
    columns = _PLACEHOLDER.findall(name)
    if not columns:
        return [(name, regressor)]
    levels = {
        tuple(_level(trials.text(column)[row]) for column in columns)
        for trials in runs
        for row in np.flatnonzero(trials.select(regressor.where))
    }
    # True and TRUE select the same trials, so one spelling stands for both.
    levels = set({tuple(map(spelling, level)): level for level in sorted(levels)}.values())
    entries = []
    for level in sorted(level for level in levels if all(level)):
        values = dict(zip(columns, level, strict=True))
        label = _fill(name, values)
        where = regressor.where | {column: Rule(any=(value,)) for column, value in values.items()}
        modulators = {
            _fill(key, values) if _PLACEHOLDER.search(key) else f"{label}_{key}": modulator
            for key, modulator in regressor.modulators.items()
        }
        entries.append((label, regressor.model_copy(update={"where": where, "modulators": modulators})))
    return entries


def _level(cell: str | None) -> str:
    """One spelling for each number, as selection takes 3 and 3.0 to be the same."""
    number = as_number(cell)
    return cell or "" if np.isnan(number) else np.format_float_positional(number, trim="-")


def _fill(name: str, values: dict[str, str]) -> str:
    filled = _PLACEHOLDER.sub(lambda match: values.get(match[1], match[0]), name)
    return filled.replace("{", "(").replace("}", ")")


def _select_trials(model: Model, trials: Trials, draws: Floats) -> list[NDArray[np.bool_]]:
    selections = {name: trials.select(regressor.where) for name, regressor in model.regressors.items()}
    if model.at_random:
        entered, among = trials.select(model.at_random.where), model.at_random.among
        for place, name in enumerate(among):
            selections[name] = np.where(entered, np.floor(draws * len(among)) == place, selections[name])
    return list(selections.values())


def _durations(trials: Trials, chosen: NDArray[np.bool_], fixed_s: float | None, notes: list[str]) -> Floats:
    if fixed_s is None:
        durations = trials.numbers("duration")[chosen]
        if np.isnan(durations).any():
            notes.append("trials without a duration are taken as instantaneous")
        return np.nan_to_num(durations)
    stated = trials.numbers("duration")[chosen] if "duration" in trials.cells else np.empty(0)
    if fixed_s and (np.abs(stated - fixed_s) > 0.1).any():
        notes.append(f"the model's duration of {fixed_s:g} s replaces other durations in the events")
    return np.full(chosen.sum(), fixed_s)


def _modulate(
    modulator: Modulator, trials: Trials, chosen: NDArray[np.bool_], counts: RecognitionCounts | None
) -> Floats:
    values = trials.numbers(modulator.column, chosen)
    if modulator.scale:
        low, high = modulator.scale
        remedy = f"Give a value from {low:g} to {high:g}, or n/a for no answer."
        trials.refuse(chosen & ((values < low) | (values > high)), modulator.column, remedy)
    values = values[chosen]
    known = np.isfinite(values)
    if modulator.scale and modulator.transform in THEORETICAL:
        values = theoretical_modulator(modulator.transform, values, modulator.scale)
    elif modulator.transform in EMPIRICAL:
        values[known] = _from_counts(modulator, values[known], counts)
    return values - values[known].mean() if modulator.centre and known.any() else values


def _from_counts(modulator: Modulator, ratings: Floats, counts: RecognitionCounts | None) -> Floats:
    if counts is None:
        raise NotEstimableError(
            "there are no recognition counts. Add the columns old_1, old_2, ... and new_1, new_2, ..., "
            "or a retrieval column, to the table."
        )
    if uncounted := [x for x in np.unique(ratings) if not counts.old.get(x) and not counts.new.get(x)]:
        raise NotEstimableError(
            f"a trial has {modulator.column} {uncounted[0]:g}, which the recognition counts lack. "
            "Check that the counts are this person's."
        )
    values = empirical_modulator(modulator.transform, ratings, counts)
    if np.isnan(values).any():
        raise NotEstimableError("the recognition counts hold no old item. Check the counts.")
    return values
