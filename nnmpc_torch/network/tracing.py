"""Run a module's forward on stand-ins for one batch, and record it as a `Graph`.

Each node is recorded as `torch.fx` makes it, so shapes are known all along: a forward may branch on
them and loop over them. It may not branch on values.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import fx, nn

from nnmpc_torch.errors import UnsupportedLayerError
from nnmpc_torch.network import torch_nodes
from nnmpc_torch.network.graph import Graph, present, refusal
from nnmpc_torch.network.recording import Data, Recorder
from nnmpc_torch.network.stored import Foldable
from nnmpc_torch.network.torch_nodes import Attribute, Call
from nnmpc_torch.network.torch_operations import DESCRIBING

_IN_PLACE = {"iadd": "add", "isub": "sub", "imul": "mul", "itruediv": "truediv"}
_PREFIX = "source."  # of every path, as the tracer sees it


class MisfitError(Exception):
    """The batch does not fit the node `label`, which came after `progress` others."""

    def __init__(self, label: str, reason: object, progress: int) -> None:
        super().__init__(reason)
        self.label, self.progress = label, progress


def trace(source: nn.Module, recorder: Recorder, arguments: Sequence[Data]) -> Graph:
    """`source` must be in evaluation mode."""
    tracer = _Tracer(recorder, tuple(arguments))
    try:
        tracer.trace(_Caller(source, len(arguments)))
    except (MisfitError, UnsupportedLayerError):
        raise
    except Exception as error:  # tracing runs the user's own forward
        label, reason = type(source).__name__, f"its forward cannot be traced ({error})"
        if isinstance(error, fx.proxy.TraceError):
            raise refusal(label, reason) from error
        raise MisfitError(label, reason, len(tracer.values)) from error
    return tracer.result


class _Caller(nn.Module):
    """The tracer parks inline constants on its root, which must not be the user's module."""

    def __init__(self, source: nn.Module, count: int) -> None:
        super().__init__()
        self.source, self.count = source, count

    def forward(self, arguments: Any) -> Any:
        return self.source.forward(*(arguments[index] for index in range(self.count)))


