"""Keep batched factorisations from deadlocking a mesh of host devices.

jaxlib 0.10 splits a batch of LAPACK calls over XLA's thread pool, and waits for the parts on a thread of that pool. The
pool has a thread for each core or for each device, whichever are more. So when all devices factor at once, there may
be no thread left to do the work. A call on a single matrix is never split.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
from jax.custom_batching import sequential_vmap
from jax.extend.core import JaxprEqn

from .._problem.graph import Graph
from .._problem.walker import CUSTOM_RULES, bind, contains, copied, descend, walk

Result = TypeVar("Result")

_ROUTINES = {
    *("cholesky", "eig", "eigh", "geqp3", "geqrf", "hessenberg", "householder_product", "lu", "ormqr", "qr", "schur"),
    *("svd", "triangular_solve", "tridiagonal"),
}


def with_serial_lapack(graph: Graph, function: Callable[[], Result]) -> Result:
    """`function()`, which must not be differentiated. On a mesh of CPUs, LAPACK gets one matrix at a time."""
    if graph.axis is None or jax.default_backend() != "cpu":
        return function()
    jaxpr, shapes, static = eqx.filter_make_jaxpr(function)()
    arrays = walk(jaxpr, [], _step, copied)
    return eqx.combine(jax.tree.unflatten(jax.tree.structure(shapes), arrays), static)


def _calls_lapack(equation: JaxprEqn) -> bool:
    return equation.primitive.name in _ROUTINES


def _step(equation: JaxprEqn, args: list[Any]) -> Sequence[Any]:
    if _calls_lapack(equation):
        routine: Callable = sequential_vmap(lambda *matrices: bind(equation, matrices))
        for _ in args[0].shape[:-2]:
            routine = jax.vmap(routine)
        return routine(*args)
    if not contains(equation, _calls_lapack):
        return bind(equation, args)
    if equation.primitive.name in CUSTOM_RULES:
        return walk(equation.params["call_jaxpr"], args, _step, copied)
    return descend(equation, args, _step)
