"""Steady states, reference schedules, and the targets along a horizon."""
