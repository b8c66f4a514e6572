"""The form in which a point enters and leaves a solver, whatever the kinds of its blocks."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PyTree

from .._solution import Local
from .families import AbstractConvexFamily, AbstractFamily
from .lowering import Lowered
from .packing import Packing, ravel


class Guess(NamedTuple):
    """Each family's z, flattened block by block, and the coupling multipliers, equalities first."""

    z: tuple[Float[Array, "N k"], ...]
    y: Float[Array, " rows"]


class Supplied(NamedTuple):
    """A point from the user, with None for each part that was left out."""

    z: tuple[PyTree, ...]
    nu: Any
    lam: Any

    @classmethod
    def checked(cls, problem: Lowered, prefix: str, z: PyTree, nu: Any, lam: Any) -> "Supplied":
        """The user's arguments, whose names start with `prefix`, once they are known to fit the problem."""
        graph = problem.graph
        triples = zip(problem.families, problem.mirror(f"{prefix}z", z), graph.counts, strict=True)
        blocks = tuple(checked_z(family, f"{prefix}z", one, (count,)) for family, one, count in triples)

        def vector(name: str, value: Any, size: int) -> Array | None:
            if value is None:
                return None
            return Packing.vector(size).checked(prefix + name, jnp.atleast_1d(jnp.asarray(value)), ())

        return cls(blocks, vector("nu", nu, graph.eq), vector("lam", lam, graph.ineq))

    def flattened(self, problem: Lowered) -> tuple[Guess, Guess]:
        """The point with zeros for what is missing, and which of its entries are there."""
        graph, dtype = problem.graph, problem.dtype
        triples = zip(problem.families, self.z, map(graph.local_count, range(len(self.z))), strict=True)
        z, known = zip(*(flat_z(family, one, (count,)) for family, one, count in triples), strict=True)
        sides = (self.nu, graph.eq), (self.lam, graph.ineq)
        y = jnp.concatenate([jnp.full(size, 0 if side is None else side, dtype) for side, size in sides])
        given = jnp.concatenate([jnp.full(size, side is not None) for side, size in sides])
        return Guess(z, graph.held(y, 0)), Guess(known, graph.held(given, False))


def checked_z(family: AbstractFamily, name: str, z: PyTree, leading: tuple[int, ...]) -> PyTree:
    """The user's z for a family. For convex blocks it may be x alone, or a `Local` with None in some fields."""
    if not isinstance(family, AbstractConvexFamily):
        return family.z.checked(name, z, leading)
    if not isinstance(z, Local):
        return Local(family.x.checked(name, z, leading), None, None, None, None)
    shapes = family.z.abstract(family.dtype)

    def field(key: str) -> PyTree:
        value = getattr(z, key)
        if value is None and key != "x":
            return None
        if key == "ineq" and (arrangement := family.arrangement) is not None:
            tree = arrangement.packing.checked(f"{name}.ineq", value, leading)
            return jax.vmap(partial(arrangement.rows, dtype=family.dtype))(tree)
        return Packing.of(getattr(shapes, key)).checked(f"{name}.{key}", value, leading)

    return Local(*map(field, _FIELDS))


def flat_z(family: AbstractFamily, z: PyTree, leading: tuple[int, ...]) -> tuple[Array, Array]:
    """A result of `checked_z` as a vector with zeros for what is missing, and which of its entries are there."""
    parts, sizes = [z], [family.z.size]
    if isinstance(family, AbstractConvexFamily):
        n, eq, ineq = family.given_sizes
        parts, sizes = [getattr(z, key) for key in _FIELDS], [n, eq, ineq, n, n]
    pairs = list(zip(parts, sizes, strict=True))
    values = ravel(
        [jnp.zeros((*leading, size)) if part is None else part for part, size in pairs], family.dtype, leading
    )
    known = jnp.concatenate([jnp.full(size, part is not None) for part, size in pairs])
    return family.completed(values, jnp.broadcast_to(known, values.shape))


_FIELDS = ("x", "eq", "ineq", "lower", "upper")
