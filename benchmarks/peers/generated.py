"""A CasADi control step as generated C, called with as little Python as CasADi allows."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import casadi
import numpy as np
import scipy

from benchmarks.native import shared_library
from benchmarks.peers.statement import Effort, Statement
from nnmpc_torch.support.checks import Array

_LIBRARIES = ("daqp", "fatrop", "hpipm", "blasfeo", "m")

# From the guessed states (n, N + 1) and inputs (m, N) to better ones. The first state is measured.
Improve = Callable[[Any, Any], tuple[Any, Any]]


class Generated:
    """One `Function` does the whole step: the cold guess or the shift, and then `improve`."""

    def __init__(self, statement: Statement, effort: Effort, improve: Improve) -> None:
        n, m, N = statement.model.n, statement.model.m, statement.horizon
        x, warm = casadi.MX.sym("x", n), casadi.MX.sym("warm")
        states, inputs = casadi.MX.sym("states", n, N + 1), casadi.MX.sym("inputs", m, N)
        cold = x if effort.cold == "present" else casadi.DM(statement.x_target)
        ahead = casadi.horzcat(states[:, 2:], states[:, -1])
        ahead = warm * ahead + casadi.repmat((1 - warm) * cold, 1, N)
        moves = casadi.horzcat(inputs[:, 1:], inputs[:, -1])
        moves = warm * moves + casadi.repmat((1 - warm) * casadi.DM(statement.u_target), 1, N)
        better = [casadi.densify(part) for part in improve(casadi.horzcat(x, ahead), moves)]
        step = casadi.Function("step", [x, warm, states, inputs], better)

        self._x, self._warm = np.zeros(n), np.zeros(1)
        self._states, self._inputs = np.zeros((N + 1, n)), np.zeros((N, m))
        self._first = self._inputs[0]
        self._function = casadi.external("step", str(_compiled(step)))
        self._buffer, self._run = self._function.buffer()
        # The plan is updated in place: every result depends on every argument.
        for index, array in enumerate((self._x, self._warm, self._states, self._inputs)):
            self._buffer.set_arg(index, array.data)
        for index, array in enumerate((self._states, self._inputs)):
            self._buffer.set_res(index, array.data)

    def reset(self) -> None:
        self._warm[0] = self._states[:] = self._inputs[:] = 0.0

    def __call__(self, x: Array) -> Array:
        self._x[:] = x
        self._run()
        self._warm[0] = 1.0
        return self._first.copy()

    def plan(self) -> Array:
        return self._inputs


def _compiled(function: Any) -> Path:
    generator = casadi.CodeGenerator("step.c")
    generator.add(function)
    source, home = generator.dump(), Path(casadi.__file__).parent
    includes = [f"-I{home / 'include' / part}" for part in ("", "daqp")]
    linking = [f"-L{home}", f"-Wl,-rpath,{home}", *(f"-l{name}" for name in _LIBRARIES)]
    return shared_library(source, [*includes, *linking, *_blas()], casadi.__version__)


def _blas() -> list[str]:
    """The OpenBLAS of SciPy's wheel if there is one, since that of CasADi's is slower."""
    for library in Path(scipy.__file__).parents[1].glob("scipy.libs/libscipy_openblas*.so"):
        return ["-DCASADI_BLAS_DGEMM=scipy_dgemm_", str(library), f"-Wl,-rpath,{library.parent}"]
    return ["-lcasadi-tp-openblas"]
