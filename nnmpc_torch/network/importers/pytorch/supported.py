"""The PyTorch modules and functions that can be imported, and how each folds."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import nn

from nnmpc_torch.network.activations import Kind
from nnmpc_torch.network.importers import operations
from nnmpc_torch.network.importers.folding import Folder, Value
from nnmpc_torch.network.importers.pytorch.evaluation import with_plain_weights
from nnmpc_torch.network.stored import Foldable

UNKNOWN = "it is not a known layer or function"


def _activate(folder: Folder, input: Value, kind: Kind) -> Value:
    return folder.activate(input, kind)


def _hardtanh(folder: Folder, input: Value, min_val: float = -1.0, max_val: float = 1.0) -> Value:
    return operations.clip(folder, input, min_val, max_val)


def _clamp_max(folder: Folder, input: Value, max: Any) -> Value:
    return operations.clip(folder, input, None, max)


def _reversed_subtract(folder: Folder, input: Any, other: Any, alpha: float = 1) -> Value:
    return operations.subtract(folder, other, input, alpha)


def _same(folder: Folder, input: Value) -> Value:
    return input


def _named(names: str, operation: Callable[..., Value]) -> dict[str, Callable[..., Value]]:
    return dict.fromkeys(names.split(), operation)


# Functions and methods that act entry by entry. Each takes the folder, then PyTorch's arguments.
ENTRYWISE: dict[str, Callable[..., Value]] = {
    **{
        kind.name.lower(): partial(_activate, kind=kind)
        for kind in (Kind.RELU, Kind.TANH, Kind.SIGMOID, Kind.SILU, Kind.SIN, Kind.COS)
    },
    "special_expit": partial(_activate, kind=Kind.SIGMOID),
    "softplus": operations.softplus,
    "log_sigmoid": operations.log_sigmoid,
    "elu": operations.elu,
    "celu": operations.celu,
    "selu": operations.selu,
    "gelu": operations.gelu,
    "leaky_relu": operations.leaky_relu,
    "relu6": partial(_hardtanh, min_val=0.0, max_val=6.0),
    "hardtanh": _hardtanh,
    "hardsigmoid": operations.hard_sigmoid,
    "clamp_max": _clamp_max,
    "add": operations.add,
    "rsub": _reversed_subtract,
    **_named("clamp clip clamp_min", operations.clip),
    **_named("abs absolute", operations.absolute),
    **_named("maximum max fmax", operations.maximum),
    **_named("minimum min fmin", operations.minimum),
    **_named("sub subtract", operations.subtract),
    **_named("mul multiply", operations.multiply),
    **_named("div divide truediv true_divide", operations.divide),
    **_named("neg negative", operations.negate),
    **_named("erf exp log log1p pow square gt lt ge le where", operations.fragment),
}
# These only move elements about.
REARRANGING = {
    *("flatten", "unflatten", "ravel", "view", "reshape", "squeeze", "unsqueeze", "contiguous"),
    *("clone", "T", "mT", "t", "transpose", "swapaxes", "permute", "movedim", "moveaxis"),
    *("getitem", "narrow", "select", "index_select", "gather", "split", "split_with_sizes"),
    *("tensor_split", "hsplit", "chunk", "unbind", "flip", "roll", "expand", "broadcast_to"),
    *("repeat", "tile", "repeat_interleave", "atleast_1d", "atleast_2d"),
}
JOINING = {"cat", "concat", "concatenate", "stack", "hstack", "vstack", "column_stack"}
# A cast, or dropout outside training, changes no value.
UNCHANGING = {
    "half",
    "bfloat16",
    "float",
    "double",
    "to",
    "type",
    "type_as",
    "cpu",
    "dropout",
    "pos",
}
# These read the shape or the type of their first argument, and none of its values.
DESCRIBING = {"shape", "ndim", "dtype", "device", "size", "dim", "ndimension", "numel"}
IMITATING = {
    "zeros_like",
    "ones_like",
    "full_like",
    "new_zeros",
    "new_ones",
    "new_full",
    "new_tensor",
}
# These read only the shape or the type of their second argument.
MATCHING = {"to", "type_as", "view_as", "reshape_as", "expand_as"}

# Modules that act entry by entry: the function, and the attributes that are its arguments.
_ENTRYWISE_MODULES: dict[type, tuple[Callable[..., Value], tuple[str, ...]]] = {
    nn.ReLU: (ENTRYWISE["relu"], ()),
    nn.Tanh: (ENTRYWISE["tanh"], ()),
    nn.Sigmoid: (ENTRYWISE["sigmoid"], ()),
    nn.SiLU: (ENTRYWISE["silu"], ()),
    nn.LeakyReLU: (operations.leaky_relu, ("negative_slope",)),
    nn.PReLU: (operations.leaky_relu, ("weight",)),
    nn.Hardtanh: (operations.clip, ("min_val", "max_val")),  # and ReLU6
    nn.Hardsigmoid: (operations.hard_sigmoid, ()),
    nn.Softplus: (operations.softplus, ("beta", "threshold")),
    nn.LogSigmoid: (operations.log_sigmoid, ()),
    nn.ELU: (operations.elu, ("alpha",)),
    nn.CELU: (operations.celu, ("alpha",)),
    nn.SELU: (operations.selu, ()),
    nn.GELU: (operations.gelu, ("approximate",)),
    nn.BatchNorm1d: (
        operations.normalise,
        ("weight", "bias", "running_mean", "running_var", "eps"),
    ),
    **dict.fromkeys((nn.Identity, nn.Dropout, nn.Dropout1d, nn.AlphaDropout), (_same, ())),
}
ENTRYWISE_MODULES = tuple(_ENTRYWISE_MODULES)


def fold_module(folder: Folder, value: Value, layer: nn.Module, channels: Any = None) -> Value:
    """Apply one of the known modules to the value.

    `channels` gives each entry's channel, for a layer that has a constant for each channel.
    """
    if isinstance(layer, nn.Linear):
        layer = with_plain_weights(layer)
        return folder.linear(value, layer.weight, layer.bias)
    for kind, (operation, names) in _ENTRYWISE_MODULES.items():
        if isinstance(layer, kind):
            layer = with_plain_weights(layer)
            if isinstance(layer, nn.BatchNorm1d) and layer.running_mean is None:
                raise ValueError("it keeps no running statistics")
            settings = [getattr(layer, name) for name in names]
            if channels is not None:
                settings = [x[channels.ravel()] if hasattr(x, "shape") else x for x in settings]
            return operation(folder, value, *settings)
    if isinstance(layer, Foldable):
        return operations.chain(folder, value, layer.folded(folder.like))
    raise ValueError(UNKNOWN)
