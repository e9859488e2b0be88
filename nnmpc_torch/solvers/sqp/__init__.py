"""Gauss–Newton SQP on the true network: the local method, and the start of the others."""
