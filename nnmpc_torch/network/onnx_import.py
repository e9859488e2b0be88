"""Read an ONNX graph that is one chain of dense layers."""

from __future__ import annotations

import math
from pathlib import Path
from typing import Any

import numpy as np
import onnx
import torch
from onnx.reference import ReferenceEvaluator
from torch import Tensor

from nnmpc_torch.errors import FileFormatError, UnsupportedLayerError
from nnmpc_torch.network.agreement import check_agreement
from nnmpc_torch.network.folding import Folder
from nnmpc_torch.network.onnx_attributes import RESHAPES, check_standard, read_attributes
from nnmpc_torch.network.onnx_runner import FLOATS, run_model, with_floats_as
from nnmpc_torch.network.torch_operations import SUPPORTED

_ARITHMETIC = ("Add", "Sub", "Mul", "Div")
# The operators that may take the data in either place.
_TWO_SIDED = (*_ARITHMETIC, "Gemm", "MatMul", "Max", "Min")


def read_onnx(path: Path) -> list[tuple[Tensor, Tensor]]:
    """The file's folded layers, checked against the file's own function."""
    try:
        model = with_floats_as(onnx.load(path), onnx.TensorProto.DOUBLE)
    except Exception as error:  # protobuf and external data each have errors of their own
        raise FileFormatError(
            f"{path} cannot be read as ONNX ({error}). Export it again, and keep any .data "
            "file beside it."
        ) from error
    graph = model.graph
    for part in (*graph.node, *model.opset_import):
        part.domain = "" if part.domain == "ai.onnx" else part.domain  # its other name
    stored = {part.name for part in graph.initializer}
    inputs = [entry for entry in graph.input if entry.name not in stored]
    if len(inputs) != 1 or len(graph.output) != 1:
        raise FileFormatError(
            f"{path} has {len(inputs)} inputs and {len(graph.output)} outputs. Export a "
            "network from the one tensor [x, u] to one tensor."
        )
    (entry,) = inputs
    if entry.type.tensor_type.elem_type not in FLOATS:
        raise FileFormatError(f"The input of {path} is not a tensor of floats. Export it with one.")
    chain = _follow(model, entry)
    if chain.tip != graph.output[0].name:
        raise FileFormatError(f"The output of {path} is not the end of its chain of layers.")
    layers = chain.finish()

    def run(points: Tensor) -> Tensor:
        batches = [point[chain.entry_places % len(point)] for point in points.numpy()]
        outputs = run_model(model, entry.name, batches, path.name).reshape(len(points), -1)
        if outputs.shape[1] != chain.places.size:
            raise UnsupportedLayerError(
                f"The import of {path.name} differs from its source in the number of outputs. "
                f"{SUPPORTED}."
            )
        return torch.from_numpy(outputs[:, chain.places.ravel() < len(layers[-1][1])])

    check_agreement(layers, run, path.name)
    return layers


def _follow(model: onnx.ModelProto, entry: onnx.ValueInfoProto) -> _Chain:
    """The chain under the first reading of the input's axes that fits every node."""
    shape = [max(dim.dim_value, 1) for dim in entry.type.tensor_type.shape.dim]
    places = np.arange(math.prod(shape))
    # An export from examples fixes the batch size in the graph: as rows, as columns, or not at all.
    layouts = [(places.reshape(shape), 1)]
    if len(shape) > 1:
        columns = np.moveaxis(places.reshape(shape[-1], *shape[:-1]), 0, -1)
        layouts = [(places.reshape(shape), shape[0]), (columns, shape[-1]), *layouts]
    failures = []
    for layout in layouts:
        chain = _Chain(model, entry.name, *layout)
        for index, node in enumerate(model.graph.node):
            try:
                chain.take(node)
            except Exception as error:  # onnx's evaluator raises many unrelated types
                failures.append((index, node, error))
                break
        else:
            return chain
    _, node, reason = max(failures, key=lambda failure: failure[0])
    raise UnsupportedLayerError(
        f"Cannot import {node.name or ', '.join(node.output)} ({node.op_type}): {reason}. "
        f"{SUPPORTED}."
    ) from reason


