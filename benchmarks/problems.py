"""The control problems that the benchmarks share."""

from __future__ import annotations

import math
import os
from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from typing import Any, cast

import numpy as np
from omegaconf import OmegaConf

import nnmpc_torch as nm
from nnmpc_torch.app.config.keys import packaged_folder
from nnmpc_torch.identification.transitions.sampling import bound_errors, description, plant_task
from nnmpc_torch.plants import Pendulum, Plant, Quadrotor, QuadrupleTank, Unicycle
from nnmpc_torch.support.checks import Array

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

    @property
    def label(self) -> str:
        return f"{self.name}, N = {self.horizon}"

    def controller(self, method: str = "local", **options: Any) -> nm.MPC:
        mpc = nm.MPC(self.model, self.Q, self.R, self.horizon, method, P=self.P, phi=PHI, **options)
        if self.target is None:
            mpc.set_reference(self.reference)
        else:
            mpc.set_target(*self.target)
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


def unicycle(horizon: int = 10) -> Problem:
    """On the 6–50–4 network of T. Wei et al."""
    file = outside_file("networks/unicycle-FC2-50.pth")
    plant, Q, network = Unicycle(), np.diag([1, 1, 0.1, 0.01]), nm.ReLUNetwork.load(file)
    return Problem(
        name="Unicycle 50",
        model=nm.Model(plant.A, plant.B, plant.D, network=network, **description(plant)),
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


PROBLEMS = (pendulum, deep_pendulum, unicycle, quadrotor)


@cache
def _trained(plant: type[Plant], hidden: tuple[int, ...], samples: int, **recipe: Any) -> nm.Model:
    from nnmpc_torch.identification.training.recipe import Recipe
    from nnmpc_torch.identification.transitions.fitting import train

    task = plant_task(plant(), samples, recipe.get("seed", 0))
    model = train(task, Recipe(list(hidden), **recipe), CACHE).model
    bound_errors(model, plant(), samples, seed=0)
    return model
