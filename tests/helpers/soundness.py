"""The Lagrangian bound on a random problem with every feature, beside what it must not exceed."""

from unittest.mock import patch

from nnmpc_torch.solvers import settings
from tests.helpers.features import Featured
from tests.helpers.networks import ACTIVATIONS, SHAPES
from tests.helpers.oracles import controller, random_problem


def solver_of(seed):
    """Two in three are piecewise linear. Between them they have every kind of row and cost."""
    if seed % 3 == 0:
        problem = random_problem(seed // 3, conditions=seed % 2 == 0, horizon=4)
        return lambda method, **options: controller(problem, method, **options).solve(
            problem[2], throw=False
        ), True
    activation = "relu" if seed % 3 == 1 else list(ACTIVATIONS)[seed // 3 % len(ACTIVATIONS)]
    case = Featured(seed, activation, SHAPES[seed // 7 % len(SHAPES)], horizon=4)
    return case.solve, case.model.network.is_piecewise_linear


def judge(seed):
    """Return the bound's relative excess over the least known cost, or None if there is no plan.

    One node and one iteration leave the bound to the multipliers, and no good plan to cap it.
    """
    solve, is_piecewise_linear = solver_of(seed)
    with patch.object(settings, "SEARCH_WORK_PER_NODE", 8e7):
        lagrangian = solve("anytime", max_nodes=1, max_iterations=1)
    with patch.object(settings, "DUAL_LEAST_WORK", float("inf")):
        others = [lagrangian, solve("anytime", max_nodes=3000)]
    if is_piecewise_linear:
        others.append(solve("mip", solver="scip"))
    costs = [solution.cost for solution in others if solution.cost is not None]
    if not costs:
        return None
    bound = float("inf") if lagrangian.status == "infeasible" else lagrangian.lower_bound
    return (bound - min(costs)) / max(abs(min(costs)), 1e-3)
