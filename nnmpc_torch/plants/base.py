"""What the commands need to know about a plant."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from torch import Tensor

from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.plants.outlook import Outlook
from nnmpc_torch.support.checks import Numbers, as_tensor, to_numpy
from nnmpc_torch.support.precision import without_autocast
from nnmpc_torch.support.sets import Box


class Plant(ABC):
    """A true system `(x, u) → x⁺`. It returns a tensor for a tensor, and else an array.

    A subclass gives `step` and the two boxes. If it leaves out A and B, training fits them; D and
    C default to the identity. `sample_time` is in seconds.

    A plant with `exogenous_bounds` (q,) is driven by signals d as well. It defines `step(x, u, d)`
    and is called as `plant(x, u, d)`. Training fits E (n, q) if it is left out.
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
    exogenous_bounds: Box | None = None
    exogenous_names: Sequence[str] | None = None
    E: Numbers = None

    @abstractmethod
    def step(self, x: Tensor, u: Tensor) -> Tensor:
        """Return the next state (..., n) from x (..., n) and u (..., m), in torch."""

    def outlook(self, steps: int) -> Outlook:
        """Return the signals, limits and prices that the commands use for `steps` steps from 0."""
        return Outlook()

    @without_autocast()
    def __call__(self, x: Numbers, u: Numbers, d: Numbers = None) -> Numbers:
        if (d is None) != (self.exogenous_bounds is None):
            form = (
                "has exogenous signals: pass d" if d is None else "has no exogenous_bounds: omit d"
            )
            raise InvalidInputError(f"{type(self).__name__} {form}.")
        state = as_tensor(x, "x")
        driving = {"u": u} if d is None else {"u": u, "d": d}
        following = self.step(state, *(as_tensor(v, name).to(state) for name, v in driving.items()))
        return following if isinstance(x, Tensor) else to_numpy(following)


def runge_kutta(rate: Callable[[Tensor], Tensor], x: Tensor, span: float, parts: int) -> Tensor:
    """Integrate `rate` from x over the time `span`, in `parts` classical Runge–Kutta steps."""
    h = span / parts
    for _ in range(parts):
        a = rate(x)
        b = rate(x + h / 2 * a)
        c = rate(x + h / 2 * b)
        x = x + h / 6 * (a + 2 * b + 2 * c + rate(x + h * c))
    return x
