"""A program restated so that its variables, rows and cost are near one, whatever their units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from nnmpc_torch.layer.conic.cone_program import ConeProgram, Triplets
from nnmpc_torch.layer.conic.cones import Cones, Mask
from nnmpc_torch.layer.conic.squares import Rotation, balancing
from nnmpc_torch.support.checks import Array

_NESTED_SQUARES = 5
_STEEPEST = 1e4  # a slope counts this much less than a curvature, as a penalty is often not paid
_WIDEST = 1e12  # a curvature further below the largest is lost in rounding


@dataclass(frozen=True, eq=False)
class ScaledProgram:
    """A restated `program`, with only those `columns` and `rows` of the original that matter.

    The original's point is `origin + scale · x`, its cost is `level + unit · cost`, and its rows,
    after any `rotation`, are `row_scale` times larger.
    """

    program: ConeProgram
    columns: Mask
    rows: Mask
    origin: Array
    scale: Array
    row_scale: Array
    unit: float
    level: float
    rotation: Rotation | None

    def point(self, x: Array) -> Array:
        return self.origin + _spread(self.scale * x, self.columns)

    def multipliers(self, z: Array) -> Array:
        return self._by_constants(self.unit * z)

    def value(self, x: Array) -> float:
        return self.level + self.unit * self.program.cost(x)

    def slope(self, by_point: Array) -> Array:
        """Turn a gradient by the original's point into one by x."""
        return self.scale * by_point[self.columns]

    def gradients(self, by_q: Array, by_b: Array) -> tuple[Array, Array]:
        """Turn gradients by this program's q and b into gradients by the original's."""
        by_q = _spread(by_q * self.scale / self.unit, self.columns)
        return by_q, self._by_constants(by_b)

    def _by_constants(self, by_b: Array) -> Array:
        whole = _spread(by_b / self.row_scale, self.rows)
        return whole if self.rotation is None else self.rotation.vector(whole)


def scaled(program: ConeProgram, origin: Array, scale: Array, least: float) -> ScaledProgram | None:
    """Return the restated program, or None if a number is not finite.

    An entry of `scale` that is zero is inferred from the rows.

    `least` is the smallest curvature that matters, by a variable in units of its scale.
    """
    P, G = (matrix.where(matrix.values != 0) for matrix in (program.P, program.G))
    program, cones = program._replace(P=P, G=G), program.cones
    q, b, level = program.slope(origin), program.slack(origin), program.cost(origin)
    columns = q != 0
    columns[P.columns] = columns[G.columns] = True
    scale, rotation = _balanced(np.where(columns, scale, 1.0), G, b, cones)
    if rotation is not None:
        G, b = rotation.matrix(G, len(b)), rotation.vector(b)

    row_scale = _row_sizes(G, scale, len(b))
    rows, inequalities = row_scale > 0, slice(cones.zero, cones.linear)
    rows[: cones.zero] |= b[: cones.zero] != 0
    rows[inequalities] |= ~(b[inequalities] >= 0)
    rows[cones.linear :] = True
    # A far limit is brought near, or it would loosen the solver's relative tolerances.
    row_scale[cones.zero :] = np.maximum(row_scale, b)[cones.zero :]
    row_scale = cones.largest(row_scale)
    row_scale[row_scale == 0] = 1.0

    curvatures, q = P.values * scale[P.rows] * scale[P.columns], q * scale
    largest = max(np.abs(curvatures).max(initial=least), np.abs(q).max() / _STEEPEST)
    least = max(least, largest / _WIDEST)
    unit = np.sqrt(largest) * np.sqrt(least)
    slopes = G.values * scale[G.columns] / row_scale[G.rows]
    new_row, new_column = np.cumsum(rows) - 1, np.cumsum(columns) - 1
    restated = ConeProgram(
        Triplets(new_column[P.rows], new_column[P.columns], curvatures / unit),
        q[columns] / unit,
        Triplets(new_row[G.rows], new_column[G.columns], slopes),
        (b / row_scale)[rows],
        Cones(int(rows[: cones.zero].sum()), int(rows[inequalities].sum()), cones.second_order),
        least / unit,
    )
    numbers = restated.P.values, restated.q, slopes, restated.b, level, unit
    if not all(np.isfinite(part).all() for part in numbers):
        return None
    return ScaledProgram(
        program=restated,
        columns=columns,
        rows=rows,
        origin=origin,
        scale=scale[columns],
        row_scale=row_scale[rows],
        unit=unit,
        level=level,
        rotation=rotation,
    )


def _balanced(given: Array, G: Triplets, b: Array, cones: Cones) -> tuple[Array, Rotation | None]:
    """Return scales and a rotation that suit each other.

    Each round settles one level of nested squares.
    """
    scale, rotation = _completed(given, G, b, cones), None
    for _ in range(_NESTED_SQUARES):
        rotation = balancing(G, b, cones, _row_sizes(G, scale, len(b)))
        if rotation is None:
            break
        before = scale
        scale = _completed(given, rotation.matrix(G, len(b)), rotation.vector(b), cones)
        if np.allclose(scale, before, rtol=0.5, atol=0.0):
            break
    return scale, rotation


def _completed(scale: Array, G: Triplets, b: Array, cones: Cones) -> Array:
    """Give each variable without a scale the one at which it weighs as much as its rows' others."""
    while len((open_ := G.where(scale[G.columns] == 0)).values):
        sizes = cones.largest(_row_sizes(G, scale, len(b)))
        if not (sizes[open_.rows] > 0).any():
            sizes = cones.largest(np.abs(b))
        open_ = open_.where(sizes[open_.rows] > 0)
        logs = np.log(sizes[open_.rows] / np.abs(open_.values))
        counts = np.bincount(open_.columns, minlength=len(scale))
        means = np.exp(np.bincount(open_.columns, logs, len(scale)) / counts.clip(min=1))
        if not (found := (counts > 0) & (means > 0)).any():
            break
        scale = np.where(found, means, scale)
    return np.where(scale == 0, 1.0, scale)


def _row_sizes(G: Triplets, scale: Array, height: int) -> Array:
    return np.sqrt(np.bincount(G.rows, (G.values * scale[G.columns]) ** 2, height))


def _spread(values: Array, kept: Mask) -> Array:
    whole = np.zeros(len(kept))
    whole[kept] = values
    return whole
