"""A layer's activations, on arrays and on tensors."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import groupby
from typing import NamedTuple, TypeVar

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional

from nnmpc_torch.network import scalar
from nnmpc_torch.network.scalar import Kind
from nnmpc_torch.support.checks import Array, to_numpy

# A function that takes either returns the same.
ArrayOrTensor = TypeVar("ArrayOrTensor", Array, Tensor)
# Each kind's name in messages, and the torch function that it must equal.
_TORCH: dict[Kind, tuple[str, Callable[[Tensor], Tensor]]] = {
    Kind.RELU: ("ReLU", torch.relu),
    Kind.TANH: ("Tanh", torch.tanh),
    Kind.SIGMOID: ("Sigmoid", torch.sigmoid),
    Kind.SOFTPLUS: ("Softplus", partial(functional.softplus, threshold=40)),
    Kind.ELU: ("ELU", functional.elu),
    Kind.SILU: ("SiLU", functional.silu),
    Kind.GELU: ("GELU", functional.gelu),
    Kind.GELU_TANH: ("GELU", partial(functional.gelu, approximate="tanh")),
    Kind.SIN: ("sin", torch.sin),
    Kind.COS: ("cos", torch.cos),
    Kind.IDENTITY: ("Identity", lambda pre: pre),
}


class Band(NamedTuple):
    """The enclosure `slope·pre + below ≤ σ(pre) ≤ slope·pre + above` on an interval."""

    slope: Tensor
    below: Tensor
    above: Tensor


@dataclass(frozen=True)
class Activations:
    """The activations of one layer. `runs` lists (kind, count), in the order of `Kind`.

    The last axis of every argument runs over the neurons. Tensors keep their graphs.
    """

    runs: tuple[tuple[Kind, int], ...]

    @classmethod
    def uniform(cls, kind: Kind, width: int) -> Activations:
        return cls(((kind, width),))

    @classmethod
    def of(cls, kinds: Iterable[int]) -> Activations:
        runs = tuple((Kind(kind), len(list(run))) for kind, run in groupby(kinds))
        if list(runs) != sorted(dict(runs).items()):
            raise ValueError("a layer's neurons must be sorted by their kind")
        return cls(runs)

    @classmethod
    def from_named_runs(cls, runs: Iterable[tuple[str, int]]) -> Activations:
        return cls(tuple((Kind[name], count) for name, count in runs))

    @property
    def named_runs(self) -> list[tuple[str, int]]:
        """The runs as files hold them: with each kind's name, since its number may change."""
        return [(kind.name, count) for kind, count in self.runs]

    @cached_property
    def kinds(self) -> NDArray[np.int64]:
        kinds, counts = np.array(self.runs, np.int64).T
        return np.repeat(kinds, counts)

    @cached_property
    def kinked(self) -> int:
        """The number of ReLUs, which come first."""
        return int((self.kinds == Kind.RELU).sum())

    @cached_property
    def curved(self) -> slice:
        """The positions of the smooth neurons. The neurons after them pass their input on."""
        return slice(self.kinked, int((self.kinds != Kind.IDENTITY).sum()))

    @property
    def smooth_names(self) -> list[str]:
        return [_TORCH[kind][0] for kind, _ in self.runs if Kind.RELU < kind < Kind.IDENTITY]

    def __call__(self, pre: ArrayOrTensor) -> ArrayOrTensor:
        """Return σ(pre), for an array or a tensor."""
        if not isinstance(pre, Tensor):
            if self.smooth_names:
                return self._derivatives(pre)[0]
            return np.maximum(pre, np.where(self.kinds == Kind.RELU, 0.0, -np.inf))
        if len(self.runs) == 1:
            return _TORCH[self.runs[0][0]][1](pre)
        parts = pre.split([count for _, count in self.runs], dim=-1)
        pairs = zip(self.runs, parts, strict=True)
        return torch.cat([_TORCH[kind][1](part) for (kind, _), part in pairs], dim=-1)

    def slopes(self, pre: ArrayOrTensor) -> ArrayOrTensor:
        """Return σ′(pre), for an array or a float64 tensor. A ReLU on its kink gets ½."""
        plain = to_numpy(pre) if isinstance(pre, Tensor) else pre
        smooth_slope, curvature = np.ones(1), None
        if self.smooth_names:
            _, smooth_slope, curvature = self._derivatives(plain)
        slope = np.where(self.kinds == Kind.RELU, np.heaviside(plain, 0.5), smooth_slope)
        if not isinstance(pre, Tensor):
            return slope
        if curvature is None:
            return torch.from_numpy(slope)
        return torch.from_numpy(slope) + torch.from_numpy(curvature) * (pre - pre.detach())

    def slope_range(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """Return the range of σ′ on each finite interval, in NumPy."""
        out = np.empty((2, lower.size))
        lows, highs = (np.array(side, float).ravel() for side in (lower, upper))
        scalar.tabulate_slope_ranges(self.kinds, lows, highs, out)
        return out[0].reshape(lower.shape), out[1].reshape(lower.shape)

    def image(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """Return the range of σ on each interval."""
        if not self.smooth_names:
            return self(lower), self(upper)
        return self._deviation(torch.zeros_like(lower), lower, upper)

    def band(self, lower: Tensor, upper: Tensor) -> Band:
        """Return the narrowest band that is parallel to the chord. A stable ReLU's has no width."""
        slope = self._chord_slope(lower, upper)
        above = torch.where(self._unstable(lower, upper), -slope * lower, 0.0)
        exact = Band(slope, torch.zeros_like(above), above)
        return self._with_curved(exact, lower, upper) if self.smooth_names else exact

    def envelope(self, lower: Tensor, upper: Tensor) -> tuple[Band, Band, Band]:
        """Return three bands: with σ's slope at the lower end, at the upper end, and the chord's.

        For a ReLU, the first two lower lines and the last upper one are its triangle.
        """
        unstable, nothing = self._unstable(lower, upper), torch.zeros_like(lower)
        passing = torch.from_numpy(self.kinds != Kind.RELU) | (lower >= 0)
        bands = (
            Band(passing.to(lower), nothing, torch.where(unstable, upper, 0.0)),
            Band((passing | unstable).to(lower), nothing, torch.where(unstable, -lower, 0.0)),
            self.band(lower, upper),
        )
        if not self.smooth_names:
            return bands
        curved = self._is_curved
        tangents = [
            self._with_curved(
                band._replace(slope=self.slopes(end).where(curved, band.slope)), lower, upper
            )
            for band, end in zip(bands[:2], (lower, upper), strict=True)
        ]
        room = scalar.THICKNESS * curved.to(lower)
        at_lower, at_upper, chord = (
            Band(band.slope, band.below - room, band.above + room) for band in (*tangents, bands[2])
        )
        return at_lower, at_upper, chord

    @property
    def _is_curved(self) -> Tensor:
        return torch.from_numpy((self.kinds != Kind.RELU) & (self.kinds != Kind.IDENTITY))

    def _unstable(self, lower: Tensor, upper: Tensor) -> Tensor:
        return (lower < 0) & (upper > 0) & torch.from_numpy(self.kinds == Kind.RELU)

    def _chord_slope(self, lower: Tensor, upper: Tensor) -> Tensor:
        unstable = self._unstable(lower, upper)
        passing = torch.from_numpy(self.kinds != Kind.RELU) | (lower >= 0)
        slope = torch.where(
            unstable, upper / (upper - lower).where(unstable, 1.0), passing.to(lower)
        )
        if not self.smooth_names:
            return slope
        wide = upper - lower > scalar.NARROW
        chord = (self(upper) - self(lower)) / (upper - lower).where(wide, 1.0)
        return chord.where(wide, self.slopes((lower + upper) / 2)).where(self._is_curved, slope)

    def _with_curved(self, band: Band, lower: Tensor, upper: Tensor) -> Band:
        below, above = self._deviation(band.slope, lower, upper)
        curved = self._is_curved
        return Band(band.slope, below.where(curved, band.below), above.where(curved, band.above))

    def _derivatives(self, pre: Array) -> Array:
        out = np.empty((3, pre.size))
        scalar.tabulate_derivatives(self.kinds, np.array(pre, float).ravel(), out)
        return out.reshape(3, *pre.shape)

    def _deviation(self, slope: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        """Return the range of `σ(x) − slope·x`. An extreme moves only if it lies at an end."""
        out = np.empty((4, lower.numel()))
        slopes, lows, highs = (to_numpy(part).ravel() for part in (slope, lower, upper))
        scalar.tabulate_deviations(self.kinds, slopes, lows, highs, out)
        least, most, *places = torch.from_numpy(out).reshape(4, *lower.shape)
        if not (slope.requires_grad or lower.requires_grad or upper.requires_grad):
            return least, most
        sides = []
        for proved, place in zip((least, most), places, strict=True):
            x = lower.where(place == lower, upper.where(place == upper, place))
            level = self(x) - slope * x
            sides.append(proved + (level - level.detach()))
        return sides[0], sides[1]
