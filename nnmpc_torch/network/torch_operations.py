"""The PyTorch modules and functions that fold into ReLU layers, and how each does."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch import nn

from nnmpc_torch.network.folding import Folder
from nnmpc_torch.network.reading import with_plain_weights

SUPPORTED = (
    "Supported are Linear, ReLU, LeakyReLU, PReLU, ReLU6, Hardtanh, BatchNorm, Dropout, Flatten "
    "and scaling by constants, in one chain. Retrain with those"
)


def _nothing(*_: Any, **__: Any) -> None:
    """Reshaping or transposing a vector, a cast, or dropout outside training changes no value."""


def _batch_norm(folder: Folder, layer: nn.BatchNorm1d) -> None:
    if layer.running_mean is None:
        raise ValueError("it keeps no running statistics")
    folder.normalise(layer.running_mean, layer.running_var, layer.eps, layer.weight, layer.bias)


MODULES: dict[type, Callable[[Folder, Any], None]] = {
    nn.Linear: lambda folder, layer: folder.linear(layer.weight, layer.bias),
    nn.ReLU: lambda folder, _: folder.relu(),
    nn.LeakyReLU: lambda folder, layer: folder.leaky_relu(layer.negative_slope),
    nn.PReLU: lambda folder, layer: folder.leaky_relu(layer.weight),
    nn.Hardtanh: lambda folder, layer: folder.clip(layer.min_val, layer.max_val),  # and ReLU6
    nn.BatchNorm1d: _batch_norm,
    **dict.fromkeys((nn.Identity, nn.Flatten, nn.Dropout, nn.Dropout1d, nn.AlphaDropout), _nothing),
}

# By function or method name. Each takes the arguments that follow the chain's own tensor, under
# PyTorch's names; a leading "r" marks the chain's tensor as the right-hand operand.
FUNCTIONS: dict[str, Callable[..., None]] = {
    "linear": Folder.linear,
    "matmul": lambda folder, other: folder.linear(other.reshape(len(other), -1).T),
    "rmatmul": lambda folder, other: folder.linear(other[None] if other.ndim == 1 else other),
    "relu": lambda folder, inplace=False: folder.relu(),
    "relu6": lambda folder, inplace=False: folder.clip(0, 6),
    "leaky_relu": lambda folder, negative_slope=0.01, inplace=False: folder.leaky_relu(
        negative_slope
    ),
    "prelu": lambda folder, weight: folder.leaky_relu(weight),
    "hardtanh": lambda folder, min_val=-1, max_val=1, inplace=False: folder.clip(min_val, max_val),
    "clamp": lambda folder, min=None, max=None: folder.clip(min, max),
    "clamp_min": lambda folder, min: folder.clip(min, None),
    "clamp_max": lambda folder, max: folder.clip(None, max),
    "add": lambda folder, other: folder.scale(shift=other),
    "sub": lambda folder, other: folder.scale(shift=-other),
    "rsub": lambda folder, other: folder.scale(-1.0, other),
    "mul": lambda folder, other: folder.scale(other),
    "div": lambda folder, other: folder.scale(divisor=other),
    "neg": lambda folder: folder.scale(-1.0),
    **dict.fromkeys(
        ("flatten", "view", "reshape", "squeeze", "unsqueeze", "contiguous", "clone", "dropout"),
        _nothing,
    ),
    **dict.fromkeys(("T", "mT", "t", "transpose", "permute"), _nothing),
    **dict.fromkeys(("half", "bfloat16", "float", "double", "to"), _nothing),
}
_SYNONYMS = {"radd": "add", "rmul": "mul", "truediv": "div", "clip": "clamp", "mm": "matmul"}
_SYNONYMS |= {"rmm": "rmatmul", "rmv": "rmatmul"}
FUNCTIONS |= {name: FUNCTIONS[known] for name, known in _SYNONYMS.items()}
# For each product, the axis of its constant that runs over the inputs.
INPUT_AXES = {"linear": -1, "matmul": 0, "mm": 0, "rmatmul": -1, "rmm": -1, "rmv": -1}


def fold_module(folder: Folder, layer: nn.Module) -> None:
    for kind, fold in MODULES.items():
        if isinstance(layer, kind):
            return fold(folder, with_plain_weights(layer))
    raise ValueError("it is not piecewise linear, or not a known layer")