def _operator(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda self, *rest: self.tracer.create_proxy(
        "call_function", function, (self, *rest), {}
    )


class _Proxy(fx.Proxy):
    """`fx.Proxy` would take `a += b` for `a = a + b`, and has neither shape nor assignment."""

    __iadd__, __isub__ = _operator(operator.iadd), _operator(operator.isub)
    __imul__, __itruediv__ = _operator(operator.imul), _operator(operator.itruediv)
    __setitem__ = _operator(operator.setitem)

    def __getattr__(self, name: str) -> Any:
        if name in ("shape", "ndim", "dtype", "device", "T", "mT"):
            return _operator(getattr)(self, name)
        return super().__getattr__(name)

    def __len__(self) -> int:
        tracer: Any = self.tracer
        return tracer.length(self.node)

    def __iter__(self) -> Iterator[Any]:
        return (_operator(operator.getitem)(self, index) for index in range(len(self)))

    def __bool__(self) -> bool:
        raise fx.proxy.TraceError("it branches on the value of a tensor")


class _Tracer(fx.Tracer):
    """`values` holds what each node gave: `Data`, a tuple of them, or a constant."""

    proxy_buffer_attributes = True
    result: Graph

    def __init__(self, recorder: Recorder, arguments: tuple[Data, ...]) -> None:
        super().__init__()
        self.values: dict[fx.Node | str, Any] = {}
        self._recorder, self._arguments, self._is_recording = recorder, arguments, False

    def proxy(self, node: fx.Node) -> Any:
        return self._value(node) if _name(node) in DESCRIBING else _Proxy(node, self)

    def create_proxy(
        self, kind: str, target: Any, args: Any, kwargs: Any, *rest: Any, **named: Any
    ) -> Any:
        if kind == "get_attr":
            return super().create_proxy(kind, target, args, kwargs, *rest, **named)
        arguments: Any = self.create_arg((tuple(args), kwargs))
        return self.proxy(self.create_node(kind, target, *arguments))

    def create_node(self, *args: Any, **kwargs: Any) -> fx.Node:
        node = super().create_node(*args, **kwargs)
        self._is_recording = True
        try:
            self._take(node)
        except UnsupportedLayerError:
            raise
        except Exception as error:  # torch and NumPy have many types for shapes that do not fit
            raise MisfitError(self._recorder.label, error, len(self.values)) from error
        finally:
            self._is_recording = False
        return node

    def length(self, node: fx.Node) -> int:
        value = self._value(node)
        self._is_recording = True
        try:
            return len(
                value.places if isinstance(value, Data) else present(value, self.root.source)
            )
        finally:
            self._is_recording = False

    def is_leaf_module(self, m: nn.Module, module_qualified_name: str) -> bool:
        return isinstance(m, Foldable) or super().is_leaf_module(m, module_qualified_name)

    # While a node is recorded, modules must give their real parameters and results.
    def getattr(self, attr: str, attr_val: Any, parameter_proxy_cache: Any) -> Any:
        if self._is_recording:
            return attr_val
        return super().getattr(attr, attr_val, parameter_proxy_cache)

    def call_module(self, m: nn.Module, forward: Any, args: Any, kwargs: Any) -> Any:
        if self._is_recording:
            return forward(*args, **kwargs)
        return super().call_module(m, forward, args, kwargs)

    def _value(self, node: fx.Node) -> Any:
        return self.values[_key(node)]

    def _take(self, node: fx.Node) -> None:
        recorder, name = self._recorder, _name(node)
        recorder.label, path = f"{node.name} ({name})", str(node.target).removeprefix(_PREFIX)
        args, kwargs = fx.map_arg((node.args, node.kwargs), self._value)
        if node.op == "placeholder":
            self.values[node] = self._arguments
        elif node.op == "get_attr":
            is_inline = path == node.target
            constant = getattr(self.root, path) if is_inline else Attribute(path)
            self.values.setdefault(_key(node), constant)
        elif node.op == "call_module":
            recorder.label = f"{path} ({type(Attribute(path).read(recorder.source)).__name__})"
            first = (*args, *kwargs.values())[0]
            self.values[node] = torch_nodes.take_module(recorder, path, first)
        elif node.op != "output":
            self._take_call(node, name, Call(node.target, tuple(args), dict(kwargs)))
        elif isinstance(args[0], Data):
            recorder.label = "the output"
            self.result = recorder.finish(args[0])
        else:
            label = type(recorder.source).__name__
            raise refusal(label, "its forward must return one tensor that depends on the input")

    def _take_call(self, node: fx.Node, name: str, call: Call) -> None:
        recorder, plain = self._recorder, _IN_PLACE.get(name, name.rstrip("_"))
        if name == "setitem":
            result = torch_nodes.assign(recorder, *call.args)
        elif plain == name and not call.kwargs.get("inplace"):
            self.values[node] = torch_nodes.take_call(recorder, name, call)
            return
        else:  # on a copy, since the first argument may be one of the user's own tensors
            first, *rest = call.args
            if not isinstance(first, Data):
                first = Call(torch.clone, (first,), {})
            result = torch_nodes.take_call(
                recorder, plain, Call(call.target, (first, *rest), call.kwargs)
            )
            result = torch_nodes.overwrite(first, result)
        changed: Any = node.args[0]
        self.values[node] = self.values[_key(changed)] = result


def _name(node: fx.Node) -> str:
    """Of its function or method, or of the attribute that it reads."""
    if node.op not in ("call_function", "call_method"):
        return node.op
    if node.target is getattr:
        return str(node.args[1])
    name = str(getattr(node.target, "__name__", node.target))
    return name.strip("_") if name.startswith("__") else name


def _key(node: fx.Node) -> fx.Node | str:
    """A tensor of the module's gets a new node wherever it is used."""
    return str(node.target) if node.op == "get_attr" else node
