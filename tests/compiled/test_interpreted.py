"""Kernels as plain Python: they give the same answers, and their indices are checked."""

import numpy as np
import pytest

from nnmpc_torch.compiled.interpreted import interpret
from nnmpc_torch.compiled.structs import Struct, variable
from tests.helpers.features import Featured
from tests.helpers.shell import shell


def test_kernels_give_the_same_answers_as_plain_python(tmp_path):
    script = (
        "from tests.helpers.features import Featured; import nnmpc_torch.compiled.jit as jit;"
        "case = Featured(3, 'tanh', 'mixed', inputs=1, horizon=2);"
        "found = [case.solve(m, max_nodes=3).objective for m in ('local', 'anytime', 'elr')];"
        "found += [case.gradient_by_start(m) for m in ('local', 'lr')];"
        "print(jit.INTERPRETED, *found)"
    )
    interpreted, *found = shell(
        f'NUMBA_DISABLE_JIT=1 python -c "{script}"', tmp_path
    ).stdout.split()
    case = Featured(3, "tanh", "mixed", inputs=1, horizon=2)
    expected = [case.solve(m, max_nodes=3).objective for m in ("local", "anytime", "elr")]
    expected += [case.gradient_by_start(method) for method in ("local", "lr")]
    assert interpreted == "True"
    np.testing.assert_allclose(np.array(found, float), expected, rtol=1e-6)


class Holder(Struct):
    cube: np.ndarray
    line: np.ndarray
    count: int = variable(default=0)


def holder():
    return Holder(np.zeros((3, 4, 5)), np.zeros(5))


@pytest.mark.parametrize(
    "access",
    [
        lambda held, line: line[-1],
        lambda held, line: line[5],
        lambda held, line: line[2:6],
        lambda held, line: line[3:2],
        lambda held, line: line[:-1],
        lambda held, line: held.cube[1, -1, 0],
        lambda held, line: held.cube[1][2, 6:],
        lambda held, line: held.line.__setitem__(-1, 0.0),
        lambda held, line: held.line.__setitem__(..., line[:1]),  # as `copy` does
    ],
)
def test_plain_python_refuses_an_access_out_of_bounds(access):
    with pytest.raises(IndexError):
        interpret(access)(holder(), np.zeros(5))


def test_plain_python_writes_into_the_originals_and_assigns_only_variables():
    @interpret
    def count_and_mark(held):
        held.count += 1
        held.line[held.count :][0] = held.count

    held = holder()
    count_and_mark(held)
    count_and_mark(held)
    assert held.count == 2 and held.line.tolist() == [0, 1, 2, 0, 0]
    with pytest.raises(TypeError, match="line is not a variable"):
        interpret(lambda held: setattr(held, "line", held.line))(held)
