"""A model's numbers at one moment, in NumPy: what design and the solvers read."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from nnmpc_torch.model.sizes import activated_sizes, typical_sizes
from nnmpc_torch.network import Chain
from nnmpc_torch.support.checks import Array


@dataclass(frozen=True, eq=False)
class Dynamics:
    """The model `x⁺ = A x + B u + D f(x, u) + state_offset`, `y = C x + output_offset`.

    It stands at one value of the exogenous signals, `exogenous`: `whole` is the network on
    [x, u, d], and `chain` is what is left of it on [x, u]. `load` and `output_offset` are estimated
    disturbances. State limits may be infinite; input limits are finite.
    """

    A: Array
    B: Array
    D: Array
    C: Array
    E: Array
    whole: Chain
    x_lower: Array
    x_upper: Array
    u_lower: Array
    u_upper: Array
    exogenous_lower: Array
    exogenous_upper: Array
    exogenous: Array
    load: Array
    output_offset: Array
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]

    @cached_property
    def chain(self) -> Chain:
        if not self.q:
            return self.whole
        first, *rest = self.whole.layers
        weight = first.weight[:, : self.n + self.m]
        return Chain((replace(first, weight=weight, bias=self.first_bias(self.exogenous)), *rest))

    @cached_property
    def state_offset(self) -> Array:
        return self.load + self.E @ self.exogenous

    def first_bias(self, exogenous: Array) -> Array:
        """Return the first bias of `chain`, (..., width), under exogenous signals (..., q)."""
        first = self.whole.layers[0]
        return first.bias + exogenous @ first.weight[:, self.n + self.m :].T

    @property
    def q(self) -> int:
        return self.E.shape[1]

    @property
    def n(self) -> int:
        return self.B.shape[0]

    @property
    def m(self) -> int:
        return self.B.shape[1]

    @property
    def s(self) -> int:
        return self.D.shape[1]

    @property
    def lower(self) -> Array:
        return np.concatenate([self.x_lower, self.u_lower])

    @property
    def upper(self) -> Array:
        return np.concatenate([self.x_upper, self.u_upper])

    @cached_property
    def scale(self) -> Array:
        """The typical size of each entry of [x, u]."""
        return typical_sizes(
            self.lower, self.upper, self.n, self.chain.layers[0], self.step, self.jacobian
        )

    @property
    def is_bounded(self) -> bool:
        """Whether each state has limits on both sides that do not stand for absent ones."""
        return bool((self.x_upper / 2 - self.x_lower / 2 <= self.scale[: self.n]).all())

    @property
    def centre(self) -> Array:
        """The middle of each range; without one, the point well inside that is nearest to 0."""
        return np.clip(0.0, self.lower + self.scale, self.upper - self.scale).clip(
            self.lower, self.upper
        )

    @property
    def output_scale(self) -> Array:
        """The typical size of each entry of y."""
        sizes = np.abs(self.C) @ self.scale[: self.n]
        return np.where(sizes > 0, sizes, 1.0)

    @cached_property
    def network_scale(self) -> Array:
        """The typical size of each entry of f."""
        size = self.neuron_scales[-1]
        return np.where(size > 0, size, 1.0)

    @cached_property
    def neuron_scales(self) -> list[Array]:
        """The typical size of each layer's pre-activations."""
        sizes, size = [], self.scale
        for layer in self.chain:
            sizes.append(np.sqrt(layer.weight**2 @ size**2) + np.abs(layer.bias))
            size = activated_sizes(layer, sizes[-1])
        return sizes

    @cached_property
    def motion_scale(self) -> Array:
        """The typical size of the terms that change each state in a step."""
        matrix = np.hstack([self.A - np.eye(self.n), self.B, self.D])
        return np.sqrt(matrix**2 @ np.r_[self.scale, self.network_scale] ** 2)

    @property
    def typical_sizes(self) -> Array:
        """`scale`, `motion_scale` and `neuron_scales`, as one vector."""
        return np.concatenate([self.scale, self.motion_scale, *self.neuron_scales])

    def with_typical_sizes(self, sizes: Array) -> Dynamics:
        """Return the same model with these `typical_sizes`."""
        ends = np.cumsum([self.n + self.m, self.n, *self.whole.widths[1:-1]])
        scale, motion, *neurons = np.split(sizes, ends)
        restated = self.with_scale(scale)
        vars(restated).update(motion_scale=motion, neuron_scales=neurons)
        return restated

    def note_new_numbers(self) -> None:
        """Forget what followed from arrays that have been overwritten, but for typical sizes."""
        own = vars(self)
        for name in ("chain", "state_offset", "normalised"):
            own.pop(name, None)

    def disturbed(self, load: Array, output_offset: Array) -> Dynamics:
        """Return the same model under other disturbances."""
        return self._moved(load=load, output_offset=output_offset)

    def at(self, exogenous: Array) -> Dynamics:
        """Return the same model under other exogenous signals (q,)."""
        return self._moved(exogenous=exogenous) if self.q else self

    def with_scale(self, scale: Array) -> Dynamics:
        """Return the same model with these typical sizes of [x, u]."""
        restated = replace(self)
        vars(restated).update(scale=scale)
        return restated

    def _moved(self, **changes: Any) -> Dynamics:
        """Return a changed copy with the same typical sizes, so that tolerances do not wander."""
        moved = replace(self, **changes)
        vars(moved).update(scale=self.scale, neuron_scales=self.neuron_scales)
        return moved

    @cached_property
    def normalised(self) -> Dynamics:
        """The same model with each state and input counted in its typical size."""
        x, u = self.scale[: self.n], self.scale[self.n :]
        first, *rest = self.whole.layers
        columns = np.r_[self.scale, np.ones(self.q)]
        restated = replace(
            self,
            A=self.A * x / x[:, None],
            B=self.B * u / x[:, None],
            D=self.D / x[:, None],
            C=self.C * x,
            E=self.E / x[:, None],
            whole=Chain((replace(first, weight=first.weight * columns), *rest)),
            x_lower=self.x_lower / x,
            x_upper=self.x_upper / x,
            u_lower=self.u_lower / u,
            u_upper=self.u_upper / u,
            load=self.load / x,
        )
        return restated.with_scale(np.ones(len(self.scale)))

    def network(self, x: Array, u: Array) -> Array:
        """Return f at x (..., n) and u (..., m)."""
        return self.chain(np.concatenate([x, u], axis=-1))

    def step(self, x: Array, u: Array) -> Array:
        return x @ self.A.T + u @ self.B.T + self.network(x, u) @ self.D.T + self.state_offset

    def jacobian(self, z: Array) -> Array:
        """Return ∂x⁺/∂[x, u], (..., n, n + m). A ReLU exactly on its kink gets slope ½."""
        return np.hstack([self.A, self.B]) + self.D @ self.chain.jacobian(z)

    def linearise(self, x: Array, u: Array) -> tuple[Array, Array]:
        """Return ∂x⁺/∂x and ∂x⁺/∂u at one point."""
        jacobian = self.jacobian(np.concatenate([x, u]))
        return jacobian[:, : self.n], jacobian[:, self.n :]
