"""One training step of a user's own network, so that its faults are told before training starts."""

import torch
from torch import Tensor

from hippoage.errors import InputError
from hippoage.models.age import AgeModel
from hippoage.phrasing import listing


def rehearse(model: AgeModel, inputs: Tensor, *, several_ranks: bool) -> None:
    """Refuse a network that cannot be trained on `inputs`, (batch, channels, *shape). `model` is spent."""
    name = f"model.target={model.architecture.target}"
    try:
        with torch.enable_grad(), model.network.register_forward_hook(_require_a_number_a_scan):
            model(inputs).sum().backward()
    except Exception as error:
        reason = " ".join(str(error).split())[:300].rstrip(".") or type(error).__name__
        raise InputError(
            f"{name}: a training step on a batch of shape {tuple(inputs.shape)} failed: {reason}. Correct the network."
        ) from None
    unused = [
        key for key, value in model.network.named_parameters() if value.requires_grad and value.grad is None
    ]
    if unused and several_ranks:
        raise InputError(
            f"{name}: the output does not depend on {listing(unused, 5)}, so several devices cannot train it. "
            "Remove these parameters, set requires_grad=False on them, or use one device."
        )


def _require_a_number_a_scan(_: object, inputs: tuple[Tensor], output: object) -> None:
    batch = len(inputs[0])
    if not isinstance(output, Tensor) or output.shape[:1] != (batch,) or output.numel() != batch:
        given = f"shape {tuple(output.shape)}" if isinstance(output, Tensor) else f"a {type(output).__name__}"
        raise ValueError(
            f"it returns {given}, where one number a scan, ({batch},) or ({batch}, 1), is needed"
        )
