"""The arrays of the local search for a steady state. It works on `point = [x, u] / scale`."""

from __future__ import annotations

import numpy as np

from nnmpc_torch.compiled.lanes import padded, with_padding
from nnmpc_torch.compiled.structs import Struct, variable, zeros
from nnmpc_torch.model.dynamics import Dynamics
from nnmpc_torch.model.limits import Limits
from nnmpc_torch.model.point import ModelPoint
from nnmpc_torch.support.checks import Array
from nnmpc_torch.targets import projection
from nnmpc_torch.targets.projection import Frame, Projection

RIDGE = 1e-8  # makes a Hessian of size 1 definite
SPARE_STARTS = 5  # of the search, besides the centre of the box
_KINKS_PER_VARIABLE = 4  # that may bound one step


class Region(Struct):
    """`rows point ≤ levels`, each of typical size 1, and the box of [x, u].

    A step must keep `rows step ≤ room`. Both have spare entries, for the kinks that bound it.
    """

    rows: Array
    levels: Array
    lower: Array
    upper: Array
    room: Array


class Objective(Struct):
    """`|factor point − goal|²`. Its best step without constraints is `(goal − factor point) pull`.

    `root` is the inverse square root of its Hessian.
    """

    factor: Array
    goal: Array
    pull: Array
    root: Array


class SteadySearch(Struct):
    """The outputs are scaled too: `approach` has C as its factor, and the reference as its goal.

    Start i is `starts[i] + (the outputs' error there) lift`. Newton's equations are
    `equations.basis[:rank] step = wanted`. The first `pinned` rows of `unmovable` are directions in
    which the point must equal `pinned_at`, rather than be steady.
    """

    model: ModelPoint
    has_kinks: int
    hold: Objective
    approach: Objective
    output_scale: Array
    unmovable: Array
    pinned_at: Array
    starts: Array
    lift: Array
    identity: Array
    qp: Projection
    equations: Frame
    wanted: Array
    # The Jacobian's rows in the basis of `equations`, their transpose, and its own frame.
    coefficients: Array
    columns: Array
    fit: Frame
    root: Array
    found: Array
    costs: Array
    residual: Array
    error: Array
    z: Array
    row: Array
    trial: Array
    direction: Array
    candidate: Array
    rank: int = variable(default=0)
    pinned: int = variable(default=0)


def region_of(limits: Limits) -> Region:
    rows = limits.H * limits.scale
    sizes = np.maximum(np.abs(rows).sum(axis=1), 1e-300)
    box = limits.lower.copy(), limits.upper.copy()
    rows = np.pad(rows / sizes[:, None], ((0, _KINKS_PER_VARIABLE * len(limits.scale)), (0, 0)))
    return Region(with_padding(rows), limits.h / sizes, *box, np.zeros(len(rows)))


def input_factor(dynamics: Dynamics, Rs: Array) -> Array:
    """Return F (m, n + m) such that `|F [x, u]|²` is a multiple of `‖u‖²_Rs` of typical size 1."""
    factor = np.hstack([np.zeros((dynamics.m, dynamics.n)), np.linalg.cholesky(Rs).T])
    return factor / np.abs(factor * dynamics.scale).max()


def output_factor(dynamics: Dynamics) -> Array:
    """Return the matrix (p, n + m) that takes [x, u] to the outputs, in their typical sizes."""
    outputs = np.hstack([dynamics.C, np.zeros((len(dynamics.C), dynamics.m))])
    return outputs / dynamics.output_scale[:, None]


def scattered_starts(dynamics: Dynamics, spare: int = SPARE_STARTS) -> tuple[Array, Array]:
    """Return the centre of the box and `spare` points around it, and how to move their outputs.

    Adding row i of the second array (p, n + m) to a point raises output i by its typical size.
    """
    n, m, scale = dynamics.n, dynamics.m, dynamics.scale
    spread = np.random.default_rng(0).uniform(-1, 1, (spare, n + m))
    points = dynamics.centre + np.vstack([np.zeros(n + m), spread * scale])
    inverse = np.linalg.pinv(dynamics.C * scale[:n] / dynamics.output_scale[:, None])
    return points, np.c_[inverse.T * scale[:n], np.zeros((len(dynamics.C), m))]


def allocate_search(
    dynamics: Dynamics, model: ModelPoint, inputs: Array, outputs: Array, unmovable: Array
) -> SteadySearch:
    """`inputs` and `outputs` are as from `input_factor` and `output_factor`."""
    scale, (p, n) = dynamics.scale, dynamics.C.shape
    starts, lift = scattered_starts(dynamics)
    most = max(len(scale), n + p)
    width = padded(most + 1)
    return SteadySearch(
        model=model,
        has_kinks=int(model.network.kinked.any()),
        hold=_objective(inputs * scale),
        approach=_objective(outputs * scale),
        output_scale=dynamics.output_scale,
        unmovable=unmovable,
        pinned_at=np.zeros(len(unmovable)),
        starts=starts / scale,
        lift=with_padding(lift / scale),
        identity=with_padding(np.eye(len(scale))),
        qp=projection.allocate(len(scale)),
        equations=projection.allocate_frame(most),
        fit=projection.allocate_frame(most),
        **zeros((most, width), "coefficients", "columns"),
        **zeros((len(scale), width), "root"),
        **zeros((len(starts), width), "found"),
        costs=np.zeros(len(starts)),
        **zeros(width, "wanted", "residual", "error", "z", "row"),
        **zeros(width, "trial", "direction", "candidate"),
    )


def _objective(factor: Array) -> Objective:
    hessian = factor.T @ factor
    size = max(float(hessian.max()), 1e-300)
    hessian = hessian / size + RIDGE * np.eye(len(hessian))
    values, vectors = np.linalg.eigh(hessian)
    pull = np.linalg.solve(hessian, factor.T / size).T.astype(float)
    root = vectors / np.sqrt(values) @ vectors.T
    return Objective(
        with_padding(factor), np.zeros(len(factor)), with_padding(pull), with_padding(root)
    )
