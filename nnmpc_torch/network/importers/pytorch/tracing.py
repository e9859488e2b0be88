"""Run a module's forward on stand-ins for one batch, and record it as a `Graph`.

Each node is recorded as `torch.fx` makes it, so shapes are known all along: a forward may branch on
them and loop over them. It may not branch on values.

`fx.Tracer` is not used, because it patches `nn.Module` and `math` for every thread while it runs.
The forward runs on a private copy of the module, whose layers and tensors report to the tracer.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor, fx, nn

from nnmpc_torch.errors import UnsupportedLayerError
from nnmpc_torch.network.importers.graph import Graph, present, refusal
from nnmpc_torch.network.importers.pytorch import nodes
from nnmpc_torch.network.importers.pytorch.copying import private_copy
from nnmpc_torch.network.importers.pytorch.nodes import Attribute, Call
from nnmpc_torch.network.importers.pytorch.supported import DESCRIBING
from nnmpc_torch.network.importers.recording import Data, Recorder
from nnmpc_torch.network.stored import Foldable

_IN_PLACE = {"iadd": "add", "isub": "sub", "imul": "mul", "itruediv": "truediv"}


class MisfitError(Exception):
    """The batch does not fit the node `label`, which came after `progress` others."""

    def __init__(self, label: str, reason: object, progress: int) -> None:
        super().__init__(reason)
        self.label, self.progress = label, progress


def trace(source: nn.Module, recorder: Recorder, arguments: Sequence[Data]) -> Graph:
    """Record `source` as it acts in evaluation mode. It is only read."""
    tracer = _Tracer(recorder)
    try:
        tracer.run(private_copy(source), arguments)
    except (MisfitError, UnsupportedLayerError):
        raise
    except Exception as error:  # tracing runs the user's own forward
        label, reason = type(source).__name__, f"its forward cannot be traced ({error})"
        if isinstance(error, fx.proxy.TraceError):
            raise refusal(label, reason) from error
        raise MisfitError(label, reason, len(tracer.values)) from error
    return tracer.result


def _operator(function: Callable[..., Any]) -> Callable[..., Any]:
    return lambda self, *rest: self.tracer.create_proxy(
        "call_function", function, (self, *rest), {}
    )


class _Proxy(fx.Proxy):
    """A proxy with a shape, assignment, and operations in place, all of which `fx.Proxy` lacks."""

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

    def __float__(self) -> float:
        tracer: Any = self.tracer
        return tracer.number(self.node)

    @classmethod
    def __torch_function__(
        cls, function: Any, types: Any, args: Any = None, kwargs: Any = None
    ) -> Any:
        # The inherited method swaps the process's warning filters to list the tensor's methods.
        args, kwargs = args or (), kwargs or {}
        found: list[Any] = []
        fx.node.map_aggregate((args, kwargs), found.append)
        tracer = next(leaf.tracer for leaf in found if isinstance(leaf, fx.Proxy))
        name = function.__name__
        if getattr(Tensor, name, None) is function:
            return tracer.create_proxy("call_method", name, args, kwargs)
        return tracer.create_proxy("call_function", function, args, kwargs)


class _Tracer(fx.proxy.GraphAppendingTracer):
    """A tracer that records each node as it is made.

    `values` holds what each node gave: `Data`, a tuple of them, or a constant.
    """

    result: Graph

    def __init__(self, recorder: Recorder) -> None:
        super().__init__(fx.Graph())
        self.values: dict[fx.Node, Any] = {}
        self._recorder = recorder
        self._tensors: dict[Tensor, fx.Node] = {}
        self._paths: dict[Tensor, str] = {}

    def run(self, module: nn.Module, arguments: Sequence[Data]) -> None:
        """Trace a private copy of the recorder's source, which is of no other use afterwards."""
        module.eval()
        # A forward may also reach the original's tensors, through a global variable.
        self._paths = _tensor_paths(self._recorder.source) | _tensor_paths(module)
        self._instrument(module)
        proxies = [_Proxy(self._given("input", data), self) for data in arguments]
        output = self.create_arg(module.forward(*proxies))
        self.create_node("output", "output", (output,), {})

    def create_arg(self, a: Any) -> Any:
        if not isinstance(a, Tensor):
            return super().create_arg(a)
        if a not in self._tensors:
            self._tensors[a] = self._given("constant", self._constant(a))
        return self._tensors[a]

    def proxy(self, node: fx.Node) -> Any:
        return self._value(node) if _name(node) in DESCRIBING else _Proxy(node, self)

    def create_proxy(
        self, kind: str, target: Any, args: Any, kwargs: Any, *rest: Any, **named: Any
    ) -> Any:
        arguments: Any = self.create_arg((tuple(args), kwargs))
        return self.proxy(self.create_node(kind, target, *arguments))

    def create_node(self, *args: Any, **kwargs: Any) -> fx.Node:
        node = super().create_node(*args, **kwargs)
        try:
            self._take(node)
        except UnsupportedLayerError:
            raise
        except Exception as error:  # torch and NumPy have many types for shapes that do not fit
            raise MisfitError(self._recorder.label, error, len(self.values)) from error
        return node

    def length(self, node: fx.Node) -> int:
        value = self._value(node)
        return len(
            value.places if isinstance(value, Data) else present(value, self._recorder.source)
        )

    def number(self, node: fx.Node) -> float:
        """Return a constant as a Python number, such as `math.sqrt` needs. It may not change."""
        if isinstance(value := self._value(node), Data):
            raise fx.proxy.TraceError("it turns a value that depends on the input into a number")
        self._recorder.label = type(self._recorder.source).__name__
        return float(self._recorder.fixed(value))

    def _instrument(self, module: nn.Module) -> None:
        """Make the module's tensors proxies, and the call of each of torch's layers one node."""
        for path, part in module.named_modules():
            if path and _is_layer(part):
                vars(part)["_call_impl"] = partial(self._call_layer, path)
            tables: Any = part._parameters, part._buffers
            for table in tables:
                for name, tensor in table.items():
                    if tensor is not None:
                        table[name] = _Proxy(self.create_arg(tensor), self)

    def _call_layer(self, path: str, /, *args: Any, **kwargs: Any) -> Any:
        return self.create_proxy("call_module", path, args, kwargs)

    def _constant(self, tensor: Tensor) -> Attribute | Tensor:
        if tensor in self._paths:
            return Attribute(self._paths[tensor])
        if isinstance(tensor, nn.Parameter):
            raise fx.proxy.TraceError("it uses a parameter that is not registered in the module")
        return tensor

    def _given(self, name: str, value: Any) -> fx.Node:
        node = self.graph.create_node("placeholder", name)
        self.values[node] = value
        return node

    def _value(self, node: fx.Node) -> Any:
        return self.values[node]

    def _take(self, node: fx.Node) -> None:
        recorder, name = self._recorder, _name(node)
        recorder.label, path = f"{node.name} ({name})", str(node.target)
        args, kwargs = fx.map_arg((node.args, node.kwargs), self._value)
        if node.op == "call_module":
            recorder.label = f"{path} ({type(Attribute(path).read(recorder.source)).__name__})"
            first = (*args, *kwargs.values())[0]
            self.values[node] = nodes.take_module(recorder, path, first)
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
            result = nodes.assign(recorder, *call.args)
        elif plain == name and not call.kwargs.get("inplace"):
            self.values[node] = nodes.take_call(recorder, name, call)
            return
        else:  # on a copy, since the first argument may be one of the user's own tensors
            first, *rest = call.args
            if not isinstance(first, Data):
                first = Call(torch.clone, (first,), {})
            result = nodes.take_call(
                recorder, plain, Call(call.target, (first, *rest), call.kwargs)
            )
            result = nodes.overwrite(first, result)
        changed: Any = node.args[0]
        self.values[node] = self.values[changed] = result


def _name(node: fx.Node) -> str:
    """Return the name of the node's function or method, or of the attribute that it reads."""
    if node.op not in ("call_function", "call_method"):
        return node.op
    if node.target is getattr:
        return str(node.args[1])
    name = str(getattr(node.target, "__name__", node.target))
    return name.strip("_") if name.startswith("__") else name


def _is_layer(module: nn.Module) -> bool:
    """Tell whether a module is recorded whole, so that its forward is not traced."""
    is_torchs = type(module).__module__.startswith(("torch.nn", "torch.ao.nn"))
    return isinstance(module, Foldable) or (is_torchs and not isinstance(module, nn.Sequential))


def _tensor_paths(module: nn.Module) -> dict[Tensor, str]:
    """Return the path of each parameter, buffer and other tensor that is an attribute."""
    paths: dict[Tensor, str] = {}
    for path, part in module.named_modules():
        for name, value in {**part._parameters, **part._buffers, **vars(part)}.items():
            if isinstance(value, Tensor):
                paths.setdefault(value, f"{path}.{name}".lstrip("."))
    return paths
