"""The three ways to write a family of subproblems, and the checks that need no tracing."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.tree_util import Partial, SequenceKey, keystr
from jaxtyping import Array, ArrayLike, Float, PyTree

from .graph import Rows
from .packing import as_array
from .sharing import Shared, marked

Function = Callable[..., Any]


class Diagonal(eqx.Module):
    """A diagonal `P` for `QPBlocks`, with `values` of shape (N, n), or (1, n) if all blocks share it."""

    values: Float[Array, "#N n"]

    def __init__(self, values: ArrayLike):
        self.values = as_array("Diagonal values", values)


class AbstractBlocks(eqx.Module):
    """N subproblems of one shape, and the coupling rows that each of them touches."""

    eq_rows: Rows | None = eqx.field(static=True)
    ineq_rows: Rows | None = eqx.field(static=True)


class KKTBlocks(AbstractBlocks):
    """Subproblems given by their optimality conditions.

    Args:
        residual: `residual(z, p, nu, lam)`, zero at one block's optimum, with as many entries as `z`. `nu` and
            `lam` are the multipliers of the coupling rows that the block touches.
        z0: one block's primal and dual variables, any pytree: the template and the cold start.
        params: any pytree whose leaves have a leading axis of N blocks. One block's slice is `p`.
        primal: picks `x` out of `z`. By default `x` is all of `z`.
        objective: `objective(z, p)`, which gives the solution a `value`.
        coupling_eq: `coupling_eq(z, p)`, the block's term in the coupling equalities.
        coupling_ineq: likewise for the coupling inequalities.
        eq_rows: a concrete integer array (N, r). Entry j of block i's term adds to row `eq_rows[i, j]`, and -1
            means none. By default every block adds to every row.
        ineq_rows: likewise for the coupling inequalities.
    """

    residual: Function
    z0: PyTree
    params: PyTree
    primal: Function | None
    objective: Function | None
    coupling_eq: Function | None
    coupling_ineq: Function | None

    def __init__(
        self,
        residual: Function,
        z0: PyTree,
        params: PyTree,
        *,
        primal: Function | None = None,
        objective: Function | None = None,
        coupling_eq: Function | None = None,
        coupling_ineq: Function | None = None,
        eq_rows: ArrayLike | None = None,
        ineq_rows: ArrayLike | None = None,
    ):
        self.residual = as_function("residual", residual)
        self.z0 = _template("z0", z0)
        self.params = _params(params)
        self.primal = _optional("primal", primal)
        self.objective = _optional("objective", objective)
        self.coupling_eq = _optional("coupling_eq", coupling_eq)
        self.coupling_ineq = _optional("coupling_ineq", coupling_ineq)
        self.eq_rows = Rows.checked("eq_rows", eq_rows, block_count(self.params))
        self.ineq_rows = Rows.checked("ineq_rows", ineq_rows, block_count(self.params))


class ConvexBlocks(AbstractBlocks):
    """Convex subproblems, given by functions of one block's variables `x` and parameters `p`.

    `objective`, `ineq` and `coupling_ineq` may have corners: `abs`, `maximum`, `max`, `relu` and norms.

    Args:
        objective: `objective(x, p)`, a scalar. It is evaluated only strictly inside the bounds.
        x0: one block's variables, any pytree: the template and the cold start. It need not be feasible.
        params: any pytree whose leaves have a leading axis of N blocks. One block's slice is `p`. Without it there
            is one block, and its functions and bounds do not take `p`.
        eq: `eq(x, p) = 0`, affine in `x`.
        ineq: `ineq(x, p) <= 0`, convex in `x`. Anywhere in its pytree it may also return `didiff.cones`.
        lower: a bound that broadcasts against `x`, or a function of `p` that gives one. It may be infinite.
        upper: likewise.
        coupling_eq: `coupling_eq(x, p)`, the block's affine term in the coupling equalities.
        coupling_ineq: `coupling_ineq(x, p)`, its convex term in the coupling inequalities.
        eq_rows: a concrete integer array (N, r). Entry j of block i's term adds to row `eq_rows[i, j]`, and -1
            means none. By default every block adds to every row.
        ineq_rows: likewise for the coupling inequalities.
        shared: a concrete mask that broadcasts against `x`. A marked entry is one variable that all blocks have in
            common. Families that mark any entries mark equally many, and these are matched in order.
    """

    objective: Function
    x0: PyTree
    params: PyTree
    eq: Function | None
    ineq: Function | None
    lower: PyTree
    upper: PyTree
    coupling_eq: Function | None
    coupling_ineq: Function | None
    shared: Shared = eqx.field(static=True, default=())

    def __init__(
        self,
        objective: Function,
        x0: PyTree,
        params: PyTree = None,
        *,
        eq: Function | None = None,
        ineq: Function | None = None,
        lower: PyTree = None,
        upper: PyTree = None,
        coupling_eq: Function | None = None,
        coupling_ineq: Function | None = None,
        eq_rows: ArrayLike | None = None,
        ineq_rows: ArrayLike | None = None,
        shared: PyTree = None,
    ):
        self.objective = as_function("objective", objective)
        self.x0 = _template("x0", x0)
        self.shared = marked(shared, self.x0)
        self.params = None if params is None else _params(params)
        self.eq = _optional("eq", eq)
        self.ineq = _optional("ineq", ineq)
        self.lower = as_function("lower", lower) if callable(lower) else lower
        self.upper = as_function("upper", upper) if callable(upper) else upper
        self.coupling_eq = _optional("coupling_eq", coupling_eq)
        self.coupling_ineq = _optional("coupling_ineq", coupling_ineq)
        count = 1 if params is None else block_count(self.params)
        self.eq_rows = Rows.checked("eq_rows", eq_rows, count)
        self.ineq_rows = Rows.checked("ineq_rows", ineq_rows, count)


class QPBlocks(AbstractBlocks):
    """Quadratic subproblems, given by arrays.

        minimize    x'Px / 2 + q'x
        subject to  Ax = b,  Gx <= h,  lower <= x <= upper

    with the coupling terms Hx and Fx. Every array has a leading axis of N blocks, or of 1 if all blocks share it.
    `P` is symmetrised, or is a `Diagonal`. Bounds may be scalars, and they and `h` may be infinite. `eq_rows` and
    `ineq_rows` say which coupling rows the rows of `H` and `F` add to, and `shared` which entries of x all blocks
    have in common, as in `ConvexBlocks`.
    """

    P: Float[Array, "#N n n"] | Diagonal
    q: Float[Array, "#N n"]
    A: Float[Array, "#N eq n"] | None
    b: Float[Array, "#N eq"] | None
    G: Float[Array, "#N ineq n"] | None
    h: Float[Array, "#N ineq"] | None
    lower: Float[Array, "..."] | None
    upper: Float[Array, "..."] | None
    H: Float[Array, "#N r_eq n"] | None
    F: Float[Array, "#N r_ineq n"] | None
    shared: Shared = eqx.field(static=True, default=())

    def __init__(
        self,
        P: ArrayLike | Diagonal,
        q: ArrayLike,
        *,
        A: ArrayLike | None = None,
        b: ArrayLike | None = None,
        G: ArrayLike | None = None,
        h: ArrayLike | None = None,
        lower: ArrayLike | None = None,
        upper: ArrayLike | None = None,
        H: ArrayLike | None = None,
        F: ArrayLike | None = None,
        eq_rows: ArrayLike | None = None,
        ineq_rows: ArrayLike | None = None,
        shared: ArrayLike | None = None,
    ):
        def optional(name: str, value: ArrayLike | None) -> Array | None:
            return None if value is None else as_array(name, value)

        self.P = P if isinstance(P, Diagonal) else as_array("P", P)
        self.q = as_array("q", q)
        self.A, self.b = optional("A", A), optional("b", b)
        self.G, self.h = optional("G", G), optional("h", h)
        self.lower, self.upper = optional("lower", lower), optional("upper", upper)
        self.H, self.F = optional("H", H), optional("F", F)
        self.eq_rows = Rows.checked("eq_rows", eq_rows, None)
        self.ineq_rows = Rows.checked("ineq_rows", ineq_rows, None)
        qp_block_count(self)
        self.shared = marked(shared, jax.ShapeDtypeStruct(self.q.shape[1:], self.q.dtype))


def with_params(blocks: AbstractBlocks) -> AbstractBlocks:
    """The same family. If it has no `params` it gets an empty array for one block, which its functions pass over."""
    if not isinstance(blocks, ConvexBlocks) or blocks.params is not None:
        return blocks
    names = "objective", "eq", "ineq", "lower", "upper", "coupling_eq", "coupling_ineq"
    functions = {name: function for name in names if callable(function := getattr(blocks, name))}
    return eqx.tree_at(
        lambda old: [old.params, *(getattr(old, name) for name in functions)],
        blocks,
        [jnp.zeros((1, 0), bool), *(Partial(_without_last, function) for function in functions.values())],
        is_leaf=lambda node: node is None,
    )


def _without_last(function: Function, *arguments: Any) -> Any:
    return function(*arguments[:-1])


def qp_block_count(blocks: QPBlocks) -> int:
    """N, once every array has been found to fit the others."""
    if blocks.q.ndim != 2 or 0 in blocks.q.shape:
        raise ValueError(f"`q` must have shape (N, n), with a leading axis of blocks, but has shape {blocks.q.shape}.")
    n = blocks.q.shape[1]
    leading = {"q": blocks.q.shape[0]}

    def check(name: str, array: Array, *trailing: int | None, other: str = "") -> None:
        if array.ndim != 1 + len(trailing) or any(
            wanted not in (None, got) for wanted, got in zip(trailing, array.shape[1:], strict=True)
        ):
            expected = ", ".join("rows" if size is None else str(size) for size in trailing)
            raise ValueError(
                f"`{name}` must have shape (N, {expected}), with a leading axis of N blocks or of 1 if all blocks "
                f"share it{other}, but has shape {array.shape}."
            )
        leading[name] = array.shape[0]

    if isinstance(blocks.P, Diagonal):
        check("P", blocks.P.values, n)
    else:
        check("P", blocks.P, n, n, other=", or be `Diagonal(values)`")
    for name in "AGHF":
        if (matrix := getattr(blocks, name)) is not None:
            check(name, matrix, None, n)
    for left, right in ("Ab", "Gh"):
        matrix, vector = getattr(blocks, left), getattr(blocks, right)
        if (matrix is None) != (vector is None):
            raise ValueError(f"`{left}` and `{right}` must be given together, but only one of them was.")
        if vector is not None:
            check(right, vector, matrix.shape[1])
    for name in ("lower", "upper"):
        if (bound := getattr(blocks, name)) is not None and bound.ndim:
            check(name, bound, 1 if bound.shape[-1] == 1 else n, other=", or be a scalar")
    graphs = {name: len(rows.array) for name in ("eq_rows", "ineq_rows") if (rows := getattr(blocks, name))}
    source, count = next(((name, size) for name, size in (leading | graphs).items() if size != 1), ("q", 1))
    for name, size in (leading | graphs).items():
        if size == 0 or (size != count and (size != 1 or name in graphs)):
            raise ValueError(
                f"`{name}` must have a leading axis of N = {count} blocks, like `{source}`"
                f"{'' if name in graphs else ', or of 1'}, and N must be positive, but it has {size}."
            )
    return count


def block_count(params: PyTree) -> int:
    """N, the leading axis that all leaves of `params` have in common."""
    leaves = jax.tree.leaves_with_path(params)
    if not leaves:
        raise ValueError("`params` must hold an array with a leading axis of N blocks, but is empty.")
    first_path, first = leaves[0]
    for path, leaf in leaves:
        if leaf.ndim == 0 and path and isinstance(path[-1], SequenceKey):
            raise ValueError(
                f"`params{keystr(path[:-1])}` is a list or tuple with a number in it, which JAX reads as a pytree. "
                "For one number a block, pass an array, as in `jnp.array([1.0, 2.0])`."
            )
        if leaf.ndim == 0 or len(leaf) == 0:
            raise ValueError(
                f"`params{keystr(path)}` must have a leading axis of N >= 1 blocks, but has shape {leaf.shape}. "
                "Let the functions close over what all blocks share."
            )
        if len(leaf) != len(first):
            raise ValueError(
                f"`params{keystr(path)}` must have a leading axis of N = {len(first)} blocks, like "
                f"`params{keystr(first_path)}`, but has shape {leaf.shape}."
            )
    return len(first)


def as_function(name: str, function: Any) -> Function:
    """`function` as a pytree that is not itself a leaf, so that whatever holds it can cross `jit`."""
    if not callable(function):
        raise TypeError(f"`{name}` must be a function, but is a {type(function).__name__}.")
    return Partial(function) if jax.tree_util.all_leaves([function]) else function


def _optional(name: str, function: Function | None) -> Function | None:
    return None if function is None else as_function(name, function)


def _arrays(name: str, tree: PyTree) -> PyTree:
    return jax.tree.map_with_path(lambda path, leaf: as_array(name + keystr(path), leaf), tree)


def _params(params: PyTree) -> PyTree:
    params = _arrays("params", params)
    block_count(params)
    return params


def _template(name: str, tree: PyTree) -> PyTree:
    tree = _arrays(name, tree)
    if not sum(leaf.size for leaf in jax.tree.leaves(tree)):
        raise ValueError(f"`{name}` must hold one block's variables, but is empty.")
    return tree
