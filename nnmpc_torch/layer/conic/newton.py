"""The optimality conditions, linearised at a point and factorised.

With Z and S the matrices of the products `z ∘ ·` and `s ∘ ·`, their Jacobian by (x, z) is

    [ P    −Gᵀ ]
    [ Z G   S  ]

A zero row has Z = 1 and S = 0. No row is judged active or inactive, so a neuron of tiny effect does
no harm. The relaxation's neurons and multipliers need not be unique, so the matrix may be singular:
it is factorised with a small shift, which refinement takes out again.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from nnmpc_torch.layer.conic.cone_program import ConeProgram, Triplets
from nnmpc_torch.layer.conic.cones import Cones
from nnmpc_torch.support.checks import Array

_SHIFT = 1e-11
_SMALLEST = 1e-20  # keeps a row whose slack and multiplier are both zero
_NEGLIGIBLE = 1e-13  # a row with Z below this is left out of the factors
_REFINEMENTS = 10
_EXACT = 1e-12  # a relative residual at which refinement stops


class NewtonSystem:
    """The factorised Jacobian.

    Building it raises RuntimeError if it is singular even when shifted.
    """

    def __init__(self, program: ConeProgram, s: Array, z: Array) -> None:
        self._program = program
        P, G, cones = program.P, program.G, program.cones
        self._Z, S = _products(cones, s, z)
        size, height = len(program.q), len(s)
        self._kept = kept = np.ones(size + height, bool)
        kept[size : size + cones.linear] = self._Z.values[: cones.linear] > _NEGLIGIBLE
        G, place = G.where(kept[size + G.rows]), np.cumsum(kept) - 1
        weighted, S = _product(self._Z, G, cones), S.where(kept[size + S.rows])
        count = int(place[-1]) + 1
        diagonal = np.arange(count)
        shifted = _summed(
            P,
            Triplets(G.columns, place[size + G.rows], -G.values),
            Triplets(place[size + weighted.rows], weighted.columns, weighted.values),
            Triplets(place[size + S.rows], place[size + S.columns], S.values),
            Triplets(diagonal, diagonal, np.full(count, _SHIFT)),
        )
        places = shifted.rows, shifted.columns
        self._shifted = sparse.csc_array((shifted.values, places), (count, count))
        self._factors = splu(self._shifted, "MMD_AT_PLUS_A", 0.01, relax=1, panel_size=1)

    def step(self, x: Array, z: Array) -> tuple[Array, Array]:
        """Return the next (x, z) of Newton's method."""
        program, size = self._program, len(x)
        z = z * self._kept[size:]
        residual = np.concatenate(
            [program.dual_residual(x, z), self._Z.times(program.slack(x), len(z))]
        )
        change, _ = self._solve(-residual, "N", 2)
        return x + change[:size], z + change[size:]

    def adjoint(self, by_x: Array) -> tuple[Array, Array, float]:
        """Return the gradients by q and by b, and the solve's residual relative to `by_x`."""
        size, height = len(by_x), len(self._program.b)
        found, error = self._solve(np.concatenate([-by_x, np.zeros(height)]), "T", _REFINEMENTS)
        return found[:size], self._Z.times(found[size:], height), error

    def _solve(self, right: Array, form: str, rounds: int) -> tuple[Array, float]:
        matrix = self._shifted if form == "N" else self._shifted.T
        whole, right = np.zeros(len(right)), right[self._kept]
        found, residual, size = np.zeros(len(right)), right, np.abs(right).max()
        for _ in range(rounds):
            found += self._factors.solve(residual, form)
            residual = right - matrix @ found + _SHIFT * found
            if np.abs(residual).max() <= _EXACT * size:
                break
        whole[self._kept] = found
        return whole, float(np.abs(residual).max() / size)


def _products(cones: Cones, s: Array, z: Array) -> tuple[Triplets, Triplets]:
    """Return Z and S, with each cone's rows at unit size and the diagonal's entries first."""
    heads, tails, diagonal = cones.heads, cones.tails, np.arange(len(s))
    s, z = cones.onto_dual(s), cones.onto_dual(z)
    s[: cones.zero], z[: cones.zero] = 0.0, 1.0
    s, z = (np.concatenate([v[heads] + _SMALLEST, v[tails], v[tails]]) for v in (s, z))
    rows = np.concatenate([diagonal, tails, heads[tails]])
    columns = np.concatenate([diagonal, heads[tails], tails])
    total = (s + z)[rows]
    return Triplets(rows, columns, z / total), Triplets(rows, columns, s / total)


def _product(Z: Triplets, G: Triplets, cones: Cones) -> Triplets:
    """Return z G, in which an entry may be listed more than once."""
    height = cones.size
    parts = [Triplets(G.rows, G.columns, G.values * Z.values[G.rows])]
    if cones.second_order:
        curved, beside = G.where(G.rows >= cones.linear), Z.where(slice(height, None))
        order = np.argsort(curved.rows, kind="stable")
        counts = np.bincount(curved.rows, minlength=height)
        # Each entry of Z beside the diagonal meets every entry in one row of G.
        meets = counts[beside.columns]
        left = np.repeat(np.arange(len(meets)), meets)
        right = order[
            np.arange(len(left)) + (counts.cumsum()[beside.columns] - meets.cumsum())[left]
        ]
        values = beside.values[left] * curved.values[right]
        parts.append(Triplets(beside.rows[left], curved.columns[right], values))
    return _summed(*parts)


def _summed(*parts: Triplets) -> Triplets:
    """Return the sum of the matrices, as all their entries in one list."""
    return Triplets(*map(np.concatenate, zip(*parts, strict=True)))
