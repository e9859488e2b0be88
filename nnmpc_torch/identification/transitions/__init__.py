"""Fit a network by Adam to transitions, or to short windows of them."""
