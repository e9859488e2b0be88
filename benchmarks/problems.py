"""The control problems that the benchmarks share."""

from __future__ import annotations

import copy
import math
import os
import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, cast

import numpy as np
from omegaconf import OmegaConf

import nnmpc_torch as nm
from benchmarks.command import nnmpc
from benchmarks.logs_plants import random_process, write_log
from benchmarks.mechanisms import Arm, MassChain
from nnmpc_torch.app.config.keys import packaged_folder
from nnmpc_torch.identification.transitions.sampling import bound_errors, description, plant_task
from nnmpc_torch.plants import Pendulum, Plant, Quadrotor, QuadrupleTank, Unicycle
from nnmpc_torch.support.checks import Array
from nnmpc_torch.tuning.tuner import tune

CACHE = Path("outputs/cache")
PHI = 100.0  # the weight of f's error in `elr`

# The loops end before they settle, since a settled step is easy for every solver.
_PENDULUM_STEPS, _UNICYCLE_STEPS, _QUADROTOR_STEPS = 6, 30, 30
_PENDULUM_STARTS = [[0.0, 0.0], [0.3, 1.0], [0.9, -0.5], [0.2, -0.8]]
_UNICYCLE_STARTS = [[0, 0, 0, 0], [1, -1, 0.5, 1], [0, 2, 1, 0], [-1, 0, 0, 0.8]]
_RANDOM_STARTS = 20
_START_BOX = [-2, -2, -1, -np.pi / 2], [2, 2, 1, np.pi / 2]  # of the unicycle's random starts
_SILVERBOX_ROWS, _SILVERBOX_STARTS = slice(41000, 52000), (50, 300, 520, 700)
_QUADROTOR_WEIGHTS = [10, 10, 10, 1, 1, 5, 1, 1, 1, 0.1, 0.1, 0.1]
_QUADROTOR_OFFSETS = [[0.6, -0.6, 0.4], [-1.2, 1.0, -1.0], [0.0, 3.0, 0.0], [2.6, -1.0, -1.0]]
_ARM_STEPS, _ARM_POSE = 30, [0.5, 0.4, -0.4, 0.5, -0.5, 0.4, 0.5]
_CHAIN_STEPS, _CHAIN_STARTS = 20, 2
_WEAK_FORCE = 0.05  # with it, the chain takes well over 200 steps to come to rest
_CHAIN_SOFT, _CHAIN_CORRIDOR = 10.0, 0.25  # the penalty, and the limit that positions break
_LOG_PLANT, _LOG_STEPS = 4, 20  # the seed of a plant with two inputs and two outputs
_LOG_CORRIDOR = 0.05  # the limit that outputs break, in halves of their range from the reference


class MissingDataError(Exception):
    """A problem needs a file that is not there."""


def outside_file(name: str) -> Path:
    """One of the third-party logs and networks, which are no part of the project."""
    file = Path(os.environ.get("NNMPC_TEST_DATA", "")).resolve() / name
    if not file.is_file():
        raise MissingDataError(f"Set NNMPC_TEST_DATA to a folder with {name}.")
    return file


@dataclass(frozen=True, eq=False, kw_only=True)
class Problem:
    """The loops run `steps` steps on `plant`, from each of `starts` (count, n).

    They track the output `reference`, or else the stated `target` (x, u). Q and R are matrices.
    `options` are further ones of `MPC`, and `x_bounds` narrows the model's state limits. Rates
    are measured from `previous_input` at each start.
    """

    name: str
    model: nm.Model
    plant: Plant
    Q: Array
    R: Array
    horizon: int
    starts: Array
    steps: int
    P: str | Array = "local"
    reference: Array | None = None
    target: tuple[Array, Array] | None = None
    options: Mapping[str, Any] = field(default_factory=dict)
    x_bounds: nm.Box | None = None
    previous_input: Array | None = None

    @property
    def label(self) -> str:
        return f"{self.name}, N = {self.horizon}"

    def controller(self, method: str = "local", **options: Any) -> nm.MPC:
        options = {"P": self.P, "phi": PHI, **self.options, **options}
        mpc = nm.MPC(self.model, self.Q, self.R, self.horizon, method, **options)
        if self.x_bounds is not None:
            mpc.update(x_bounds=self.x_bounds)
        if self.target is None:
            mpc.set_reference(self.reference)
        else:
            mpc.set_target(*self.target)
        mpc.previous_input = self.previous_input
        return mpc


