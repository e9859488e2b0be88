"""Read an `nn.Module` as a chain of steps that keep pointing at its live parameters."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from operator import attrgetter
from typing import Any

import torch
from torch import Tensor, fx, nn

from nnmpc_torch.errors import UnsupportedLayerError
from nnmpc_torch.network.folding import Folder
from nnmpc_torch.network.reading import InFloat64, evaluating
from nnmpc_torch.network.torch_operations import FUNCTIONS, INPUT_AXES, SUPPORTED, fold_module


@dataclass(frozen=True)
class _Attribute:
    path: str


@dataclass(frozen=True)
class _Call:
    """A function, or a method by name, of constants: `self.variance.sqrt()`, say."""

    target: Any
    args: tuple[Any, ...]
    kwargs: dict[str, Any]


@dataclass(frozen=True)
class Step:
    """A submodule by its path, or else an entry of FUNCTIONS with its constant arguments."""

    label: str
    name: str
    call: _Call | None = None

    def fold(self, folder: Folder, source: nn.Module) -> None:
        try:
            if self.call is None:
                fold_module(folder, source.get_submodule(self.name))
            else:
                args, kwargs = _arguments(self.call, source)
                FUNCTIONS[self.name](folder, *args, **kwargs)
        except (ValueError, TypeError, AttributeError) as error:
            raise _refusal(self.label, str(error)) from error


def fold(
    source: nn.Module, steps: tuple[Step, ...], inputs: int, like: Tensor
) -> list[tuple[Tensor, Tensor]]:
    folder = Folder(inputs, like.dtype, like.device)
    for step in steps:
        step.fold(folder, source)
    return folder.finish()


def trace(source: nn.Module) -> tuple[tuple[Step, ...], int]:
    """The chain's steps, and its number of inputs."""
    tracer = fx.Tracer()
    tracer.proxy_buffer_attributes = True
    # The tracer parks inline constants on its root, which must not be the user's module.
    root = copy.copy(source)
    try:
        with evaluating(source):
            root.training = False
            graph = tracer.trace(root)
    except Exception as error:  # tracing runs the user's own forward
        raise _refusal(type(source).__name__, f"its forward cannot be traced ({error})") from error

    steps: list[Step] = []
    constants: dict[fx.Node, Any] = {}
    tip = next(iter(graph.nodes))
    for node in list(graph.nodes)[1:]:
        name = str(getattr(node.target, "__name__", node.target))
        label = f"{node.name} ({name})"
        data = [parent for parent in node.all_input_nodes if parent not in constants]
        if node.op == "call_module":
            label = f"{name} ({type(source.get_submodule(name)).__name__})"
        if node.op == "placeholder":
            raise _refusal(label, "forward must take the one tensor [x, u]")
        if node.op == "get_attr":
            inline = not hasattr(source, name.split(".")[0])
            constants[node] = getattr(root, name) if inline else _Attribute(name)
        elif name in ("size", "dim") or (name == "getattr" and node.args[1] == "shape" and data):
            constants[node] = None  # a shape feeds only reshapes, whose arguments are not read
        elif not data and node.op in ("call_function", "call_method"):
            constants[node] = _call(node.target, node.args, node.kwargs, constants)
        elif data != [tip] or node.args.count(tip) != 1:
            raise _refusal(label, "it joins two branches, as a skip connection does")
        elif node.op != "output":
            steps.append(_step(node, name, label, tip, constants))
            tip = node
    return tuple(steps), _input_count(source, steps)


def _step(
    node: fx.Node, name: str, label: str, tip: fx.Node, constants: dict[fx.Node, Any]
) -> Step:
    if node.op == "call_module":
        return Step(label, name)
    if name == "getattr":
        name = str(node.args[1])  # such as z.T
    name = ("" if node.args[0] is tip else "r") + name.rstrip("_")
    if name not in FUNCTIONS:
        raise _refusal(label, "it is not piecewise linear, or not a known function")
    if FUNCTIONS[name] is FUNCTIONS["flatten"]:
        return Step(label, name, _Call(None, (), {}))
    others = tuple(argument for argument in node.args if argument is not tip)
    return Step(label, name, _call(None, others, node.kwargs, constants))


def _call(target: Any, args: Any, kwargs: Any, constants: dict[fx.Node, Any]) -> _Call:
    args, kwargs = fx.map_arg((args, kwargs), constants.__getitem__)
    return _Call(target, tuple(args), dict(kwargs))


def _arguments(call: _Call, source: nn.Module) -> tuple[list[Any], dict[str, Any]]:
    args = [_value(argument, source) for argument in call.args]
    return args, {key: _value(argument, source) for key, argument in call.kwargs.items()}


def _value(constant: Any, source: nn.Module) -> Any:
    if isinstance(constant, _Attribute):
        return attrgetter(constant.path)(source)
    if not isinstance(constant, _Call):
        return constant
    args, kwargs = _arguments(constant, source)
    with InFloat64():
        if isinstance(constant.target, str):
            return getattr(args[0], constant.target)(*args[1:], **kwargs)
        return constant.target(*args, **kwargs)


def _input_count(source: nn.Module, steps: list[Step]) -> int:
    # Every other step keeps the width, so the first linear one gives it.
    for step in steps:
        if step.call is None:
            if isinstance(layer := source.get_submodule(step.name), nn.Linear):
                return layer.in_features
        elif step.name in INPUT_AXES:
            args, kwargs = _arguments(step.call, source)
            return (args or list(kwargs.values()))[0].shape[INPUT_AXES[step.name]]
    for step in steps:
        step.fold(Folder(1, torch.float64), source)  # names an unsupported layer, if there is one
    raise _refusal(type(source).__name__, "it has no Linear layer")


def _refusal(label: str, reason: str) -> UnsupportedLayerError:
    return UnsupportedLayerError(f"Cannot import {label}: {reason}. {SUPPORTED}.")
