"""Networks by name or by ``_target_``. A network maps (batch, channels, x, y, z) to one number a scan."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import torch
from pydantic import Field
from torch import Tensor, nn

from hippoage import components
from hippoage.components import TARGET
from hippoage.errors import InputError
from hippoage.models import compared
from hippoage.models.cnn import BrainAgeCNN
from hippoage.phrasing import listing
from hippoage.settings import changed_keys, from_config


@dataclass(frozen=True)
class _Shipped:
    """`build` takes the number of channels, and by name the `keys` that apply; `widths` are the usual ones."""

    build: Callable[..., nn.Module]
    widths: tuple[int, ...]
    keys: tuple[str, ...] = ("widths", "dropout")


# The first release had neither.
SIDELESS = ("centred_pooling", "mirrored_kernels")
_POOLING = ("ceil_mode", "symmetric", *SIDELESS)
_SHAPE_KEYS = ("widths", "dropout", *_POOLING)
# A network's own argument of one of these names is given as model.options.NAME.
_RESERVED = ("name", "target", "options", "layers", "weights")
_SHIPPED = {
    "cnn": _Shipped(BrainAgeCNN, (16, 16, 32, 32, 64), ("shape", *_SHAPE_KEYS)),
    "light": _Shipped(
        partial(BrainAgeCNN, light=True, centred_pooling=True, mirrored_kernels=True),
        (16, 16, 32, 64),
        ("shape", "widths", "dropout"),
    ),
    "sfcn": _Shipped(compared.sfcn, (32, 64, 128, 256, 256, 64)),
    "vgg": _Shipped(compared.vgg, (64, 128, 256, 512, 512)),
    **{name: _Shipped(partial(compared.resnet, name), (64, 128, 256, 512)) for name in compared.RESNETS},
    "densenet": _Shipped(compared.densenet, (64, 32)),
    "efficientnet": _Shipped(compared.efficientnet, (), ("dropout",)),
}


@dataclass(frozen=True, kw_only=True)
class Architecture:
    """Which network to build: the ``model.*`` keys.

    Attributes:
        name: One of the shipped networks, such as ``cnn`` or ``sfcn``; or ``custom``.
        widths: The channels of its blocks; None is the network's usual ones.
        dropout: The share of features dropped before the output.
        ceil_mode: For ``cnn``, round up when an odd size is halved.
        symmetric: For ``cnn``, pad the input so that no size is odd.
        centred_pooling: For ``cnn``, pool both sides of the brain alike. None does so when rounding up unpadded.
        mirrored_kernels: For ``cnn``, tie kernels in left-right mirror pairs. None decides as for the pooling.
        target: A class of your own, which is made as ``Class(in_channels, shape, **options)``.
        options: Its arguments. With a ``_target_`` among them, that is made instead, and is given those of
            ``in_channels``, ``shape`` and ``outputs`` that it names.
        layers: The layers for saliency, from shallow to deep; None takes the network's ``saliency_layers``, or
            finds them.
        weights: A state dict or safetensors file to start from.
    """

    name: str = "cnn"
    widths: tuple[Annotated[int, Field(ge=1, le=512)], ...] | None = None
    dropout: Annotated[float, Field(ge=0, lt=1)] = 0.2
    ceil_mode: bool = True
    symmetric: bool = False
    centred_pooling: bool | None = None
    mirrored_kernels: bool | None = None
    target: str | None = None
    options: dict[str, Any] = field(default_factory=dict)
    layers: tuple[str, ...] | None = None
    weights: Path | None = None

    @property
    def own(self) -> str | None:
        """The name of the user's own network, if it is one."""
        return self.target or self.options.get(TARGET)

    @property
    def inapplicable(self) -> list[str]:
        """The keys that were set, and that this network has no use for."""
        shipped = None if self.own else _SHIPPED.get(self.name)
        applies = ("name", "target", "layers", "weights", *(shipped.keys if shipped else ()))
        off = [key for key in SIDELESS if not getattr(self, key)]
        keys = [key for key in changed_keys(replace(self, options={})) if key not in (*applies, *off)]
        return keys + [f"options.{key}" for key in self.options if shipped]

    def check(self) -> None:
        """Refuse a key that does not apply."""
        if keys := self.inapplicable:
            raise InputError(
                f"{', '.join(f'model.{key}' for key in keys)}: does not apply to {self.own or self.name}. Drop the key."
            )

    def settled(self) -> "Architecture":
        """As a trained model keeps it: nothing is left to a later default, and no file is named."""
        usual = self.name == "cnn" and not self.own and self.ceil_mode and not self.symmetric
        chosen = {key: usual for key in SIDELESS if getattr(self, key) is None}
        return replace(self, weights=None, **chosen)  # type: ignore[arg-type]

    def following(self, other: Mapping[str, Any]) -> "Architecture":
        """With the choices that are left open made as in `other`, the keys of a network whose weights it takes."""
        settled = vars(self.settled())
        differing = (
            key for key in SIDELESS if getattr(self, key) is None and settled[key] != bool(other.get(key))
        )
        return replace(self, **{key: bool(other.get(key)) for key in differing})  # type: ignore[arg-type]

    @staticmethod
    def takes_option(name: str, node: Mapping[str, Any]) -> bool:
        return TARGET in node

    def laid_out(self, tree: dict[str, Any]) -> dict[str, Any]:
        """`tree`, which holds the fields, with the arguments of a ``_target_`` beside it as they are typed."""
        if TARGET not in self.options:
            return tree
        nested = {key: value for key, value in self.options.items() if key in _RESERVED}
        beside = {key: value for key, value in self.options.items() if key not in nested}
        own = beside | ({"options": nested} if nested else {})
        return {"name": "custom", **own, "layers": self.layers, "weights": self.weights}


