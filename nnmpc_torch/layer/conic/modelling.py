"""A statement and its extension as one DPP problem, in a `CvxpyLayer`."""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import cvxpy as cp
import numpy as np
from cvxpylayers.torch import CvxpyLayer
from scipy import sparse

from nnmpc_torch.layer.conic.cones import Indices
from nnmpc_torch.layer.conic.interface import CheckedClarabel
from nnmpc_torch.layer.conic.rows import Pattern
from nnmpc_torch.problem.structure import Layout

# cvxpy needs memory of the square of a parameter's size to multiply by it entry by entry.
CHUNK = 1000


class StatementShape(NamedTuple):
    """All of a statement except its numbers."""

    layout: Layout
    unknowns: int
    zero: Pattern
    nonnegative: Pattern

    def trajectory(self) -> Indices:
        """Return the columns of all the states, and then of all the inputs."""
        layout = self.layout
        stage_columns = np.arange((layout.horizon + 1) * layout.width).reshape(-1, layout.width)
        return np.r_[stage_columns[:, layout.x].ravel(), stage_columns[:-1, layout.u].ravel()]


class ExtensionTerms(NamedTuple):
    """What an extension adds, on its own copy of the `trajectory`."""

    trajectory: cp.Variable
    cost: cp.Expression
    constraints: list[cp.Constraint]
    parameters: list[cp.Parameter]


def build(shape: StatementShape, terms: ExtensionTerms | None) -> CvxpyLayer:
    """Return the layer, whose parameters are in the order of `planning._parameters`.

    The variables are the statement's unknowns, stage by stage; an extension's trajectory; and one
    in which the solver returns the optimal value.
    """
    width, count = shape.layout.width, shape.layout.horizon + 1
    variables = [cp.Variable(width) for _ in range(count)]
    weights = [cp.Parameter((width, width), PSD=True) for _ in range(count)]
    linear, constant = cp.Parameter(count * width), cp.Parameter()
    cost = sum(map(cp.quad_form, variables, weights)) + linear @ cp.hstack(variables) + constant
    if shape.unknowns > count * width:
        variables.append(cp.Variable(shape.unknowns - count * width))
    unknowns, parameters = cp.hstack(variables), [*weights, linear, constant]

    def rows(pattern: Pattern) -> cp.Expression:
        places, columns = pattern.rows_and_columns()
        entries = np.arange(len(places))
        sums = sparse.csr_array(
            (np.ones(len(places)), (places, entries)), (pattern.height, len(places))
        )
        products = []
        for chunk in np.split(columns, range(CHUNK, len(columns), CHUNK)):
            parameters.append(cp.Parameter(len(chunk)))
            products.append(cp.multiply(parameters[-1], unknowns[chunk]))
        parameters.append(cp.Parameter(pattern.height))
        return sums @ cp.hstack(products) + parameters[-1]

    value = cp.Variable(1)
    constraints = [rows(shape.zero) == 0, rows(shape.nonnegative) >= 0, value == 0]
    if terms is not None:
        cost += terms.cost
        constraints += [terms.trajectory == unknowns[shape.trajectory()], *terms.constraints]
        variables.append(terms.trajectory)
        parameters += terms.parameters
    problem = cp.Problem(cp.Minimize(cost), constraints)
    return CvxpyLayer(
        problem, parameters, [*variables, value], CheckedClarabel(), canon_backend="COO"
    )


# A CvxpyLayer cannot be copied or pickled, so it stays out of the module tree.
@lru_cache(maxsize=16)
def unextended(shape: StatementShape) -> CvxpyLayer:
    return build(shape, None)
