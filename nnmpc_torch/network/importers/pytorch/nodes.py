"""Record the nodes of a traced module, as steps that keep pointing at its live parameters."""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.fx.node import map_aggregate

from nnmpc_torch.network.importers import operations
from nnmpc_torch.network.importers.folding import Folder
from nnmpc_torch.network.importers.graph import Live, present, refusal
from nnmpc_torch.network.importers.pytorch import supported as known
from nnmpc_torch.network.importers.pytorch.evaluation import precision_for, with_plain_weights
from nnmpc_torch.network.importers.recording import Data, Recorder
from nnmpc_torch.network.stored import Foldable
from nnmpc_torch.support.checks import Array


@dataclass(frozen=True)
class Attribute(Live):
    """A submodule, a parameter or a buffer, by its path."""

    path: str

    def read(self, source: Any) -> Any:
        return operator.attrgetter(self.path)(source)


@dataclass(frozen=True, eq=False)
class Call(Live):
    """A call of a function, or of a method by name.

    A call on constants is a constant too, as `self.variance.sqrt()` is.
    """

    target: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]

    def read(self, source: Any) -> Any:
        call = self.mapped(partial(present, source=source))
        with precision_for(_leaves(call.args, call.kwargs)):
            return call.run()

    def run(self) -> Any:
        if isinstance(self.target, str):
            return getattr(self.args[0], self.target)(*self.args[1:], **self.kwargs)
        return self.target(*self.args, **self.kwargs)

    def mapped(self, function: Callable[[Any], Any]) -> Call:
        args, kwargs = map_aggregate((self.args, self.kwargs), function)
        return Call(self.target, tuple(args), dict(kwargs))


def holds(kind: type, *arguments: Any) -> bool:
    return any(isinstance(leaf, kind) for leaf in _leaves(*arguments))


def take_module(recorder: Recorder, path: str, data: Any) -> Any:
    """Record a call of the submodule at `path`, and return its result."""
    constant = Attribute(path)
    layer = constant.read(recorder.source)
    plain: Any = layer if isinstance(layer, Foldable) else with_plain_weights(layer)
    recorder.has_formulas |= plain is not layer and _is_float32(getattr(plain, "weight", None))
    if isinstance(layer, nn.Linear):
        if not isinstance(data, Data):
            return Call(_run_linear, (constant, data), {})
        outputs, inputs = plain.weight.shape
        return recorder.dense(data.places, (inputs, outputs), known.fold_module, constant)
    if not isinstance(layer, (*known.ENTRYWISE_MODULES, Foldable, nn.Flatten, nn.Unflatten)):
        raise refusal(recorder.label, known.UNKNOWN)
    if not isinstance(data, Data):
        raise refusal(recorder.label, "it acts on a constant; call its function instead")
    if isinstance(layer, Foldable):
        widths = layer.in_features, layer.out_features
        return recorder.dense(data.places, widths, known.fold_module, constant)
    if isinstance(layer, nn.Flatten | nn.Unflatten):
        return _as_data(layer.forward(_as_tensor(data)))
    channels = None
    if (count := getattr(layer, "num_features", getattr(layer, "num_parameters", 1))) > 1:
        channels = np.arange(count).reshape(_channel_shape(data, count))
    is_gate = isinstance(layer, nn.Sigmoid | nn.Tanh)
    curve = partial(_curve, Call(plain.forward, (data,), {})) if is_gate else None
    result = recorder.entrywise(known.fold_module, (data, constant, channels), curve=curve)
    return overwrite(data, result) if getattr(layer, "inplace", False) else result


def take_call(recorder: Recorder, name: str, call: Call) -> Any:
    """Record a call of a function or a method. Return `Data`, a tuple of them, or a constant."""
    if name in known.DESCRIBING:
        return call.mapped(_blank).read(recorder.source)
    if name in known.IMITATING:
        call = call.mapped(_blank)
    elif name in known.MATCHING:
        call = Call(call.target, (call.args[0], *map(_blank, call.args[1:])), call.kwargs)
    if not holds(Data, call.args, call.kwargs):
        value = call.read(recorder.source)
        recorder.has_formulas |= name not in known.REARRANGING and _is_float32(value)
        return call if holds(Live, call.args, call.kwargs) else value
    if name in known.UNCHANGING:
        return call.args[0]
    if name in known.ENTRYWISE:
        return _entrywise(recorder, name, call)
    if name in known.REARRANGING | known.MATCHING | known.JOINING:
        return _rearrange(recorder, name, call)
    if name in _OTHERS:
        return _OTHERS[name](recorder, *call.args, **call.kwargs)
    raise refusal(recorder.label, known.UNKNOWN)


def assign(recorder: Recorder, target: Any, index: Any, value: Any) -> Any:
    """Record `target[index] = value`, and return the target, which may have been a constant."""
    if holds(Data, index):
        raise refusal(recorder.label, "its indices depend on the input")
    if not holds(Data, target, value):
        return Call(_assigned, (target, index, value), {})
    if not isinstance(target, Data):
        target = recorder.as_data(target, value.places)
    places, index = _as_tensor(target), map_aggregate(index, recorder.fixed)
    if not isinstance(value, Data):
        value = recorder.filled(places[index].numpy(), value)
    places[index] = _as_tensor(value).clone()
    return target


