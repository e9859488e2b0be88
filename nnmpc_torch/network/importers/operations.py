"""What the importers meet, written exactly in the folder's few operations.

Each function takes the folder first. An operand of type `Any` is a `Value` or a constant, and a
constant holds one number, or one for each entry. Arguments have PyTorch's names.
"""

from __future__ import annotations

from typing import Any, NoReturn

import numpy as np
import torch

from nnmpc_torch.network.activations import Kind
from nnmpc_torch.network.chain import Chain
from nnmpc_torch.network.importers.folding import Folder, Value

_SELU_ALPHA, _SELU_GAIN = 1.6732632423543772, 1.0507009873554805
_SOFTPLUS_THRESHOLD = 20  # from here on, PyTorch's switch to the identity is lost in rounding


def matrix_product(folder: Folder, value: Value, weight: Any, on_left: bool, slab: int) -> Value:
    """Return `weight @ value` or `value @ weight`. `slab` picks one of a stack of weights."""
    if weight.ndim > 2:
        weight = weight.reshape(-1, *weight.shape[-2:])[slab]
    if weight.ndim == 1:
        weight = weight[None] if on_left else weight[:, None]
    return folder.linear(value, weight if on_left else weight.T)


def sums(folder: Folder, value: Value, terms: int, gain: float) -> Value:
    """Return `gain` times the sum of each run of `terms` entries."""
    return folder.linear(value, np.eye(value.width // terms).repeat(terms, axis=1) * gain)


def chain(folder: Folder, value: Value, layers: Chain) -> Value:
    """Apply another folded network to the value."""
    for layer in layers:
        pre, parts, start = folder.linear(value, layer.weight, layer.bias), [], 0
        for kind, count in layer.activations.runs:
            whole = count == pre.width
            part = pre if whole else folder.select(pre, list(range(start, start + count)))
            parts.append(part if kind == Kind.IDENTITY else folder.activate(part, kind))
            start += count
        value = folder.concatenate(*parts)
    return value


def fill(folder: Folder, value: Value, constant: Any) -> Value:
    return folder.scale(value, 0.0, constant)


def add(folder: Folder, input: Any, other: Any, alpha: float = 1) -> Value:
    if alpha != 1 and isinstance(other, Value):
        other = folder.scale(other, alpha)
    elif alpha != 1:
        other = folder.tensor(other) * alpha
    if not isinstance(input, Value):
        return folder.scale(other, shift=input)
    if not isinstance(other, Value):
        return folder.scale(input, shift=other)
    return folder.add(input, other)


def subtract(folder: Folder, input: Any, other: Any, alpha: float = 1) -> Value:
    if isinstance(input, Value):
        return add(folder, input, other, -alpha)
    return folder.scale(other, -alpha, input)


def multiply(folder: Folder, input: Any, other: Any) -> Value:
    value, factor = (input, other) if isinstance(input, Value) else (other, input)
    if isinstance(factor, Value):
        raise ValueError("it is a product of two values that both depend on the input")
    return folder.scale(value, factor)


def divide(folder: Folder, input: Any, other: Any) -> Value:
    if isinstance(other, Value):
        raise ValueError("it divides by a value that depends on the input")
    return folder.scale(input, divisor=other)


def negate(folder: Folder, input: Value) -> Value:
    return folder.scale(input, -1.0)


def normalise(
    folder: Folder, value: Value, gain: Any, shift: Any, mean: Any, variance: Any, epsilon: float
) -> Value:
    centred = folder.scale(value, shift=-folder.vector(mean, value.width))
    spread = (folder.vector(variance, value.width) + epsilon).sqrt()
    return folder.scale(
        centred, 1.0 if gain is None else gain, 0.0 if shift is None else shift, spread
    )


def leaky_relu(folder: Folder, input: Value, negative_slope: Any = 0.01) -> Value:
    """Return relu(z) − slope · relu(−z)."""
    return _relu_difference(folder, input, negate(folder, input), negative_slope, 0.0)


def absolute(folder: Folder, input: Value) -> Value:
    return leaky_relu(folder, input, -1.0)


def maximum(folder: Folder, input: Any, other: Any) -> Value:
    """Return the maximum of a and b, as b + relu(a − b)."""
    return _extreme(folder, input, other, 1.0)


def minimum(folder: Folder, input: Any, other: Any) -> Value:
    """Return the minimum of a and b, as b − relu(b − a)."""
    return _extreme(folder, input, other, -1.0)


def clip(folder: Folder, input: Any, min: Any = None, max: Any = None) -> Value:
    """Clip z, as low + relu(z − low) − relu(z − high). A limit of None is absent."""
    low, high = (_limit(folder, side) for side in (min, max))
    if isinstance(low, torch.Tensor) and isinstance(high, torch.Tensor):
        low = low.minimum(high)
        above, beyond = (folder.scale(input, shift=-side) for side in (low, high))
        return _relu_difference(folder, above, beyond, 1.0, low)
    raised = input if low is None else maximum(folder, input, low)
    return raised if high is None else minimum(folder, raised, high)


def hard_sigmoid(folder: Folder, input: Value, slope: float = 1 / 6, shift: float = 0.5) -> Value:
    return clip(folder, folder.scale(input, slope, shift), 0.0, 1.0)


def stretched(folder: Folder, input: Value, kind: Kind, inner: float, outer: float) -> Value:
    """Return outer · σ(inner · z)."""
    value = folder.activate(input if inner == 1 else folder.scale(input, inner), kind)
    return value if outer == 1 else folder.scale(value, outer)


def softplus(
    folder: Folder, input: Value, beta: float = 1.0, threshold: float = _SOFTPLUS_THRESHOLD
) -> Value:
    if threshold < _SOFTPLUS_THRESHOLD:
        raise ValueError(f"it jumps at its threshold {threshold}, which must be at least 20")
    if beta == 0:
        raise ValueError("its beta is zero")
    return stretched(folder, input, Kind.SOFTPLUS, beta, 1 / beta)


def log_sigmoid(folder: Folder, input: Value) -> Value:
    return stretched(folder, input, Kind.SOFTPLUS, -1.0, -1.0)


def elu(folder: Folder, input: Value, alpha: float = 1.0) -> Value:
    """Return alpha · ELU(z) + (1 − alpha) · relu(z)."""
    curved = stretched(folder, input, Kind.ELU, 1.0, alpha)
    if alpha == 1:
        return curved
    return folder.add(curved, stretched(folder, input, Kind.RELU, 1.0, 1 - alpha))


def celu(folder: Folder, input: Value, alpha: float = 1.0) -> Value:
    if not alpha > 0:
        raise ValueError(f"its alpha is {alpha}, and must be above zero")
    return stretched(folder, input, Kind.ELU, 1 / alpha, alpha)


def selu(
    folder: Folder, input: Value, alpha: float = _SELU_ALPHA, gain: float = _SELU_GAIN
) -> Value:
    return folder.scale(elu(folder, input, alpha), gain)


def gelu(folder: Folder, input: Value, approximate: str = "none") -> Value:
    if approximate not in ("none", "tanh"):
        raise ValueError(f"its approximation {approximate!r} is not known")
    return folder.activate(input, Kind.GELU if approximate == "none" else Kind.GELU_TANH)


def fragment(*_: object, **__: object) -> NoReturn:
    """Refuse an operation such as erf or a power, unless it is part of a written-out activation."""
    raise ValueError("it is not a known activation, nor a part of one")


def _extreme(folder: Folder, first: Any, second: Any, sign: float) -> Value:
    value, other = (first, second) if isinstance(first, Value) else (second, first)
    if isinstance(other, Value):
        gap = folder.scale(subtract(folder, value, other), sign)
        return folder.add(other, folder.scale(folder.activate(gap, Kind.RELU), sign))
    if (limit := _limit(folder, other)) is None:
        return value
    gap = folder.scale(value, sign, -sign * limit)
    return folder.scale(folder.activate(gap, Kind.RELU), sign, limit)


def _limit(folder: Folder, side: Any) -> Any:
    """Return a value, a finite tensor, or None for no limit."""
    if side is None or isinstance(side, Value):
        return side
    limit = folder.tensor(side).reshape(-1)
    if limit.isfinite().all():
        return limit
    if not limit.isinf().all():
        raise ValueError("its limits must be all finite or all infinite")
    return None


def _relu_difference(folder: Folder, first: Value, second: Value, gain: Any, shift: Any) -> Value:
    """Return relu(first) − gain · relu(second) + shift."""
    both = folder.activate(folder.concatenate(first, second), Kind.RELU)
    ones, gains = (torch.diag(folder.vector(part, first.width)) for part in (1.0, gain))
    return folder.linear(both, torch.cat([ones, -gains], dim=1), shift)
