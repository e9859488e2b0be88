"""The controller, and the world that it meets, as the config describes them."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

import numpy as np

from nnmpc_torch.app.config import settings
from nnmpc_torch.app.config.auto import TunedConfig
from nnmpc_torch.app.config.keys import Config
from nnmpc_torch.app.timetable import Timetable
from nnmpc_torch.controller.mpc import MPC
from nnmpc_torch.controller.offset_free import OffsetFreeMPC
from nnmpc_torch.errors import InvalidInputError, NNMPCWarning
from nnmpc_torch.model import Model
from nnmpc_torch.network import Bounds
from nnmpc_torch.plants import Plant, Run, simulate
from nnmpc_torch.problem.spec import read_options
from nnmpc_torch.support.checks import (
    Array,
    Numbers,
    as_vector,
    check_choice,
    check_count,
    to_numpy,
)
from nnmpc_torch.tuning.response import NarxDynamics


@dataclass(frozen=True, eq=False, kw_only=True)
class Scenario:
    """A controller, and the closed loop that it is to run in.

    Attributes:
        options: the arguments that `mpc` was made with.
        references: (steps + 1, p), the outputs that were asked for.
        aims: each distinct reference, with the output that the controller aims at for it.
    """

    mpc: MPC
    options: Config
    plant: Callable[..., Numbers]
    x0: Array
    previous_input: Array
    references: Array
    timetable: Timetable
    evaluation: Config
    tuned: TunedConfig
    aims: list[tuple[Array, Array]]

    @classmethod
    def of(cls, tuned: TunedConfig, bounds: Bounds | None, logged: Array | None = None) -> Scenario:
        """Build the scenario. Without `logged` (T, q), a log's signals stay in mid-range."""
        config, model, aims = tuned.config, tuned.model, []
        evaluation, options = config["evaluate"], _controller_options(config["mpc"], model, bounds)
        steps = check_count(evaluation["steps"], "evaluate.steps")
        plant, true = _plants(config, model)
        if evaluation["offset_free"] and options["terminal"] != "none":
            raise InvalidInputError("evaluate.offset_free needs mpc.terminal=none.")

        mpc = MPC(model, **options)
        if logged is None and model.lags and model.q:
            logged = model.snapshot().exogenous
        # The trials on wrong copies have a length of their own.
        longest = steps if tuned.controller is None else max(steps, tuned.controller.steps)
        timetable = Timetable.of(evaluation, true, model, longest + mpc.horizon + 1, logged)
        signals = timetable.exogenous
        stated = settings.target(config["target"])
        if config["reference"] is None and stated is not None:
            target = mpc.set_target(*stated)
            references = np.tile(target.y, (steps + 1, 1))
        else:
            given = config["reference"]
            if given is None:
                given = _part_of_range(model, 0.5)
            references = settings.schedule(given, "reference", model.p, steps + 1)
            changes = np.flatnonzero(np.diff(references, axis=0).any(axis=1))
            if options["unreachable"] == "closest":
                for step in changes + 1:
                    then = None if signals is None else signals[step]
                    aim = mpc.set_reference(references[step], exogenous=then)
                    aims.append((references[step], aim.y))
            target = mpc.set_schedule(references[: changes.max(initial=-1) + 2], exogenous=signals)
            aims.insert(0, (references[0].copy(), target.y))
            if config["reference"] is None:
                references[:] = target.y
        x0, previous = evaluation["x0"], target.u
        if x0 is None:
            x0, previous = _steady_start(model, options, None if signals is None else signals[0])
        if evaluation["previous_input"] is not None:
            previous = evaluation["previous_input"]
        x0 = as_vector(x0, "evaluate.x0", model.n)
        previous = as_vector(previous, "evaluate.previous_input", model.m)
        return cls(
            mpc=mpc,
            options=options,
            plant=plant,
            x0=x0,
            previous_input=previous,
            references=references,
            timetable=timetable,
            evaluation=evaluation,
            tuned=tuned,
            aims=aims,
        )

    @property
    def seed(self) -> int:
        return self.tuned.config["seed"]

    @property
    def offset_free(self) -> bool:
        return settings.flag(self.evaluation["offset_free"], "evaluate.offset_free")

    @property
    def noise(self) -> Array:
        """The standard deviation of each reading: of the outputs, or else of the whole state."""
        model, given = self.mpc.model, self.evaluation["noise"]
        if model.lags:
            return settings.output_noise(given, model)
        return settings.noise(given, model.p if self.offset_free else model.n)

    def fresh_loop(self, **changes: Numbers) -> OffsetFreeMPC:
        """Return a controller tuned alike but for `changes`, with no reference or estimate."""
        return self._estimating(MPC(self.mpc.model, **self.options | changes), None)

    def _estimating(self, mpc: MPC, x0: Array | None) -> OffsetFreeMPC:
        if self.tuned.controller is not None:
            return OffsetFreeMPC(mpc, x0, **self.tuned.controller.estimator)
        noise = self.noise if self.noise.all() else None
        return OffsetFreeMPC(mpc, x0, measurement_noise=noise, drift=self.evaluation["drift"])

    @property
    def tracks(self) -> bool:
        """Whether the cost weighs the state's distance from the target at all."""
        P = self.options["P"]
        return bool(np.any(self.options["Q"]) or (not isinstance(P, str) and np.any(P)))

    def explain(self, step: int, x: Array) -> str:
        """Say why there was no plan from `x`, under the signals that the controller was told."""
        signals = self.timetable.exogenous
        if signals is not None:
            signals = signals[step:] if self.evaluation["forecast"] else signals[step : step + 1]
        return self.mpc.explain(x, exogenous=signals)

    def run(self) -> tuple[Run, Array]:
        """Run the closed loop, and return it with the state that the controller last saw."""
        model, options, noise = self.mpc.model, self.evaluation, self.noise
        rng = np.random.default_rng(self.seed)
        seen = to_numpy(model.C) if self.offset_free else np.eye(model.n)
        # Past outputs keep the errors that they were read with, and past inputs have none.
        errors = np.zeros(len(seen))
        noisy = model.lags[0] * model.p if model.lags and not self.offset_free else len(seen)
        push = settings.each(options["disturbance"] or 0.0, "evaluate.disturbance", model.n)
        push_from = check_count(options["disturbance_start"], "evaluate.disturbance_start", 0)
        clock, measured = count(), self.x0

        def measure(x: Array) -> Array:
            nonlocal measured
            errors[:noisy] = np.r_[noise * rng.standard_normal(len(noise)), errors][:noisy]
            measured = seen @ x + errors
            return measured

        def disturbed(x: Array, u: Array, *d: Array) -> Array:
            following = to_numpy(self.plant(x, u, *d))
            return following + push if next(clock) >= push_from else following

        def look_ahead(step: int) -> None:
            if changes := self.timetable.ahead(step, self.mpc.horizon, self.options):
                self.mpc.update(**changes)

        self.mpc.previous_input = self.previous_input
        controller: MPC | OffsetFreeMPC = self.mpc
        if self.offset_free:
            controller = self._estimating(self.mpc, self.x0)
        # The report counts these steps, which says more than a warning for each state.
        warnings.filterwarnings("ignore", "The error in .* left the uncertainty box", NNMPCWarning)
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
    dynamics, options = model.snapshot(), read_options(given, "mpc.")
    if options["Q"] is None:
        outputs = dynamics.C / (np.abs(dynamics.C) @ dynamics.scale[: model.n])[:, None]
        options["Q"] = outputs.T @ outputs
    if options["R"] is None:
        options["R"] = 0.01 / dynamics.scale[model.n :] ** 2
    options["bounds"] = options["bounds"] or bounds or "crown"
    return options


def _steady_start(model: Model, options: Config, exogenous: Array | None) -> tuple[Array, Array]:
    """Return a steady state and its input, near a quarter of the outputs' range."""
    if model.lags and options["constraints"] is None:
        narx = NarxDynamics(model, exogenous)
        y, u = narx.steady(0.25)
        return narx.state(y, u), u
    finder = MPC(
        model,
        Q=1.0,
        R=1.0,
        horizon=1,
        method="local",
        P=1.0,
        unreachable="closest",
        solver=options["solver"],
        constraints=options["constraints"],
    )
    start = finder.set_reference(_part_of_range(model, 0.25), exogenous=exogenous)
    return start.x, start.u


def _part_of_range(model: Model, fraction: float) -> Array:
    C = to_numpy(model.C)
    read = C.any(axis=0) if model.lags else slice(None)
    lower, upper = (side[read] for side in model.x_bounds.numpy())
    if not np.isfinite(upper - lower).all():
        raise InvalidInputError("This model has absent limits, so set reference and evaluate.x0.")
    return C[:, read] @ (lower + fraction * (upper - lower))


def _plants(config: Config, model: Model) -> tuple[Callable[..., Numbers], Plant | None]:
    """Return what the loop runs against, and the plant whose outlook applies."""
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