def read_architecture(node: Mapping[str, Any]) -> Architecture:
    """The ``model.*`` keys of a network. Beside a ``_target_``, a key such as ``dropout`` is that network's own."""
    node = {key: value for key, value in node.items() if value is not None or key not in _SHAPE_KEYS}
    if TARGET in node:
        if node.get("name", "custom") != "custom" or node.get("target"):
            raise InputError(
                f"model._target_ and model={node['name']} both name a network. Drop one of them; if name is your "
                "network's own argument, give it as model.options.name."
            )
        theirs = {key: node.pop(key) for key in _SHAPE_KEYS if key in node}
        node |= {"name": "custom", "options": {**node.get("options", {}), **theirs}}
    return from_config(Architecture, node, prefix="model.")


def trust_network(target: str) -> None:
    """Let this process import and call a class of your own when a bundle names it.

    Args:
        target: Its dotted name, ``package.module.Class``.
    """
    components.trust(target)


def build_network(
    architecture: Architecture, in_channels: int, shape: Sequence[int], outputs: int = 1
) -> nn.Module:
    """A network with fresh weights. A user's own is given `outputs` if it names that argument."""
    if architecture.own:
        return _own(architecture, in_channels, tuple(shape), outputs)
    name = architecture.name
    if name == "custom":
        raise InputError("model=custom needs model._target_=package.module.Class.")
    if name not in _SHIPPED:
        raise InputError(f'There is no network called "{name}". Choose from {", ".join(_SHIPPED)}.')
    shipped = _SHIPPED[name]
    widths = shipped.widths if architecture.widths is None else architecture.widths
    if len(widths) != len(shipped.widths):
        raise InputError(
            f"model.widths={list(widths)}: {name} takes {len(shipped.widths)} widths. Give that many."
        )
    given = vars(architecture.settled()) | {"widths": widths, "shape": shape}
    network = shipped.build(in_channels, **{key: given[key] for key in shipped.keys})
    widen(network, outputs)
    return network


def widen(network: nn.Module, outputs: int) -> None:
    """Give the last linear layer several outputs in place of one, for labels or age bins."""
    found = [(name, layer) for name, layer in network.named_modules() if isinstance(layer, nn.Linear)]
    if outputs > 1 and found and found[-1][1].out_features == 1:
        parent, _, name = found[-1][0].rpartition(".")
        setattr(network.get_submodule(parent), name, nn.Linear(found[-1][1].in_features, outputs))


def try_network(network: nn.Module, name: str, inputs: Tensor, outputs: int) -> bool:
    """Run a user's network once, which also sizes its lazy layers, and say whether it takes channels-last memory."""
    modes, channels_last = {layer: layer.training for layer in network.modules()}, True
    try:
        with torch.no_grad():
            network.eval()(inputs)
            widen(network, outputs)
            output = network(inputs)
            if not isinstance(output, Tensor) or output.shape[:1] != (2,) or output.numel() != 2 * outputs:
                given = (
                    f"shape {tuple(output.shape)}"
                    if isinstance(output, Tensor)
                    else f"a {type(output).__name__}"
                )
                raise ValueError(f"it returns {given}, where shape (2, {outputs}) is needed")
            try:
                network(inputs.contiguous(memory_format=torch.channels_last_3d))
            except RuntimeError:  # As from Tensor.view.
                channels_last = False
    except Exception as error:
        raise InputError(
            f"The network {components.plain_name(name)} failed on a batch of shape {tuple(inputs.shape)}: "
            f"{components.reason_of(error)}. Correct it; if it pools too often for these images, use finer voxels."
        ) from None
    for layer, training in modes.items():
        layer.training = training
    return channels_last


def saliency_layers(architecture: Architecture, network: nn.Module) -> dict[str, nn.Module]:
    """The layers that the user or the network names, from shallow to deep. There may be none."""
    names, layers = (
        architecture.layers or getattr(network, "saliency_layers", ()),
        dict(network.named_modules()),
    )
    if unknown := [name for name in names if name not in layers]:
        raise InputError(
            f"The network has no layer {listing(unknown)} to explain. Give model.layers=[...] from "
            f"{listing(list(layers)[1:], 30)}."
        )
    return {name: layers[name] for name in names}


def _own(architecture: Architecture, in_channels: int, shape: tuple[int, ...], outputs: int) -> nn.Module:
    spec = {**architecture.options, TARGET: str(architecture.own)}
    components.require_trusted(spec, "This model")
    if architecture.target:
        spec[TARGET] = architecture.target.replace(":", ".")
        network = components.build(spec, "model.target", in_channels, shape, outputs=outputs)
    else:
        offered = {"in_channels": in_channels, "shape": shape, "outputs": outputs, "spatial_dims": 3}
        # MONAI's names. With a default, out_channels is more likely a layer's width.
        offered |= {"n_input_channels": in_channels, "num_classes": outputs}
        named = inspect.signature(components.target_of(spec, "model")).parameters
        if architecture.layers and "layers" in named and "layers" not in spec:
            raise InputError(
                f"model.layers names the layers to explain, but {components.plain_name(spec[TARGET])} has an "
                "argument of that name too. Give that as model.options.layers."
            )
        if "out_channels" in named and named["out_channels"].default is inspect.Parameter.empty:
            offered["out_channels"] = outputs
        network = components.build(spec, "model", **offered)
    if not isinstance(network, nn.Module):
        raise InputError(
            f"model: {components.plain_name(spec[TARGET])} is not a torch.nn.Module. Give a network; "
            "hippoage train also takes an estimator with a fit method."
        )
    # Lightning leaves a network that was last used for predicting in that mode, without dropout.
    return network if network.training else network.train()
