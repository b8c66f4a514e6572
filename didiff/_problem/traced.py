"""A user's function as a jaxpr and the arrays that it closes over.

Hoisting those arrays gives them gradients through the derivative rule. A function is traced on every call, since
nothing else shows what it reads, and equal traces are given the same `TracedProgram`, to share one compilation.
"""

import weakref
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jax.tree_util import PyTreeDef
from jaxtyping import Array, PyTree

from .fingerprint import Fingerprint
from .snapshot import snapshot
from .walker import copied, shape_of


@dataclass(frozen=True, eq=False)
class TracedProgram:
    """A jaxpr of a function's arguments and then of its closure, the structure of its result, and their key."""

    jaxpr: ClosedJaxpr
    output: PyTreeDef
    key: Hashable = field(default_factory=object, repr=False)  # by default, one that equals no other


class Traced(eqx.Module):
    """A function whose only pytree leaves are the arrays that it closed over."""

    closure: list[Array]
    program: TracedProgram = eqx.field(static=True)

    def __call__(self, *args: PyTree) -> PyTree:
        outputs = jaxpr_as_fun(self.program.jaxpr)(*jax.tree.leaves(args), *self.closure)
        return self.program.output.unflatten([jnp.asarray(output) for output in outputs])

    @property
    def shapes(self) -> PyTree:
        """The shapes and dtypes of the result."""
        return self.program.output.unflatten(map(shape_of, self.program.jaxpr.out_avals))


# A program stays here for as long as one of JAX's caches holds it.
_PROGRAMS: weakref.WeakValueDictionary[Hashable, TracedProgram] = weakref.WeakValueDictionary()


def trace(function: Callable, *args: PyTree) -> Traced:
    """Trace `function` and its custom derivative rules at the shapes `args`."""
    with jax.default_matmul_precision("highest"):
        # The lambda is new each time, which keeps JAX's own cache from answering with stale closures.
        closed, shapes = jax.make_jaxpr(lambda *inputs: function(*inputs), return_shape=True)(*args)
        fingerprint, output = Fingerprint(closed), jax.tree.structure(shapes)
    key = (fingerprint.key, output)
    program = _PROGRAMS.get(key)
    if program is None:
        program = _PROGRAMS[key] = TracedProgram(snapshot(closed, fingerprint.rules), output, key)
    return Traced([copied(array) for array in closed.consts], program)