def pendulum(hidden: tuple[int, ...] = (50,), horizon: int = 5, **recipe: Any) -> Problem:
    return Problem(
        name=f"Pendulum {' × '.join(map(str, hidden))}",
        model=_trained(Pendulum, hidden, 20_000, **recipe),
        plant=Pendulum(),
        Q=np.diag([1e5, 1e2]),
        R=np.eye(1),
        horizon=horizon,
        reference=np.array([math.pi / 5]),
        starts=np.array(_PENDULUM_STARTS),
        steps=_PENDULUM_STEPS,
    )


def deep_pendulum() -> Problem:
    return pendulum((64, 64), 10)


def unicycle(horizon: int = 10, network_name: str = "FC2-50") -> Problem:
    """On a network of T. Wei et al., by default their 6–50–4."""
    file = outside_file(f"networks/unicycle-{network_name}.pth")
    plant, Q, network = Unicycle(), np.diag([1, 1, 0.1, 0.01]), nm.ReLUNetwork.load(file)
    model = nm.Model(plant.A, plant.B, plant.D, network=network, **description(plant))
    return Problem(
        name=f"Unicycle {' × '.join(map(str, model.snapshot().chain.widths[1:-1]))}",
        model=model,
        plant=plant,
        Q=Q,
        R=0.05 * np.eye(2),
        P=10 * Q,
        horizon=horizon,
        target=(np.array([3, 2, 0, 0.6]), np.zeros(2)),
        starts=np.array(_UNICYCLE_STARTS),
        steps=_UNICYCLE_STEPS,
    )


def deep_unicycle() -> Problem:
    model = _trained(Unicycle, (100, 100), 50_000, epochs=20)
    return replace(unicycle(), name="Unicycle 100 × 100", model=model)


def at_random_starts(problem: Problem) -> Problem:
    """For a unicycle."""
    starts = np.random.default_rng(0).uniform(*_START_BOX, (_RANDOM_STARTS, 4))
    return replace(problem, starts=starts)


@cache
def silverbox() -> Problem:
    """A model of a real log, from states in that log. It is its own plant."""
    table = np.genfromtxt(outside_file("logs/silverbox.csv"), delimiter=",", skip_header=1)
    u, y = table[_SILVERBOX_ROWS, :2].T
    model = nm.identify(u, y, epochs=6).model
    return Problem(
        name="Silverbox 24",
        model=model,
        plant=cast(Plant, model.snapshot().step),
        Q=np.diag(np.eye(model.n)[0]) / y.var(),
        R=0.1 * np.eye(1) / u.var(),
        horizon=10,
        reference=np.array([y.mean() + 0.5 * y.std()]),
        starts=np.array([model.state_from(y[: k + 1], u[:k]) for k in _SILVERBOX_STARTS]),
        steps=_PENDULUM_STEPS,
    )


def quadrotor(horizon: int = 20) -> Problem:
    """As `nnmpc run plant=quadrotor` trains it, from rest up to 3 m away."""
    config = OmegaConf.load(packaged_folder() / "plant" / "quadrotor.yaml")
    reference, starts = np.array(config.reference), np.zeros((len(_QUADROTOR_OFFSETS), 12))
    starts[:, :3] = reference[:3] + _QUADROTOR_OFFSETS
    hidden = tuple(config.network.hidden)
    return Problem(
        name=f"Quadrotor {' × '.join(map(str, hidden))}",
        model=_trained(Quadrotor, hidden, config.data.samples, **config.train),
        plant=Quadrotor(),
        Q=np.diag(_QUADROTOR_WEIGHTS),
        R=0.5 * np.eye(4),
        horizon=horizon,
        reference=reference,
        starts=starts,
        steps=_QUADROTOR_STEPS,
    )


def tank() -> Problem:
    model = _trained(QuadrupleTank, (50,), 20_000)
    return Problem(
        name="Quadruple tank 50",
        model=model,
        plant=QuadrupleTank(),
        Q=np.diag([1.0, 1.0, 0.0, 0.0]) / 81,
        R=0.01 / 9 * np.eye(2),
        horizon=10,
        reference=np.array([14.0, 11.0]),
        starts=np.array([[12.263, 12.783, 1.634, 1.409]]),
        steps=_UNICYCLE_STEPS,
    )