def overwrite(target: Any, result: Any) -> Any:
    """Finish an operation in place. Views share their places, so they see the result too."""
    if not isinstance(target, Data) or target.places.shape != result.places.shape:
        return result
    target.places[...] = result.places
    return target


def _entrywise(recorder: Recorder, name: str, call: Call) -> Data:
    other = call.args[1] if len(call.args) > 1 else call.kwargs.get("other")
    if name in ("max", "min") and not isinstance(other, Data | Live | Tensor):
        raise refusal(recorder.label, "it acts along an axis; use maximum or minimum of two values")
    kwargs = {key: value for key, value in call.kwargs.items() if key != "inplace"}
    curve = None if holds(Live, call.args, kwargs) else partial(_curve, call)
    return recorder.entrywise(known.ENTRYWISE[name], call.args, kwargs, curve)


def _rearrange(recorder: Recorder, name: str, call: Call) -> Any:
    kwargs = dict(call.kwargs)
    first, *rest = call.args or (kwargs.pop("tensors" if name in known.JOINING else "input"),)
    if holds(Data, rest, kwargs):
        raise refusal(recorder.label, "its indices depend on the input")
    if name in known.JOINING:
        beside = next(part.places for part in first if isinstance(part, Data))
        first = [recorder.as_data(part, beside) for part in first]
    # Places need not lie in memory as the tensor does, which only `view` would mind.
    target = "reshape" if name == "view" else call.target
    fixed = Call(target, (first, *rest), kwargs).mapped(recorder.fixed)
    return map_aggregate(fixed.mapped(_as_tensor).run(), _as_data)


def _linear(recorder: Recorder, input: Any, weight: Any, bias: Any = None) -> Data:
    if holds(Data, weight, bias) or present(weight, recorder.source).ndim != 2:
        product = recorder.matmul(
            input, weight if isinstance(weight, Data) else Call("t", (weight,), {})
        )
        return product if bias is None else recorder.entrywise(operations.add, (product, bias))
    outputs, inputs = present(weight, recorder.source).shape
    return recorder.dense(input.places, (inputs, outputs), Folder.linear, weight, bias)


def _matmul(recorder: Recorder, input: Any, other: Any = None, **named: Any) -> Data:
    return recorder.matmul(input, *(named.values() if other is None else [other]))


def _add_matmul(recorder: Recorder, input: Any, left: Any, right: Any) -> Data:
    return recorder.entrywise(operations.add, (recorder.matmul(left, right), input))


def _total(
    mean: bool,
    recorder: Recorder,
    input: Data,
    dim: Any = None,
    keepdim: bool = False,
    **named: Any,
) -> Data:
    dim, keepdim = named.get("axis", dim), named.get("keepdims", keepdim)
    return recorder.total(input, [] if dim is None else np.ravel(dim).tolist(), keepdim, mean)


def _prelu(recorder: Recorder, input: Data, weight: Any) -> Data:
    if (count := present(weight, recorder.source).numel()) > 1:
        weight = Call("reshape", (weight, _channel_shape(input, count)), {})
    return recorder.entrywise(operations.leaky_relu, (input, weight))


_OTHERS: dict[str, Callable[..., Data]] = {
    "linear": _linear,
    **dict.fromkeys(("matmul", "mm", "mv", "bmm", "dot"), _matmul),
    **dict.fromkeys(("addmm", "addmv", "baddbmm"), _add_matmul),
    "sum": partial(_total, False),
    "mean": partial(_total, True),
    "prelu": _prelu,
}


def _leaves(*arguments: Any) -> list[Any]:
    found: list[Any] = []
    map_aggregate(arguments, found.append)
    return found


def _is_float32(value: object) -> bool:
    return isinstance(value, Tensor) and value.dtype == torch.float32


def _channel_shape(data: Data, count: int) -> tuple[int, ...]:
    if data.places.shape[1:2] != (count,):
        raise ValueError(f"it has {count} channels, and gets the shape {data.places.shape}")
    return count, *[1] * (data.places.ndim - 2)


def _curve(call: Call, *operands: Array) -> Array:
    tensors = (torch.tensor(operand) for operand in operands)
    return call.mapped(lambda x: next(tensors) if isinstance(x, Data) else x).run().numpy()


def _run_linear(layer: nn.Linear, constant: Tensor) -> Tensor:
    plain: Any = with_plain_weights(layer)
    return nn.functional.linear(constant, plain.weight, plain.bias)


def _assigned(target: Tensor, index: Any, value: Any) -> Tensor:
    target = target.clone()
    target[index] = value
    return target


def _blank(value: Any) -> Any:
    if isinstance(value, Data):
        return torch.zeros(value.places.shape, dtype=torch.float64, device="cpu")
    return value


def _as_tensor(value: Any) -> Any:
    return torch.from_numpy(value.places) if isinstance(value, Data) else value


def _as_data(places: Any) -> Any:
    return Data(places.numpy()) if isinstance(places, Tensor) else places
