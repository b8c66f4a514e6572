"""The order in which the solver has a block's inequalities: the plain rows, and then each kind and size of cone."""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax.tree_util import keystr
from jaxtyping import Array, Float, PyTree

from .._cones.geometry import AbstractGeometry
from .._cones.power import PowerGeometry
from .cones import AbstractConstraint, Power, is_cone
from .packing import Packing, ravel, split
from .structure import CURVED, degrees
from .traced import Traced


class Run(NamedTuple):
    """So many cones in each block, one after the other."""

    geometry: AbstractGeometry
    cones: int

    @property
    def rows(self) -> int:
        return self.geometry.size * self.cones


@dataclass(frozen=True)
class Arrangement:
    """Between the pytree that `ineq` returns, or its multipliers, and a vector of rows."""

    packing: Packing
    runs: tuple[Run, ...]

    @classmethod
    def of(cls, shapes: PyTree) -> "Arrangement":
        sorts: dict[Any, list[AbstractConstraint]] = {}
        for cone in filter(is_cone, jax.tree.leaves(shapes, is_cone)):
            sorts.setdefault(_sort(cone._geometry), []).append(cone)
        return cls(Packing.of(shapes), tuple(run for run in map(_run, sorts.values()) if run.cones))

    @property
    def size(self) -> int:
        return sum(map(_size, jax.tree.leaves(self.packing.abstract(float), is_cone)))

    def rows(self, tree: PyTree, dtype: Any, sign: int = 1) -> Float[Array, " size"]:
        """With the cones' arguments times `sign`. It is -1 for constraints, whose slack is minus their value."""
        nodes = jax.tree.leaves(jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree), is_cone)
        ordered = (nodes[place] for place in self._order(nodes))
        return ravel([sign * node._vectors() if is_cone(node) else node for node in ordered], dtype)

    def tree(self, rows: Float[Array, " size"]) -> PyTree:
        """The inverse of `rows`."""
        nodes, structure = jax.tree.flatten(self.packing.abstract(rows.dtype), is_cone)
        order = self._order(nodes)
        pieces = dict(zip(order, split(rows, [_size(nodes[place]) for place in order]), strict=True))

        def restored(place: int, node: Any) -> Any:
            if place not in pieces:
                return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, rows.dtype), node)
            if not is_cone(node):
                return pieces[place].reshape(node.shape)
            leaves = jax.tree.unflatten(jax.tree.structure(node), node._leaves(pieces[place].reshape(node._count, -1)))
            return jax.tree.map(lambda leaf, like: leaf.reshape(like.shape), leaves, node)

        return jax.tree.unflatten(structure, [restored(*pair) for pair in enumerate(nodes)])

    def _order(self, nodes: list[Any]) -> list[int]:
        sorts = [_sort(run.geometry) for run in self.runs]
        present = [place for place, node in enumerate(nodes) if _size(node)]
        return sorted(present, key=lambda at: sorts.index(_sort(nodes[at]._geometry)) if is_cone(nodes[at]) else -1)


def _sort(geometry: AbstractGeometry) -> tuple[type, int]:
    """Cones of one sort share their kernels."""
    return type(geometry), geometry.size


def _run(cones: list[AbstractConstraint]) -> Run:
    """Of cones of one sort."""
    count = sum(cone._count for cone in cones)
    if len({cone._geometry for cone in cones}) == 1:
        return Run(cones[0]._geometry, count)
    return Run(PowerGeometry(tuple(cone.alpha for cone in cast(list[Power], cones) for _ in range(cone._count))), count)


def _size(node: Any) -> int:
    return node._count * node._geometry.size if is_cone(node) else math.prod(node.shape)


def refuse_cones(name: str, result: PyTree) -> None:
    """For the result of the user's function `name`, which is not `ineq`."""
    for cone in filter(is_cone, jax.tree.leaves(result, is_cone)):
        raise TypeError(
            f"`{name}` returns a `{type(cone).__name__}` cone, but only `ineq` of `ConvexBlocks` may. For a cone over "
            "all blocks, put it in a family of one block, and tie that to the others with coupling equalities."
        )


def check_affine(ineq: Traced, variables: int) -> bool:
    """Whether the arguments of all cones are proven affine in the variables. One that is seen not to be is refused."""
    found = ineq.program.output.unflatten(degrees(ineq.program, variables))
    cones = [(path, node) for path, node in jax.tree.leaves_with_path(found, is_cone) if is_cone(node)]
    for path, cone in cones:
        for name, degree in zip(cone._arguments, jax.tree.leaves(cone), strict=True):
            if 1 < degree <= CURVED:
                raise ValueError(
                    f"`{name}` of the `{type(cone).__name__}` cone in `ineq(x, p){keystr(path)}` must be affine in x, "
                    "but is not. Put a new variable in its place, and bound that by another row or cone."
                )
    return all(degree <= 1 for degree in jax.tree.leaves([cone for _, cone in cones]))
