"""Spatial branch and bound, which gives the anytime method its lower bound."""
