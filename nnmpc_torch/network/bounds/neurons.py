"""Neuron bounds that know the weights and the box that they hold for."""

from __future__ import annotations

import hashlib
import time
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import torch

from nnmpc_torch.errors import InvalidInputError, StaleBoundsError
from nnmpc_torch.network.activations import Kind
from nnmpc_torch.network.bounds.propagation import PROPAGATIONS, crown_bounds
from nnmpc_torch.network.bounds.tightening import tighten
from nnmpc_torch.network.chain import Chain
from nnmpc_torch.support.checks import check_choice, check_last_axis, check_positive, to_numpy
from nnmpc_torch.support.files import PathLike, open_versioned, save_versioned
from nnmpc_torch.support.pickling import Pickled
from nnmpc_torch.support.sets import Box

METHODS = ("interval", "crown", "lp", "mip")
_FORMAT_VERSION = 2  # version 1 has no `relus`
_NOTES = ("method", "seconds", "fingerprint")


@dataclass(frozen=True, eq=False)
class Bounds(Pickled, name="Bounds", version=1):
    """What a network's neurons can reach while its input stays in a box.

    Attributes:
        input: the box, (..., inputs).
        layers: each hidden layer's pre-activation, (..., width).
        output: the network's output, (..., outputs).
        method: how the bounds were made.
        seconds: the time spent on each hidden layer, and last on the output. One propagation
            serves all layers, so its time is split evenly.
        fingerprint: a digest of the weights.
        relus: how many of each hidden layer's neurons, the first ones, are ReLUs; empty if all.
    """

    input: Box
    layers: tuple[Box, ...]
    output: Box
    method: str
    seconds: tuple[float, ...]
    fingerprint: str
    relus: tuple[int, ...] = field(default=(), kw_only=True)

    _pickle_fields = ("input", "layers", "output", *_NOTES, "relus")

    @property
    def unstable(self) -> tuple[int, ...]:
        """The number of ReLUs in each hidden layer that can be both on and off."""
        counts = self.relus or [box.size for box in self.layers]
        return tuple(
            int(((box.lower < 0) & (box.upper > 0))[..., :count].sum())
            for box, count in zip(self.layers, counts, strict=True)
        )

    def save(self, path: PathLike) -> None:
        """Write the bounds to one versioned file, atomically."""
        save_versioned(path, "bounds", _FORMAT_VERSION, to_content(self))

    @classmethod
    def load(cls, path: PathLike) -> Bounds:
        """Read a file that `save` wrote."""
        with open_versioned(path, "bounds", _FORMAT_VERSION) as content:
            return from_content(content, cls)


def to_content(bounds: Bounds) -> dict[str, Any]:
    """Return the plain values that a file holds."""
    boxes = [
        [torch.from_numpy(side) for side in box.numpy()]
        for box in (bounds.input, *bounds.layers, bounds.output)
    ]
    return {"boxes": boxes, "relus": bounds.relus} | {n: getattr(bounds, n) for n in _NOTES}


def from_content(content: dict[str, Any], kind: type[Bounds] = Bounds) -> Bounds:
    first, *hidden, last = (Box(*sides) for sides in content["boxes"])
    notes = {name: content[name] for name in _NOTES}
    return kind(first, tuple(hidden), last, **notes, relus=tuple(content.get("relus", ())))


def compute_bounds(
    chain: Chain, box: Box, method: str, time_limit: float | None, progress: bool
) -> Bounds:
    check_choice(method, "The bounds method", METHODS)
    if not isinstance(box, Box) or not box.is_finite:
        raise InvalidInputError("Neuron bounds need a Box(lower, upper) with finite limits.")
    check_last_axis(box.lower, "The box", chain.widths[0])
    chain.check_finite()
    if method == "mip":
        chain.require_piecewise_linear("A MILP bound", 'Use "lp" bounds.')
    budget = (
        np.inf if time_limit is None else check_positive(time_limit, "time_limit", or_zero=True)
    )
    started = time.perf_counter()
    box = Box(*(side.to("cpu", torch.float64, copy=True) for side in (box.lower, box.upper)))
    sides = PROPAGATIONS.get(method, crown_bounds)(chain, box.lower, box.upper)
    seconds = np.full(len(chain), (time.perf_counter() - started) / len(chain))
    boxes = [Box(*pair) for pair in sides]
    if method not in PROPAGATIONS:
        if box.lower.ndim > 1:
            raise InvalidInputError(f'{method} bounds take one box; use "crown" for a batch.')
        arrays = chain.numpy()
        found = [entry.numpy() for entry in boxes]
        shrink = partial(
            tighten, arrays, box.numpy(), found, deadline=started + budget, progress=progress
        )
        seconds += shrink(exact=False)
        if method == "mip":
            seconds += shrink(exact=True)
        boxes = [Box(*pair) for pair in found]
    *hidden, output = boxes
    relus = tuple(layer.activations.kinked for layer in chain.hidden)
    return Bounds(
        input=box,
        layers=tuple(hidden),
        output=output,
        method=method,
        seconds=tuple(seconds.tolist()),
        fingerprint=_digest(chain),
        relus=relus,
    )


def check_current(bounds: Bounds, chain: Chain, box: Box | None = None) -> None:
    """Refuse bounds that were made for other weights, or that do not cover `box`."""
    if not isinstance(bounds, Bounds) or bounds.input.lower.ndim != 1:
        raise InvalidInputError("bounds must be what network.bounds(box) returns for one box.")
    if bounds.fingerprint != _digest(chain):
        raise StaleBoundsError(
            "These bounds are stale: they were made for other weights. Make them again with "
            "network.bounds(box) or `nnmpc tighten`."
        )
    if box is not None:
        (lower, upper), (made_lower, made_upper) = box.numpy(), bounds.input.numpy()
        if (lower < made_lower).any() or (upper > made_upper).any():
            raise StaleBoundsError(
                f"These bounds were made for {bounds.input}, which does not cover {box}. Make "
                "them again with network.bounds(model.box) or `nnmpc tighten`."
            )


def _digest(chain: Chain) -> str:
    digest = hashlib.sha256()
    for layer in chain:
        if layer is not chain.layers[-1] and not layer.relu:  # stored digests know only ReLUs
            digest.update(_stored_numbers(layer.activations.kinds).astype("<i8").tobytes())
        for part in (layer.weight, layer.bias):
            digest.update(repr(tuple(part.shape)).encode())
            digest.update((to_numpy(part) + 0.0).astype("<f8").tobytes())  # −0.0 becomes 0.0
    return digest.hexdigest()


def _stored_numbers(kinds: np.ndarray) -> np.ndarray:
    """Number the kinds as stored digests do: the identity keeps 10, and newer kinds follow it."""
    return np.where(kinds == Kind.IDENTITY, 10, kinds + (kinds >= 10))
