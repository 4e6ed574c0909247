"""What a second model selection in one folder may not replace unasked."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path

from hippoage.errors import InputError
from hippoage.firstlevel.evidence_store import EvidencePlan, StoredEvidence, finished_evidence, open_evidence
from hippoage.firstlevel.model_evidence import EvidenceOptions
from hippoage.firstlevel.models import ModelSpace
from hippoage.io.atomic import safe_name
from hippoage.phrasing import listing

_REMEDY = "Give another output=, or overwrite=true to replace it."


def refuse_other_work(
    folder: Path,
    plans: Sequence[EvidencePlan],
    space: ModelSpace,
    groups: Iterable[str],
    options: EvidenceOptions,
) -> None:
    """People, groups and comparisons may be added, and a changed person is done again."""
    people = list(filter(None, map(open_evidence, sorted(folder.glob("people/[!.]*")))))
    if people:
        _refuse_other_options(people[0], options)
    if (folder / "comparisons").is_dir():
        _refuse_other_study(folder, people, plans, options)
        _refuse_lost_comparisons(folder, space, groups)


def _refuse_other_options(stored: StoredEvidence, options: EvidenceOptions) -> None:
    changes = [
        f"{key}={json.dumps(stored.options.get(key))} (now {json.dumps(value)})"
        for key, value in options.stored.items()
        if stored.options.get(key) != value
    ]
    if changes:
        raise InputError(
            f"{stored.folder.parent}: holds evidence computed with {', '.join(changes)}, and the two cannot "
            f"be mixed. {_REMEDY}"
        )


def _refuse_other_study(
    folder: Path, people: Sequence[StoredEvidence], plans: Sequence[EvidencePlan], options: EvidenceOptions
) -> None:
    """Ids recur between studies, so a person is known by their images, or by evidence that still holds."""
    by_name = {plan.participant.name: plan for plan in plans}

    def stays(stored: StoredEvidence) -> bool:
        if (plan := by_name.get(stored.folder.name)) is None:
            return False
        if not stored.runs or any(str(run.bold.resolve()) in stored.runs for run in plan.participant.runs):
            return True
        return finished_evidence(plan, stored.folder.parent, options) is not None

    gone = [stored.folder.name for stored in people if not stays(stored)]
    if len(gone) > len(people) / 2:
        raise InputError(
            f"{folder}: already holds a study of other runs: {len(gone)} of its {len(people)} people have other "
            f"images in this table, or are not in it ({listing(gone, 5)}). {_REMEDY}"
        )


def _refuse_lost_comparisons(folder: Path, space: ModelSpace, groups: Iterable[str]) -> None:
    """A selection is known by its sides too, as ``between`` gives every one the same name."""
    planned = {
        (safe_name(group), safe_name(name)): {
            f"alpha_{safe_name(side)}.nii.gz" for side in comparison.between
        }
        if comparison.against is None
        else set()
        for group in set(groups)
        for name, comparison in space.comparisons.items()
    }
    lost = [
        f"{made.parent.name}/{made.name}"
        for made in sorted(folder.glob("comparisons/[!.]*/[!.]*/"))
        if planned.get((made.parent.name, made.name)) != {path.name for path in made.glob("alpha_*.nii.gz")}
    ]
    if lost:
        raise InputError(
            f"{folder}: already holds a run with comparisons that this one would delete ({listing(lost, 5)}, "
            f"as group/name). {_REMEDY}"
        )
