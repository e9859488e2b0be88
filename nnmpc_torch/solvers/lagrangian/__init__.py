"""Lagrangian decomposition over the stages, a second lower bound for the anytime method."""
