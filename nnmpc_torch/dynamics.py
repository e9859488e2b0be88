"""A model's numbers at one moment, in NumPy: what design and the solvers read."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nnmpc_torch.checks import Array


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
    def scale(self) -> Array:
        """The typical size of each entry of [x, u]: half its range, or 1 if it has none."""
        half = np.r_[self.x_upper - self.x_lower, self.u_upper - self.u_lower] / 2
        # A huge range stands for an absent limit, and must not loosen any tolerance.
        return np.where(np.isfinite(half) & (half > 0), np.minimum(half, 1e3), 1.0)

    def network(self, x: Array, u: Array) -> Array:
        """f at x (..., n) and u (..., m)."""
        value = np.concatenate([x, u], axis=-1)
        for weight, bias in self.layers[:-1]:
            value = np.maximum(value @ weight.T + bias, 0.0)
        weight, bias = self.layers[-1]
        return value @ weight.T + bias

    def step(self, x: Array, u: Array) -> Array:
        return x @ self.A.T + u @ self.B.T + self.network(x, u) @ self.D.T + self.state_offset

    def linearise(self, x: Array, u: Array) -> tuple[Array, Array]:
        """(∂x⁺/∂x, ∂x⁺/∂u) at one point. A neuron exactly on its kink gets slope ½."""
        value = np.concatenate([x, u])
        jacobian = np.eye(value.size)
        for weight, bias in self.layers[:-1]:
            pre = weight @ value + bias
            value = np.maximum(pre, 0.0)
            jacobian = np.heaviside(pre, 0.5)[:, None] * (weight @ jacobian)
        jacobian = self.D @ self.layers[-1][0] @ jacobian
        return self.A + jacobian[:, : self.n], self.B + jacobian[:, self.n :]
