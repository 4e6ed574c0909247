"""The keys that `glm` and `bms` share."""

from dataclasses import dataclass, fields
from typing import Annotated, TypeVar

from pydantic import Field

from hippoage.data.source import CohortSource
from hippoage.data.task_runs import TaskCohort, read_task_runs
from hippoage.firstlevel.participant import Conventions
from hippoage.workflows.output import OutputSettings

Options = TypeVar("Options", bound=Conventions)


@dataclass(frozen=True, kw_only=True)
class TaskSettings(OutputSettings, Conventions):
    data: CohortSource
    tr: float | None = None
    confounds: tuple[str, ...] = ()
    jobs: Annotated[int, Field(ge=1)] | None = None

    def read_runs(self) -> TaskCohort:
        return read_task_runs(self.data, tr_s=self.tr, confounds=self.confounds)

    def options(self, kind: type[Options]) -> Options:
        """The library's own settings, which worker processes can take without importing a command."""
        return kind(**{field.name: getattr(self, field.name) for field in fields(kind)})
