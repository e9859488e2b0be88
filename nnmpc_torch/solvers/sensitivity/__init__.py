"""Derivatives of an optimal plan by the data of its problem."""
