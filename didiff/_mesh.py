"""Run a solve with the blocks split over devices."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh, PartitionSpec
from jaxtyping import Array, PyTree

from ._model.guess import Supplied
from ._problem.lowering import Lowered


class Outcome(NamedTuple):
    """Results with a leading axis of blocks, as lists over the families, and results that every device has."""

    blocks: tuple[list[PyTree], ...]
    shared: PyTree


def across(
    mesh: Mesh | None, function: Callable[..., Outcome], problem: Lowered, start: Supplied | None, options: Any
) -> Outcome:
    """`function(problem, start, options)`, with each device seeing only its own blocks."""
    if mesh is None:
        return function(problem, start, options)
    axis = mesh.axis_names[0]
    graph = dataclasses.replace(problem.graph, axis=axis, devices=mesh.shape[axis])
    split, whole = PartitionSpec(axis), PartitionSpec()

    def pad(family: int, leaf: Array) -> Array:
        """Copies of the last block fill the last devices, since they are sure to be valid input."""
        missing = graph.local_count(family) * graph.devices - graph.counts[family]
        if len(leaf) != graph.counts[family] or not missing:
            return leaf
        return jnp.concatenate([leaf, jnp.broadcast_to(leaf[-1:], (missing, *leaf.shape[1:]))])

    def by_family(action: Callable[[int, Array], Any], trees: Any) -> list[PyTree]:
        return [jax.tree.map(lambda leaf, family=family: action(family, leaf), one) for family, one in enumerate(trees)]

    def per_block(inputs: tuple) -> list[PyTree]:
        problem, start, _ = inputs
        return [family.params for family in problem.families] + ([] if start is None else list(start.z))

    def placed(inputs: tuple, action: Callable[[int, Array], Any], rest: tuple) -> tuple:
        count = len(graph.counts)
        trees = per_block(inputs)
        return eqx.tree_at(per_block, rest, by_family(action, trees[:count]) + by_family(action, trees[count:]))

    inputs = (dataclasses.replace(problem, graph=graph), start, options)
    everywhere = jax.tree.map(lambda _: whole, inputs)
    specs = placed(inputs, lambda family, leaf: split if len(leaf) == graph.counts[family] else whole, everywhere)
    mapped = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=Outcome(split, whole), check_vma=False)  # type: ignore[arg-type]
    blocks, shared = mapped(*placed(inputs, pad, inputs))
    return Outcome(tuple(by_family(lambda family, leaf: leaf[: graph.counts[family]], part) for part in blocks), shared)
