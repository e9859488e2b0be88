"""Each option is stated once, and all that shows or stores options follows that statement."""

import inspect

import pytest
import yaml

import nnmpc_torch as nm
from nnmpc_torch.problem.options import REQUIRED
from nnmpc_torch.problem.spec import METHODS, OPTIONS
from nnmpc_torch.solvers.methods import SOLVERS
from tests.helpers.problems import pendulum_model
from tests.helpers.shell import ROOT

AT_BUILD = {name: option.default for name, option in OPTIONS.items() if option.at_build}


def test_the_signatures_and_the_docstring_show_every_option():
    shown = inspect.signature(nm.MPC).parameters
    assert {name: shown[name].default for name in list(shown)[1:]} == AT_BUILD
    assert all(f"\n    {name}: " in inspect.getdoc(nm.MPC) for name in AT_BUILD)
    updated = [name for name, option in OPTIONS.items() if option.at_update]
    assert set(inspect.signature(nm.MPC.update).parameters) == {"self", *updated}
    assert all(name in nm.MPC.update.__doc__ for name in updated)


def test_the_commands_have_a_key_for_every_option_with_its_default():
    config = yaml.safe_load((ROOT / "conf/mpc/default.yaml").read_text())
    # A command chooses these from the model, and from the bounds that it has stored.
    chosen = {name: None for name, default in AT_BUILD.items() if default is REQUIRED}
    assert config == AT_BUILD | chosen | {"bounds": None}


def test_every_method_has_a_solver():
    assert set(METHODS) == set(SOLVERS)


def test_an_unknown_keyword_is_a_type_error_as_in_any_call():
    with pytest.raises(TypeError, match="unexpected keyword argument 'x_bounds'"):
        nm.MPC(pendulum_model(), 1, 1, x_bounds=nm.Box([-1, -1], [1, 1]))
    with pytest.raises(TypeError, match="unexpected keyword argument 'horizon'"):
        nm.MPC(pendulum_model(), 1, 1).update(horizon=3)
