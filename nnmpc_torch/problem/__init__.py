"""The one description of the control problem, which every solver and layer back end reads."""

from nnmpc_torch.problem.description import Problem, describe
from nnmpc_torch.problem.structure import HARD, ON_INPUTS, TERMINAL_SET, Layout
from nnmpc_torch.problem.terms import Conditions, Costs, Sides

__all__ = [
    "HARD",
    "ON_INPUTS",
    "TERMINAL_SET",
    "Conditions",
    "Costs",
    "Layout",
    "Problem",
    "Sides",
    "describe",
]
