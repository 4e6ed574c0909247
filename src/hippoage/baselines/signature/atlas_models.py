"""Comparison models: named lists of atlas regions (analysis D)."""

import logging
import re
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import NDArray

from hippoage.errors import InputError, Problems
from hippoage.io.atlas import Atlas

AtlasModels = dict[str, dict[str, NDArray[np.bool_]]]

# The spellings of FreeSurfer, Desikan-Killiany, Destrieux, AAL, Harvard-Oxford, Tian and Glasser.
_USUAL = {
    "hippocampus": re.compile(r"(?<!para)(?<!para.)hippocampus|\b[ap]?hip\b|^[lr]_h$", re.IGNORECASE),
    "temporal": re.compile(
        r"temporal|[_-]temp_|entorhinal|parahippocampal|fusiform|bankssts|heschl", re.IGNORECASE
    ),
}
_NOT_GREY = re.compile(r"^wm[\W_]|white|cingulum|fascicul|ventric|temporal.horn", re.IGNORECASE)
log = logging.getLogger(__name__)


def atlas_models(atlas: Atlas, lists: Mapping[str, Sequence[str | int]] | None) -> AtlasModels:
    """For each model, the mask of each of its regions on the atlas's grid.

    Without ``lists``, the models are the hippocampi and the temporal grey matter, found by name.
    """
    problems, models = Problems(), {}
    for model, regions in (_usual_lists(atlas) if lists is None else lists).items():
        with problems.collect():
            labels = np.unique(atlas.labels[atlas.select(regions)])
            if not len(labels):
                raise InputError(f"models.{model} has no voxel on the images' grid. Name other regions.")
            models[model] = {f"{atlas.names[label]} ({label})": atlas.labels == label for label in labels}
    problems.raise_if_any()
    return models


def _usual_lists(atlas: Atlas) -> dict[str, list[int]]:
    grey = {label: name for label, name in atlas.names.items() if not _NOT_GREY.search(name)}
    lists = {
        model: [label for label, name in grey.items() if spelling.search(name)]
        for model, spelling in _USUAL.items()
    }
    for model in (model for model, labels in lists.items() if not labels):
        log.warning(
            f"No region of the atlas is named like {model}. To compare with it, set models.{model}=[...]."
        )
    return {model: labels for model, labels in lists.items() if labels}
