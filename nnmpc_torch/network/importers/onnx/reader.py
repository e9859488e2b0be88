"""Read an ONNX graph of dense layers, and check it against the file's own function."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import onnx
import torch
from torch import Tensor

from nnmpc_torch.errors import FileFormatError
from nnmpc_torch.network.chain import Chain
from nnmpc_torch.network.importers.agreement import check_agreement
from nnmpc_torch.network.importers.graph import Graph, refusal
from nnmpc_torch.network.importers.onnx.nodes import NodeReader
from nnmpc_torch.network.importers.onnx.runner import FLOATS, HALVES, run_model, with_floats_as
from nnmpc_torch.network.importers.recording import Data, Recorder


def read_onnx(path: Path, *, smooth: bool) -> Chain:
    """Return the file's folded layers. Several inputs are concatenated in their order."""
    try:
        model = with_floats_as(onnx.load(path), onnx.TensorProto.FLOAT, HALVES)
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
    if not inputs or len(graph.output) != 1:
        raise FileFormatError(
            f"{path} has {len(inputs)} inputs and {len(graph.output)} outputs. Export a "
            "network from x and u to one tensor."
        )
    if any(entry.type.tensor_type.elem_type not in FLOATS for entry in inputs):
        raise FileFormatError(f"An input of {path} is not a tensor of floats. Export it with one.")
    steps, reader = _follow(model, inputs, path)
    chain, batch = steps.fold(None, smooth=smooth), reader.recorder.batch
    entries = {entry.name: reader.values[entry.name].places // batch for entry in inputs}
    samples = reader.values[graph.output[0].name].places.ravel() % batch

    def run(points: Tensor) -> Tensor:
        feeds = [{name: point[own] for name, own in entries.items()} for point in points.numpy()]
        outputs = run_model(model, feeds, path.name).reshape(len(points), -1)
        if outputs.shape[1] != len(samples):
            raise refusal(path.name, "its import differs from its source in the number of outputs")
        return torch.from_numpy(outputs[:, samples == 0])

    check_agreement(chain, run, path.name, has_formulas=steps.has_formulas)
    return chain


def _follow(
    model: onnx.ModelProto, inputs: Sequence[onnx.ValueInfoProto], path: Path
) -> tuple[Graph, NodeReader]:
    """Return the graph under the first reading of the inputs' axes that fits every node."""
    fitting, failures = [], []
    for reader in _readers(model, inputs):
        progress = 0
        try:
            for node in model.graph.node:
                reader.take(node)
                progress += 1
            output = reader.values.get(model.graph.output[0].name)
            if not isinstance(output, Data):
                raise FileFormatError(f"The output of {path} does not depend on its input.")
            fitting.append((reader.recorder.finish(output), reader))
        except FileFormatError:
            raise
        except Exception as error:  # onnx's evaluator raises many unrelated types
            failures.append((progress, reader.recorder.label, error))
            continue
        # A layer that acts on several parts of a sample may be a sign of a batch that was missed.
        if not reader.recorder.repeats_layer:
            return fitting[-1]
    if fitting:
        return fitting[0]
    _, label, reason = max(failures, key=lambda failure: failure[0])
    raise refusal(label, reason) from reason


def _readers(model: onnx.ModelProto, inputs: Sequence[onnx.ValueInfoProto]) -> Iterator[NodeReader]:
    """Yield a reader for each way in which the inputs may hold a batch.

    An export from examples fixes the batch in the graph: as rows, as columns, or not at all.
    """
    shapes = [[max(dim.dim_value, 1) for dim in x.type.tensor_type.shape.dim] for x in inputs]
    for axis in (0, -1, None):
        batch = 1
        if axis is not None:
            lengths = {shape[axis] if shape else 0 for shape in shapes}
            if len(lengths) > 1 or max(map(len, shapes)) < 2:
                continue
            (batch,) = lengths
        recorder = Recorder(sum(map(math.prod, shapes)) // batch, batch)
        start, data = 0, {}
        for entry, shape in zip(inputs, shapes, strict=True):
            places = recorder.input(start, math.prod(shape) // batch)
            data[entry.name] = Data((places.T if axis == -1 else places).reshape(shape))
            start += places.shape[1]
        yield NodeReader(model, recorder, data)
