"""Proved bounds on a network's neurons and on its Jacobian, over a box of inputs."""

from nnmpc_torch.released.imports import released_names

__getattr__ = released_names(__name__)
