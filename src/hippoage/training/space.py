"""A search space: which keys of a recipe to vary, and over what."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Annotated, Any, Literal

from pydantic import Field

from hippoage.errors import InputError, Problems
from hippoage.records import flatten
from hippoage.settings import from_config
from hippoage.training.recipe import Recipe

# Other keys change who is scored, so that trials could not be compared.
_SEARCHABLE = (
    "model.",
    "optimizer.",
    "augment.",
    "loss.",
    "scheduler.",
    "transforms.",
    "smooth_mm",
    "crop",
    "standardise",
    "pretrain.max_epochs",
    "trainer.max_epochs",
    "trainer.patience",
    "trainer.batch_size",
    "trainer.gradient_clip_val",
    "trainer.accumulate_grad_batches",
)


@dataclass(frozen=True, kw_only=True)
class Range:
    """From `low` to `high`, in whole numbers if the key takes them; or one of `choices`."""

    low: int | float | None = None
    high: int | float | None = None
    log: bool = False
    choices: tuple[Any, ...] | None = None


@dataclass(frozen=True, kw_only=True)
class Search:
    """`configs/sweep/default.yaml` explains each field."""

    space: dict[str, Range] = field(default_factory=dict)
    sampler: Literal["tpe", "random"] = "tpe"
    pruner: Literal["median", "none"] = "median"
    folds: Annotated[int, Field(ge=1)] = 1
    locked_test: Annotated[float, Field(ge=0, le=0.5)] = 0.0


def check_space(space: Mapping[str, Range], recipe: Recipe) -> None:
    """Raise `InputError` if a key cannot be searched, or a value in its range is one that `recipe` refuses."""
    problems = Problems()
    if not space:
        problems.add("sweep.space is empty. Give each key to search a range or choices.")
    for key, span in space.items():
        with problems.collect(f"sweep.space, {key}"):
            if not key.startswith(_SEARCHABLE):
                raise InputError(f"cannot be searched. Choose among {', '.join(_SEARCHABLE)}.")
            if not span.choices and (span.low is None or span.high is None or span.low > span.high):
                raise InputError("give low and high, in that order, or choices.")
            if span.log and not (span.low or 0) > 0:
                raise InputError("log needs low to be above 0.")
            for value in span.choices or (span.low, span.high):
                with_values(recipe, {key: value}).check()
    problems.raise_if_any()


def suggest(trial: Any, space: Mapping[str, Range], recipe: Recipe) -> dict[str, Any]:
    """Draw a value for each key from an Optuna trial."""
    values = {}
    for key, span in space.items():
        if span.choices:
            # Optuna stores only scalars, and a choice may be a list, such as a network's widths.
            labels = [c if isinstance(c, int | float | str | None) else str(c) for c in span.choices]
            values[key] = span.choices[labels.index(trial.suggest_categorical(key, labels))]
        elif isinstance(span.high, int) and isinstance(
            _value(with_values(recipe, {key: span.low}), key), int
        ):
            values[key] = trial.suggest_int(key, int(span.low or 0), int(span.high or 0), log=span.log)
        else:
            values[key] = trial.suggest_float(key, span.low, span.high, log=span.log)
    return values


def with_values(recipe: Recipe, values: Mapping[str, Any]) -> Recipe:
    """`recipe` with these dotted keys set."""
    tree = recipe.config()
    for key, value in values.items():
        *path, last = key.split(".")
        branch: Any = tree
        for name in path:
            branch = branch.get(name) if isinstance(branch, dict) else None
        if not isinstance(branch, dict):
            raise InputError("is not a key of this recipe. See hippoage train --help.")
        branch[last] = value
    return from_config(Recipe, tree)


def _value(recipe: Recipe, key: str) -> Any:
    return dict(flatten(recipe.config())).get(key)
