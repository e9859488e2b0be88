"""Run an ONNX model as it stands, but in a wider float type, to check an import against."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import onnx
import onnxruntime
from onnx import TensorProto, helper, numpy_helper
from onnx.reference import ReferenceEvaluator
from onnx.reference.op_run import OpRun

from nnmpc_torch.errors import FileFormatError

HALVES = (TensorProto.FLOAT16, TensorProto.BFLOAT16)
FLOATS = (*HALVES, TensorProto.FLOAT, TensorProto.DOUBLE)


def with_floats_as(
    model: onnx.ModelProto, kind: int, kinds: Sequence[int] = FLOATS
) -> onnx.ModelProto:
    """Return a copy in which every tensor of one of `kinds` has the type `kind`."""
    copy = onnx.ModelProto()
    copy.CopyFrom(model)
    graph, dtype = copy.graph, helper.tensor_dtype_to_np_dtype(kind)
    tensors = list(graph.initializer)
    for node in graph.node:
        for entry in node.attribute:
            if node.op_type == "Constant" and entry.name in ("value_float", "value_floats"):
                value = numpy_helper.from_array(np.array(helper.get_attribute_value(entry), "f4"))
                entry.CopyFrom(helper.make_attribute("value", value))
            if entry.type == onnx.AttributeProto.TENSOR:
                tensors.append(entry.t)
            elif node.op_type == "Cast" and entry.name == "to" and entry.i in kinds:
                entry.i = kind
    for tensor in tensors:
        if tensor.data_type in kinds:
            with np.errstate(over="ignore"):  # the largest double stands for infinity anyway
                values = numpy_helper.to_array(tensor).astype(dtype)
            tensor.CopyFrom(numpy_helper.from_array(values, tensor.name))
    del graph.value_info[:]
    for end in (*graph.input, *graph.output):
        if end.type.tensor_type.elem_type in kinds:
            end.type.tensor_type.elem_type = kind
    return copy


def run_model(
    model: onnx.ModelProto, inputs: Sequence[dict[str, np.ndarray]], name: str
) -> np.ndarray:
    """Return the stacked outputs, from onnxruntime if it can, and else from onnx's evaluator."""
    attempts: list[tuple[Callable[[onnx.ModelProto], Any], int]] = [
        (_session, TensorProto.DOUBLE),
        (_session, TensorProto.FLOAT),  # it lacks some operators in float64
        (_evaluator, TensorProto.DOUBLE),
    ]
    model = _with_exact_log_sigmoid(model)
    for start, kind in attempts:
        dtype = helper.tensor_dtype_to_np_dtype(kind)
        try:
            runner = start(with_floats_as(model, kind))
            feeds = ({key: part.astype(dtype) for key, part in feed.items()} for feed in inputs)
            with np.errstate(all="ignore"):  # the evaluator computes both sides of each branch
                return np.array([runner.run(None, feed)[0] for feed in feeds])
        except Exception as error:  # such as an operator set that it does not know
            failure = error
    raise FileFormatError(
        f"Neither onnxruntime nor onnx can run {name} ({failure}), so its import cannot be "
        "checked. Export it again with a common operator set, such as 17."
    ) from failure


def _with_exact_log_sigmoid(model: onnx.ModelProto) -> onnx.ModelProto:
    """Rewrite Log(Sigmoid(x)) as −Softplus(−x).

    The Sigmoid of onnxruntime has no correct digits left near zero.
    """
    gates = {x.output[0]: x.input[0] for x in model.graph.node if x.op_type == "Sigmoid"}
    copy = onnx.ModelProto()
    copy.CopyFrom(model)
    del copy.graph.node[:]
    for node in model.graph.node:
        if node.op_type == "Log" and node.input[0] in gates:
            end = node.output[0]
            names = [gates[node.input[0]], f"{end} (negated)", f"{end} (softplus)", end]
            for kind, (before, after) in zip(
                ("Neg", "Softplus", "Neg"), pairwise(names), strict=True
            ):
                copy.graph.node.append(helper.make_node(kind, [before], [after]))
        else:
            copy.graph.node.append(node)
    return copy


def _session(model: onnx.ModelProto) -> onnxruntime.InferenceSession:
    options = onnxruntime.SessionOptions()
    options.log_severity_level, options.intra_op_num_threads = 4, 1
    # Its rewrites keep some constants in float32.
    options.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_DISABLE_ALL
    return onnxruntime.InferenceSession(
        model.SerializeToString(), options, ["CPUExecutionProvider"], enable_fallback=False
    )


def _evaluator(model: onnx.ModelProto) -> ReferenceEvaluator:
    # Before operator set 14, the evaluator takes the default momentum as a sign of training.
    return ReferenceEvaluator(model, new_ops=[BatchNormalization])


class BatchNormalization(OpRun):
    """The operator outside training. The evaluator finds it by its name."""

    def _run(self, data: np.ndarray, *parts: np.ndarray, **options: Any) -> tuple[np.ndarray]:
        gain, shift, mean, variance = (part.reshape(-1, *[1] * (data.ndim - 2)) for part in parts)
        return (gain * (data - mean) / np.sqrt(variance + options["epsilon"]) + shift,)
