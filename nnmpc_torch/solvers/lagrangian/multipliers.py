"""Where each multiplier stands in the one vector of them all, and what it multiplies.

Stage k's block has the multipliers of its state, of that state's squares, of its general rows, and
of a held input's tie. The stage's *features* are what its own block, and the first two parts of the
next, multiply.
"""

from __future__ import annotations

import numpy as np

from nnmpc_torch.problem.stages import Stages
from nnmpc_torch.solvers import settings
from nnmpc_torch.solvers.lagrangian.boxes import row_excesses
from nnmpc_torch.solvers.lagrangian.stage_problem import StageProblems
from nnmpc_torch.support.checks import Array


class MultiplierLayout:
    """The layout for one shape of problem. `restate` takes a solve's numbers.

    `index[k]` lists the multipliers that stage k reads. `live` marks those that exist, `signed`
    those that cannot be negative, and `is_square` those of squares. `scale` is each feature's
    typical size.
    """

    def __init__(self, stages: Stages) -> None:
        count, states = len(stages.bound), stages.u
        self._general = np.flatnonzero(stages.rows[:, : stages.slack].any(axis=1))
        held = stages.x if stages.held < count - 1 else 0
        edges = np.cumsum(
            [
                states,
                states * (states <= settings.ASCENT_MOST_SQUARED_STATES),
                len(self._general),
                held,
            ]
        )
        self.squares, self._rows, self._ties = map(slice, edges, edges[1:])
        self.block = int(edges[-1])
        self.following = slice(self.block, self.block + states)
        reach = self.block + self.squares.stop
        self.index = self.block * np.arange(count)[:, None] + np.arange(reach)
        self.size = int(self.index[-1, -1]) + 1

    def restate(self, stages: Stages, problems: StageProblems) -> None:
        self._stages, self._problems = stages, problems
        count, width = stages.linear.shape
        states = stages.u
        rows = self._rows
        identity = np.eye(width)
        # Without the squares, the features are `matrix ζ + constant`.
        self.matrix = matrix = np.zeros((self.index.shape[1], width))
        matrix[:states], matrix[self.following] = -identity[:states], stages.transition
        matrix[rows] = stages.rows[self._general]
        held = self._ties.stop - self._ties.start
        matrix[self._ties] = identity[states : states + held] - identity[:held]
        breakable = row_excesses(stages, problems)[:, self._general] > 0
        self._constant = np.zeros(self.index.shape)
        self._constant[:, rows] = np.where(
            breakable, -stages.bound[:, 2 * width + self._general], 0
        )
        self._constant[:-1, self.following] = stages.offset

        live, signed, is_square = np.zeros((3, count + 1, self.block), bool)
        live[1:-1, : self.squares.stop] = live[stages.held : -2, self._ties] = True
        live[:-1, rows] = breakable
        signed[:, rows] = is_square[:, self.squares] = True
        scale = np.ones(live.shape)
        scale[:, :states], scale[:, self._ties] = stages.scale[:states], stages.scale[:held]
        scale[:, rows] = stages.scale[2 * width + self._general]
        extent = np.maximum(problems.upper - problems.lower, 1e-6 * stages.scale[: stages.f])
        scale[:-1, self.squares] = extent[:, : self.squares.stop - states] ** 2
        self.live, self.signed, self.is_square, self.scale = (
            part.ravel()[: self.size] for part in (live, signed, is_square, scale)
        )

    def features(self, points: Array) -> Array:
        """Return the features (N + 1, count, features) of points (N + 1, count, width)."""
        features, states = points @ self.matrix.T + self._constant[:, None], self._stages.u
        if self.squares.stop > states:
            centres, following = self._problems.centres[:, None], features[..., self.following]
            features[..., self.squares] = -((points[..., :states] - centres[:-1]) ** 2)
            features[..., self.following.stop :] = (following - centres[1:]) ** 2
        return features

    def post(self, multipliers: Array) -> Array:
        """Write these multipliers into the stage problems. Return the constants left out."""
        own = multipliers[self.index]
        self._problems.linear[:] = self._stages.linear + own @ self.matrix
        self._problems.squares[:-1, : self.squares.stop - self.squares.start] = own[:, self.squares]
        return (self._constant * own).sum(axis=1)

    def shifted(self, multipliers: Array) -> Array:
        """Return the multipliers for a loop's next step. The last two stages keep theirs."""
        moved, end = multipliers.copy(), (len(self.index) - 2) * self.block
        moved[:end] = multipliers[self.block : end + self.block]
        return moved * self.live
