"""Fit a `Model` to a log, or to the transitions of a plant."""
