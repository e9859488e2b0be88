"""A run's exogenous signals, limits and prices at each step, from its plant and its config."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nnmpc_torch.app.config import settings
from nnmpc_torch.app.config.keys import Config
from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.model import Model
from nnmpc_torch.plants import Outlook, Plant, Run
from nnmpc_torch.plants.outlook import held_rows
from nnmpc_torch.support.checks import Array, Numbers, to_numpy
from nnmpc_torch.support.sets import Box


@dataclass(frozen=True, eq=False)
class Timetable:
    """The exogenous signals, limits and prices of each step, up to a horizon beyond the run's end.

    Row k of each array is for step k. `limits` and `prices` go by their names in `MPC.update`, and
    hold only what the plant offers. The controller is told to stay `margin` (n,) inside the state
    limits.
    """

    exogenous: Array | None
    limits: dict[str, tuple[Array, Array]]
    prices: dict[str, Array]
    margin: Array

    @classmethod
    def of(
        cls, evaluation: Config, plant: Plant | None, model: Model, rows: int, logged: Array | None
    ) -> Timetable:
        """Take `rows` steps of the plant's outlook, or without a plant of `logged` (T, q)."""
        offered = Outlook(exogenous=logged) if plant is None else plant.outlook(rows)
        if not isinstance(offered, Outlook):
            raise InvalidInputError(
                f"The plant's outlook must return a plants.Outlook; got {type(offered).__name__}."
            )
        limits, prices = {}, {}
        for name, size in (("x_bounds", model.n), ("u_bounds", model.m)):
            if (box := getattr(offered, name)) is not None:
                limits[name] = _sides(box, f"The outlook's {name}", size, rows)
        for name, size in (("x_cost", model.n), ("u_cost", model.m)):
            if (price := getattr(offered, name)) is not None:
                prices[name] = held_rows(price, f"The outlook's {name}", size, rows)[:rows]
        margin = settings.each(evaluation["margin"], "evaluate.margin", model.n)
        _check_margin(margin, limits.get("x_bounds"))
        return cls(_signals(evaluation["exogenous"], offered, model, rows), limits, prices, margin)

    @property
    def is_empty(self) -> bool:
        return self.exogenous is None and not self.limits and not self.prices

    def ahead(self, step: int, horizon: int, standing: Config) -> dict[str, Numbers]:
        """Return the arguments of `MPC.update` at `step`. Prices add to those in `standing`."""
        found: dict[str, Numbers] = {}
        for name, (lower, upper) in self.limits.items():
            rows, margin = _rows(name, step, horizon), self.margin if name == "x_bounds" else 0.0
            found[name] = Box(lower[rows] + margin, upper[rows] - margin)
        for name, price in self.prices.items():
            own = 0.0 if standing[name] is None else to_numpy(standing[name])
            found[name] = price[_rows(name, step, horizon)] + own
        return found

    def violation(self, run: Run) -> float:
        """Return the worst violation of `limits`, with no margin."""
        worst = 0.0
        for name, (lower, upper) in self.limits.items():
            rows, values = _rows(name, 0, len(run.inputs)), _values(name, run)
            worst = np.maximum(values - upper[rows], lower[rows] - values).max(initial=worst)
        return float(worst)

    def bill(self, run: Run) -> float:
        return sum(
            float((price[_rows(name, 0, len(run.inputs))] * _values(name, run)).sum())
            for name, price in self.prices.items()
        )


def _rows(name: str, step: int, count: int) -> slice:
    """Return the rows of the inputs from `step` on, or of the states that they lead to."""
    first = step + 1 if name.startswith("x") else step
    return slice(first, first + count)


def _values(name: str, run: Run) -> Array:
    return run.states[1:] if name.startswith("x") else run.inputs


def _sides(box: object, name: str, size: int, rows: int) -> tuple[Array, Array]:
    if not isinstance(box, Box):
        raise InvalidInputError(f"{name} must be a Box(lower, upper); got {type(box).__name__}.")
    lower, upper = (held_rows(side, name, size, rows, finite=False)[:rows] for side in box.numpy())
    return lower, upper


def _check_margin(margin: Array, band: tuple[Array, Array] | None) -> None:
    if band is None and margin.any():
        raise InvalidInputError(
            "evaluate.margin narrows the x_bounds of a plant's outlook, and this run has none. "
            "Set it to 0."
        )
    if (margin < 0).any() or (band is not None and (2 * margin > band[1] - band[0]).any()):
        raise InvalidInputError(
            "evaluate.margin must lie between 0 and half the band's narrowest width; got "
            f"{margin.tolist()}."
        )


def _signals(given: object, offered: Outlook, model: Model, rows: int) -> Array | None:
    if not model.q:
        if given is not None or offered.exogenous is not None:
            raise InvalidInputError(
                "The model takes no exogenous signals, so neither evaluate.exogenous nor the "
                "plant's outlook may give any. Train on a plant that has exogenous_bounds."
            )
        return None
    if given is not None:
        return settings.schedule(given, "evaluate.exogenous", model.q, rows)
    if offered.exogenous is None:
        raise InvalidInputError(
            f"The model needs values for {', '.join(model.exogenous_names)}. Set "
            "evaluate.exogenous, or choose a plant whose outlook gives them."
        )
    return held_rows(offered.exogenous, "The outlook's exogenous", model.q, rows)[:rows]
