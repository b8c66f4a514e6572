"""Functions from a list of arrays to a list of arrays: a call, and its derivatives of any order.

A program is a description. It is traced only if it has to be compiled, and knows the types of its results without that.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import PyTreeDef


class ArrayType(NamedTuple):
    shape: tuple[int, ...]
    dtype: Any
    weak_type: bool

    @classmethod
    def of(cls, aval: Any) -> "ArrayType":
        return cls(aval.shape, aval.dtype, aval.weak_type)

    def abstract(self, leading: tuple[int, ...] = ()) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((*leading, *self.shape), self.dtype, weak_type=self.weak_type)


@dataclass(frozen=True)
class Arguments:
    """A call's arguments without their arrays. For each leaf, `static` has None if it is one, or its type and value."""

    structure: PyTreeDef
    static: tuple[tuple[type, Any] | None, ...]

    @classmethod
    def split(cls, args: tuple[Any, ...], kwargs: dict[str, Any]) -> tuple["Arguments", list[Any]]:
        leaves, structure = jax.tree.flatten((args, kwargs))
        # The type tells 1 from 1.0 and from True.
        static = tuple(None if isinstance(leaf, _ARRAYS) else (type(leaf), leaf) for leaf in leaves)
        return cls(structure, static), [leaf for leaf, entry in zip(leaves, static, strict=True) if entry is None]

    def filled(self, arrays: Sequence[Any]) -> tuple[tuple[Any, ...], dict[str, Any]]:
        remaining = iter(arrays)
        return self.structure.unflatten(next(remaining) if entry is None else entry[1] for entry in self.static)


_ARRAYS = (jax.Array, np.ndarray, np.generic, jax.core.Tracer)


class Layout(NamedTuple):
    """The outputs of a call: first the leaves of its result, and then those of what its search found."""

    structure: PyTreeDef  # of the result
    types: tuple[ArrayType, ...]
    varying: tuple[int, ...]  # the outputs that have a derivative

    @property
    def results(self) -> int:
        return self.structure.num_leaves


@dataclass(eq=False)
class Call:
    """A function at arguments of one structure and type. The first five fields are as in `Kept`."""

    function: Callable[..., Any]
    implicit: bool
    arguments: Arguments
    inputs: tuple[ArrayType, ...]
    folder: Path | None
    known_layout: Layout | None = None  # from a trace, or from the file of a kept program
    found_structure: PyTreeDef | None = None  # only from a trace, since it may hold jaxprs
    runners: dict[Any, Any] = field(default_factory=dict)

    @property
    def call(self) -> "Call":
        return self

    @property
    def layout(self) -> Layout:
        if self.known_layout is None:
            self.trace()
        assert self.known_layout is not None
        return self.known_layout

    @property
    def outputs(self) -> tuple[ArrayType, ...]:
        return self.layout.types

    def trace(self) -> None:
        jax.eval_shape(lambda arrays: self(arrays, False), [one.abstract() for one in self.inputs])

    def apply(self, arrays: Sequence[Any], found: Any, throw: bool) -> tuple[Any, Any]:
        args, kwargs = self.arguments.filled(arrays)
        if self.implicit:
            return self.function(*args, **kwargs, found=found, throw=throw)
        return self.function(*args, **kwargs), None

    def __call__(self, arrays: Sequence[Any], throw: bool) -> list[Any]:
        result, found = self.apply(arrays, None, throw)
        results, structure = jax.tree.flatten(result)
        findings, self.found_structure = jax.tree.flatten(found)
        types = tuple(ArrayType.of(jax.typeof(leaf)) for leaf in (*results, *findings))
        constant = set(map(id, findings))
        varying = [at for at, leaf in enumerate(results) if _is_inexact(types[at]) and id(leaf) not in constant]
        self.known_layout = Layout(structure, types, tuple(varying))
        return [*results, *findings]


@dataclass(frozen=True)
class Resumed:
    """From a call's arguments and what its search found, to its result. This is what gets differentiated."""

    call: Call

    @property
    def inputs(self) -> tuple[ArrayType, ...]:
        return self.call.inputs + self.call.outputs[self.call.layout.results :]

    @property
    def outputs(self) -> tuple[ArrayType, ...]:
        return self.call.outputs[: self.call.layout.results]

    def __call__(self, arrays: Sequence[Any], throw: bool) -> list[Any]:
        call, count = self.call, len(self.call.inputs)
        if call.implicit and call.found_structure is None:
            call.trace()
        found = None if call.found_structure is None else call.found_structure.unflatten(arrays[count:])
        return jax.tree.leaves(call.apply(arrays[:count], found, throw)[0])


