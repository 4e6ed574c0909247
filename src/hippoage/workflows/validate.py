"""`hippoage validate`: a learning curve, a permutation test of accuracy, or the spread over seeds."""

import hashlib
import logging
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
import pandas as pd
from pydantic import Field

from hippoage.data.cohort import is_simulated
from hippoage.data.source import CohortSource
from hippoage.errors import InputError, Problems
from hippoage.io.atomic import write_json
from hippoage.io.tables import write_table
from hippoage.models.devices import choose_device, tune_for_training
from hippoage.records import check_version, optional_record
from hippoage.report import validation as pages
from hippoage.report.page import PAGE_FILES, Page
from hippoage.training import validation
from hippoage.training.plan import Plan, load_plan
from hippoage.training.recipe import Recipe
from hippoage.training.scoring import OPTIMISTIC
from hippoage.workflows.output import OutputSettings, open_output

FORMAT_VERSION = 1
_WRITES = ("repeats.tsv", "summary.json", "progress.json", "excluded.tsv", *PAGE_FILES)
# The title, the usual and the least number of repeats, and what fills the page.
_ANALYSES = {
    "learning_curve": ("Learning curve", 3, 1, pages.add_learning_curve),
    "permutation": ("Permutation test of accuracy", 99, 19, pages.add_permutation),
    "seeds": ("Spread over seeds", 5, 2, pages.add_seeds),
}
log = logging.getLogger(__name__)


@dataclass(frozen=True, kw_only=True)
class Settings(OutputSettings, Recipe):
    """The keys of ``configs/validate.yaml``, which describes each."""

    data: CohortSource
    analysis: Literal["learning_curve", "permutation", "seeds"]
    repeats: Annotated[int, Field(ge=1, le=100_000)] | None = None
    sizes: list[int] | None = None


@dataclass(frozen=True, eq=False)
class Result:
    """What `validate` wrote.

    Attributes:
        output: The output folder.
        repeats: A row for each cross-validation, with its scores.
        summary: As in ``summary.json``: the curve, the p value, or the spread.
    """

    output: Path
    repeats: pd.DataFrame
    summary: dict[str, Any]


def preflight(settings: Settings) -> tuple[Plan, list[validation.Variant]]:
    """Check the settings, and return the cross-validation with the variants of it to be run."""
    problems, (_, usual, least, _) = Problems(), _ANALYSES[settings.analysis]
    if (repeats := settings.repeats or usual) < least:
        problems.add(f"repeats={repeats} is too few for analysis={settings.analysis}. Give {least} or more.")
    if settings.sizes is not None and settings.analysis != "learning_curve":
        problems.add("sizes applies only to analysis=learning_curve. Drop the key.")
    if settings.trainer.devices * settings.trainer.num_nodes > 1:
        problems.add("validate runs on one device. Drop trainer.devices and trainer.num_nodes.")
    with problems.collect():
        choose_device(settings.trainer.accelerator)
    with problems.collect():
        plan = validation.scored_only(load_plan(settings.data, settings))
    problems.raise_if_any()
    if settings.analysis == "learning_curve":
        return plan, validation.learning_curve(plan, repeats, settings.sizes)
    return plan, (validation.seeds if settings.analysis == "seeds" else validation.permutations)(
        plan, repeats
    )


