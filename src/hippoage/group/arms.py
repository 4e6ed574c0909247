"""The errors of several trainings of several models, called arms, on the same scans."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass

import pandas as pd

from hippoage.data.ids import related_groups
from hippoage.stats.repeated import (
    TrainingNoise,
    compare_arms,
    compare_trainings,
    repeated_measures_anova,
    training_noise,
)


@dataclass(frozen=True, eq=False)
class ArmErrors:
    """Absolute errors in years, compared. docs/comparing-runs.md describes the tables' columns.

    Attributes:
        runs: A row a training.
        anova: The published repeated-measures ANOVA, which takes the trained models as fixed.
        differences: A row for each two arms.
        floor: The paired test between each two trainings of one arm.
        noise: How much trainings of one arm differ; None if no arm was trained twice.
        families: Each scan's family, by whichever run knows it.
    """

    runs: pd.DataFrame
    anova: pd.DataFrame
    differences: pd.DataFrame
    floor: pd.DataFrame
    noise: TrainingNoise | None
    families: pd.Series


def compare_arm_errors(arms: Mapping[str, Mapping[str, pd.DataFrame]]) -> ArmErrors:
    """Compare ``arms[arm][training]``: tables like ``predictions.tsv``, all of the same scans in one order."""
    tables = [table for trainings in arms.values() for table in trainings.values()]
    everyone = pd.concat(
        [table.filter(["participant_id", "family_id"]) for table in tables], ignore_index=True
    )
    families = pd.Series(related_groups(everyone)[: len(tables[0])], index=tables[0].index)
    errors = {
        arm: pd.DataFrame(
            {name: (one["predicted_age"] - one["age"]).abs() for name, one in trainings.items()}
        )
        for arm, trainings in arms.items()
    }
    runs = [
        {
            "method": name,
            "arm": arm,
            "n": len(table),
            "mae": errors[arm][name].mean(),
            "rmse": (errors[arm][name] ** 2).mean() ** 0.5,
            **{
                kind: table[["age", "predicted_age"]].corr(kind).iloc[0, 1]
                for kind in ("pearson", "spearman")
            },
        }
        for arm, trainings in arms.items()
        for name, table in trainings.items()
    ]
    return ArmErrors(
        pd.DataFrame(runs),
        pd.DataFrame(_anovas(errors, families)),
        compare_arms(errors, families, tables[0].get("fold"), tables[0].get("site")),
        compare_trainings(errors, families),
        training_noise(errors),
        families,
    )


def _anovas(errors: dict[str, pd.DataFrame], groups: pd.Series) -> Iterator[dict[str, object]]:
    """Between arms, then between each arm's trainings; over families first, where there are any."""
    effects = {f"trainings of {arm}": table for arm, table in errors.items()}
    effects = {"arms": pd.DataFrame({arm: table.mean(axis=1) for arm, table in errors.items()})} | effects
    units = {"scan": None} if groups.is_unique else {"family": groups, "scan": None}
    for effect, table in effects.items():
        for unit, rows in units.items() if table.shape[1] > 1 else ():
            yield {"between": effect, "unit": unit, **asdict(repeated_measures_anova(table, rows))}
