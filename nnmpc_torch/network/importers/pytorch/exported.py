"""Fold a `torch.export` program, which is a graph of ATen operators, into a chain."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from itertools import takewhile
from typing import Any

import torch
from torch import Tensor, fx, nn
from torch.utils import _pytree as pytree

from nnmpc_torch.errors import UnsupportedLayerError
from nnmpc_torch.network.chain import Chain
from nnmpc_torch.network.importers import operations
from nnmpc_torch.network.importers.agreement import check_agreement
from nnmpc_torch.network.importers.folding import SmoothLayerError
from nnmpc_torch.network.importers.graph import Graph, refusal
from nnmpc_torch.network.importers.pytorch import nodes
from nnmpc_torch.network.importers.pytorch.copying import private_copy
from nnmpc_torch.network.importers.pytorch.evaluation import InFloat64
from nnmpc_torch.network.importers.pytorch.nodes import Call
from nnmpc_torch.network.importers.recording import Data, Recorder

_NAME = "the exported program"
_DEFAULT_BATCH = 7  # for a dynamic batch that has lost the size of its example
# ATen's names for what an ordinary forward calls otherwise.
_SYNONYMS = {
    **dict.fromkeys(("slice", "index", "alias", "detach"), "getitem"),
    **dict.fromkeys(("numpy_T", "slice_copy", "select_copy"), "getitem"),
    "_unsafe_view": "view",
    "_to_copy": "to",
    "sym_size": "size",
    "sym_numel": "numel",
}
# These make a tensor that a forward may go on to fill.
_ALLOCATING = {"zeros", "zeros_like", "new_zeros", "ones", "ones_like", "new_ones"}


def is_exported(source: object) -> bool:
    """Tell whether this is an `ExportedProgram`, or the module that one gave."""
    is_module = isinstance(source, fx.GraphModule) and hasattr(source, "range_constraints")
    return is_module or isinstance(source, torch.export.ExportedProgram)


@torch.no_grad()
def read_exported(source: Any, *, smooth: bool) -> Chain:
    """Return the program's checked layers. Its arguments are concatenated in order."""
    # A program's own `module()` is avoided, as it silences the warnings of every thread meanwhile.
    is_module = isinstance(source, nn.Module)
    module: Any = private_copy(source if is_module else source.graph_module)
    stored = [] if is_module else _stored_tensors(source)
    shapes = [_shape(node) for node in module.graph.find_nodes(op="placeholder")[len(stored) :]]
    is_batched = all(len(shape) > 1 for shape in shapes) or len({*map(len, shapes)}) > 1
    batches = {shape[0] if is_batched and shape else 1 for shape in shapes}
    if len(batches) != 1:
        raise _refusal(f"its arguments have the shapes {shapes}, which share no batch axis")
    (batch,) = batches
    widths = [math.prod(shape) // batch for shape in shapes]
    recorder = Recorder(sum(widths), batch)
    arguments = [
        Data(recorder.input(sum(widths[:index]), widths[index]).reshape(shape))
        for index, shape in enumerate(shapes)
    ]
    try:
        graph = _record(module, recorder, [*stored, *arguments])
        chain = graph.fold(None, smooth=smooth)
    except UnsupportedLayerError as error:
        if isinstance(error, SmoothLayerError) or "where" not in map(_name, module.graph.nodes):
            raise
        raise UnsupportedLayerError(
            f"{error} If run_decompositions made this program, it may only have broken up an "
            "activation, so first try the program from before that call."
        ) from error

    def run_batch(points: Tensor) -> Tensor:
        """Run the program, padding the points to the batch size that it was exported with."""
        padded = points[torch.arange(batch, device="cpu") % len(points)]
        parts = zip(padded.split(widths, dim=1), shapes, strict=True)
        tensors = [part.reshape(shape).clone() for part, shape in parts]
        if is_module:
            args, kwargs = pytree.tree_unflatten(tensors, module._in_spec)
        else:
            args, kwargs = [tensor.clone() for tensor in stored] + tensors, {}
        (output,) = pytree.tree_leaves(module(*args, **kwargs))
        return output.reshape(batch, -1)[: len(points)]

    def run(points: Tensor) -> Tensor:
        try:
            with InFloat64():
                return torch.cat([run_batch(part) for part in points.split(batch)])
        except Exception as error:  # the user's own program
            raise _refusal(f"it does not run on the CPU in float64 ({error})") from error

    check_agreement(chain, run, _NAME, has_formulas=graph.has_formulas)
    return chain


def _stored_tensors(program: torch.export.ExportedProgram) -> list[Tensor]:
    """Copy the parameters, buffers and constants, which its graph takes before the arguments."""
    held = {**program.state_dict, **program.constants}
    targets = [spec.target for spec in program.graph_signature.input_specs]
    values = [held[target] for target in targets if target is not None]
    return [value.detach().clone() for value in takewhile(torch.is_tensor, values)]


def _shape(placeholder: fx.Node) -> tuple[int, ...]:
    example = placeholder.meta.get("val")
    if not isinstance(example, Tensor) or not example.is_floating_point():
        raise _refusal(f"its argument {placeholder.name} is not a tensor of floats")
    # Calling int on a symbolic size would fix that size in the user's program.
    sizes: Any = example.shape
    return tuple(n if isinstance(n, int) else int(n.node.hint or _DEFAULT_BATCH) for n in sizes)


def _record(module: fx.GraphModule, recorder: Recorder, arguments: list[Any]) -> Graph:
    values: dict[fx.Node, Any] = dict(
        zip(module.graph.find_nodes(op="placeholder"), arguments, strict=True)
    )
    is_filled = any(_name(node) == "copy_" for node in module.graph.nodes)
    try:
        for node in module.graph.nodes:
            name = _name(node)
            recorder.label = f"{node.name} ({name})"
            if node.op == "get_attr":
                values[node] = operator.attrgetter(node.target)(module)
            elif node.op == "call_function" and not name.startswith("_assert"):
                args, kwargs = fx.map_arg((node.args, node.kwargs), values.__getitem__)
                value = _take(recorder, name, Call(node.target, tuple(args), dict(kwargs)))
                if is_filled and name in _ALLOCATING and recorder.batch in value.shape:
                    value = recorder.as_data(value, arguments[-1].places)
                values[node] = value
        recorder.label = "the output"
        outputs = [values.get(node) for node in pytree.tree_leaves(module.graph.output_node().args)]
        if len(outputs) != 1 or not isinstance(outputs[0], Data):
            raise _refusal("it must return one tensor that depends on the input")
        return recorder.finish(outputs[0])
    except UnsupportedLayerError:
        raise
    except Exception as error:  # torch and NumPy have many types for shapes that do not fit
        raise refusal(recorder.label, error) from error


def _name(node: fx.Node) -> str:
    """Return an operator's name without that of its overload: "add" for `aten.add.Tensor`."""
    return str(getattr(node.target, "__name__", node.target)).partition(".")[0]


def _take(recorder: Recorder, name: str, call: Call) -> Any:
    if not nodes.holds(Data, call.args, call.kwargs):
        return nodes.take_call(recorder, name, call)
    first, plain = call.args[0], name.removesuffix("_")
    if name == "getitem":  # one of the results of an operator that has several
        return call.run()
    if name == "copy_":
        if not isinstance(first, Data):
            raise _refusal("it writes its input into a tensor of its own")
        return nodes.assign(recorder, first, ..., call.args[1])
    if plain in _OPERATORS:
        result = _OPERATORS[plain](recorder, *call.args, **call.kwargs)
    else:
        result = nodes.take_call(recorder, _SYNONYMS.get(plain, plain), call)
    return result if plain == name else nodes.overwrite(first, result)


def _require_evaluation(training: bool) -> None:
    if training:
        raise UnsupportedLayerError(
            "This program was exported in training mode, so its Dropout is random or its "
            "BatchNorm mixes the samples. Call module.eval() before torch.export.export."
        )


def _dropout(recorder: Recorder, input: Data, share: float, training: bool) -> Data:
    _require_evaluation(training and share > 0)
    return input


def _normalise(recorder: Recorder, input: Data, *settings: Any) -> Data:
    *statistics, _momentum, epsilon = settings
    shape = (-1, *[1] * (input.places.ndim - 2))
    by_channel = [None if part is None else part.reshape(shape) for part in statistics]
    return recorder.entrywise(operations.normalise, (input, *by_channel, epsilon))


def _batch_norm(recorder: Recorder, input: Data, *settings: Any) -> Data:
    *statistics, training, momentum, epsilon, _cudnn = settings
    _require_evaluation(training)
    return _normalise(recorder, input, *statistics, momentum, epsilon)


def _elu(
    recorder: Recorder, input: Data, alpha: float = 1, scale: float = 1, input_scale: float = 1
) -> Data:
    """Record ATen's ELU, which also stands for SELU and CELU.

    Its `input_scale` acts only below zero.
    """
    inner = recorder.entrywise(operations.multiply, (input, input_scale))
    return recorder.entrywise(operations.selu, (inner, alpha * input_scale, scale / input_scale))


# Operators whose arguments differ from those of the function that an ordinary forward calls.
_OPERATORS: dict[str, Callable[..., Any]] = {
    "dropout": _dropout,
    "feature_dropout": _dropout,
    "alpha_dropout": _dropout,
    "native_dropout": lambda *arguments: (_dropout(*arguments), None),
    "batch_norm": _batch_norm,
    "_native_batch_norm_legit_no_training": lambda *arguments: (_normalise(*arguments), None, None),
    "elu": _elu,
}


def _refusal(reason: str) -> UnsupportedLayerError:
    return UnsupportedLayerError(
        f"Cannot import {_NAME}: {reason}. Pass the original module to from_module, or export a "
        "module that maps a batch of vectors to a batch of vectors."
    )
