"""The small QP of the target search."""

import numpy as np
import pytest
from scipy.optimize import nnls

from nnmpc_torch.compiled.jit import kernel
from nnmpc_torch.compiled.lanes import with_padding
from nnmpc_torch.targets import projection


@kernel
def project(qp, root, equations, wanted, rows, room):
    return projection.project(qp, root, equations, wanted, rows, room)


@pytest.mark.interpreted
def test_the_projection_meets_the_optimality_conditions():
    for seed in range(60):
        rng, size = np.random.default_rng(seed), 2 + seed % 9
        qp, inside, fixed = projection.allocate(size), rng.normal(size=size), seed % size
        equations, rows = rng.normal(size=(fixed, size)), rng.normal(size=(3 * size, size))
        root = np.cov(rng.normal(size=(size, 3 * size)))
        room = rows @ inside + rng.uniform(size=len(rows))
        qp.free[:size] = 5 * rng.normal(size=size)
        given = with_padding(root), with_padding(equations), equations @ inside, with_padding(rows)
        assert project(qp, *given, room)
        step = qp.step[:size]
        assert (rows @ step <= room + 1e-9).all() and np.allclose(equations @ (step - inside), 0)
        normals = np.vstack([equations, -equations, rows[rows @ step > room - 1e-9], 0 * step])
        assert nnls(normals.T, np.linalg.solve(root @ root, qp.free[:size] - step))[1] < 1e-7
