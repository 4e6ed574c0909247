"""The shipped saliency methods by name, and a user's own by its ``_target_``."""

import difflib
import inspect
import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from torch import Tensor

from hippoage import components
from hippoage.errors import InputError, Problems
from hippoage.io.atomic import safe_name
from hippoage.saliency import cams
from hippoage.saliency.attribution import (
    attribute,
    by_channel,
    gradient_shap,
    integrated_gradients,
    occlusion,
    seeded,
)
from hippoage.saliency.layers import differentiating
from hippoage.saliency.mapper import MAIN, Batch, Method
from hippoage.saliency.years import layercam_years

_CHANNELS = "summed in magnitude over the channels."
SHIPPED = {
    method.name: method
    for method in (
        Method(
            "layercam_years",
            "LayerCAM in years: in the shallow layers, each activation's departure from its training mean, times the "
            "mean gradient on the way there. A scan's map is signed, and adds up to its prediction less the training "
            "scans' mean prediction.",
            layercam_years,
            signed=True,
            centred=True,
        ),
        Method(
            "layercam",
            "LayerCAM as published: activations weighted by their positive gradients, fused over the layers and scaled "
            "to a peak of 1. It shows only evidence for a higher prediction, and favours strong inputs.",
            cams.layercam,
            whole=True,
        ),
        Method(
            "layercam_centred",
            "Centred LayerCAM: each activation's departure from its training mean, times its gradient, summed in "
            "magnitude over the layers.",
            cams.layercam_centred,
            centred=True,
        ),
        Method(
            "gradcam",
            "Grad-CAM: the last layer's activations weighted by their mean gradients, scaled to a peak of 1.",
            cams.gradcam,
        ),
        Method(
            "integrated_gradients",
            f"Integrated gradients from the training mean, {_CHANNELS}",
            partial(attribute, integrated_gradients),
            slow=True,
        ),
        Method(
            "gradient_shap",
            f"GradientSHAP from the training mean, {_CHANNELS}",
            partial(attribute, gradient_shap),
            slow=True,
        ),
        Method(
            "occlusion",
            f"Occlusion: the change in the prediction when a window is replaced by the training mean, {_CHANNELS}",
            partial(attribute, occlusion),
            slow=True,
        ),
    )
}


def choose_methods(choices: Sequence[str | Mapping[str, Any]]) -> dict[str, Method]:
    """The methods of ``saliency.methods``, by name.

    Raises:
        InputError: If a name is unknown or taken twice, or a method of the user's cannot be built.
    """
    chosen, problems = {}, Problems()
    for choice in (choice for index, choice in enumerate(choices) if choice not in choices[:index]):
        with problems.collect():
            method = _shipped(choice) if isinstance(choice, str) else _own(choice)
            if method.name in chosen or SHIPPED.get(method.name, method) is not method:
                raise InputError(
                    f"saliency.methods: {method.name} names two methods. Give yours another name:."
                )
            chosen[method.name] = method
    problems.raise_if_any()
    return chosen


def _shipped(name: str) -> Method:
    if name not in SHIPPED:
        near = "".join(f" Did you mean {each}?" for each in difflib.get_close_matches(name, SHIPPED, 1))
        raise InputError(
            f'saliency.methods: there is no method called "{name}".{near} Choose from {", ".join(SHIPPED)}, or give '
            "your own as {_target_:package.module.Class}."
        )
    return SHIPPED[name]


def _own(spec: Mapping[str, Any]) -> Method:
    """An object that is called with (model, inputs), and may have the attributes `signed` and `slow`."""
    own = components.build({key: spec[key] for key in spec if key != "name"}, "saliency.methods")
    target = str(spec[components.TARGET])
    name = str(spec.get("name") or re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", target.rpartition(".")[2]).lower())
    if not callable(own):
        raise InputError(
            f"saliency.methods: {target} cannot be called. Give it __call__(self, model, inputs)."
        )
    if name != safe_name(name) or "." in name or name == "inputs":
        raise InputError(f'saliency.methods: "{name}" cannot name a folder of maps. Give another name:.')
    summary = " ".join(inspect.cleandoc(own.__doc__ or "").partition("\n\n")[0].split())
    signed, slow = (bool(getattr(own, key, False)) for key in ("signed", "slow"))
    maps, source = partial(_call_own, own, target, signed), ""
    with suppress(OSError, TypeError):
        source = inspect.getsource(inspect.getmodule(own) or own)
    return Method(name, summary or f"{target}.", maps, signed, slow and not signed, source=source)


def _call_own(own: Any, target: str, signed: bool, batch: Batch) -> dict[str, Tensor]:
    mapper, shape = batch.mapper, tuple(batch.inputs.shape)
    with differentiating(mapper.model), seeded(batch.seeds[0], mapper.device):
        try:
            maps = torch.as_tensor(own(mapper.model, batch.inputs.clone())).detach().to(batch.inputs)
        except Exception as error:
            raise InputError(
                f"The saliency method {target} failed on a batch of shape {shape}: {type(error).__name__}: {error}"
            ) from error
    if maps.shape == shape:
        kinds = by_channel(maps, mapper)
        if signed:
            kinds[MAIN] = kinds.pop("signed")
        return kinds
    if maps.shape not in ((shape[0], *shape[2:]), (shape[0], 1, *shape[2:])):
        raise InputError(
            f"The saliency method {target} gave maps of shape {tuple(maps.shape)}. Return the inputs' shape, {shape}, "
            "with or without the channels."
        )
    return {MAIN: maps.reshape(shape[0], *shape[2:])}
