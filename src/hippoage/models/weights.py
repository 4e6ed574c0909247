"""Starting a network from somebody else's weights: ``model.weights``."""

import pickle
import re
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from safetensors.torch import load_file
from torch import Tensor, nn

from hippoage.components import reason_of
from hippoage.errors import InputError
from hippoage.phrasing import listing
from hippoage.records import optional_record

_WRAPPERS = re.compile(r"^(module|model|network|net|_orig_mod)\.")
# From the names in the published SFCN of Peng et al. (2021) to ours.
_SFCN = {
    r"^feature_extractor\.conv_5\.0": "features.5",
    r"^feature_extractor\.conv_5\.1": "features.6",
    r"^feature_extractor\.conv_(\d)\.0": r"features.\1.conv",
    r"^feature_extractor\.conv_(\d)\.1": r"features.\1.norm",
}


@dataclass(frozen=True)
class Matches:
    """The network's tensors that were loaded, those that stay random, and the file's that had no place."""

    matched: list[str]
    missing: list[str]
    unused: list[str]

    def __str__(self) -> str:
        text = f"{len(self.matched)} of the network's {len(self.matched) + len(self.missing)} tensors matched"
        text += f"; {listing(self.missing, 6)} start from random values" * bool(self.missing)
        return text + f"; the file's {listing(self.unused, 6)} were not used" * bool(self.unused)


def load_weights(network: nn.Module, path: Path) -> Matches:
    """Copy in each tensor of a file that has the name and shape of one of the network's, and refuse if none has."""
    given = _read(path)
    own = {name: value for name, value in network.state_dict().items() if value.is_floating_point()}
    source = {}
    for name, value in given.items():
        ours = name
        while ours not in own and _WRAPPERS.match(ours):
            ours = _WRAPPERS.sub("", ours)
        for pattern, replacement in _SFCN.items() if ours not in own else ():
            ours = re.sub(pattern, replacement, ours)
        if ours in own and own[ours].shape == value.shape:
            source[ours] = name
    if not source:
        raise InputError(
            f"model.weights={path}: no tensor in it has the name and shape of one in the network. It has "
            f"{listing(list(given), 3)}, and the network has {listing(list(own), 3)}. Set the model keys to match."
        )
    network.load_state_dict({ours: given[name] for ours, name in source.items()}, strict=False)
    unused = [name for name in given if name not in source.values()]
    return Matches(list(source), [name for name in own if name not in source], unused)


def scans_behind(path: Path) -> set[str]:
    """The fingerprints of the images that a file's weights have seen, if it is of a hippoage bundle or checkpoint."""
    if path.suffix != ".safetensors":
        content = _load(path)
        return (
            set(content.get("hippoage", {}).get("fitted_on", ())) if isinstance(content, Mapping) else set()
        )
    manifest = optional_record(path.with_name("manifest.json"))
    if "hippoage_version" not in manifest:
        return set()
    folds = [] if path.stem == "pretrained" else enumerate(manifest["folds"])
    others = (fold["held_out"] for index, fold in folds if path.stem != f"fold-{index}")
    return set(manifest["pretrained_on"]).union(*others)


def _load(path: Path) -> Any:
    try:
        return (
            load_file(path) if path.suffix == ".safetensors" else torch.load(path, "cpu", weights_only=True)
        )
    except pickle.UnpicklingError:
        raise InputError(
            f"model.weights={path}: holds more than tensors, and reading it would mean unpickling, which can run code. "
            "Save the network's state_dict() alone, or a safetensors file."
        ) from None
    except Exception as error:
        raise InputError(
            f"model.weights={path}: cannot be read ({reason_of(error)}). Give a state dict or a safetensors file."
        ) from None


def _read(path: Path) -> dict[str, Tensor]:
    content = _load(path)
    for key in ("state_dict", "model_state_dict", "model", "net"):
        if isinstance(content, Mapping) and isinstance(content.get(key), Mapping):
            content = content[key]
    found = content.items() if isinstance(content, Mapping) else ()
    return {
        str(name): value for name, value in found if isinstance(value, Tensor) and value.is_floating_point()
    }