class _Chain:
    """Follows a batch through the graph, folding each node as it goes.

    `places` has the shape of the present tensor. It holds `sample · width + index` for each entry,
    where the index is into the folder's vector.
    """

    def __init__(self, model: onnx.ModelProto, tip: str, places: np.ndarray, batch: int) -> None:
        self.tip, self.entry_places, self.places, self._batch = tip, places, places, batch
        self._opsets = {entry.domain: entry.version for entry in model.opset_import}
        self._constants = {
            part.name: onnx.numpy_helper.to_array(part) for part in model.graph.initializer
        }
        self._shapes = {tip: places.shape}
        self._folder = Folder(places.size // batch, torch.float64)

    def take(self, node: onnx.NodeProto) -> None:
        check_standard(node, self._opsets)
        kind = node.op_type
        # Shape reads no values, and CastLike none of its second input.
        read = node.input[: {"Shape": 0, "CastLike": 1}.get(kind)]
        data = [name for name in read if name and name not in self._constants]
        if not data:
            blanks = {name: np.zeros(shape) for name, shape in self._shapes.items()}
            self._constants.update(zip(node.output, self._evaluate(node, blanks), strict=True))
            return
        if data != [self.tip]:
            raise ValueError("it joins two branches, as a skip connection does")
        options = read_attributes(node)
        others = [self._constants.get(name) for name in node.input if name != self.tip]
        first = node.input[0] == self.tip
        if not first and not (kind in _TWO_SIDED and node.input[1] == self.tip):
            raise ValueError("it takes the data in the place of a constant")
        if kind in RESHAPES:
            (self.places,) = self._evaluate(node, {self.tip: self.places})
        elif kind in _ARITHMETIC:
            self._arithmetic(kind, self._per_value(others[0]), first)
        elif kind in ("Gemm", "MatMul"):
            self._product(others, options, first)
        elif kind == "Conv":
            self._convolution(others, options)
        elif kind == "BatchNormalization" and any(node.output[1:]):
            raise ValueError("it is in training mode; export the network in evaluation mode")
        else:
            self._elementwise(kind, others, options)
        self.tip = node.output[0]
        self._shapes[self.tip] = self.places.shape

    def finish(self) -> list[tuple[Tensor, Tensor]]:
        """The layers, with the outputs in the order of the last tensor."""
        *hidden, (weight, bias) = self._folder.finish()
        order = self.places[self.places < len(bias)].tolist()
        return [*hidden, (weight[order], bias[order])]

    def _evaluate(self, node: onnx.NodeProto, data: dict[str, np.ndarray]) -> list[Any]:
        known = self._constants | data
        feeds = {name: known[name] for name in node.input if name}
        untyped = onnx.helper.make_empty_tensor_value_info
        graph = onnx.helper.make_graph(
            [node], "node", [untyped(name) for name in feeds], [untyped(o) for o in node.output]
        )
        return list(ReferenceEvaluator(graph, opsets=self._opsets).run(None, feeds))

    def _per_value(self, constant: Any) -> np.ndarray:
        places, constant = np.broadcast_arrays(self.places, np.array(constant, dtype=float))
        if places.size != self.places.size:
            raise ValueError("its constant widens the tensor")
        self.places = places
        samples = constant.ravel()[places.ravel().argsort()].reshape(self._batch, -1)
        if not np.array_equal(samples[1:], samples[:-1], equal_nan=True):
            raise ValueError("its constant differs between the samples of a batch")
        return samples[0]

    def _per_channel(self, constant: Any) -> np.ndarray:
        return self._per_value(np.reshape(constant, (-1, *[1] * (self.places.ndim - 2))))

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

    def _dense(self, weight: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """Apply a weight (out, in) along the last axis of `rows`; return the new places."""
        width = self._folder.width
        sample, index = np.divmod(rows, width)
        order = index.reshape(-1, rows.shape[-1])
        if (
            rows.shape[-1] != width
            or (sample != sample[..., :1]).any()
            or (order != order[0]).any()
        ):
            raise ValueError("it mixes the samples of a batch, or acts on a part of one")
        if weight.ndim != 2 or weight.shape[1] != width:
            raise ValueError(f"its weight has shape {weight.shape} for {width} inputs")
        self._folder.linear(weight[:, order[0].argsort()])
        return sample[..., :1] * len(weight) + np.arange(len(weight))

    def _product(self, others: list[Any], options: dict[str, Any], first: bool) -> None:
        weight = options.get("alpha", 1.0) * np.array(others[0], dtype=float)
        flips = options.get("transA"), options.get("transB")
        flip_data, flip_weight = flips if first else flips[::-1]
        places, weight = (
            self.places.T if flip_data else self.places,
            weight.T if flip_weight else weight,
        )
        axis = -1 if first or places.ndim == 1 else -2
        matrix = np.atleast_2d(weight.T if first else weight)
        places = np.moveaxis(self._dense(matrix, np.moveaxis(places, axis, -1)), -1, axis)
        self.places = places.squeeze(axis) if weight.ndim == 1 else places
        if (bias := (*others, None)[1]) is not None:
            self._folder.scale(shift=options.get("beta", 1.0) * self._per_value(bias))

    def _convolution(self, others: list[Any], options: dict[str, Any]) -> None:
        weight, shape = np.array(others[0], dtype=float), self.places.shape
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
        places = self._dense(weight.reshape(len(weight), -1), self.places.reshape(shape[0], -1))
        self.places = places.reshape(*places.shape, *[1] * len(kernel))
        if (bias := (*others, None)[1]) is not None:
            self._folder.scale(shift=self._per_channel(bias))

    def _elementwise(self, kind: str, others: list[Any], options: dict[str, Any]) -> None:
        folder = self._folder
        if kind == "Relu":
            folder.relu()
        elif kind == "LeakyRelu":
            folder.leaky_relu(options.get("alpha", float(np.float32(0.01))))
        elif kind == "PRelu":
            folder.leaky_relu(self._per_value(others[0]))
        elif kind == "Clip":
            low, high, *_ = [
                None if side is None else side.item() for side in (*others, None, None)
            ]
            sides = options.get("min", low), options.get("max", high)
            # Exporters write an absent side as the largest float.
            folder.clip(*(None if side is None or abs(side) > 1e38 else side for side in sides))
        elif kind in ("Max", "Min") and len(others) == 1 and others[0].size == 1:
            limit = self._per_value(others[0])[0]
            folder.clip(*((limit, None) if kind == "Max" else (None, limit)))
        elif kind == "BatchNormalization":
            gain, shift, mean, variance = map(self._per_channel, others)
            epsilon = options.get("epsilon", float(np.float32(1e-5)))
            folder.normalise(mean, variance, epsilon, gain, shift)
        elif kind == "Scaler":
            folder.scale(shift=-self._per_value(options.get("offset", 0.0)))
            folder.scale(self._per_value(options.get("scale", 1.0)))
        elif kind == "Neg":
            folder.scale(-1.0)
        elif kind == "Dropout":
            if any(others[1:]):
                raise ValueError("it is in training mode; export the network in evaluation mode")
        elif kind in ("Cast", "CastLike"):
            like = others[0] if others else None  # None is the data, or a named type
            if options.get("to", FLOATS[0]) not in FLOATS or np.result_type(like).kind != "f":
                raise ValueError("it casts to a type that is not a float")
        elif kind != "Identity":
            raise ValueError("it is not piecewise linear, or not a known operator")
