"""The shared variables w, as the last unknowns of the coupling system.

With all else in z, for which `elimination` has factored A, the system has a border:

    [ A   B ] [ z ]   [ r ]
    [ B'  H ] [ w ] = [ f ]

The coupling system is then quasi-definite: positive in the multipliers and negative in w. So it needs no pivoting, and
the multipliers can go first, through any coupling solver. That leaves G = H - B'X on w, where X = A^-1 B.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from .._numerics.batched import diagonal, einsum, inverse_root, matvec, rmatvec
from .._numerics.tolerances import Tolerances

Parts = tuple[Array, ...]  # of z, or with a leading axis of shared variables, of B or X


class BorderFactor(NamedTuple):
    """X, and the inverse of the Cholesky factor of G."""

    responses: Parts
    root: Float[Array, "1 shared shared"]

    @classmethod
    def of(
        cls, solve: Callable[..., Parts], B: Parts, reaction: Callable[..., Array], H: Array, typical: Array
    ) -> "BorderFactor":
        """`solve` applies A^-1, and `reaction` B'. Curvature is held above a small fraction of its `typical` size."""
        # Column by column, since XLA multiplies many small matrices by vectors much faster than by matrices.
        responses, small = lax.map(lambda column: solve(*column), B), Tolerances(H)
        G = H - jax.vmap(reaction)(*responses)
        G = (G + G.T)[None] / 2
        floor = jnp.maximum(small.curvature_floor * typical[None], small.pivot_noise * jnp.abs(diagonal(G)))
        return cls(responses, inverse_root(G, floor))

    def completed(self, z: Parts, force: Float[Array, " shared"]) -> tuple[Parts, Array]:
        """z and w, from z = A^-1 r and force = f - B'z."""
        w = rmatvec(self.root, matvec(self.root, force[None]))[0]
        return tuple(part - einsum("kn,k->n", X, w) for part, X in zip(z, self.responses, strict=True)), w
