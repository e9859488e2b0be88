"""What the commands need to know about a plant."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from torch import Tensor

from nnmpc_torch.support.checks import Numbers, as_tensor, to_numpy
from nnmpc_torch.support.sets import Box


class Plant(ABC):
    """A true system `(x, u) → x⁺`. It returns a tensor for a tensor, and else an array.

    A subclass gives `step` and the two boxes. If it leaves out A and B, training fits them; D and
    C default to the identity. `sample_time` is in seconds.
    """

    x_bounds: Box
    u_bounds: Box
    A: Numbers = None
    B: Numbers = None
    D: Numbers = None
    C: Numbers = None
    sample_time: float | None = None
    state_names: Sequence[str] | None = None
    input_names: Sequence[str] | None = None
    output_names: Sequence[str] | None = None

    @abstractmethod
    def step(self, x: Tensor, u: Tensor) -> Tensor:
        """The next state (..., n) from x (..., n) and u (..., m), in torch."""

    def __call__(self, x: Numbers, u: Numbers) -> Numbers:
        state = as_tensor(x, "x")
        following = self.step(state, as_tensor(u, "u").to(state))
        return following if isinstance(x, Tensor) else to_numpy(following)


def runge_kutta(rate: Callable[[Tensor], Tensor], x: Tensor, span: float, parts: int) -> Tensor:
    h = span / parts
    for _ in range(parts):
        a = rate(x)
        b = rate(x + h / 2 * a)
        c = rate(x + h / 2 * b)
        x = x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c))
    return x
