"""The controller, and the world that it meets, as the config describes them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from nnmpc_torch.app import settings
from nnmpc_torch.app.settings import Config
from nnmpc_torch.app.timetable import Timetable
from nnmpc_torch.control.mpc import MPC
from nnmpc_torch.control.offset_free import OffsetFreeMPC
from nnmpc_torch.design import Target
from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.model import Model
from nnmpc_torch.network import Bounds
from nnmpc_torch.plants import Plant, Run, simulate
from nnmpc_torch.support.checks import Array, as_vector, check_choice, check_count, to_numpy


@dataclass(frozen=True, eq=False)
class Scenario:
    """`references` (steps + 1, p) is what was asked for. `options` are the arguments of `mpc`."""

    mpc: MPC
    options: Config
    plant: Callable[..., Any]
    x0: Array
    previous_input: Array
    references: Array
    timetable: Timetable
    evaluation: Config
    seed: int

    @classmethod
    def of(cls, config: Config, model: Model, bounds: Bounds | None) -> Scenario:
        evaluation, options = config["evaluate"], _controller_options(config["mpc"], model, bounds)
        steps = check_count(evaluation["steps"], "evaluate.steps")
        plant, true = _plants(config, model)
        if evaluation["offset_free"] and options["terminal"] != "none":
            raise InvalidInputError("evaluate.offset_free needs mpc.terminal=none.")

        mpc = MPC(model, **options)
        timetable = Timetable.of(evaluation, true, model, steps + mpc.horizon + 1)
        signals = timetable.exogenous
        stated = settings.from_keys(lambda *pair: pair, config["target"], "target", "x", "u")
        if config["reference"] is None and stated is not None:
            target = mpc.set_target(*stated)
            references = np.tile(target.y, (steps + 1, 1))
        else:
            given = (
                _part_of_range(model, 0.5) if config["reference"] is None else config["reference"]
            )
            references = settings.schedule(given, "reference", model.p, steps + 1)
            changes = np.flatnonzero(np.diff(references, axis=0).any(axis=1))
            target = mpc.set_schedule(references[: changes.max(initial=-1) + 2], exogenous=signals)
            if config["reference"] is None:
                references[:] = target.y
        x0, previous = evaluation["x0"], target.u
        if x0 is None:
            start = _steady_start(model, options, None if signals is None else signals[0])
            x0, previous = start.x, start.u
        if evaluation["previous_input"] is not None:
            previous = evaluation["previous_input"]
        x0 = as_vector(x0, "evaluate.x0", model.n)
        previous = as_vector(previous, "evaluate.previous_input", model.m)
        seed = config["seed"]
        return cls(mpc, options, plant, x0, previous, references, timetable, evaluation, seed)

    @property
    def tracks(self) -> bool:
        """Whether the cost weighs the state's distance from the target at all."""
        P = self.options["P"]
        return bool(np.any(self.options["Q"]) or (not isinstance(P, str) and np.any(P)))

    def explain(self, step: int, x: Array) -> str:
        """Why there was no plan from `x`, under the signals that the controller was told."""
        signals, rows = self.timetable.exogenous, None if self.evaluation["forecast"] else step + 1
        return self.mpc.explain(x, exogenous=None if signals is None else signals[step:rows])

    def run(self) -> tuple[Run, Array]:
        """The closed loop, and the state that the controller last saw."""
        model, options, rng = self.mpc.model, self.evaluation, np.random.default_rng(self.seed)
        offset_free = settings.flag(options["offset_free"], "evaluate.offset_free")
        seen = to_numpy(model.C) if offset_free else np.eye(model.n)
        noise = settings.each(options["noise"], "evaluate.noise", len(seen))
        if (noise < 0).any():
            raise InvalidInputError("evaluate.noise is a standard deviation: 0 or more.")
        push = settings.each(options["disturbance"] or 0.0, "evaluate.disturbance", model.n)
        clock = count(-check_count(options["disturbance_start"], "evaluate.disturbance_start", 0))
        measured = self.x0

        def measure(x: Array) -> Array:
            nonlocal measured
            measured = seen @ x + noise * rng.standard_normal(len(seen))
            return measured

        def disturbed(x: Array, u: Array, *d: Array) -> Array:
            return to_numpy(self.plant(x, u, *d)) + push * (next(clock) >= 0)

        def look_ahead(step: int) -> None:
            if changes := self.timetable.ahead(step, self.mpc.horizon, self.options):
                self.mpc.update(**changes)

        self.mpc.previous_input = self.previous_input
        controller: MPC | OffsetFreeMPC = self.mpc
        if offset_free:
            assumed = noise if noise.all() else None
            controller = OffsetFreeMPC(
                self.mpc, self.x0, measurement_noise=assumed, drift=options["drift"]
            )
        run = simulate(
            controller,
            disturbed,
            self.x0,
            options["steps"],
            measure=measure,
            throw=False,
            progress=True,
            exogenous=self.timetable.exogenous,
            forecast=settings.flag(options["forecast"], "evaluate.forecast"),
            before_step=look_ahead,
            least_violating=settings.flag(options["least_violating"], "evaluate.least_violating"),
        )
        return run, controller.state if isinstance(controller, OffsetFreeMPC) else measured


def _controller_options(given: Config, model: Model, bounds: Bounds | None) -> Config:
    dynamics, options = model.snapshot(), dict(given)
    if options["Q"] is None:
        outputs = dynamics.C / (np.abs(dynamics.C) @ dynamics.scale[: model.n])[:, None]
        options["Q"] = outputs.T @ outputs
    if options["R"] is None:
        options["R"] = 0.01 / dynamics.scale[model.n :] ** 2
    options["bounds"] = options["bounds"] or bounds or "crown"
    options["rate_bounds"] = settings.box(options["rate_bounds"], "mpc.rate_bounds")
    options["constraints"] = settings.polytope(options["constraints"], "mpc.constraints")
    return options


def _steady_start(model: Model, options: Config, exogenous: Array | None) -> Target:
    finder = MPC(
        model,
        1.0,
        1.0,
        1,
        "local",
        P=1.0,
        unreachable="closest",
        solver=options["solver"],
        constraints=options["constraints"],
    )
    return finder.set_reference(_part_of_range(model, 0.25), exogenous=exogenous)


def _part_of_range(model: Model, fraction: float) -> Array:
    lower, upper = model.x_bounds.numpy()
    if not model.x_bounds.is_finite:
        raise InvalidInputError("This model has absent limits, so set reference and evaluate.x0.")
    return to_numpy(model.C) @ (lower + fraction * (upper - lower))


def _plants(config: Config, model: Model) -> tuple[Callable[..., Any], Plant | None]:
    """What the loop runs against, and the plant whose outlook applies."""
    evaluation = config["evaluate"]
    if check_choice(evaluation["against"], "evaluate.against", ("plant", "model")) == "model":
        if evaluation["mismatch"]:
            raise InvalidInputError("evaluate.mismatch needs evaluate.against=plant.")
        if not settings.plant_has_outlook(config):
            return model, None
    true = settings.make_plant(config, evaluation["mismatch"])
    boxes = true.x_bounds, true.u_bounds, true.exogenous_bounds
    if [box.size if box else 0 for box in boxes] != [model.n, model.m, model.q] or model.lags:
        raise InvalidInputError(
            f"The model does not have the states, inputs and signals of {type(true).__name__}. "
            "Choose its plant with plant=, or plant=none to run on the model itself."
        )
    return true if evaluation["against"] == "plant" else model, true
