"""`hippoage glm`: contrast and t maps from task runs."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

import pandas as pd

from hippoage.data.cohort import is_simulated
from hippoage.errors import InputError
from hippoage.firstlevel.contrast_maps import Contrasts, GlmResult, plan_contrasts, write_contrast_maps
from hippoage.firstlevel.model_files import SHIPPED, model_file, read_models
from hippoage.firstlevel.models import Model
from hippoage.firstlevel.participant import Conventions, report_notes
from hippoage.io.progress import show_table
from hippoage.io.tables import write_table
from hippoage.io.workers import attempt_all
from hippoage.report.glm import summarise_contrasts, write_glm_report
from hippoage.report.page import PAGE_FILES
from hippoage.workflows.output import open_output
from hippoage.workflows.task_runs import TaskSettings, read_task_runs

_WRITES = ["participants.tsv", "qc.tsv", "excluded.tsv", "notes.tsv", "maps", *PAGE_FILES]


@dataclass(frozen=True, kw_only=True)
class Settings(TaskSettings):
    """The keys of ``hippoage glm``, beside those of `TaskSettings`.

    Attributes:
        model: A YAML file, a shipped model or a name in `models`; None is one regressor a trial type.
        models: A YAML file of several models, or a shipped one.
        contrasts: Arithmetic on the columns' names, or weights; None takes the model's own, else each column.
        not_estimable: Whether a contrast that a run cannot estimate is an error, or leaves that run out.
        betas: Also write every coefficient.
    """

    model: str | None = None
    models: str | None = None
    contrasts: dict[str, str | dict[str, float]] | list[str] | str | None = None
    not_estimable: Literal["error", "skip"] = "error"
    betas: bool = False


@dataclass(frozen=True, eq=False)
class Result:
    """What `glm` wrote.

    Attributes:
        output: The output folder.
        maps: One row a person and contrast, as in ``participants.tsv``, with paths relative to `output`.
        qc: The quality of each person's fit.
        excluded: Who has no maps, and why.
        failed: Whether anyone's images could not be fitted.
    """

    output: Path
    maps: pd.DataFrame
    qc: pd.DataFrame
    excluded: pd.DataFrame
    failed: bool


def run(settings: Settings) -> Result:
    """Fit a first-level model to each person's task runs, and write contrast and t maps.

    Args:
        settings: The keys of ``hippoage glm``.

    Returns:
        The table of maps, the quality of each fit, and who was left out.

    Raises:
        InputError: If a header, an events or motion file, the model or a contrast is at fault, or nobody can be fitted.
    """
    path, name, model = _chosen_model(settings.models, settings.model)
    runs, conventions = read_task_runs(settings), settings.options(Conventions)
    skip = settings.not_estimable == "skip"
    plans = plan_contrasts(runs.participants, model, _named(settings.contrasts), conventions, skip=skip)
    notes = [*runs.notes, *(note for plan in plans for note in plan.notes)]
    reasons = {
        row: "no contrast can be estimated; see notes.tsv" for row, p in enumerate(plans) if not p.contrasts
    }
    wanted = {row: plan for row, plan in enumerate(plans) if plan.contrasts}
    with open_output(settings, writes=_WRITES, inputs=[path, *runs.files]) as output:
        folder = output.path.absolute()
        fit = partial(
            write_contrast_maps, folder=folder / "maps", conventions=conventions, betas=settings.betas
        )
        outcomes = dict(
            zip(wanted, attempt_all(fit, list(wanted.values()), "Fitting", settings.jobs), strict=True)
        )
        fitted = {row: one for row, one in outcomes.items() if isinstance(one, GlmResult)}
        write_table(folder / "excluded.tsv", excluded := runs.excluded(outcomes, reasons))
        people = runs.table.iloc[list(fitted)].reset_index(drop=True)
        plans, results = [plans[row] for row in fitted], list(fitted.values())
        write_table(folder / "notes.tsv", report_notes([*notes, *(n for one in results for n in one.notes)]))
        write_table(folder / "participants.tsv", maps := _table_of_maps(people, results, folder))
        write_table(folder / "qc.tsv", quality := _quality(runs.quality.iloc[list(fitted)], results))
        write_glm_report(folder, name, plans, results, quality, output.warnings, is_simulated(people))
    show_table(
        f"Contrasts of {name}, listed in {output.path / 'participants.tsv'}", summarise_contrasts(results)
    )
    return Result(output.path, maps, quality, excluded, failed=len(fitted) < len(outcomes))


def _chosen_model(models: str | None, name: str | None) -> tuple[Path, str, Model]:
    """Alone, `model` may be a file, a shipped file's name, or a model in one of those."""
    if models is None and name is not None:
        models = next((shipped for shipped in SHIPPED if name in read_models(shipped).models), None)
        if models is None and name not in SHIPPED and not Path(name).expanduser().is_file():
            known = [model for shipped in SHIPPED for model in read_models(shipped).models]
            raise InputError(
                f"model={name}: no such file or model. Give a YAML file, or one of {', '.join(known)}."
            )
        models, name = (name, None) if models is None else (models, name)
    source = models or "trial_types"
    space = read_models(source)
    name = name or space.default or (next(iter(space.models)) if len(space.models) == 1 else None)
    if name is None or name not in space.models:
        problem = f"has no model {name}" if name else "has several models"
        raise InputError(f"{source}: {problem}. Set model= to one of {', '.join(space.models)}.")
    return model_file(source), name, space.models[name]


def _named(contrasts: Contrasts | list[str] | str | None) -> Contrasts | None:
    if isinstance(contrasts, str):
        return {contrasts: contrasts}
    return {text: text for text in contrasts} if isinstance(contrasts, list) else contrasts


def _table_of_maps(people: pd.DataFrame, results: list[GlmResult], folder: Path) -> pd.DataFrame:
    """One row a person and contrast."""
    maps = pd.DataFrame(
        {
            "contrast": one.contrast,
            "image": one.image.relative_to(folder).as_posix(),
            "t_map": one.t_map.relative_to(folder).as_posix(),
        }
        for result in results
        for one in result.maps
    )
    rows = people.loc[people.index.repeat([len(result.maps) for result in results])].reset_index(drop=True)
    if "task" in rows:
        if rows["task"].nunique() > 1:
            maps["contrast"] = (rows["task"].astype("string") + "_").fillna("") + maps["contrast"]
        # `rann` would take several contrasts of one task for repeats of it.
        if any(len(result.maps) > 1 for result in results):
            rows = rows.rename(columns={"task": "bold_task"})
    others = rows.drop(columns=["participant_id", *maps], errors="ignore")
    return pd.concat([rows["participant_id"], maps, others], axis=1)


def _quality(read: pd.DataFrame, results: list[GlmResult]) -> pd.DataFrame:
    return read.reset_index(drop=True).assign(
        n_voxels=[result.n_voxels for result in results],
        df=[result.df for result in results],
        lag_one=[result.lag_one for result in results],
        residual_sd=[result.residual_sd for result in results],
    )