@dataclass(frozen=True)
class Derivative:
    """Of the outputs `of` of a program, in its inputs `wrt`. It takes that program's inputs, and then vectors.

    These are tangents of the inputs, or if it is `transposed`, cotangents of the outputs.
    """

    program: "Program"
    of: tuple[int, ...]
    wrt: tuple[int, ...]
    transposed: bool

    @property
    def call(self) -> Call:
        return self.program.call

    @property
    def inputs(self) -> tuple[ArrayType, ...]:
        return self.program.inputs + self._types(of_outputs=self.transposed)

    @property
    def outputs(self) -> tuple[ArrayType, ...]:
        return self._types(of_outputs=not self.transposed)

    def _types(self, of_outputs: bool) -> tuple[ArrayType, ...]:
        types, places = (self.program.outputs, self.of) if of_outputs else (self.program.inputs, self.wrt)
        return tuple(types[at] for at in places)

    def __call__(self, arrays: Sequence[Any], throw: bool) -> list[Any]:
        count = len(self.program.inputs)
        point, vectors = arrays[:count], list(arrays[count:])

        restricted, varied = _restricted(self.program, point, self.of, self.wrt, throw)
        if self.transposed:
            return jax.vjp(restricted, varied)[1](vectors)[0]
        return jax.jvp(restricted, [varied], [vectors])[1]


@dataclass(frozen=True)
class ForwardPass:
    """A program as it runs when it is differentiated in its inputs `wrt`.

    The values are the same. But each `custom_vjp` has given way to its forward rule, through which `jvp` can pass.
    """

    program: "Program"
    wrt: tuple[int, ...]

    @property
    def call(self) -> Call:
        return self.program.call

    @property
    def inputs(self) -> tuple[ArrayType, ...]:
        return self.program.inputs

    @property
    def outputs(self) -> tuple[ArrayType, ...]:
        return self.program.outputs

    def __call__(self, arrays: Sequence[Any], throw: bool) -> list[Any]:
        restricted, varied = _restricted(self.program, arrays, range(len(self.outputs)), self.wrt, throw)
        return jax.vjp(restricted, varied)[0]


Program = Call | Resumed | Derivative | ForwardPass

# For each `vmap` around a program, outermost first, which inputs it maps. Their leading axes are in that order, and
# every output has them all.
Batches = tuple[tuple[bool, ...], ...]


def varying_outputs(program: Program) -> tuple[int, ...]:
    if isinstance(program, Call):
        return program.layout.varying
    return tuple(at for at, one in enumerate(program.outputs) if _is_inexact(one))


def batched(program: Program, batches: Batches, throw: bool) -> Callable[..., list[Any]]:
    """The program as a JAX function of its arrays."""

    def function(*arrays: Any) -> list[Any]:
        return program(arrays, throw)

    for mapped in reversed(batches):
        function = jax.vmap(function, tuple(0 if one else None for one in mapped))
    return function


def batch_sizes(batches: Batches, arrays: Sequence[Any]) -> tuple[int, ...]:
    sizes = []
    for level, mapped in enumerate(batches):
        first = mapped.index(True)
        axis = sum(outer[first] for outer in batches[:level])
        sizes.append(arrays[first].shape[axis])
    return tuple(sizes)


def _restricted(
    program: Program, point: Sequence[Any], of: Sequence[int], wrt: Sequence[int], throw: bool
) -> tuple[Callable[[list[Any]], list[Any]], list[Any]]:
    """Some outputs as a function of some inputs, with the others held at `point`; and those inputs at `point`."""

    def function(varied: list[Any]) -> list[Any]:
        merged = dict(enumerate(point)) | dict(zip(wrt, varied, strict=True))
        outputs = program(list(merged.values()), throw)
        return [outputs[at] for at in of]

    return function, [point[at] for at in wrt]


def _is_inexact(array_type: ArrayType) -> bool:
    return jnp.issubdtype(array_type.dtype, jnp.inexact)
