"""Record the nodes of an ONNX graph, one by one."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
import onnx
from onnx.reference import ReferenceEvaluator

from nnmpc_torch.network.activations import Kind
from nnmpc_torch.network.importers import operations
from nnmpc_torch.network.importers.folding import Folder, Value
from nnmpc_torch.network.importers.onnx.runner import FLOATS
from nnmpc_torch.network.importers.onnx.supported import (
    FRAGMENTS,
    REARRANGING,
    check_standard,
    read_attributes,
)
from nnmpc_torch.network.importers.recording import Data, Recorder
from nnmpc_torch.support.checks import Array

_ABSENT_LIMIT = 1e38  # exporters write an absent side of a Clip as the largest float
_TRAINING = "it is in training mode; export the network in evaluation mode"

_ACTIVATIONS = {"Relu": Kind.RELU, "Tanh": Kind.TANH, "Sigmoid": Kind.SIGMOID}
_ACTIVATIONS |= {"Softplus": Kind.SOFTPLUS, "Sin": Kind.SIN, "Cos": Kind.COS}
# Operators of one tensor: the operation, and the attributes that follow, with their defaults.
_UNARY: dict[str, tuple[Callable[..., Value], dict[str, float]]] = {
    "Neg": (operations.negate, {}),
    "Abs": (operations.absolute, {}),
    "LeakyRelu": (operations.leaky_relu, {"alpha": 0.01}),
    "Elu": (operations.elu, {"alpha": 1.0}),
    "Celu": (operations.celu, {"alpha": 1.0}),
    "Selu": (
        operations.selu,
        {"alpha": 1.67326319217681884765625, "gamma": 1.05070102214813232421875},
    ),
    "HardSigmoid": (operations.hard_sigmoid, {"alpha": 0.2, "beta": 0.5}),
}
# Operators that take the data in any place. More than two tensors are taken in pairs.
_BINARY: dict[str, Callable[..., Value]] = {
    **dict.fromkeys(("Add", "Sum", "Mean"), operations.add),
    "Sub": operations.subtract,
    "Mul": operations.multiply,
    "Div": operations.divide,
    "Max": operations.maximum,
    "Min": operations.minimum,
}
_ASSIGNING = ("ScatterND", "ScatterElements")
_JOINING = ("Concat", "SequenceConstruct")
# The inputs that may be data, where it is not the first alone or all of them.
_DATA_INPUTS: dict[str, tuple[int, ...]] = {
    **dict.fromkeys(_ASSIGNING, (0, 2)),
    "Clip": (0, 1, 2),
    "Gemm": (0, 1, 2),
    "MatMul": (0, 1),
}


class NodeReader:
    """A reader of nodes. `values` holds each tensor by name: `Data`, a list, or a constant."""

    def __init__(self, model: onnx.ModelProto, recorder: Recorder, inputs: dict[str, Data]) -> None:
        self.recorder = recorder
        first = next(entry for entry in model.graph.input if entry.name in inputs)
        self._dtype = onnx.helper.tensor_dtype_to_np_dtype(first.type.tensor_type.elem_type)
        self._opsets = {entry.domain: entry.version for entry in model.opset_import}
        self.values: dict[str, Any] = {
            part.name: onnx.numpy_helper.to_array(part) for part in model.graph.initializer
        } | inputs

    def take(self, node: onnx.NodeProto) -> None:
        kind = node.op_type
        self.recorder.label = f"{node.name or ', '.join(node.output)} ({kind})"
        check_standard(node, self._opsets)
        if missing := [name for name in node.input if name and name not in self.values]:
            raise ValueError(f"no node before it gives its input {missing[0]!r}")
        inputs: list[Any] = [self.values.get(name) for name in node.input]
        # Shape and Size read no values, and CastLike none of its second input.
        read = inputs
        if kind in ("Shape", "Size"):
            read = []
        elif kind == "CastLike":
            read = inputs[:1]
        data = [index for index, value in enumerate(read) if _is_data(value)]
        if not data:
            self._take_constant(node, inputs)
            return
        inputs = [x.astype(float) if _is_float32(x) else x for x in inputs]
        options = read_attributes(node)
        anywhere = kind in (*_BINARY, *_JOINING, *FRAGMENTS)
        if not anywhere and not set(data) <= set(_DATA_INPUTS.get(kind, [0])):
            raise ValueError("it takes the data in the place of a constant")
        if kind in REARRANGING or kind in _ASSIGNING:
            self.values.update(zip(node.output, self._rearrange(node, inputs), strict=True))
        elif kind == "BatchNormalization" and any(node.output[1:]):
            raise ValueError(_TRAINING)
        else:
            self.values[node.output[0]] = self._compute(node, inputs, options)

    def _take_constant(self, node: onnx.NodeProto, inputs: list[Any]) -> None:
        """Compute a constant in the file's own precision, as stored bounds rely on that."""
        blanks = [
            np.zeros(x.places.shape, self._dtype) if isinstance(x, Data) else x for x in inputs
        ]
        results = self._evaluate(node, blanks)
        if node.op_type not in (*REARRANGING, "Constant"):
            self.recorder.has_formulas |= any(map(_is_float32, results))
        self.values.update(zip(node.output, results, strict=True))

    def _evaluate(self, node: onnx.NodeProto, inputs: list[Any]) -> list[Any]:
        feeds = {name: value for name, value in zip(node.input, inputs, strict=True) if name}
        untyped = onnx.helper.make_empty_tensor_value_info
        graph = onnx.helper.make_graph(
            [node], "node", [untyped(name) for name in feeds], [untyped(o) for o in node.output]
        )
        return list(ReferenceEvaluator(graph, opsets=self._opsets).run(None, feeds))

    def _curve(self, node: onnx.NodeProto, inputs: list[Any], *operands: Array) -> Array:
        given = iter(operands)
        return self._evaluate(node, [next(given) if _is_data(x) else x for x in inputs])[0]

    def _rearrange(self, node: onnx.NodeProto, inputs: list[Any]) -> list[Any]:
        joined = range(len(inputs)) if node.op_type in _JOINING else _DATA_INPUTS.get(node.op_type)
        if joined:
            beside = next(value.places for value in inputs if isinstance(value, Data))
            for index in joined:
                inputs[index] = self.recorder.as_data(inputs[index], beside)
        results = self._evaluate(node, [_places(value) for value in inputs])
        return [_as_data(result) for result in results]

    def _compute(self, node: onnx.NodeProto, inputs: list[Any], options: dict[str, Any]) -> Data:
        kind, (first, *others) = node.op_type, inputs
        curve = partial(self._curve, node, inputs)
        entrywise = self.recorder.entrywise
        if kind in _ACTIVATIONS:
            return entrywise(Folder.activate, (first, _ACTIVATIONS[kind]), curve=curve)
        if kind in _UNARY:
            operation, defaults = _UNARY[kind]
            settings = (options.get(*setting) for setting in defaults.items())
            return entrywise(operation, (first, *settings), curve=curve)
        if kind in FRAGMENTS:
            return entrywise(operations.fragment, inputs, curve=curve)
        if kind in _BINARY:
            if len(inputs) == 2 and kind != "Mean":
                return entrywise(_BINARY[kind], inputs, curve=curve)
            inputs = sorted(inputs, key=lambda value: not isinstance(value, Data))
            whole = reduce(lambda *pair: entrywise(_BINARY[kind], pair), inputs)
            return entrywise(operations.divide, (whole, len(inputs))) if kind == "Mean" else whole
        if kind in ("Gemm", "MatMul"):
            return self._product(*inputs, **options)
        if kind == "Conv":
            return self._convolution(options, *inputs)
        if kind in ("ReduceSum", "ReduceMean"):
            axes = others[0].ravel().tolist() if others and others[0] is not None else []
            axes = options.get("axes", axes)
            if not axes and options.get("noop_with_empty_axes"):
                return first
            keep = options.get("keepdims", 1)
            return self.recorder.total(first, axes, keep, mean=kind == "ReduceMean")
        return self._entrywise(kind, first, others, options)

    def _entrywise(self, kind: str, data: Data, others: list[Any], options: dict[str, Any]) -> Data:
        entrywise = self.recorder.entrywise
        if kind == "PRelu":
            return entrywise(operations.leaky_relu, (data, *others))
        if kind == "Gelu":
            return entrywise(operations.gelu, (data, options.get("approximate", b"none").decode()))
        if kind == "Swish":
            alpha = options.get("alpha", 1.0)
            return entrywise(operations.stretched, (data, Kind.SILU, alpha, 1 / alpha))
        if kind == "Clip":
            low, high, *_ = (*others, None, None)
            sides = options.get("min", low), options.get("max", high)
            return entrywise(operations.clip, (data, *map(_limit, sides)))
        if kind == "BatchNormalization":
            parts = (_per_channel(part, data) for part in others)
            epsilon = options.get("epsilon", 1e-5)
            return entrywise(operations.normalise, (data, *parts, epsilon))
        if kind == "Scaler":
            centred = entrywise(operations.subtract, (data, np.array(options.get("offset", 0.0))))
            return entrywise(operations.multiply, (centred, np.array(options.get("scale", 1.0))))
        if kind == "Dropout":
            if any(others[1:]):
                raise ValueError(_TRAINING)
            return data
        like = others[0] if others and not _is_data(others[0]) else None  # Cast or CastLike
        if options.get("to", FLOATS[0]) not in FLOATS or np.result_type(like).kind != "f":
            raise ValueError("it casts to a type that is not a float")
        return data

    def _product(self, left: Any, right: Any, bias: Any = None, **options: Any) -> Data:
        def factor(part: Any, flip: Any) -> Any:
            if isinstance(part, Data):
                return Data(part.places.T) if flip else part
            part = options.get("alpha", 1.0) * np.array(part, dtype=float)
            return part.T if flip else part

        if not (_is_data(left) or _is_data(right)):
            raise ValueError("it takes the data in the place of a constant")
        product = self.recorder.matmul(
            factor(left, options.get("transA")), factor(right, options.get("transB"))
        )
        if bias is None:
            return product
        return self.recorder.entrywise(operations.add, (product, bias, options.get("beta", 1.0)))

    def _convolution(
        self, options: dict[str, Any], data: Data, weight: Any, bias: Any = None
    ) -> Data:
        weight, shape = np.array(weight, dtype=float), data.places.shape
        kernel = np.array(weight.shape[2:])
        if weight.shape[1:] != shape[1:]:
            raise ValueError("only a convolution over the whole input is a dense layer")
        padded = options.get("auto_pad", b"").startswith(b"SAME")
        spoilers = {
            "auto_pad": padded and (options.get("strides", 1) < kernel).any(),
            "pads": any(options.get("pads", ())),
            "dilations": ((kernel - 1) * options.get("dilations", 1) != kernel - 1).any(),
            "kernel_shape": (options.get("kernel_shape", kernel) != kernel).any(),
        }
        for name, spoils in spoilers.items():
            if spoils:
                raise ValueError(f"with its attribute {name!r} it is not a dense layer")
        rows = Data(data.places.reshape(shape[0], -1))
        places = self.recorder.matmul(rows, weight.reshape(len(weight), -1).T).places
        product = Data(places.reshape(*places.shape, *[1] * len(kernel)))
        if bias is None:
            return product
        return self.recorder.entrywise(operations.add, (product, _per_channel(bias, product)))


def _is_data(value: object) -> bool:
    return any(map(_is_data, value)) if isinstance(value, list) else isinstance(value, Data)


def _is_float32(value: object) -> bool:
    return getattr(value, "dtype", None) == np.float32


def _places(value: Any) -> Any:
    if isinstance(value, list):
        return [_places(part) for part in value]
    return value.places if isinstance(value, Data) else value


def _as_data(places: Any) -> Any:
    return [_as_data(x) for x in places] if isinstance(places, list) else Data(np.asarray(places))


def _per_channel(constant: Any, data: Data) -> Array:
    return np.reshape(constant, (-1, *[1] * (data.places.ndim - 2)))


def _limit(side: Any) -> Any:
    is_absent = side is None or (not _is_data(side) and (np.abs(side) > _ABSENT_LIMIT).all())
    return None if is_absent else side
