"""Run a solve with the blocks split over devices."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, PyTree

from .._problem.lowering import Lowered
from .._problem.point import Supplied
from .._solution import Local
from .ownership import warn_of_numbering, with_owned_rows


class Outcome(NamedTuple):
    """Results with a leading axis of blocks, as lists over the families, and results that every device has."""

    blocks: tuple[list[PyTree], ...]
    shared: PyTree


def across(
    mesh: Mesh | None,
    function: Callable[..., Outcome],
    problem: Lowered,
    start: Supplied | None,
    options: Any,
    owned: bool,
) -> Outcome:
    """`function(problem, start, options)`, with each device seeing only its own blocks, and if `owned`, rows."""
    if mesh is None:
        if any(_is_split(leaf) for family in problem.families for leaf in jax.tree.leaves(family.params)):
            raise ValueError(
                "The blocks' data are sharded along an explicit mesh axis, but `solve` was given no mesh. "
                "Pass that mesh as `mesh=`, and each device solves its own blocks."
            )
        return function(*jax.tree.map(_gathered, (problem, start, options)))
    mesh, axis = _matched(mesh, (problem, start, options)), mesh.axis_names[0]
    graph = dataclasses.replace(problem.graph, axis=axis, devices=mesh.shape[axis])
    warn_of_numbering(graph)
    graph = with_owned_rows(graph) if owned else graph
    split, whole = PartitionSpec(axis), PartitionSpec()

    def placed(leaf: Array, spec: PartitionSpec) -> Array:
        """Along explicit axes JAX moves nothing unless it is told to."""
        if not mesh.explicit_axes:
            return leaf
        return jax.reshard(leaf, NamedSharding(mesh, spec if axis in mesh.explicit_axes else whole))

    def missing(family: int) -> int:
        return graph.local_count(family) * graph.devices - graph.counts[family]

    def padded(family: int, tree: PyTree, mode: str = "edge") -> PyTree:
        """Copies of the last block fill the last devices, since they are sure to be valid input."""

        def pad(leaf: Array) -> Array:
            if len(leaf) != graph.counts[family] or not missing(family):
                return leaf
            return jnp.pad(placed(leaf, whole), [(0, missing(family)), *[(0, 0)] * (leaf.ndim - 1)], mode)

        if isinstance(tree, Local) and mode == "edge":  # Padding has no constraints, and so no multipliers.
            return dataclasses.replace(padded(family, tree, "constant"), x=padded(family, tree.x))
        return jax.tree.map(pad, tree)

    def specs(family: int, tree: PyTree) -> PyTree:
        return jax.tree.map(lambda leaf: split if len(leaf) == graph.counts[family] else whole, tree)

    def trimmed(family: int, tree: PyTree) -> PyTree:
        count = graph.counts[family]
        return jax.tree.map(lambda leaf: placed(leaf, whole)[:count], tree) if missing(family) else tree

    def per_block(action: Callable[[int, PyTree], PyTree], rest: tuple) -> tuple:
        """`rest`, with what has a leading axis of blocks replaced by the result of `action` on the inputs."""
        params = [action(index, family.params) for index, family in enumerate(problem.families)]
        changed = eqx.tree_at(lambda old: [family.params for family in old.families], rest[0], params)
        z = None if start is None else tuple(action(*pair) for pair in enumerate(start.z))
        return changed, None if z is None else rest[1]._replace(z=z), rest[2]

    inputs = (dataclasses.replace(problem, graph=graph), start, options)
    in_specs = per_block(specs, jax.tree.map(lambda _: whole, inputs))
    # Every device runs the same loops on its own copy of the coupling rows, which JAX cannot prove equal.
    mapped = jax.shard_map(function, mesh=mesh, in_specs=in_specs, out_specs=Outcome(split, whole), check_vma=False)  # type: ignore[arg-type]
    blocks, shared = mapped(*jax.tree.map(placed, per_block(padded, inputs), in_specs))
    return Outcome(tuple([trimmed(*pair) for pair in enumerate(part)] for part in blocks), shared)


def _is_split(leaf: Array) -> bool:
    return any(jax.typeof(leaf).sharding.spec)


def _gathered(leaf: Array) -> Array:
    return jax.reshard(leaf, jax.typeof(leaf).sharding.update(spec=PartitionSpec())) if _is_split(leaf) else leaf


def _matched(mesh: Mesh, inputs: PyTree) -> Mesh:
    """The mesh with the axis types that the caller's arrays have, so that plain arrays give plain results."""
    meshes = [jax.sharding.get_abstract_mesh(), *(jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(inputs))]
    used = next((one for one in meshes if not one.empty), None)
    if used is not None and (used.shape_tuple != mesh.shape_tuple or used.manual_axes):
        raise ValueError(
            f"`mesh` has the axes {dict(mesh.shape)}, but the problem's arrays or the enclosing `set_mesh` use {used}. "
            "Use one mesh for both, and call `solve` outside `shard_map`."
        )
    types = (AxisType.Auto,) * len(mesh.axis_names) if used is None else used.axis_types
    return Mesh(mesh.devices, mesh.axis_names, axis_types=types)
