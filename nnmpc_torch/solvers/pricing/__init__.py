"""A lower bound from prices on the dynamics, whose cost is linear in the horizon."""
