"""A person's evidences, family evidences and log Bayes factors, as images."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from hippoage.firstlevel.evidence_store import StoredEvidence
from hippoage.firstlevel.models import ModelSpace
from hippoage.io.atomic import atomic_path, safe_name, write_text
from hippoage.io.images import write_volume


@dataclass(frozen=True)
class EvidenceMap:
    kind: str
    """``model``, ``family`` or ``bayes_factor``."""
    name: str
    image: Path


def write_evidence_maps(person: tuple[StoredEvidence, list[str]], space: ModelSpace) -> list[EvidenceMap]:
    """Write every map that a person's evidence and estimable models allow, unless they are already there."""
    stored, models = person
    folder = stored.folder / "maps"
    sides = {}
    for kind, prefix, names in _wanted(space):
        if set(space.needed_by(*names)) <= set(models):
            name = "_vs_".join(names)
            sides[EvidenceMap(kind, name, folder / f"{prefix}_{safe_name(name)}.nii.gz")] = names
    recipe = [(entry.image.name, list(map(space.weights, names))) for entry, names in sides.items()]
    stamp = f".{hashlib.sha256(repr(recipe).encode()).hexdigest()[:16]}"
    if not (folder / stamp).exists() or not all(entry.image.exists() for entry in sides):
        mask, evidence = stored.mask(), dict(zip(models, stored.read(models), strict=True))
        with atomic_path(folder) as partial:
            for entry, (first, *against) in sides.items():
                values = space.evidence_of(first, evidence) - sum(
                    space.evidence_of(a, evidence) for a in against
                )
                write_volume(partial / entry.image.name, mask.unmask(values, np.nan), mask.grid)
            write_text(partial / stamp, "")
    return list(sides)


def _wanted(space: ModelSpace) -> Iterator[tuple[str, str, tuple[str, ...]]]:
    yield from (("model", "cvlme", (name,)) for name in space.models)
    yield from (("family", "lfe", (name,)) for name in space.families)
    for comparison in space.comparisons.values():
        if comparison.against is not None:
            yield from (("bayes_factor", "lbf", (side, comparison.against)) for side in comparison.between)
        elif len(comparison.between) == 2:
            yield "bayes_factor", "lbf", comparison.between
