"""The controller, and the world that it meets, as the config describes them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np

from nnmpc_torch.app import settings
from nnmpc_torch.app.settings import Config
from nnmpc_torch.control.mpc import MPC
from nnmpc_torch.control.offset_free import OffsetFreeMPC
from nnmpc_torch.design import Target
from nnmpc_torch.errors import InvalidInputError
from nnmpc_torch.model import Model
from nnmpc_torch.network import Bounds
from nnmpc_torch.plants import Run, simulate
from nnmpc_torch.support.checks import Array, as_vector, check_choice, check_count, to_numpy


@dataclass(frozen=True, eq=False)
class Scenario:
    """`references` (steps + 1, p) is what was asked for. `options` are the arguments of `mpc`."""

    mpc: MPC
    options: Config
    plant: Callable[[Any, Any], Any]
    x0: Array
    previous_input: Array
    references: Array
    evaluation: Config
    seed: int

    @classmethod
    def of(cls, config: Config, model: Model, bounds: Bounds | None) -> Scenario:
        evaluation, options = config["evaluate"], _controller_options(config["mpc"], model, bounds)
        steps = check_count(evaluation["steps"], "evaluate.steps")
        plant: Callable[[Any, Any], Any] = model
        if check_choice(evaluation["against"], "evaluate.against", ("plant", "model")) == "plant":
            true = plant = settings.make_plant(config, evaluation["mismatch"])
            if (true.x_bounds.size, true.u_bounds.size) != (model.n, model.m) or model.lags:
                raise InvalidInputError(
                    f"The model does not have the states and inputs of {type(true).__name__}. "
                    "Choose its plant with plant=, or plant=none to run on the model itself."
                )
        elif evaluation["mismatch"]:
            raise InvalidInputError("evaluate.mismatch needs evaluate.against=plant.")
        if evaluation["offset_free"] and options["terminal"] != "none":
            raise InvalidInputError("evaluate.offset_free needs mpc.terminal=none.")

        mpc = MPC(model, **options)
        stated = settings.from_keys(lambda *pair: pair, config["target"], "target", "x", "u")
        if config["reference"] is None and stated is not None:
            target = mpc.set_target(*stated)
            references = np.tile(target.y, (steps + 1, 1))
        else:
            given = (
                _part_of_range(model, 0.5) if config["reference"] is None else config["reference"]
            )
            references = _schedule(given, model.p, steps)
            changes = np.flatnonzero(np.diff(references, axis=0).any(axis=1))
            target = mpc.set_schedule(references[: changes.max(initial=-1) + 2])
            if config["reference"] is None:
                references[:] = target.y
        x0, previous = evaluation["x0"], target.u
        if x0 is None:
            start = _steady_start(model, options)
            x0, previous = start.x, start.u
        if evaluation["previous_input"] is not None:
            previous = evaluation["previous_input"]
        x0 = as_vector(x0, "evaluate.x0", model.n)
        previous = as_vector(previous, "evaluate.previous_input", model.m)
        return cls(mpc, options, plant, x0, previous, references, evaluation, config["seed"])

    def run(self) -> tuple[Run, Array]:
        """The closed loop, and the state that the controller last saw."""
        model, options, rng = self.mpc.model, self.evaluation, np.random.default_rng(self.seed)
        offset_free = settings.flag(options["offset_free"], "evaluate.offset_free")
        seen = to_numpy(model.C) if offset_free else np.eye(model.n)
        noise = _each(options["noise"], "evaluate.noise", len(seen))
        if (noise < 0).any():
            raise InvalidInputError("evaluate.noise is a standard deviation: 0 or more.")
        push = _each(options["disturbance"] or 0.0, "evaluate.disturbance", model.n)
        clock = count(-check_count(options["disturbance_start"], "evaluate.disturbance_start", 0))
        measured = self.x0

        def measure(x: Array) -> Array:
            nonlocal measured
            measured = seen @ x + noise * rng.standard_normal(len(seen))
            return measured

        def disturbed(x: Array, u: Array) -> Array:
            return to_numpy(self.plant(x, u)) + push * (next(clock) >= 0)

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


def _steady_start(model: Model, options: Config) -> Target:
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
    return finder.set_reference(_part_of_range(model, 0.25))


def _part_of_range(model: Model, fraction: float) -> Array:
    lower, upper = model.x_bounds.numpy()
    if not model.x_bounds.is_finite:
        raise InvalidInputError("This model has absent limits, so set reference and evaluate.x0.")
    return to_numpy(model.C) @ (lower + fraction * (upper - lower))


def _schedule(given: Any, outputs: int, steps: int) -> Array:
    """From one reference, or from [[step, reference…], …], each held until the next."""
    rows = np.atleast_1d(to_numpy(given, "reference"))
    if rows.ndim == 1:
        return np.tile(as_vector(rows, "reference", outputs), (steps + 1, 1))
    if rows.shape[1:] != (outputs + 1,) or rows[0, 0] != 0 or not (np.diff(rows[:, 0]) > 0).all():
        raise InvalidInputError(
            f"A schedule's rows are a step and {outputs} outputs, with the steps rising from 0, "
            "such as [[0, 0.3], [30, 0.6]]."
        )
    return rows[np.searchsorted(rows[:, 0], np.arange(steps + 1), side="right") - 1, 1:]


def _each(value: Any, name: str, size: int) -> Array:
    return as_vector(value if isinstance(value, list) else [value] * size, name, size)