def run(settings: Settings) -> Result:
    """Repeat a cross-validation with fewer people, a shuffled target or other seeds, and draw the outcome.

    Running it again goes on after an interruption, or adds the further repeats that are asked for.
    """
    plan, variants = preflight(settings)
    cohort, (title, _, _, fill) = plan.scans.cohort, _ANALYSES[settings.analysis]
    if settings.fast:
        tune_for_training()
    with open_output(
        settings, writes=_WRITES, inputs=[*cohort.files, settings.data.mask], rerun=True
    ) as output:
        if settings.early_stopping == "held_out":
            log.warning(OPTIMISTIC)
        done = _work(settings, plan, variants, output.path / "progress.json")
        repeats = pd.DataFrame([one["scores"] for one in done])
        summary = _summary(settings, plan, repeats, [one["predicted"] for one in done])
        write_table(output.path / "repeats.tsv", repeats)
        write_table(output.path / "excluded.tsv", cohort.excluded)
        write_json(output.path / "summary.json", summary)
        page = Page(
            title,
            output.path,
            warnings=output.warnings,
            simulated=is_simulated(cohort.table),
            people=[cohort.table],
        )
        fill(page, repeats, summary)
        page.write()
    log.info(" ".join([*page.findings, f"Open {output.path / 'report.html'}"]))
    return Result(output.path, repeats, summary)


def _work(
    settings: Settings, plan: Plan, variants: list[validation.Variant], path: Path
) -> list[dict[str, Any]]:
    """Each variant's result, from `path` if it is there."""
    scans, stored = plan.scans, dict[str, Any]()
    with suppress(InputError):  # If it was cut short, the repeats are made again.
        stored = optional_record(path)
    recipe = plan.recipe.config()
    recipe["trainer"] = {
        key: value for key, value in recipe["trainer"].items() if key not in ("accelerator", "workers")
    }
    given = (
        settings.analysis,
        recipe,
        scans.volumes.fingerprints,
        scans.volumes.sites,
        scans.values.tolist(),
    )
    inside = scans.volumes.mask.inside.tobytes() if scans.volumes.mask else b""
    digest = hashlib.sha256(repr((*given, scans.cohort.groups.tolist())).encode() + inside).hexdigest()
    if stored:
        check_version(path, stored, FORMAT_VERSION)
        if stored["of"] != digest:
            raise InputError(
                f"{path.parent}: holds another analysis, or one of other people or settings. Give another output=, or "
                "overwrite=true."
            )
    done = stored.get("done", {})
    waiting = [variant for variant in variants if str(variant.keys) not in done]
    for count, (variant, (scores, result)) in enumerate(
        zip(waiting, validation.run_variants(plan, waiting), strict=True)
    ):
        labels, table = scans.target.labels, result.predictions
        columns = [f"probability_{label}" for label in labels] or [
            "predicted_age" if scans.target.is_age else "predicted"
        ]
        predicted = table[columns].to_numpy() if settings.analysis == "seeds" else None
        done[str(variant.keys)] = {"scores": scores, "predicted": predicted}
        write_json(path, {"format_version": FORMAT_VERSION, "of": digest, "done": done})
        score = "auc" if labels else "mae"
        log.info(f"Cross-validation {count + 1} of {len(waiting)}: {score.upper()} {scores[score]:.3g}.")
    return [done[str(variant.keys)] for variant in variants]


def _summary(settings: Settings, plan: Plan, repeats: pd.DataFrame, predicted: list[Any]) -> dict[str, Any]:
    score, target = "auc" if plan.scans.target.labels else "mae", plan.scans.target.column or "age"
    values = repeats[score].to_numpy()
    summary = {"analysis": settings.analysis, "target": target, "score": score}
    if settings.analysis == "learning_curve":
        return summary | {
            "curve": repeats.drop(columns="repeat").groupby("size").mean().reset_index().to_dict("records")
        }
    if settings.analysis == "permutation":
        as_good = (values - values[0]) * (1 if score == "auc" else -1) >= -1e-9 * values[0]
        null = {"permutations": len(values) - 1, "null_mean": values[1:].mean()}
        return summary | {"observed": values[0], **null, "p": as_good.mean()}
    spread = {
        "mean": values.mean(),
        "sd": values.std(ddof=1),
        "lowest": values.min(),
        "highest": values.max(),
    }
    scan_sd = np.sqrt(np.var(np.array(predicted), axis=0, ddof=1).mean())
    return summary | spread | {"scan_sd": scan_sd, "same_folds": settings.split_seed is not None}
