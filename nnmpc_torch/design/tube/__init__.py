"""Tubes: how far bounded errors can take the plant from a plan."""
