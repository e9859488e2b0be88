"""The cvxpylayers back end, for `lr` and `elr`. It is imported late, as cvxpy is slow to import.

`statement` writes a batch as sparse rows, and `modelling` makes those, with the user's `extension`,
a `CvxpyLayer`. That calls our solver through `interface`: `scaling` restates each sample's
`cone_program`, `optimum` solves and checks it, and `newton` refines and differentiates the answer.
"""

from nnmpc_torch.layer.conic.extension import Extension
from nnmpc_torch.layer.conic.planning import plans

__all__ = ["Extension", "plans"]
