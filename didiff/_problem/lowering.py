"""Trace, check and cast a problem once, at the entry point."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import PyTreeDef
from jaxtyping import Array, Float, PyTree

from .._solution import Local
from .arrangement import Arrangement, check_affine, refuse_cones
from .blocks import ConvexBlocks, Diagonal, KKTBlocks, QPBlocks, block_count, qp_block_count, with_params
from .cones import is_cone
from .families import AbstractConvexFamily, AbstractFamily, FunctionFamily, QPFamily, ResidualFamily, parameter_dtype
from .graph import Graph, Terms, build_graph
from .packing import Packing
from .problem import Problem, list_families
from .sharing import check_counts
from .structure import Dependence, dependence
from .traced import Traced, trace


class Lowered(eqx.Module):
    """A problem whose leaves are exactly the arrays that may get a gradient."""

    families: tuple[AbstractFamily, ...]
    eq_rhs: Array | None
    ineq_rhs: Array | None
    smoothing: Any
    graph: Graph = eqx.field(static=True)
    container: PyTreeDef = eqx.field(static=True)

    @property
    def dtype(self) -> Any:
        return self.families[0].dtype

    @property
    def is_convex(self) -> bool:
        """Whether every family knows its objective and its constraints."""
        return all(isinstance(family, AbstractConvexFamily) for family in self.families)

    @property
    def has_shared(self) -> bool:
        return any(isinstance(family, AbstractConvexFamily) and family.shared for family in self.families)

    @property
    def rhs(self) -> Float[Array, " rows"]:
        sides = ((self.eq_rhs, self.graph.eq), (self.ineq_rhs, self.graph.ineq))
        rhs = jnp.concatenate([jnp.full(size, 0 if side is None else side, self.dtype) for side, size in sides])
        return self.graph.held(rhs, jnp.inf)  # Padding is an inequality that is switched off.

    def refuse_extensions(self, user: str) -> None:
        """For a solver or an analysis that takes only plain rows, and variables that belong to one block."""
        has_cones = any(isinstance(family, AbstractConvexFamily) and family.arrangement for family in self.families)
        if has_cones or self.has_shared:
            what = "cones" if has_cones else "shared variables (`shared=`)"
            raise TypeError(f"{user} cannot take {what}. `solve` can, with `InteriorPoint` on convex and QP blocks.")

    def cast(self) -> "Lowered":
        """With the parameters in the dtype that the functions were traced at."""
        families, smoothing = tuple(family.cast() for family in self.families), jnp.asarray(self.smoothing, self.dtype)
        return Lowered(families, self.eq_rhs, self.ineq_rhs, smoothing, self.graph, self.container)

    def mirror(self, name: str, tree: PyTree) -> list[Any]:
        """The user's argument `name`, which has an entry for each family."""
        try:
            return self.container.flatten_up_to(tree)
        except ValueError as error:
            raise ValueError(
                f"`{name}` must mirror the problem's blocks, {self.container}, but is {jax.tree.structure(tree)}."
            ) from error


def lower(problem: Problem, smoothing: Any = 0.0) -> Lowered:
    """Hoist closures out of the problem's functions, and find its dtype and its graph."""
    if not isinstance(problem, Problem):
        raise TypeError(f"`problem` must be a `Problem`, as in `Problem(blocks)`, but is a {type(problem).__name__}.")
    blocks, container = list_families(problem.blocks)
    blocks = list(map(with_params, blocks))
    data = [problem.eq_rhs, problem.ineq_rhs, *map(_data, blocks)]
    dtype = _widest(data)
    check_counts(blocks)
    families = [_family(one, dtype) for one in blocks]
    # What the functions close over is data too, and shows only once they are traced.
    traces = [leaf for leaf in jax.tree.leaves(families, _is_traced) if _is_traced(leaf)]
    if (wider := _widest([data, traces])) != dtype:
        families = [_family(one, wider) for one in blocks]

    counts = list(map(_count, blocks))
    eq, ineq = ([_terms(*pair, kind) for pair in zip(blocks, families, strict=True)] for kind in (0, 1))
    graph = build_graph(counts, eq, ineq, problem.eq_rhs, problem.ineq_rhs)
    lowered = Lowered(tuple(families), problem.eq_rhs, problem.ineq_rhs, smoothing, graph, container)
    if not lowered.is_convex:
        lowered.refuse_extensions("A problem with `KKTBlocks` is solved as a root, and there `Newton`")
    return lowered


