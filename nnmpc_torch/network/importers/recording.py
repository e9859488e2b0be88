"""Follow a batch through a source's graph, and record what happens to one sample as a `Graph`.

A tensor that depends on the input is stood in for by its places: an integer array of its shape,
which says of each element which sample it belongs to, and which entry of which step's result it is.
Reshaping, slicing and concatenating are done on the places themselves, and record nothing.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from nnmpc_torch.network.importers import operations
from nnmpc_torch.network.importers.folding import Folder, Value
from nnmpc_torch.network.importers.graph import Graph, Live, Step, StepResult, present
from nnmpc_torch.network.importers.patterns import recognise
from nnmpc_torch.support.checks import Array

Integers = NDArray[np.int64]
_MIXES = "it mixes the samples of a batch, or treats them differently"
_LONGEST_PATTERN = 16  # steps in an activation that is written out


@dataclass(frozen=True, eq=False)
class Data:
    """A stand-in for a tensor that depends on the input.

    `places` holds `entry · batch + sample`. Entries are numbered on through all the steps' results.
    """

    places: Integers


@dataclass(frozen=True, eq=False)
class _Picked(Live):
    constant: Any
    elements: list[int]

    def read(self, source: Any) -> Any:
        return present(self.constant, source).reshape(-1)[self.elements]


class Recorder:
    """A writer of a `Graph`. Its methods raise ValueError where the batch does not fit.

    Attributes:
        label: names the source's present node in the steps that are recorded.
        slices_input: whether a step has read only a part of the input.
        repeats_layer: whether a layer has acted on several parts of one sample.
        has_formulas: as in `Graph`.
    """

    def __init__(self, inputs: int, batch: int, source: Any = None) -> None:
        self.label, self.batch, self.source = "the input", batch, source
        self.slices_input = self.repeats_layer = self.has_formulas = False
        self._starts = [0, inputs]  # each result's first entry, and last the next free one
        self._steps: dict[int, Step] = {}
        self._gathered: dict[bytes, StepResult] = {}
        self._curves: dict[int, Callable[..., Array]] = {}
        self._indices: list[tuple[str, Live, torch.Tensor]] = []

    def input(self, start: int, size: int) -> Integers:
        """Return the places (batch, size) of some of the network's inputs."""
        return np.arange(start, start + size) * self.batch + np.arange(self.batch)[:, None]

    def entrywise(
        self,
        operation: Callable[..., Value],
        args: Sequence[Any],
        kwargs: dict[str, Any] | None = None,
        curve: Callable[..., Array] | None = None,
    ) -> Data:
        """Record an operation on `Data` and constants that broadcast together.

        `curve` is the same operation on one array for each `Data`, if its constants never
        change. With it the operation can be a part of an activation that is written out.
        """
        kwargs = kwargs or {}
        arguments = [*args, *kwargs.values()]
        now = [x.places if isinstance(x, Data) else present(x, self.source) for x in arguments]
        shape = np.broadcast_shapes(*(getattr(value, "shape", ()) for value in now))
        data = [np.broadcast_to(x.places, shape).ravel() for x in arguments if isinstance(x, Data)]
        positions = self._by_sample(np.stack(data, axis=1))
        for index, (argument, value) in enumerate(zip(arguments, now, strict=True)):
            if isinstance(argument, Data):
                arguments[index] = self._gather(np.broadcast_to(value, shape).ravel()[positions[0]])
            elif math.prod(getattr(value, "shape", ())) > 1:
                arguments[index], curve = _per_entry(argument, value, shape, positions), None
        named = dict(zip(kwargs, arguments[len(args) :], strict=True))
        result = self._record(positions.shape[1], operation, *arguments[: len(args)], **named)
        if curve is not None:
            self._curves[result.number] = curve
            is_product = operation in (operations.multiply, operations.divide) and len(data) == 2
            if is_product or operation is operations.fragment:
                self._recognise(result.number)
        places = np.empty(positions.size, np.int64)
        places[positions] = self._places(result)
        return Data(places.reshape(shape))

    def dense(
        self,
        rows: Integers,
        widths: tuple[int, int],
        operation: Callable[..., Value],
        *constants: Any,
        slabs: Integers | None = None,
    ) -> Data:
        """Record a map of `widths` (in, out) along the last axis.

        `slabs`, of the shape of the other axes, gives each row one more argument.
        """
        if rows.shape[-1:] != widths[:1]:
            raise ValueError(f"it takes {widths[0]} values, and gets the shape {rows.shape}")
        flat = rows.reshape(-1, widths[0])
        positions = self._by_sample(flat)
        self.repeats_layer |= positions.shape[1] > 1
        places = np.empty((len(flat), widths[1]), np.int64)
        for alike in positions.T:
            own = [] if slabs is None else np.unique(slabs.ravel()[alike]).tolist()
            if len(own) > 1:
                raise ValueError(_MIXES)
            operand = self._gather(flat[alike[0]])
            result = self._record(widths[1], operation, operand, *constants, *own)
            places[alike] = self._places(result)
        return Data(places.reshape(*rows.shape[:-1], widths[1]))

    def matmul(self, left: Any, right: Any) -> Data:
        """Record `left @ right`, where one is `Data` and the other a constant."""
        on_left = isinstance(right, Data)
        data, weight = (right, left) if on_left else (left, right)
        if isinstance(weight, Data):
            raise ValueError("it is a product of two values that both depend on the input")
        now = present(weight, self.source)
        stack, sides = tuple(now.shape[:-2]), tuple(now.shape[-2:])
        if now.ndim == 1:
            widths = sides[0], 1
        else:
            widths = (sides[1], sides[0]) if on_left else (sides[0], sides[1])
        is_vector = data.places.ndim == 1
        if is_vector:
            rows = data.places[None]
        else:
            rows = data.places.mT if on_left else data.places.mT if on_left else data.places
        slabs = np.arange(math.prod(stack)).reshape(*stack, 1)
        shape = np.broadcast_shapes(slabs.shape, rows.shape[:-1])
        rows, slabs = np.broadcast_to(rows, (*shape, rows.shape[-1])), np.broadcast_to(slabs, shape)
        operation = operations.matrix_product
        places = self.dense(rows, widths, operation, weight, on_left, slabs=slabs).places
        if is_vector:
            places = places.squeeze(-2)
        if now.ndim == 1:
            places = places.squeeze(-1)
        return Data(places.mT.copy() if on_left and not is_vector and now.ndim > 1 else places)

    def total(self, data: Data, axes: Sequence[int], keep: bool, mean: bool) -> Data:
        """Record the sum or the mean over `axes`, or over all if there are none."""
        axes = tuple(axes) or tuple(range(data.places.ndim))
        moved = np.moveaxis(data.places, axes, range(-len(axes), 0))
        shape = moved.shape[: -len(axes)]
        flat = moved.reshape(math.prod(shape), -1)
        positions, terms = self._by_sample(flat), flat.shape[1]
        operand = self._gather(flat[positions[0]].ravel())
        gain = 1 / terms if mean else 1.0
        result = self._record(positions.shape[1], operations.sums, operand, terms, gain)
        places = np.empty(len(flat), np.int64)
        places[positions] = self._places(result)
        return Data(np.expand_dims(places.reshape(shape), axes if keep else ()))

    def filled(self, like: Integers, constant: Any) -> Data:
        """Return a constant as data, with the shape and the samples of `like`."""
        return self.entrywise(operations.fill, [Data(like % self.batch), constant])

    def as_data(self, tensor: Any, beside: Integers) -> Data:
        """Return `Data` as it is, and turn a constant into `Data` that can be joined to `beside`.

        The constant must have a batch axis.
        """
        if isinstance(tensor, Data):
            return tensor
        shape = tuple(present(tensor, self.source).shape)
        samples = np.zeros(shape, np.int64)
        if self.batch > 1 and samples.size:
            axes = [axis for axis, size in enumerate(shape) if size == self.batch]
            varying = [
                axis
                for axis in axes
                if axis < beside.ndim and np.diff(beside % self.batch, axis=axis).any()
            ]
            if not axes:
                raise ValueError(_MIXES)
            samples += np.indices(shape)[(varying or axes)[0]]
        return self.filled(samples, tensor) if samples.size else Data(samples)

    def fixed(self, constant: Any) -> Any:
        """Return the present value of a constant that chooses entries, and so may not change."""
        value = present(constant, self.source)
        if isinstance(value, torch.Tensor):
            value = value.detach().cpu()
            if isinstance(constant, Live):
                self._indices.append((self.label, constant, value.clone()))
        return value

    def finish(self, output: Data) -> Graph:
        """Return the graph of the steps that the output needs.

        A sample's outputs are in the order of its elements.
        """
        places = output.places.ravel()
        own = places[self._by_sample(places[:, None])[0]]
        steps = {number: self._steps[number] for number in self._behind(self._gather(own).number)}
        return Graph(self._starts[1], len(own), steps, tuple(self._indices), self.has_formulas)

    def _record(
        self, width: int, operation: Callable[..., Value], /, *args: Any, **kwargs: Any
    ) -> StepResult:
        number = len(self._starts) - 1
        self._starts.append(self._starts[-1] + width)
        self._steps[number] = Step(self.label, operation, args, kwargs)
        return StepResult(number)

    def _places(self, result: StepResult) -> Integers:
        start, stop = self._starts[result.number : result.number + 2]
        return self.input(start, stop - start)

    def _by_sample(self, rows: Integers) -> Integers:
        """Return the numbers of each sample's rows, (batch, count). All samples must look alike."""
        if not rows.size:
            raise ValueError("it acts on an empty tensor")
        entries, samples = np.divmod(rows, self.batch)
        if len(rows) % self.batch:
            raise ValueError(_MIXES)
        positions = np.argsort(samples[:, 0], kind="stable").reshape(self.batch, -1)
        own = samples[positions] == np.arange(self.batch)[:, None, None]
        if not own.all() or (entries[positions] != entries[positions[0]]).any():
            raise ValueError(_MIXES)
        return positions

    def _gather(self, places: Integers) -> StepResult:
        """Return one sample's elements as a vector. The same vector is never made twice."""
        entries = places // self.batch
        if (key := entries.tobytes()) in self._gathered:
            return self._gathered[key]
        distinct, order = np.unique(entries, return_inverse=True)
        numbers = np.searchsorted(self._starts, distinct, side="right") - 1
        parts = []
        for number in np.unique(numbers).tolist():
            start, stop = self._starts[number : number + 2]
            part, own = StepResult(number), (distinct[numbers == number] - start).tolist()
            if len(own) < stop - start:
                part = self._record(len(own), Folder.select, part, own)
                self.slices_input |= number == 0
            parts.append(part)
        whole = parts[0]
        if len(parts) > 1:
            whole = self._record(len(distinct), Folder.concatenate, *parts)
        if not np.array_equal(distinct, entries):
            whole = self._record(len(entries), Folder.select, whole, order.tolist())
        self._gathered[key] = whole
        return whole

    def _behind(self, last: int) -> list[int]:
        """Return the numbers of this step and of all that it needs, in order."""
        needed = {last}
        for number in range(last, 0, -1):
            if number in needed:
                needed.update(self._steps[number].operands)
        return sorted(needed - {0})

    def _recognise(self, last: int) -> None:
        """Replace the step by an activation of an earlier result, if that is what it computes."""
        between, ends = list[int](), {last}
        while max(ends) in self._curves and len(between) < _LONGEST_PATTERN:
            between.append(max(ends))
            ends = ends - {between[-1]} | set(self._steps[between[-1]].operands)
            if len(ends) > 1:
                continue
            (root,) = ends
            if match := recognise(partial(self._along, between[::-1], root)):
                arguments = StepResult(root), *match
                self._steps[last] = Step(self.label, operations.stretched, arguments)
                self.has_formulas = True
                del self._curves[last]
                return

    def _along(self, numbers: list[int], root: int, x: Array) -> Array:
        values = {root: x}
        for number in numbers:
            operands = (values[operand] for operand in self._steps[number].operands)
            values[number] = np.ravel(self._curves[number](*operands))
        return values[numbers[-1]].astype(float)


def _per_entry(constant: Any, value: Any, shape: tuple[int, ...], positions: Integers) -> Any:
    """Return the constant, with one element for each entry of a sample."""
    count = math.prod(value.shape)
    elements = np.broadcast_to(np.arange(count).reshape(value.shape), shape).ravel()[positions]
    if (elements != elements[0]).any():
        numbers = value.reshape(-1)[elements]
        if ((numbers != numbers[0]) & (numbers == numbers)).any():  # NaN is reported later
            raise ValueError("its constant differs between the samples of a batch")
    if np.array_equal(elements[0], np.arange(count)):
        return constant
    return _Picked(constant, elements[0].tolist())
