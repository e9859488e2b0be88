"""A model's numbers at one moment, in NumPy: what design and the solvers read."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from nnmpc_torch.checks import Array
from nnmpc_torch.sizes import typical_sizes


@dataclass(frozen=True, eq=False)
class Dynamics:
    """`x⁺ = A x + B u + D f(x, u) + state_offset` and `y = C x + output_offset`, with limits.

    `layers` holds f's (weight, bias) pairs, with a ReLU between each two. The offsets are
    estimated disturbances. State limits may be infinite; input limits are finite.
    """

    A: Array
    B: Array
    D: Array
    C: Array
    layers: tuple[tuple[Array, Array], ...]
    x_lower: Array
    x_upper: Array
    u_lower: Array
    u_upper: Array
    state_offset: Array
    output_offset: Array
    state_names: tuple[str, ...]
    input_names: tuple[str, ...]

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
        return typical_sizes(self)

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
        size = self.scale
        for weight, bias in self.layers:
            size = np.sqrt(weight**2 @ size**2) + np.abs(bias)
        return np.where(size > 0, size, 1.0)

    def disturbed(self, state_offset: Array, output_offset: Array) -> Dynamics:
        """The same model under other offsets. Its sizes stay, so tolerances do not wander."""
        moved = replace(self, state_offset=state_offset, output_offset=output_offset)
        vars(moved).update(scale=self.scale, network_scale=self.network_scale)
        return moved

    @cached_property
    def normalised(self) -> Dynamics:
        """The same model with each state and input counted in its typical size."""
        x, u = self.scale[: self.n], self.scale[self.n :]
        (weight, bias), *rest = self.layers
        restated = replace(
            self,
            A=self.A * x / x[:, None],
            B=self.B * u / x[:, None],
            D=self.D / x[:, None],
            C=self.C * x,
            layers=((weight * self.scale, bias), *rest),
            x_lower=self.x_lower / x,
            x_upper=self.x_upper / x,
            u_lower=self.u_lower / u,
            u_upper=self.u_upper / u,
            state_offset=self.state_offset / x,
        )
        vars(restated).update(scale=np.ones(len(self.scale)))
        return restated

    def network(self, x: Array, u: Array) -> Array:
        """f at x (..., n) and u (..., m)."""
        value = np.concatenate([x, u], axis=-1)
        for weight, bias in self.layers[:-1]:
            value = np.maximum(value @ weight.T + bias, 0.0)
        weight, bias = self.layers[-1]
        return value @ weight.T + bias

    def step(self, x: Array, u: Array) -> Array:
        return x @ self.A.T + u @ self.B.T + self.network(x, u) @ self.D.T + self.state_offset

    def jacobian(self, z: Array) -> Array:
        """∂x⁺/∂[x, u], (..., n, n + m). A neuron exactly on its kink gets slope ½."""
        value, jacobian = z, np.eye(z.shape[-1]) + 0 * z[..., None]
        for weight, bias in self.layers[:-1]:
            pre = value @ weight.T + bias
            value = np.maximum(pre, 0.0)
            jacobian = np.heaviside(pre, 0.5)[..., None] * (weight @ jacobian)
        return np.hstack([self.A, self.B]) + self.D @ self.layers[-1][0] @ jacobian

    def linearise(self, x: Array, u: Array) -> tuple[Array, Array]:
        """(∂x⁺/∂x, ∂x⁺/∂u) at one point."""
        jacobian = self.jacobian(np.concatenate([x, u]))
        return jacobian[:, : self.n], jacobian[:, self.n :]