def arm() -> Problem:
    """From rest to a pose so far away that the speed limits bind for most of the way."""
    pose, links = np.array(_ARM_POSE), Arm.LINKS
    angles = -np.sign(pose) * np.random.default_rng(0).uniform(0.0, 0.7, (4, links))
    recipe = {"activation": "tanh", "epochs": 60, "learning_rate": 0.004}
    return Problem(
        name="Arm, tanh 256 × 256",
        model=_trained(Arm, (256, 256), 200_000, **recipe),
        plant=Arm(),
        Q=np.diag(np.repeat([100.0, 1.0], links)),
        R=0.01 * np.eye(links),
        horizon=30,
        reference=pose,
        starts=np.c_[angles, np.zeros_like(angles)],
        steps=_ARM_STEPS,
    )


def chain(n: int = 12, horizon: int = 20, *, saturated: bool = False) -> Problem:
    """Bring n / 2 masses to rest. No limit binds, unless the forces are `saturated`."""
    masses = n // 2
    model = _trained(MassChain, (32,), 20_000, masses, epochs=10)
    if saturated:
        model = copy.deepcopy(model)
        model.u_bounds = nm.Box([-_WEAK_FORCE] * model.m, [_WEAK_FORCE] * model.m)
    positions = np.random.default_rng(0).uniform(-1, 1, (_CHAIN_STARTS, masses))
    return Problem(
        name=f"{'Saturated chain' if saturated else 'Chain'}, n = {n}",
        model=model,
        plant=MassChain(masses),
        Q=np.eye(n),
        R=0.1 * np.eye(model.m),
        horizon=horizon,
        target=(np.zeros(n), np.zeros(model.m)),
        starts=np.c_[positions, np.zeros_like(positions)],
        steps=_CHAIN_STEPS,
    )


def soft_chain(n: int = 12, horizon: int = 30, *, broken: bool = False) -> Problem:
    """The chain with a soft limit on every state. The limits are far away, unless `broken`."""
    problem = replace(chain(n, horizon), options={"soft": _CHAIN_SOFT})
    limits = np.repeat([_CHAIN_CORRIDOR, np.inf], n // 2)
    return replace(problem, x_bounds=nm.Box(-limits, limits)) if broken else problem


def log_controller(*, broken: bool = False) -> Problem:
    """The controller that is tuned for a log, with its soft limits. The model is its own plant.

    The loops start at rest under other inputs. The limits are far away, unless `broken`.
    """
    tuned = tune(_log_model())
    model, dynamics, options = tuned.model, tuned.model.snapshot(), dict(tuned.options)
    inputs = np.array([[50.0, 50.0], [25.0, 30.0], [70.0, 25.0], [30.0, 75.0], [75.0, 70.0]])
    rests = np.tile(dynamics.centre[: model.n], (len(inputs), 1))
    for _ in range(tuned.steps):
        rests = dynamics.step(rests, inputs)
    room = np.full(model.n, np.inf)
    room[: model.p] = _LOG_CORRIDOR * dynamics.output_scale
    del options["method"]
    return Problem(
        name=f"Log's controller, n = {model.n}",
        model=model,
        plant=cast(Plant, dynamics.step),
        **{name: options.pop(name) for name in ("Q", "R", "P", "horizon")},
        options=options,
        x_bounds=nm.Box(rests[0] - room, rests[0] + room) if broken else None,
        reference=dynamics.C @ rests[0],
        previous_input=inputs[0],
        starts=rests[1:],
        steps=_LOG_STEPS,
    )


def with_hard_limits(problem: Problem) -> Problem:
    """The same problem with the model's own limits, as hard ones."""
    return replace(problem, options={**problem.options, "soft": None}, x_bounds=None)


PROBLEMS = (pendulum, deep_pendulum, unicycle, quadrotor)


@cache
def _trained(
    plant: type[Plant], hidden: tuple[int, ...], samples: int, *sizes: int, **recipe: Any
) -> nm.Model:
    from nnmpc_torch.identification.training.recipe import Recipe
    from nnmpc_torch.identification.transitions.fitting import train

    task = plant_task(plant(*sizes), samples, recipe.get("seed", 0))
    model = train(task, Recipe(list(hidden), **recipe), CACHE).model
    bound_errors(model, plant(*sizes), samples, seed=0)
    return model


@cache
def _log_model() -> nm.Model:
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        columns = write_log(random_process(_LOG_PLANT), _LOG_PLANT, folder / "log.csv")
        words = ["train", "data=log", f"data.path='{folder / 'log.csv'}'", *columns]
        nnmpc(words, folder, CACHE.resolve())
        return nm.Model.load(folder / "run" / "model.pt")
