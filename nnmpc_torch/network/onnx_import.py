"""Read an ONNX graph that is one chain of dense layers."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import onnxruntime
import torch
from onnx.reference import ReferenceEvaluator

from nnmpc_torch.errors import FileFormatError, UnsupportedLayerError
from nnmpc_torch.network.folding import Folder
from nnmpc_torch.network.torch_operations import SUPPORTED

_RESHAPES = ("Flatten", "Reshape", "Squeeze", "Unsqueeze", "Transpose")
_FLOATS = (onnx.TensorProto.FLOAT, onnx.TensorProto.DOUBLE)


class OnnxChain:
    """Follows one sample through the graph, folding each node as it goes."""

    def __init__(self, path: Path) -> None:
        try:
            self._model = onnx.load(path)
        except Exception as error:  # protobuf and external data each have errors of their own
            raise FileFormatError(
                f"{path} cannot be read as ONNX ({error}). Export it again, and keep any .data "
                "file beside it."
            ) from error
        graph = self._model.graph
        self._constants = {
            part.name: onnx.numpy_helper.to_array(part) for part in graph.initializer
        }
        inputs = [entry for entry in graph.input if entry.name not in self._constants]
        if len(inputs) != 1 or len(graph.output) != 1:
            raise FileFormatError(
                f"{path} has {len(inputs)} inputs and {len(graph.output)} outputs. Export a "
                "network from the one tensor [x, u] to one tensor."
            )
        self._input = inputs[0]
        sizes = [dim.dim_value or 1 for dim in self._input.type.tensor_type.shape.dim]
        self._input_shape = self._shape = tuple(sizes)
        # An export from a batch of examples fixes the batch size in the graph.
        self._batch = sizes[0] if len(sizes) > 1 and np.prod(sizes[1:]) > 0 else 1
        self._tip = self._input.name
        self._folder = Folder(int(np.prod(sizes)) // self._batch, torch.float64)
        for node in graph.node:
            try:
                self._take(node)
            except (ValueError, KeyError, IndexError, NotImplementedError) as error:
                raise UnsupportedLayerError(
                    f"Cannot import {node.name or node.output[0]} ({node.op_type}): {error}. "
                    f"{SUPPORTED}."
                ) from error
        if self._tip != graph.output[0].name:
            raise FileFormatError(f"The output of {path} is not the end of its chain of layers.")
        self.layers = self._folder.finish()

    def runner(self) -> Callable[[torch.Tensor], torch.Tensor] | None:
        """The file's own function on (count, inputs), or None if onnxruntime cannot run it."""
        options = onnxruntime.SessionOptions()
        options.log_severity_level, options.intra_op_num_threads = 4, 1
        try:
            session = onnxruntime.InferenceSession(
                self._model.SerializeToString(), options, ["CPUExecutionProvider"]
            )
        except Exception:  # such as an operator set that it does not know
            return None
        dtype = onnx.helper.tensor_dtype_to_np_dtype(self._input.type.tensor_type.elem_type)

        def run_one(point: np.ndarray) -> np.ndarray:
            batch = np.tile(point, self._batch).astype(dtype).reshape(self._input_shape)
            return session.run(None, {self._input.name: batch})[0].reshape(self._batch, -1)[0]

        return lambda points: torch.tensor(np.array([run_one(point) for point in points.numpy()]))

    def _take(self, node: onnx.NodeProto) -> None:
        data = [name for name in node.input if name and name not in self._constants]
        if not data or node.op_type == "Shape":
            values = self._evaluate(node, np.zeros(self._shape))
            self._constants.update(zip(node.output, values, strict=True))
            return
        if data != [self._tip]:
            raise ValueError("it joins two branches, as a skip connection does")
        options = {a.name: onnx.helper.get_attribute_value(a) for a in node.attribute}
        others = [self._constants.get(name) for name in node.input if name != self._tip]
        kind, first = node.op_type, node.input[0] == self._tip
        if kind in _RESHAPES:
            self._reshape(node)
        elif kind in ("Add", "Sub", "Mul", "Div"):
            self._arithmetic(kind, self._per_value(others[0]), first)
        elif kind in ("Gemm", "MatMul", "Conv"):
            self._dense(kind, others, options, first)
        else:
            self._elementwise(kind, others, options)
        self._tip = node.output[0]

    def _evaluate(self, node: onnx.NodeProto, data: np.ndarray) -> list[Any]:
        feeds = {name: self._constants.get(name, data) for name in node.input if name}
        untyped = onnx.helper.make_empty_tensor_value_info
        graph = onnx.helper.make_graph(
            [node], "node", [untyped(name) for name in feeds], [untyped(o) for o in node.output]
        )
        opsets = {entry.domain: entry.version for entry in self._model.opset_import}
        return list(ReferenceEvaluator(graph, opsets=opsets).run(None, feeds))

    def _reshape(self, node: onnx.NodeProto) -> None:
        width = self._folder.width
        (moved,) = self._evaluate(node, np.arange(self._batch * width).reshape(self._shape))
        self._shape, order = moved.shape, moved.ravel()[:width]
        if order.max() >= width:
            raise ValueError("it mixes the samples of a batch")
        if (order != np.arange(width)).any():
            self._folder.linear(np.eye(width)[order])

    def _per_value(self, constant: Any) -> np.ndarray:
        shape = np.broadcast_shapes(self._shape, constant.shape)
        if np.prod(shape) != np.prod(self._shape):
            raise ValueError("its constant widens the tensor")
        self._shape = shape
        return np.broadcast_to(constant, shape).ravel()[: self._folder.width].astype(float)

    def _arithmetic(self, kind: str, value: np.ndarray, first: bool) -> None:
        if kind == "Add":
            self._folder.scale(shift=value)
        elif kind == "Sub":
            self._folder.scale(1.0 if first else -1.0, -value if first else value)
        elif kind == "Mul":
            self._folder.scale(value)
        elif first:
            self._folder.scale(divisor=value)
        else:
            raise ValueError("it divides by the data")

    def _dense(self, kind: str, others: list[Any], options: dict[str, Any], first: bool) -> None:
        weight, bias = np.array(others[0], dtype=float), (*others[1:], None)[0]
        if kind == "Conv":
            whole = weight.shape[1:] == self._shape[1:] and not any(options.get("pads", ()))
            if not whole:
                raise ValueError("only a convolution over the whole input is a dense layer")
            shape = (self._batch, len(weight), *[1] * (weight.ndim - 2))
            weight = weight.reshape(len(weight), -1)
        elif first:
            weight = weight if options.get("transB") else weight.T
            shape = (*((self._batch,) if kind == "Gemm" else self._shape[:-1]), len(weight))
        else:
            weight = weight.T if options.get("transA") else weight
            shape = (len(weight),) if len(self._shape) == 1 else (len(weight), 1)
        bias = None if bias is None else options.get("beta", 1.0) * np.array(bias, dtype=float)
        self._folder.linear(options.get("alpha", 1.0) * weight, bias)
        self._shape = shape

    def _elementwise(self, kind: str, others: list[Any], options: dict[str, Any]) -> None:
        folder = self._folder
        if kind == "Relu":
            folder.relu()
        elif kind == "LeakyRelu":
            folder.leaky_relu(options.get("alpha", 0.01))
        elif kind == "PRelu":
            folder.leaky_relu(self._per_value(others[0]))
        elif kind == "Clip":
            low, high = [None if side is None else side.item() for side in (*others, None, None)][
                :2
            ]
            sides = options.get("min", low), options.get("max", high)
            # Exporters write an absent side as the largest float.
            folder.clip(*(None if side is None or abs(side) > 1e38 else side for side in sides))
        elif kind in ("Max", "Min") and len(others) == 1 and others[0].size == 1:
            limit = others[0].item()
            folder.clip(*((limit, None) if kind == "Max" else (None, limit)))
        elif kind == "BatchNormalization":
            gain, shift, mean, variance = (np.array(part, dtype=float) for part in others)
            folder.normalise(mean, variance, options.get("epsilon", 1e-5), gain, shift)
        elif kind == "Neg":
            folder.scale(-1.0)
        elif kind not in ("Identity", "Dropout") and not (
            kind == "Cast" and options["to"] in _FLOATS
        ):
            raise ValueError("it is not piecewise linear, or not a known operator")
