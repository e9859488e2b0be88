"""Read the linear layers out of a state dict."""

from __future__ import annotations

import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from torch import Tensor

from nnmpc_torch.errors import FileFormatError, UnsupportedLayerError

_REMEDY = "Load it into its own module, and pass that to from_module."


def read_state_dict(state: Any) -> tuple[list[Tensor], list[Tensor | None]]:
    """(weights, biases). A state dict records no activations, so ReLUs are taken on trust."""
    for wrapper in ("state_dict", "model_state_dict", "model"):
        if isinstance(state, Mapping) and isinstance(state.get(wrapper), Mapping):
            state = state[wrapper]
    if isinstance(state, Mapping) and state.get("format") == "nnmpc_torch.model":
        raise FileFormatError("This is a whole model. Open it with Model.load, or as model.path.")
    if not isinstance(state, Mapping) or not state:
        raise FileFormatError("Expected a state dict: a mapping from names to tensors.")
    names = []
    for key, value in state.items():
        is_tensor = isinstance(value, Tensor)
        if is_tensor and key.endswith("weight") and value.ndim == 2:
            names.append(key.removesuffix("weight"))
        elif not (is_tensor and key.endswith("bias") and key[:-4] + "weight" in state):
            raise UnsupportedLayerError(
                f"The state dict's entry {key!r} is not part of a linear layer, and a state dict "
                f"does not say how it is used. {_REMEDY}"
            )
    if len({re.sub(r"\d+", "#", name) for name in names}) == 1:
        names.sort(key=lambda name: [int(digits) for digits in re.findall(r"\d+", name)])
    for first, second in pairwise(name.rstrip(".") for name in names):
        if first.isdigit() and second.isdigit() and int(second) == int(first) + 1:
            raise UnsupportedLayerError(
                f"Layers {first} and {second} of this Sequential have no activation between "
                f"them. {_REMEDY}"
            )
    return [state[name + "weight"] for name in names], [state.get(name + "bias") for name in names]
