"""Where each multiplier stands in the one vector of them all, and what it multiplies.

Stage k's block has the multipliers of its state, of that state's squares, of its general rows, and
of a held input's tie. The stage's *features* are what its own block, and the first two parts of the
next, multiply.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from nnmpc_torch.compiled.dense import add_scaled, copy, copy_few, dot
from nnmpc_torch.compiled.jit import inlined, inner, view
from nnmpc_torch.compiled.structs import Struct, zeros
from nnmpc_torch.problem.stages import Stages
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.lagrangian.boxes import row_excesses
from nnmpc_torch.solvers.lagrangian.stage_problem import StageProblems
from nnmpc_torch.support.checks import Array


class Layout(Struct):
    """The layout for one shape of problem. `restate` takes a solve's numbers.

    A `block` has this many `squares`, and these `general` rows. Without the squares, stage k's
    features are `matrix ζ + constant[k]`. `live` marks the multipliers that exist, `signed` those
    that cannot be negative, and `is_square` those of squares. `scale` is each feature's typical
    size. `left_out[k]` is the constant that stage k's problem lacks.
    """

    block: int
    squares: int
    general: NDArray[np.int64]
    matrix: Array
    constant: Array
    live: Array
    signed: Array
    is_square: Array
    scale: Array
    left_out: Array


def allocate(stages: Stages) -> Layout:
    (count, width), states = stages.linear.shape, stages.u
    general = np.flatnonzero(stages.rows[:, : stages.slack].any(axis=1)).astype(np.int64)
    squares = states if states <= settings.ASCENT_MOST_SQUARED_STATES else 0
    block = states + squares + len(general) + (stages.x if stages.held < count - 1 else 0)
    features = block + states + squares
    return Layout(
        block,
        squares,
        general,
        matrix=np.zeros((features, width)),
        constant=np.zeros((count, features)),
        **zeros((count - 1) * block + features, "live", "signed", "is_square", "scale"),
        left_out=np.zeros(count),
    )


def restate(layout: Layout, stages: Stages, problems: StageProblems) -> None:
    (count, width), states, general = stages.linear.shape, stages.u, layout.general
    squares = slice(states, states + layout.squares)
    rows = slice(squares.stop, squares.stop + len(general))
    ties, following = slice(rows.stop, layout.block), slice(layout.block, layout.block + states)
    matrix, identity, held = layout.matrix, np.eye(width), ties.stop - ties.start
    matrix[:states], matrix[following] = -identity[:states], stages.transition
    matrix[rows] = stages.rows[general]
    matrix[ties] = identity[states : states + held] - identity[:held]
    breakable = row_excesses(stages, problems)[:, general] > 0
    layout.constant[:, rows] = np.where(breakable, -stages.bound[:, 2 * width + general], 0)
    layout.constant[:-1, following] = stages.offset

    live, signed, is_square = np.zeros((3, count + 1, layout.block))
    live[1:-1, : squares.stop] = live[stages.held : -2, ties] = 1
    live[:-1, rows] = breakable
    signed[:, rows] = is_square[:, squares] = 1
    scale = np.ones(live.shape)
    scale[:, :states], scale[:, ties] = stages.scale[:states], stages.scale[:held]
    scale[:, rows] = stages.scale[2 * width + general]
    extent = np.maximum(problems.upper - problems.lower, 1e-6 * stages.scale[: stages.f])
    scale[:-1, squares] = extent[:, : layout.squares] ** 2
    parts = {"live": live, "signed": signed, "is_square": is_square, "scale": scale}
    layout.fill(**{name: part.ravel()[: len(layout.live)] for name, part in parts.items()})


def shifted(layout: Layout, multipliers: Array) -> Array:
    """Return the multipliers for a loop's next step. The last two stages keep theirs."""
    moved, end = multipliers.copy(), (len(layout.constant) - 2) * layout.block
    moved[:end] = multipliers[layout.block : end + layout.block]
    return moved * layout.live


@view
def of_stage(layout: Layout, vector: Array, k: int) -> Array:
    """Return the entries that belong to stage k's features."""
    return vector[k * layout.block : k * layout.block + len(layout.matrix)]


@inlined
def set_features(
    stages: Stages, problems: StageProblems, layout: Layout, k: int, zeta: Array, out: Array
) -> None:
    for i in range(len(layout.matrix)):
        out[i] = dot(layout.matrix[i], zeta, len(zeta)) + layout.constant[k, i]
    for i in range(layout.squares):
        following = out[layout.block + i] - problems.centres[k + 1, i]
        out[stages.u + i] = -((zeta[i] - problems.centres[k, i]) ** 2)
        out[layout.block + stages.u + i] = following**2


@inner
def post(stages: Stages, problems: StageProblems, layout: Layout, multipliers: Array) -> None:
    """Write these multipliers into the stage problems."""
    copy(problems.linear, stages.linear)
    for k in range(len(layout.constant)):
        own = of_stage(layout, multipliers, k)
        for i in range(len(own)):
            add_scaled(problems.linear[k], own[i], layout.matrix[i], layout.matrix.shape[1])
        copy_few(problems.squares[k, : layout.squares], own[stages.u :])
        layout.left_out[k] = dot(layout.constant[k], own, len(own))
