"""Models as data: what a model file may say."""

from collections.abc import Mapping
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from hippoage.firstlevel.modulators import THEORETICAL, Transform
from hippoage.firstlevel.regressors import Floats
from hippoage.firstlevel.selection import family_evidence


def _as_list(value: Any) -> Any:
    return value if isinstance(value, list | tuple) else [value]


def _as_rule(value: Any) -> Any:
    return value if isinstance(value, dict | Rule) else {"any": _as_list(value)}


def _as_comparison(entry: Any) -> Any:
    return {"between": entry} if isinstance(entry, list) else entry


def _equally_weighted(value: Any) -> Any:
    return dict.fromkeys(map(str, value), 1) if isinstance(value, list | tuple) else value


Cells = Annotated[tuple[str | None, ...], BeforeValidator(_as_list)]
Names = Annotated[tuple[str, ...], BeforeValidator(_as_list)]
Seconds = Annotated[float, Field(ge=0)]
Weights = Annotated[
    dict[str, Annotated[float, Field(gt=0)]], BeforeValidator(_equally_weighted), Field(min_length=1)
]


class _Entry(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)


class Rule(_Entry):
    """What a trial's cell must be. A plain value or a list in a file stands for ``any``."""

    any: Cells | None = None
    none_of: Cells = Field(default=(), alias="not")
    min: float | None = None
    max: float | None = None


Where = dict[str, Annotated[Rule, BeforeValidator(_as_rule)]]


class Modulator(_Entry):
    """A column of the events that scales each trial's response."""

    column: str
    transform: Transform = "identity"
    scale: tuple[float, float] | None = None
    centre: bool = False

    @model_validator(mode="after")
    def _has_its_scale(self) -> Self:
        if self.scale is None and self.transform in THEORETICAL:
            raise ValueError(f"{self.transform} needs the ends of the rating scale, as in scale: [1, 5]")
        if self.scale is not None and self.scale[0] >= self.scale[1]:
            raise ValueError("scale must be [lowest, highest]")
        return self


class Regressor(_Entry):
    """A selection of trials. With no rule it takes them all."""

    where: Where = {}
    duration: Seconds | None = None
    modulators: dict[str, Modulator] = {}


class Lottery(_Entry):
    """Trials that each join one of some regressors, with equal chances."""

    where: Where
    among: Annotated[Names, Field(min_length=2)]


class Model(_Entry):
    """A first-level model. A ``{column}`` in a regressor's name makes one regressor a value."""

    regressors: dict[str, Annotated[Regressor, BeforeValidator(lambda entry: entry or {})]]
    duration: Seconds | None = None
    at_random: Lottery | None = None
    contrasts: dict[str, str | dict[str, float]] = {}

    @property
    def columns(self) -> tuple[str, ...]:
        """The task columns: each regressor, followed by its modulators."""
        return tuple(n for name, entry in self.regressors.items() for n in (name, *entry.modulators))

    @property
    def selections(self) -> list[Where]:
        return [entry.where for entry in self.regressors.values()] + (
            [self.at_random.where] if self.at_random else []
        )

    @model_validator(mode="after")
    def _names_are_sound(self) -> Self:
        if repeated := {name for name in self.columns if self.columns.count(name) > 1}:
            raise ValueError(f"two columns are called {min(repeated)}; give each its own name")
        if self.at_random and (unknown := set(self.at_random.among) - set(self.regressors)):
            raise ValueError(f"at_random names {min(unknown)}, which is not one of the regressors")
        return self


class Comparison(_Entry):
    """Selection among models or families; with ``against``, a test of their log Bayes factors."""

    between: Annotated[Names, Field(min_length=2)]
    title: str = ""
    against: str | None = None
    above: Names = ()
    covariates: Names = ()

    @property
    def sides(self) -> tuple[str, ...]:
        return self.between if self.against is None else (*self.between, self.against)

    @model_validator(mode="after")
    def _sides_are_sound(self) -> Self:
        if len(set(self.sides)) < len(self.sides):
            raise ValueError("a model or family is listed twice")
        if self.against is None and (self.above or self.covariates):
            raise ValueError("above and covariates need against, the model to measure the others by")
        if not set(self.above) <= set(self.between):
            raise ValueError("above may list only what between lists")
        return self


class ModelSpace(_Entry):
    """Models, families of models or of other families, and the comparisons to make."""

    models: Annotated[dict[str, Model], Field(min_length=1)]
    families: dict[str, Weights] = {}
    comparisons: dict[str, Annotated[Comparison, BeforeValidator(_as_comparison)]] = {}
    default: str | None = None

    def weights(self, name: str, within: tuple[str, ...] = ()) -> dict[str, float]:
        """The prior weight of each model in a family (or in a model, which is 1)."""
        if name in self.models:
            return {name: 1.0}
        if name in within:
            raise ValueError(f"family {name} contains itself")
        if name not in self.families:
            raise ValueError(f"{name} is neither a model nor a family of this file")
        members, weights = self.families[name], dict[str, float]()
        for member, share in members.items():
            for model, weight in self.weights(member, (*within, name)).items():
                weights[model] = weights.get(model, 0) + weight * share / sum(members.values())
        return weights

    def needed_by(self, *names: str) -> list[str]:
        """The models behind some models or families, in the file's order."""
        needed = {model for name in names for model in self.weights(name)}
        return [model for model in self.models if model in needed]

    def evidence_of(self, name: str, evidence: Mapping[str, Floats]) -> Floats:
        """The log evidence (..., voxels) of a model or family, from each model's."""
        weights = self.weights(name)
        if len(weights) == 1:
            return np.asarray(evidence[next(iter(weights))], dtype=np.float64)
        return family_evidence(np.stack([evidence[m] for m in weights], axis=-2), list(weights.values()))

    @model_validator(mode="after")
    def _references_resolve(self) -> Self:
        if both := self.models.keys() & self.families.keys():
            raise ValueError(f"{min(both)} is both a model and a family; rename one")
        self.needed_by(*self.families, *(s for entry in self.comparisons.values() for s in entry.sides))
        if self.default is not None and self.default not in self.models:
            raise ValueError(f"default is {self.default}, which is not one of the models")
        return self
