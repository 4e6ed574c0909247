"""Which models can be explained: networks, and linear models, which are networks of one layer."""

from dataclasses import replace

import numpy as np
import torch
from torch import nn

from hippoage.errors import InputError
from hippoage.models.age import AgeModel
from hippoage.models.bundle import Bundle
from hippoage.models.classical import LinearModel, Model, VoxelModel
from hippoage.models.networks import Architecture
from hippoage.phrasing import listing
from hippoage.saliency.settings import SaliencySettings
from hippoage.settings import changed_keys

NO_MAPS = (
    "Saliency is made for one network, or a linear model of a number such as ridge. This model is neither."
)
_OF_LAYERS = ("layercam", "layercam_centred", "gradcam")


def can_explain(bundle: Bundle) -> bool:
    """Whether saliency can be made for these models. A stack, an ensemble and most of scikit-learn's have no gradient."""
    return bundle.is_network or all(_linear(member.model) for member in bundle.folds)


def settings_for(bundle: Bundle, settings: SaliencySettings) -> SaliencySettings:
    """`settings`, less those default methods that these models cannot take.

    Raises:
        InputError: If a key was set that does not apply to them.
    """
    if bundle.is_network:
        return settings
    if not can_explain(bundle):
        if settings.methods and (keys := changed_keys(settings, "saliency.")):
            raise InputError(f"{', '.join(keys)}: does not apply. {NO_MAPS} Drop the saliency.* keys.")
        return replace(settings, methods=())
    kept = tuple(name for name in settings.methods if name not in _OF_LAYERS)
    if kept != tuple(settings.methods) and tuple(settings.methods) != SaliencySettings().methods:
        unfit = [str(name) for name in settings.methods if name not in kept]
        raise InputError(
            f"saliency.methods: a linear model has no layers for {listing(unfit)} to read. Take layercam_years, "
            "which is then each voxel's exact part of the prediction."
        )
    return replace(settings, methods=kept)


def as_network(model: Model) -> AgeModel:
    """The same function of a prepared scan, with gradients."""
    if isinstance(model, AgeModel):
        return model
    if not (linear := _linear(model)):
        raise InputError(NO_MAPS)
    steps = model.preparation
    weights = steps.mask.unmask(np.reshape(linear.weights, (len(steps.scale), -1)))[(..., *steps.box)]
    with torch.random.fork_rng(devices=[]):
        layer = nn.Linear(weights.size, 1, bias=False)
    layer.weight.data[0] = torch.from_numpy(weights * steps.scale[:, None, None, None]).flatten()
    network = nn.Sequential(nn.Flatten(), layer)
    return AgeModel(Architecture(target="linear"), steps, float(linear.offset), network=network)


def _linear(model: Model) -> LinearModel | None:
    predictor = model.predictors[0] if isinstance(model, VoxelModel) and not model.shares else None
    return predictor if isinstance(predictor, LinearModel) else None