def block_params(params: PyTree, dtype: Any) -> PyTree:
    """The shapes of one block's `p`."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape[1:], parameter_dtype(leaf, dtype)), params)


def _is_traced(node: Any) -> bool:
    return isinstance(node, Traced)


def _count(blocks: Any) -> int:
    return qp_block_count(blocks) if isinstance(blocks, QPBlocks) else block_count(blocks.params)


def _data(blocks: Any) -> PyTree:
    if isinstance(blocks, ConvexBlocks):
        return [blocks.params, *(bound for bound in (blocks.lower, blocks.upper) if not callable(bound))]
    return blocks.params if isinstance(blocks, KKTBlocks) else blocks


def _widest(data: PyTree) -> Any:
    """The dtype of the floating-point data, at least float32. Python scalars do not count."""
    floats = [leaf for leaf in jax.tree.leaves(data) if eqx.is_inexact_array(leaf)]
    sizes = [leaf.dtype.itemsize for leaf in floats if not getattr(leaf, "weak_type", False)]
    return jax.dtypes.canonicalize_dtype(jnp.float64 if max(sizes, default=8) > 4 else jnp.float32)


def _terms(blocks: Any, family: AbstractFamily, kind: int) -> Terms:
    name = ("HF" if isinstance(blocks, QPBlocks) else ("coupling_eq", "coupling_ineq"))[kind]
    rows_name = ("eq_rows", "ineq_rows")[kind]
    rows, given = getattr(blocks, rows_name), getattr(blocks, name) is not None
    if rows is not None and not given:
        raise ValueError(f"`{rows_name}` says where the terms of `{name}` go, but `{name}` was not given.")
    return Terms(name if given else "", family.widths[kind], rows)


def _family(blocks: Any, dtype: Any) -> AbstractFamily:
    if isinstance(blocks, QPBlocks):
        return _qp_family(blocks, dtype)
    return _function_family(blocks, dtype) if isinstance(blocks, ConvexBlocks) else _residual_family(blocks, dtype)


def _qp_family(blocks: QPBlocks, dtype: Any) -> QPFamily:
    names = ("P", "q", "A", "b", "G", "h", "lower", "upper", "H", "F")
    arrays = {name: array for name in names if (array := getattr(blocks, name)) is not None}
    if isinstance(blocks.P, Diagonal):
        arrays["P"] = blocks.P.values
    n, eq, ineq, *widths = (arrays[name].shape[1] if name in arrays else 0 for name in "qAGHF")
    z = Local(*(jax.ShapeDtypeStruct((size,), dtype) for size in (n, eq, ineq, n, n)))
    return QPFamily(arrays, Packing.of(z), (widths[0], widths[1]), dtype, shared=blocks.shared)


def _function_family(blocks: ConvexBlocks, dtype: Any) -> FunctionFamily:
    x, p = Packing.of(blocks.x0).abstract(dtype), block_params(blocks.params, dtype)
    objective = _scalar(_plain(blocks, "objective", x, p))
    rows = _plain(blocks, "eq", x, p), None if blocks.ineq is None else trace(blocks.ineq, x, p)
    terms = _plain(blocks, "coupling_eq", x, p), _plain(blocks, "coupling_ineq", x, p)
    lower, upper = (_bound(blocks, name, p) for name in ("lower", "upper"))
    eq, ineq = (jax.ShapeDtypeStruct((0,), dtype) if row is None else row.shapes for row in rows)
    variables, arrangement = len(jax.tree.leaves(x)), None
    if any(map(is_cone, jax.tree.leaves(ineq, is_cone))):
        arrangement = Arrangement.of(ineq)
        ineq = jax.ShapeDtypeStruct((arrangement.size,), dtype)

    def of(*functions: Traced | None) -> Dependence:
        return dependence([f.program for f in functions if f is not None], variables)

    return FunctionFamily(
        blocks.params,
        Packing.of(Local(x, eq, ineq, x, x)),
        (_size(terms[0]), _size(terms[1])),
        dtype,
        *(blocks.x0, objective, rows, terms, lower, upper),
        quadratic=of(objective).degree <= 2 and of(*rows, *terms).degree <= 1,
        separable=of(objective, *rows, *terms).separable,
        affine_equalities=of(rows[0], terms[0]).degree <= 1,
        affine_cones=rows[1] is None or check_affine(rows[1], variables),
        arrangement=arrangement,
        shared=blocks.shared,
    )


def _residual_family(blocks: KKTBlocks, dtype: Any) -> ResidualFamily:
    packing = Packing.of(blocks.z0)
    z, p = packing.abstract(dtype), block_params(blocks.params, dtype)
    terms = _plain(blocks, "coupling_eq", z, p), _plain(blocks, "coupling_ineq", z, p)
    widths = _size(terms[0]), _size(terms[1])
    conditions = _plain(blocks, "residual", z, p, *(jax.ShapeDtypeStruct((width,), dtype) for width in widths))
    if _size(conditions) != packing.size:
        raise ValueError(
            f"`residual` must return as many entries as `z0` has, {packing.size}, but returns {_size(conditions)}."
        )
    objective = None if blocks.objective is None else _scalar(trace(blocks.objective, z, p))
    select = _plain(blocks, "primal", z)
    return ResidualFamily(blocks.params, packing, widths, dtype, blocks.z0, conditions, select, objective, terms)


def _plain(blocks: Any, name: str, *args: PyTree) -> Any:
    """The trace of a function that may not return cones, or None if it was not given."""
    if getattr(blocks, name) is None:
        return None
    traced = trace(getattr(blocks, name), *args)
    refuse_cones(name, traced.shapes)
    return traced


def _bound(blocks: ConvexBlocks, name: str, p: PyTree) -> Traced | PyTree:
    return _plain(blocks, name, p) if callable(getattr(blocks, name)) else getattr(blocks, name)


def _size(function: Traced | None) -> int:
    return 0 if function is None else Packing.of(function.shapes).size


def _scalar(objective: Traced) -> Traced:
    if _size(objective) != 1:
        shapes = jax.tree.map(lambda leaf: leaf.shape, objective.shapes)
        raise ValueError(f"`objective` must return a scalar, but returns shape {shapes}.")
    return objective
