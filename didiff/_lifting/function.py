"""One of the user's functions, as a function of x and of a new variable for each entry of each lifted corner."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .._problem.cones import is_cone
from .._problem.packing import split
from .._problem.traced import TracedProgram
from .._problem.walker import bind, contains, shape_of
from .choice import Corners, choose
from .corners import Finder
from .expression import PIECEWISE_LINEAR, Expression, Node

_SUSPECTS = {*PIECEWISE_LINEAR, "sqrt", "pow"}


class Lifted(NamedTuple):
    """The result; and for each corner the rows that bound its variables, and the values that took its place."""

    result: PyTree
    rows: list[Array]
    values: list[Array]


@dataclass(frozen=True, eq=False)
class LiftedFunction:
    program: TracedProgram
    variables: int  # how many of the program's inputs are leaves of x
    expression: Expression
    corners: Corners

    @classmethod
    def of(cls, program: TracedProgram, variables: int) -> "LiftedFunction | None":
        """None if the function stays as it is."""
        if not any(contains(one, lambda inner: inner.primitive.name in _SUSPECTS) for one in program.jaxpr.eqns):
            return None
        found = Finder()
        expression = Expression(program.jaxpr, variables, found)
        cones = filter(is_cone, jax.tree.leaves(program.output.unflatten(expression.outputs), is_cone))
        corners = choose(expression, found.corners, jax.tree.leaves(list(cones)))
        return cls(program, variables, expression, corners) if corners or found.has_squared_norm else None

    @property
    def size(self) -> int:
        """The number of new variables."""
        return sum(corner.size for corner in self.corners.values())

    def reads(self, node: Node) -> Sequence[Node]:
        return [self.corners[node].branches] if node in self.corners else node.operands

    def __call__(self, inputs: Sequence[Array], t: Float[Array, " size"], loose: Bool[Array, " size"] | None) -> Lifted:
        """At the program's inputs and the new variables. Where one is `loose`, the corner itself takes its place."""
        sizes = [corner.size for corner in self.corners.values()]
        own = dict(zip(self.corners, split(t, sizes), strict=True))
        unused = {} if loose is None else dict(zip(self.corners, split(loose, sizes), strict=True))
        known: dict[Node, Any] = dict(zip(self.expression.inputs, inputs, strict=True))
        results: dict[Any, Sequence[Array]] = {}
        rows, values = [], []
        for node in self._steps:
            if node in self.corners:
                corner, value = self.corners[node], own[node]
                branches = jnp.asarray(known[corner.branches], t.dtype)
                rows.append(corner.rows(branches, value))
                values.append(jnp.where(unused[node], corner.value(branches), value) if unused else value)
                known[node] = (corner.sign * values[-1]).reshape(node.aval.shape).astype(node.aval.dtype)
            elif node.equation is not None:
                if (call := (node.equation, node.operands)) not in results:
                    results[call] = bind(node.equation, [known[operand] for operand in node.operands]) or [None]
                known[node] = results[call][node.index]
            elif node.value is not None:
                known[node] = node.value
        outputs = [jnp.asarray(known[node]) for node in self.expression.outputs]
        return Lifted(self.program.output.unflatten(outputs), rows, values)

    def traced(self, dtype: Any) -> tuple[TracedProgram, TracedProgram]:
        """The result, and the rows, as programs whose first input is the new variables."""

        def program(field: str) -> TracedProgram:
            function = jax.make_jaxpr(lambda t, inputs: getattr(self(inputs, t, None), field), return_shape=True)
            jaxpr, shapes = function(jax.ShapeDtypeStruct((self.size,), dtype), inputs)
            return TracedProgram(jaxpr, jax.tree.structure(shapes))

        inputs = [shape_of(node.aval) for node in self.expression.inputs]
        return program("result"), program("rows")

    @cached_property
    def _steps(self) -> list[Node]:
        return self.expression.needed([*self.expression.outputs, *self.expression.effects], self.reads)
